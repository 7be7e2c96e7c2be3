//! Stored keys: the namespace id, big-endian, and then the user's key.

use bytes::{BufMut, Bytes};

pub const NAMESPACE_BYTES: usize = size_of::<u32>();

pub fn stored(namespace_id: u32, key: &[u8]) -> Bytes {
    let mut stored = Vec::with_capacity(NAMESPACE_BYTES + key.len());
    stored.put_u32(namespace_id);
    stored.put_slice(key);
    stored.into()
}

pub fn namespace_of(stored: &[u8]) -> Option<u32> {
    stored.first_chunk().copied().map(u32::from_be_bytes)
}

/// The least key after every key that starts with `prefix`. `None` if the prefix is all `0xff`.
pub fn after_prefix(prefix: &[u8]) -> Option<Bytes> {
    let last = prefix.iter().rposition(|&byte| byte != u8::MAX)?;
    let mut bound = prefix[..=last].to_vec();
    bound[last] += 1;
    Some(bound.into())
}

/// The least key after `key`.
pub fn after(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}
