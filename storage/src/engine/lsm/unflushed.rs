//! The writes that no table holds yet.
//!
//! They are kept in hash tables, and sorted once, for the flush. A sorted map costs
//! several cache misses for each get and put, so one is kept only while ranges are being read.

use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::sync::Arc;

use lsm_tree::{InternalValue, SeqNo, ValueType};
use parking_lot::Mutex;

use super::buffer::{Buffer, Row};
use crate::engine::memtable::{ENTRY_BYTES, Memtable};
use crate::log::Write;

const FEW_WRITES: usize = 64;
/// Room that is reserved is not in the memory budget until it is used.
const MAX_KEYS_RESERVED: usize = 14_000;

pub struct Unflushed {
    hasher: RandomState,
    active: Buffer,
    sealed: Sealed,
    in_order: Option<Arc<InOrder>>,
    writes_since_snapshot: usize,
    /// Growing a table step by step would move every key several times.
    keys_last_sealed: usize,
    next_seqno: SeqNo,
    /// The memory that the writes since the last sorted map was made would take in the next.
    unsorted_bytes: usize,
    /// Memory that it has taken, and not told of yet.
    untold_bytes: usize,
}

/// Every unflushed write, and those that were overwritten since this was made.
pub struct InOrder {
    list: Memtable,
    /// Writes from before this was made. The first reader sorts them in, so that no writer waits for that.
    earlier: Mutex<Sealed>,
}

/// Oldest first. There are several only if a flush failed or was left out.
#[derive(Clone, Default)]
pub struct Sealed(Vec<Arc<Buffer>>);

impl Unflushed {
    pub fn new(next_seqno: SeqNo) -> Self {
        Self {
            hasher: RandomState::new(),
            active: Buffer::default(),
            sealed: Sealed::default(),
            in_order: None,
            writes_since_snapshot: 0,
            keys_last_sealed: 0,
            next_seqno,
            unsorted_bytes: 0,
            untold_bytes: 0,
        }
    }

    /// `Some(None)` if the key was deleted.
    pub fn get(&self, key: &[u8]) -> Option<Option<&[u8]>> {
        let mut buffers = self.buffers().rev().filter(|buffer| buffer.len() > 0).peekable();
        let hash = buffers.peek().map(|_| self.hasher.hash_one(key) as u32)?;
        buffers.find_map(|buffer| buffer.get(hash, key)).map(|row| row.value)
    }

    /// Returns how much more memory it takes than at the last write.
    pub fn insert(&mut self, key: &[u8], value: Option<&[u8]>) -> usize {
        if self.active.len() == 0 {
            self.active.reserve(self.keys_last_sealed);
        }
        let (row, grown) =
            self.active.insert(self.hasher.hash_one(key) as u32, Row::new(key, self.next_seqno, value));
        self.next_seqno += 1;
        if let Some(in_order) = &self.in_order {
            // It keeps what is overwritten too.
            self.untold_bytes += row.sorted_bytes().max((ENTRY_BYTES + row.size()).saturating_sub(grown));
            let (key, write) = row.to_slices();
            in_order.list.insert(key, write);
            self.writes_since_snapshot += 1;
            // By now, keeping it up has cost as much as making it again would.
            if self.writes_since_snapshot > FEW_WRITES + self.buffers().map(Buffer::len).sum::<usize>() / 2 {
                self.in_order = None;
            }
        } else if grown > 0 {
            self.unsorted_bytes += row.sorted_bytes();
        }
        grown + mem::take(&mut self.untold_bytes)
    }

    /// The writes in key order. Those from the returned number on come later, and must be passed over.
    pub fn snapshot(&mut self) -> (Arc<InOrder>, SeqNo) {
        self.writes_since_snapshot = 0;
        self.untold_bytes += mem::take(&mut self.unsorted_bytes);
        let in_order = self.in_order.take().unwrap_or_else(|| {
            let mut earlier = self.sealed.clone();
            earlier.0.push(Arc::new(self.active.clone()));
            Arc::new(InOrder { list: Memtable::default(), earlier: Mutex::new(earlier) })
        });
        (self.in_order.insert(in_order).clone(), self.next_seqno)
    }

    fn buffers(&self) -> impl DoubleEndedIterator<Item = &Buffer> {
        self.sealed.0.iter().map(Arc::as_ref).chain([&self.active])
    }

    pub fn seal(&mut self) {
        if self.active.len() > 0 {
            self.keys_last_sealed = self.active.len().min(MAX_KEYS_RESERVED);
            self.sealed.0.push(Arc::new(mem::take(&mut self.active)));
        }
    }

    pub fn sealed(&self) -> Sealed {
        self.sealed.clone()
    }

    /// Lets go of what was sealed, now that tables hold it. Freeing what it returns is slow.
    pub fn flushed(&mut self) -> impl Sized + use<> {
        self.unsorted_bytes = self.active.rows().map(|row| row.sorted_bytes()).sum();
        self.untold_bytes = 0;
        (mem::take(&mut self.sealed), self.in_order.take())
    }
}

impl InOrder {
    /// The first call is slow.
    pub fn completed(&self) -> &Memtable {
        let mut earlier = self.earlier.lock();
        for (key, write) in mem::take(&mut *earlier).newest().map(Row::to_slices) {
            self.list.insert(key, write);
        }
        &self.list
    }
}

impl Sealed {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        self.0.iter().flat_map(|buffer| buffer.rows())
    }

    /// The newest write of each key, in key order.
    fn newest(&self) -> impl Iterator<Item = Row<'_>> {
        let mut rows: Vec<_> = self.rows().collect();
        rows.sort_unstable_by(|a, b| a.key.cmp(b.key).then_with(|| b.seqno.cmp(&a.seqno)));
        rows.dedup_by_key(|row| row.key);
        rows.into_iter()
    }

    pub fn writes(&self) -> Vec<Write> {
        self.rows().map(|row| Write::copied(row.key, row.value)).collect()
    }

    /// The length of each write's key, and the write's size.
    pub fn sizes(&self) -> impl Iterator<Item = (u64, u64)> {
        self.rows().map(|row| (row.key.len() as u64, row.size() as u64))
    }

    pub fn in_order(&self) -> impl Iterator<Item = InternalValue> {
        self.newest().map(Row::to_slices).map(|(key, (seqno, value))| match value {
            Some(value) => InternalValue::from_components(key, value, seqno, ValueType::Value),
            None => InternalValue::new_tombstone(key, seqno),
        })
    }
}
