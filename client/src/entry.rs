//! What a read returns.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::v1;

/// Names one write of a key. A key's versions only grow and are never reused, even after a delete.
///
/// They are not consecutive, and comparing those of different keys means nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(u64);

impl From<u64> for Version {
    fn from(number: u64) -> Self {
        Self(number)
    }
}

impl From<Version> for u64 {
    fn from(version: Version) -> Self {
        version.0
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// A key with its value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: Bytes,
    /// The value. Empty in a range of [keys only](crate::Range::keys_only).
    pub value: Bytes,
    /// The version of the write that stored the value.
    pub version: Version,
    /// What was left of its lifetime when it was read: at least a millisecond. `None` if it has none.
    pub ttl: Option<Duration>,
}

impl Entry {
    pub(crate) fn read(key: Bytes, read: v1::GetResponse) -> Option<Self> {
        read.found.then(|| Self {
            key,
            value: read.value,
            version: read.version.into(),
            ttl: ttl_of(read.ttl_ms),
        })
    }

    #[doc(hidden)]
    #[inline]
    pub fn from_wire(entry: v1::Entry) -> Self {
        Self { key: entry.key, value: entry.value, version: entry.version.into(), ttl: ttl_of(entry.ttl_ms) }
    }
}

pub(crate) fn ttl_of(ttl_ms: u64) -> Option<Duration> {
    (ttl_ms > 0).then(|| Duration::from_millis(ttl_ms))
}
