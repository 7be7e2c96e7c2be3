//! Ranges of keys.

use bytes::Bytes;
use disco_proto::v1::RangeRequest;
use disco_proto::validate;

use crate::Error;

/// Which keys [`Client::get_range`](crate::Client::get_range) reads, or a client counts or deletes.
#[derive(Clone, Debug)]
#[must_use]
pub struct Range {
    pub(crate) prefix: Bytes,
    pub(crate) start_after: Bytes,
    pub(crate) start: Bytes,
    pub(crate) end: Option<Bytes>,
    pub(crate) reverse: bool,
    pub(crate) limit: Option<u64>,
    pub(crate) keys_only: bool,
    pub(crate) is_all: bool,
}

impl Range {
    /// The keys that start with `prefix`. An empty one stands for the whole namespace.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        let prefix = Bytes::copy_from_slice(prefix.as_ref());
        let (start_after, start, end, reverse, limit, keys_only, is_all) = Default::default();
        Self { prefix, start_after, start, end, reverse, limit, keys_only, is_all }
    }

    /// The whole namespace, on purpose. [`Client::delete_range`](crate::Client::delete_range) takes it in no other way.
    pub fn all() -> Self {
        Self { is_all: true, ..Self::prefix("") }
    }

    /// Only `key` and those that sort after it, in either direction. It need not exist.
    pub fn start(self, key: impl AsRef<[u8]>) -> Self {
        Self { start: Bytes::copy_from_slice(key.as_ref()), ..self }
    }

    /// Only the keys that sort after `key`, which need not exist.
    pub fn start_after(self, key: impl AsRef<[u8]>) -> Self {
        Self { start_after: Bytes::copy_from_slice(key.as_ref()), ..self }
    }

    /// Only the keys that sort before `key`, in either direction. It must be neither empty nor before the start.
    pub fn end(self, key: impl AsRef<[u8]>) -> Self {
        Self { end: Some(Bytes::copy_from_slice(key.as_ref())), ..self }
    }

    /// The same keys, the greatest first.
    pub fn reverse(self) -> Self {
        Self { reverse: true, ..self }
    }

    /// Only the first `limit` keys, or in reverse the last.
    pub fn limit(self, limit: u64) -> Self {
        Self { limit: Some(limit), ..self }
    }

    /// Leaves the values out.
    pub fn keys_only(self) -> Self {
        Self { keys_only: true, ..self }
    }

    /// Checks it, and gives it without its namespace and cluster. There a limit of 0 means none.
    #[doc(hidden)]
    pub fn request(&self) -> Result<RangeRequest, Error> {
        // On the wire that would mean no end, and so far more keys than were asked for.
        if self.end.as_ref().is_some_and(Bytes::is_empty) {
            return Err(Error::invalid(
                "the end of the range is empty; leave it out for a range with no end",
            ));
        }
        let mut request = RangeRequest {
            prefix: self.prefix.clone(),
            start: self.start.clone(),
            end: self.end.clone().unwrap_or_default(),
            reverse: self.reverse,
            limit: self.limit.unwrap_or(0),
            keys_only: self.keys_only,
            ..RangeRequest::default()
        };
        validate::range(&request).map_err(Error::from_failure)?;
        if !self.start_after.is_empty() {
            let after = disco_proto::after(&self.start_after);
            validate::bounds(&after, b"").map_err(Error::from_failure)?;
            let start = request.start.max(after);
            request.start = self.end.iter().cloned().fold(start, Bytes::min);
        }
        Ok(request)
    }
}
