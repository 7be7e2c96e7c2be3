//! The writes that no table holds yet.
//!
//! They are kept in hash tables, and sorted once, for the flush. A sorted map costs several cache misses for each get
//! and put. So a range sorts a list of the writes so far, and only those that follow go into a map, while ranges are read.

use std::cmp::Reverse;
use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::sync::{Arc, OnceLock};

use lsm_tree::{InternalValue, SeqNo, ValueType};

use super::buffer::{Buffer, Place, Row};
use crate::engine::memtable::{ENTRY_BYTES, Memtable, steps_of};
use crate::engine::scan::{Scan, Source};
use crate::log::Write;

const FEW_WRITES: usize = 64;
/// Room that is reserved is not in the memory budget until it is used.
const MAX_KEYS_RESERVED: usize = 14_000;

pub struct Unflushed {
    hasher: RandomState,
    active: Buffer,
    frozen: Frozen,
    /// So many of those are for the next flush.
    sealed: usize,
    in_order: Option<Arc<InOrder>>,
    writes_since_snapshot: usize,
    /// Growing a table step by step would move every key several times.
    keys_to_reserve: usize,
    next_seqno: SeqNo,
}

/// Every unflushed write, and those that were overwritten since this was made.
pub struct InOrder {
    earlier: Frozen,
    /// Of those. The first reader sorts them, so that no writer waits for that.
    sorted: OnceLock<Vec<(u32, Place)>>,
    later: Memtable,
}

/// Buffers that no longer change, oldest first.
#[derive(Clone, Default)]
pub struct Frozen(Vec<Arc<Buffer>>);

impl Unflushed {
    pub fn new(next_seqno: SeqNo) -> Self {
        Self {
            hasher: RandomState::new(),
            active: Buffer::default(),
            frozen: Frozen::default(),
            sealed: 0,
            in_order: None,
            writes_since_snapshot: 0,
            keys_to_reserve: 0,
            next_seqno,
        }
    }

    /// `Some(None)` if the key was deleted.
    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        let mut buffers = self.buffers().rev().filter(|buffer| buffer.len() > 0).peekable();
        let hash = buffers.peek().map(|_| self.hasher.hash_one(key) as u32)?;
        buffers.find_map(|buffer| buffer.get(hash, key)).map(|row| row.value)
    }

    /// Returns how much more memory it takes.
    pub fn insert(&mut self, key: &[u8], value: Option<&[u8]>) -> usize {
        self.active.reserve(mem::take(&mut self.keys_to_reserve));
        let (row, grown) =
            self.active.insert(self.hasher.hash_one(key) as u32, Row::new(key, self.next_seqno, value));
        self.next_seqno += 1;
        let Some(in_order) = &self.in_order else { return grown };
        // The map keeps what is overwritten too, and shares a large value with the buffer.
        let (kept, (key, write)) = (ENTRY_BYTES + row.size(), row.to_slices());
        let grown = if row.is_packed() { grown + kept } else { grown.max(kept) };
        in_order.later.insert(key, write);
        self.writes_since_snapshot += 1;
        // By now, keeping it up has cost as much as making it again would.
        if self.writes_since_snapshot > FEW_WRITES + self.buffers().map(Buffer::len).sum::<usize>() / 2 {
            self.in_order = None;
        }
        grown
    }

    /// The writes in key order. Those from the returned number on come later, and must be passed over.
    pub fn snapshot(&mut self) -> (Arc<InOrder>, SeqNo) {
        self.writes_since_snapshot = 0;
        let in_order = self.in_order.take().unwrap_or_else(|| {
            self.freeze();
            Arc::new(InOrder {
                earlier: self.frozen.clone(),
                sorted: OnceLock::new(),
                later: Memtable::default(),
            })
        });
        (self.in_order.insert(in_order).clone(), self.next_seqno)
    }

    fn buffers(&self) -> impl DoubleEndedIterator<Item = &Buffer> {
        self.frozen.0.iter().map(Arc::as_ref).chain([&self.active])
    }

    fn freeze(&mut self) {
        if self.active.len() > 0 {
            self.frozen.0.push(Arc::new(mem::take(&mut self.active)));
        }
    }

    pub fn seal(&mut self) {
        self.keys_to_reserve = self.active.len().min(MAX_KEYS_RESERVED);
        self.freeze();
        self.sealed = self.frozen.0.len();
    }

    pub fn sealed(&self) -> Frozen {
        Frozen(self.frozen.0[..self.sealed].to_vec())
    }

    /// Lets go of what was sealed, now that tables hold it. Freeing what it returns is slow.
    pub fn flushed(&mut self) -> impl Sized + use<> {
        (Vec::from_iter(self.frozen.0.drain(..mem::take(&mut self.sealed))), self.in_order.take())
    }
}

