//! The stored keys of a namespace's revisions and leases. Each is its [shadow](keys::shadow) id, and then:
//!
//! - `a`, a lease and a user's key: that key has that lease.
//! - `c`, a revision and a number: one [change](super::Change) of that revision.
//! - `l` and a lease: its lifetime in seconds. It has a deadline.
//! - `v`, a user's key and a revision: what the key became then. These sort by key, and then newest first.

use bytes::{BufMut, Bytes};
use disco_proto::Span;

use crate::keys::{self, NAMESPACE_BYTES};

const ATTACHMENT: u8 = b'a';
const CHANGE: u8 = b'c';
const LEASE: u8 = b'l';
const VALUE: u8 = b'v';
const START_BYTES: usize = NAMESPACE_BYTES + 1;
const NUMBER_BYTES: usize = size_of::<i64>();
/// In a value row, a key's zeros are followed by this, so that two zeros can end it and keys keep their order.
const ESCAPE: u8 = 0xff;
const END_OF_KEY: [u8; 2] = [0, 0];

fn start(namespace_id: u32, kind: u8, more_bytes: usize) -> Vec<u8> {
    let mut row = Vec::with_capacity(START_BYTES + more_bytes);
    row.put_u32(keys::shadow(namespace_id));
    row.push(kind);
    row
}

fn numbered(namespace_id: u32, kind: u8, number: i64, rest: &[u8]) -> Bytes {
    let mut row = start(namespace_id, kind, NUMBER_BYTES + rest.len());
    row.put_i64(number);
    row.put_slice(rest);
    row.into()
}

fn number_of(row: &[u8], kind: u8) -> Option<i64> {
    let is_meant = keys::is_shadow(row) && row.get(NAMESPACE_BYTES) == Some(&kind);
    row.get(START_BYTES..)?.first_chunk().filter(|_| is_meant).map(|number| i64::from_be_bytes(*number))
}

fn with_prefix(start: Bytes) -> Span {
    Span { end: keys::after_prefix(&start), start }
}

fn all(namespace_id: u32, kind: u8) -> Span {
    with_prefix(start(namespace_id, kind, 0).into())
}

pub fn attachment(namespace_id: u32, lease: i64, key: &[u8]) -> Bytes {
    numbered(namespace_id, ATTACHMENT, lease, key)
}

pub fn attachments(namespace_id: u32, lease: i64) -> Span {
    with_prefix(attachment(namespace_id, lease, b""))
}

pub fn attached_key(row: &[u8]) -> &[u8] {
    row.get(START_BYTES + NUMBER_BYTES..).unwrap_or_default()
}

pub fn change(namespace_id: u32, revision: i64, index: u32) -> Bytes {
    numbered(namespace_id, CHANGE, revision, &index.to_be_bytes())
}

/// Those of this revision and all later ones.
pub fn changes_from(namespace_id: u32, revision: i64) -> Span {
    Span { start: change(namespace_id, revision.max(0), 0), ..all(namespace_id, CHANGE) }
}

pub(super) fn parse_change(row: &[u8]) -> Option<i64> {
    number_of(row, CHANGE)
}

pub fn lease(namespace_id: u32, lease: i64) -> Bytes {
    numbered(namespace_id, LEASE, lease, b"")
}

pub fn leases(namespace_id: u32) -> Span {
    all(namespace_id, LEASE)
}

/// The lease, if this is a lease's row.
pub fn parse_lease(row: &[u8]) -> Option<i64> {
    number_of(row, LEASE)
}

pub fn value(namespace_id: u32, key: &[u8], revision: i64) -> Bytes {
    let mut row = start(namespace_id, VALUE, key.len() + END_OF_KEY.len() + NUMBER_BYTES);
    for part in key.split_inclusive(|&byte| byte == 0) {
        row.put_slice(part);
        row.extend(part.ends_with(&[0]).then_some(ESCAPE));
    }
    row.put_slice(&END_OF_KEY);
    row.put_i64(i64::MAX - revision);
    row.into()
}

/// Those of the user's keys in a span.
pub fn values(namespace_id: u32, span: &Span) -> Span {
    let first_of = |key: &Bytes| value(namespace_id, key, i64::MAX);
    Span {
        start: first_of(&span.start),
        end: span.end.as_ref().map(first_of).or(all(namespace_id, VALUE).end),
    }
}

/// Whether two value rows are of one key.
pub fn have_same_key(a: &[u8], b: &[u8]) -> bool {
    let key_bytes = a.len().saturating_sub(NUMBER_BYTES);
    a.len() == b.len() && a[..key_bytes] == b[..key_bytes]
}

/// The user's key of a value row.
pub fn key_of_value(row: &Bytes) -> Option<Bytes> {
    let escaped = row.get(START_BYTES..row.len().checked_sub(NUMBER_BYTES)?)?.strip_suffix(&END_OF_KEY)?;
    if !escaped.contains(&0) {
        return Some(row.slice_ref(escaped));
    }
    let is_kept = |&(at, _): &(usize, &u8)| at == 0 || escaped[at - 1] != 0;
    Some(escaped.iter().enumerate().filter(is_kept).map(|(_, &byte)| byte).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn value_rows_sort_by_key_and_then_newest_first() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..20_000 {
            let [(a, at), (b, bt), (end, _)] = [(); 3].map(|()| {
                let key: Bytes = (0..rng.usize(1..4)).map(|_| [0, 1, 0xff][rng.usize(..3)]).collect();
                (key, rng.i64(1..4) << (20 * rng.u8(..3)))
            });
            let (row, other) = (value(7, &a, at), value(7, &b, bt));
            assert_eq!(row.cmp(&other), a.cmp(&b).then(bt.cmp(&at)));
            assert_eq!((key_of_value(&row), have_same_key(&row, &other)), (Some(a.clone()), a == b));
            let span = Span { start: b, end: rng.bool().then_some(end) };
            assert_eq!(values(7, &span).contains(&row), span.contains(&a));
            assert!(!values(8, &span).contains(&row) && parse_lease(&row).is_none());
        }
    }

    #[test]
    fn the_stored_bytes_stay() {
        assert_eq!(value(7, b"a\0", 2), &b"\x80\0\0\x07va\0\xff\0\0\x7f\xff\xff\xff\xff\xff\xff\xfd"[..]);
        assert_eq!(change(7, 2, 1), &b"\x80\0\0\x07c\0\0\0\0\0\0\0\x02\0\0\0\x01"[..]);
        assert_eq!(attachment(7, 2, b"k"), &b"\x80\0\0\x07a\0\0\0\0\0\0\0\x02k"[..]);
        assert_eq!(parse_lease(&lease(7, -1)), Some(-1));
        assert!(attachments(7, -1).contains(&attachment(7, -1, b"\xff")));
        assert!(!attachments(7, -1).contains(&change(7, 0, 0)));
    }
}
