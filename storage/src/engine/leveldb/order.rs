//! LevelDB's usual order of keys.

use std::cmp::Ordering;

use crate::leveldb_format::manifest::BYTEWISE;

/// A longer key is always shortened, so that an index stays a small part of its table.
const MAX_WHOLE_KEY_BYTES: usize = 256;

/// Stands in for `rusty-leveldb`'s own, which parts the keys `k` and `k\0` by `k\0`. An index with that separator
/// sends a get of `k\0` to the wrong block, and so to an older value.
pub struct Bytewise {
    /// Lets a scan of large values learn each key without reading its block.
    pub indexes_whole_keys: bool,
}

impl rusty_leveldb::Cmp for Bytewise {
    fn cmp(&self, a: &[u8], b: &[u8]) -> Ordering {
        a.cmp(b)
    }

    /// A short key that is at least `last`, and less than `next` unless they are equal.
    fn find_shortest_sep(&self, last: &[u8], next: &[u8]) -> Vec<u8> {
        if self.indexes_whole_keys && last.len() <= MAX_WHOLE_KEY_BYTES {
            return last.to_vec();
        }
        let Some(differs) = last.iter().zip(next).position(|(a, b)| a != b) else { return last.to_vec() };
        let has_room =
            |&at: &usize| last[at] < if at == differs { next[at].saturating_sub(1) } else { u8::MAX };
        match (differs..last.len()).find(has_room) {
            Some(at) => [&last[..at], &[last[at] + 1]].concat(),
            None => last.to_vec(),
        }
    }

    fn find_short_succ(&self, key: &[u8]) -> Vec<u8> {
        key.to_vec()
    }

    fn id(&self) -> &'static str {
        BYTEWISE
    }
}