impl InOrder {
    /// The writes before `seqno`, the newer source first. The first call is slow.
    pub fn sources(&self, scan: &Scan, seqno: SeqNo) -> [Source<'_>; 2] {
        let (sorted, row) =
            (self.sorted.get_or_init(|| self.earlier.sorted()), |at: &_| self.earlier.row(*at));
        let sorted = &sorted[sorted.partition_point(|at| *row(at).key < *scan.start)..];
        let sorted = &sorted[..sorted.partition_point(|at| scan.is_before_end(row(at).key))];
        let writes = scan.direction.walk(sorted.iter()).map(move |at| row(at).to_slices());
        let mut steps = writes.flat_map(|(key, (_, value))| steps_of(key, value));
        [self.later.steps(scan, seqno), Box::new(move |_| Ok(steps.next()))]
    }
}

impl Frozen {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.0.iter().flat_map(|buffer| buffer.rows())
    }

    fn row(&self, (buffer, place): (u32, Place)) -> Row<'_> {
        self.0[buffer as usize].row(place)
    }

    /// Where the newest write of each key is, in key order.
    fn sorted(&self) -> Vec<(u32, Place)> {
        let places =
            (0..).zip(&self.0).flat_map(|(at, buffer)| buffer.places().map(move |place| (at, place)));
        let mut keyed: Vec<_> = places.map(|at| (self.row(at).key, at)).collect();
        keyed.sort_unstable_by_key(|&(key, (buffer, _))| (key, Reverse(buffer)));
        keyed.dedup_by_key(|(key, _)| *key);
        keyed.iter().map(|(_, at)| *at).collect()
    }

    /// Oldest first, so that the tables which come of them do not depend on the hasher.
    pub fn writes(&self) -> Vec<Write> {
        let mut rows = Vec::from_iter(self.rows());
        rows.sort_unstable_by_key(|row| row.seqno);
        rows.iter().map(|row| Write::copied(row.key, row.value)).collect()
    }

    /// The length of each write's key, and the write's size.
    pub fn sizes(&self) -> impl Iterator<Item = (u64, u64)> {
        self.rows().map(|row| (row.key.len() as u64, row.size() as u64))
    }

    /// The newest write of each key.
    pub fn in_order(&self) -> impl Iterator<Item = InternalValue> {
        self.sorted().into_iter().map(|at| match self.row(at).to_slices() {
            (key, (seqno, Some(value))) => {
                InternalValue::from_components(key, value, seqno, ValueType::Value)
            }
            (key, (seqno, None)) => InternalValue::new_tombstone(key, seqno),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sealed_writes_come_in_the_order_of_their_making() {
        let keys = Vec::from_iter((0..200u8).rev().map(|byte| [byte]));
        let mut unflushed = Unflushed::new(0);
        keys.iter().for_each(|key| _ = unflushed.insert(key, None));
        unflushed.seal();
        assert_eq!(Vec::from_iter(unflushed.sealed().writes().iter().map(|write| [write.key[0]])), keys);
    }
}
