//! The writes that no table holds yet.
//!
//! They are kept in hash maps, and sorted once, for the flush. A sorted map costs
//! several cache misses for each get and put, so one is kept only while ranges are being read.

use std::hash::{BuildHasher, RandomState};
use std::mem;
use std::sync::Arc;

use hashbrown::HashTable;
use lsm_tree::{InternalValue, SeqNo, Slice, ValueType};
use parking_lot::Mutex;

use crate::engine::memtable::{Memtable, Written, copied};
use crate::log::Write;

const FEW_WRITES: usize = 64;
/// Room that is reserved is not in the memory budget until it is used.
const MAX_KEYS_RESERVED: usize = 3_000;

/// The newest write of each key.
///
/// It grows under the shard's lock. Each write has its hash beside it, so that growing reads no key.
type Buffer = HashTable<(u64, Slice, Written)>;

pub struct Unflushed {
    hasher: RandomState,
    active: Buffer,
    sealed: Sealed,
    in_order: Option<Arc<InOrder>>,
    writes_since_snapshot: usize,
    /// Growing a map step by step would move every key several times.
    keys_last_sealed: usize,
    next_seqno: SeqNo,
}

/// Every unflushed write, and those that were overwritten since this was made.
pub struct InOrder {
    list: Memtable,
    /// Writes from before this was made. The first reader sorts them in, so that no writer waits for that.
    earlier: Mutex<Vec<(Slice, Written)>>,
}

/// Oldest first. There are several only if a flush failed or was left out.
#[derive(Clone, Default)]
pub struct Sealed(Vec<Arc<Buffer>>);

impl Unflushed {
    pub fn new(next_seqno: SeqNo) -> Self {
        Self {
            hasher: RandomState::new(),
            active: Buffer::new(),
            sealed: Sealed::default(),
            in_order: None,
            writes_since_snapshot: 0,
            keys_last_sealed: 0,
            next_seqno,
        }
    }

    /// `Some(None)` if the key was deleted.
    pub fn get(&self, key: &[u8]) -> Option<Option<&Slice>> {
        let hash = self.hasher.hash_one(key);
        let found =
            self.buffers().rev().find_map(|buffer| buffer.find(hash, |(_, other, _)| **other == *key));
        found.map(|(.., (_, value))| value.as_ref())
    }

    pub fn insert(&mut self, key: Slice, value: Option<Slice>) {
        let write = (self.next_seqno, value);
        self.next_seqno += 1;
        if let Some(in_order) = &self.in_order {
            in_order.list.insert(key.clone(), write.clone());
            self.writes_since_snapshot += 1;
            // By now, keeping it up has cost as much as making it again would.
            if self.writes_since_snapshot > FEW_WRITES + self.buffers().map(Buffer::len).sum::<usize>() / 2 {
                self.in_order = None;
            }
        }
        if self.active.capacity() == 0 {
            self.active.reserve(self.keys_last_sealed, |(hash, ..)| *hash);
        }
        let hash = self.hasher.hash_one(&key[..]);
        self.active.entry(hash, |(_, other, _)| *other == key, |(hash, ..)| *hash).insert((hash, key, write));
    }

    /// The writes in key order. Those from the returned number on come later, and must be passed over.
    pub fn snapshot(&mut self) -> (Arc<InOrder>, SeqNo) {
        self.writes_since_snapshot = 0;
        let in_order = self.in_order.take().unwrap_or_else(|| {
            let earlier =
                self.buffers().flatten().map(|(_, key, write)| (key.clone(), write.clone())).collect();
            Arc::new(InOrder { list: Memtable::default(), earlier: Mutex::new(earlier) })
        });
        (self.in_order.insert(in_order).clone(), self.next_seqno)
    }

    fn buffers(&self) -> impl DoubleEndedIterator<Item = &Buffer> {
        self.sealed.0.iter().map(Arc::as_ref).chain([&self.active])
    }

    pub fn seal(&mut self) {
        if !self.active.is_empty() {
            self.keys_last_sealed = self.active.len().min(MAX_KEYS_RESERVED);
            self.sealed.0.push(Arc::new(mem::take(&mut self.active)));
        }
    }

    pub fn sealed(&self) -> Sealed {
        self.sealed.clone()
    }

    /// Lets go of what was sealed, now that tables hold it. Freeing what it returns is slow.
    pub fn flushed(&mut self) -> impl Sized + use<> {
        (mem::take(&mut self.sealed), self.in_order.take())
    }
}

impl InOrder {
    /// The first call is slow.
    pub fn completed(&self) -> &Memtable {
        let mut earlier = self.earlier.lock();
        earlier.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        for (key, write) in mem::take(&mut *earlier) {
            self.list.insert(key, write);
        }
        &self.list
    }
}

impl Sealed {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn writes(&self) -> Vec<Write> {
        self.0.iter().flat_map(Arc::as_ref).map(|(_, key, write)| copied(key, write)).collect()
    }

    /// The length of each write's key, and the write's size.
    pub fn sizes(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0.iter().flat_map(Arc::as_ref).map(|(_, key, (_, value))| {
            (key.len() as u64, (key.len() + value.as_ref().map_or(0, |value| value.len())) as u64)
        })
    }

    /// The newest write of each key.
    pub fn in_order(&self) -> impl Iterator<Item = InternalValue> {
        let mut writes: Vec<_> =
            self.0.iter().flat_map(Arc::as_ref).map(|(_, key, write)| (&key[..], key, write)).collect();
        writes.sort_unstable_by(|(a, _, older), (b, _, newer)| a.cmp(b).then_with(|| newer.0.cmp(&older.0)));
        writes.dedup_by_key(|(key, ..)| *key);
        writes.into_iter().map(|(_, key, write)| item((key, write)))
    }
}

fn item((key, (seqno, value)): (&Slice, &Written)) -> InternalValue {
    match value {
        Some(value) => InternalValue::from_components(key.clone(), value.clone(), *seqno, ValueType::Value),
        None => InternalValue::new_tombstone(key.clone(), *seqno),
    }
}
