//! Stored keys: the namespace id, big-endian, and then the user's key.

use bytes::{BufMut, Bytes};
use disco_proto::Span;
pub use disco_proto::{after, after_prefix};

pub const NAMESPACE_BYTES: usize = size_of::<u32>();

/// No user has this namespace, and it is never dropped.
pub const INTERNAL_NAMESPACE: u32 = 0;

pub fn stored(namespace_id: u32, key: &[u8]) -> Bytes {
    let mut stored = Vec::with_capacity(NAMESPACE_BYTES + key.len());
    stored.put_u32(namespace_id);
    stored.put_slice(key);
    stored.into()
}

pub fn namespace_of(stored: &[u8]) -> Option<u32> {
    stored.first_chunk().copied().map(u32::from_be_bytes)
}

/// The stored keys of a namespace's span.
pub fn stored_span(namespace_id: u32, span: &Span) -> Span {
    let end = span.end.as_ref().map(|end| stored(namespace_id, end));
    let end = end.or_else(|| after_prefix(&namespace_id.to_be_bytes()));
    Span { start: stored(namespace_id, &span.start), end }
}

/// The namespace of every key from `least` to `greatest`, if they all have one.
pub(crate) fn sole_namespace(least: &[u8], greatest: &[u8]) -> Option<u32> {
    namespace_of(least).filter(|&id| namespace_of(greatest) == Some(id))
}
