//! Which keys a range covers.

use bytes::Bytes;

use crate::v1::{DeleteRangeRequest, GetRangeRequest, RangeRequest};

/// The keys from `start` up to, and without, `end`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: Bytes,
    /// `None` if nothing bounds it.
    pub end: Option<Bytes>,
}

impl Span {
    pub fn of_key(key: Bytes) -> Self {
        Self { end: Some(after(&key)), start: key }
    }

    pub fn is_empty(&self) -> bool {
        self.end.as_ref().is_some_and(|end| self.start >= *end)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.end.as_ref().is_none_or(|end| *key < **end)
    }
}

/// The least key after `key`.
pub fn after(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

/// The least key after every key that starts with `prefix`. `None` if the prefix is all `0xff`.
pub fn after_prefix(prefix: &[u8]) -> Option<Bytes> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    let mut bound = prefix[..=last].to_vec();
    bound[last] += 1;
    Some(bound.into())
}

impl RangeRequest {
    pub fn span(&self) -> Span {
        let end = Some(self.end.clone()).filter(|end| !end.is_empty());
        let past = if self.exact { Some(after(&self.prefix)) } else { after_prefix(&self.prefix) };
        let end = end.into_iter().chain(past).min();
        Span { start: self.prefix.clone().max(self.start.clone()), end }
    }

    /// Leaves what comes after `key`, in the range's direction.
    pub fn skip_through(&mut self, key: &[u8]) {
        match self.reverse {
            true => self.end = Bytes::copy_from_slice(key),
            false => self.start = after(key),
        }
    }

    /// The same as a request that a server of format 1 knows, if there is one.
    pub fn in_format_1(&self) -> Option<GetRangeRequest> {
        let Self { prefix, namespace, mut start, limit, keys_only, cluster_id, namespace_id, .. } =
            self.clone();
        let is_plain = !(self.reverse || self.exact || self.with_positions) && self.end.is_empty();
        let is_known = is_plain && start.last().is_none_or(|&last| last == 0);
        start.truncate(start.len().saturating_sub(1));
        let start_after = start;
        is_known.then_some(GetRangeRequest {
            prefix,
            namespace,
            start_after,
            limit,
            keys_only,
            cluster_id,
            namespace_id,
        })
    }
}

impl From<GetRangeRequest> for RangeRequest {
    fn from(range: GetRangeRequest) -> Self {
        let GetRangeRequest { prefix, namespace, start_after, limit, keys_only, cluster_id, namespace_id } =
            range;
        let start = if start_after.is_empty() { start_after } else { after(&start_after) };
        Self { prefix, namespace, start, limit, keys_only, cluster_id, namespace_id, ..Self::default() }
    }
}

impl From<DeleteRangeRequest> for RangeRequest {
    fn from(
        DeleteRangeRequest { prefix, namespace, start, end, cluster_id, .. }: DeleteRangeRequest,
    ) -> Self {
        Self { prefix, namespace, start, end, cluster_id, ..Self::default() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_has_the_keys_that_its_range_names_in_either_format() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut word =
            |least| -> Bytes { (0..rng.usize(least..3)).map(|_| [0, 1, 0xff][rng.usize(..3)]).collect() };
        for _ in 0..20_000 {
            let (prefix, start, end, key) = (word(0), word(0), word(0), word(1));
            let is_named = key.starts_with(&prefix) && key >= start && (end.is_empty() || key < end);
            let range = RangeRequest { prefix, start, end, ..Default::default() };
            assert_eq!(range.span().contains(&key), is_named, "{key:?} in {range:?}");
            assert!(!(is_named && range.span().is_empty()));
            if let Some(old) = range.in_format_1() {
                assert_eq!(
                    key.starts_with(&old.prefix) && key > old.start_after,
                    is_named,
                    "{key:?} in {old:?}"
                );
                assert_eq!(RangeRequest::from(old).span().contains(&key), is_named);
            }
            assert_eq!(RangeRequest { reverse: true, ..range }.in_format_1(), None);
        }
    }
}
