//! Stored keys: the namespace id, big-endian, and then the user's key.
//!
//! A shard keeps its own rows under the namespace id 0, and then a letter for their kind:
//!
//! - `d`, a deadline and a stored key: that key may expire then.
//! - `h`, a namespace id and a version: the [changes](crate::history) of that entry.
//! - `r` and a version: what the transaction of that entry has [read](crate::transactions::Reads). It has a deadline.
//!
//! A namespace in mode etcd has [more rows](crate::revisions::rows), under its *shadow*: its id with the top bit set.

use bytes::{BufMut, Bytes};
use disco_proto::Span;
use disco_proto::ids::Version;
use disco_proto::limits::MAX_KEY_BYTES;
pub use disco_proto::{after, after_prefix};

pub const NAMESPACE_BYTES: usize = size_of::<u32>();

/// No user has this namespace, and it is never dropped.
pub const INTERNAL_NAMESPACE: u32 = 0;
/// No namespace has so high an id.
pub const SHADOW: u32 = 1 << 31;
pub const DEADLINES: &[u8] = b"\0\0\0\0d";
const HISTORIES: &[u8] = b"\0\0\0\0h";
const RESULTS: &[u8] = b"\0\0\0\0r";

pub fn stored(namespace_id: u32, key: &[u8]) -> Bytes {
    let mut stored = Vec::with_capacity(NAMESPACE_BYTES + key.len());
    stored.put_u32(namespace_id);
    stored.put_slice(key);
    stored.into()
}

pub fn namespace_of(stored: &[u8]) -> Option<u32> {
    stored.first_chunk().copied().map(u32::from_be_bytes)
}

pub fn shadow(namespace_id: u32) -> u32 {
    namespace_id | SHADOW
}

pub fn is_shadow(stored: &[u8]) -> bool {
    namespace_of(stored).is_some_and(|id| id >= SHADOW)
}

/// The namespace that the rows under an id are dropped with.
pub fn user_of(id: u32) -> Option<u32> {
    Some(id & !SHADOW).filter(|&id| id != INTERNAL_NAMESPACE)
}

/// Whether it is not a user's key.
pub fn is_internal(stored: &[u8]) -> bool {
    namespace_of(stored) == Some(INTERNAL_NAMESPACE) || is_shadow(stored)
}

/// Whether a server may have written it. An engine may panic on a key of another length.
pub(crate) fn has_valid_length(stored: &[u8]) -> bool {
    let user_key = parse_deadline(stored).map_or(stored, |(_, key)| key);
    // A shadow's row may have a key in which every byte is escaped, and a few numbers.
    let most = if is_shadow(user_key) { 3 * MAX_KEY_BYTES } else { MAX_KEY_BYTES };
    (NAMESPACE_BYTES + 1..=NAMESPACE_BYTES + most).contains(&user_key.len())
}

pub fn deadline(deadline: u64, stored: &[u8]) -> Bytes {
    [DEADLINES, &deadline.to_be_bytes(), stored].concat().into()
}

pub fn parse_deadline(row: &[u8]) -> Option<(u64, &[u8])> {
    let (deadline, stored) = row.strip_prefix(DEADLINES)?.split_first_chunk()?;
    Some((u64::from_be_bytes(*deadline), stored))
}

/// What all the rows of a namespace's history start with.
pub fn history_of(namespace_id: u32) -> Bytes {
    [HISTORIES, &namespace_id.to_be_bytes()].concat().into()
}

pub fn history(namespace_id: u32, version: Version) -> Bytes {
    [HISTORIES, &namespace_id.to_be_bytes(), &version.0.to_be_bytes()].concat().into()
}

pub fn result(version: Version) -> Bytes {
    [RESULTS, &version.0.to_be_bytes()].concat().into()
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
