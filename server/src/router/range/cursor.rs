//! Merges the snapshots of several shards in key order, a chunk at a time.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::mem;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use disco_proto::v1::{Entry, GetRangeRequest};
use disco_storage::{Direction, Disk, Record, Records, Snapshot, keys};

use super::{CHUNK_BYTES, size_of_entry};

/// Holds no iterator and no value between chunks, so a slow reader costs only its snapshots.
pub struct Cursor {
    snapshots: Vec<Arc<Snapshot>>,
    /// For each snapshot with rows left: a key at or before its next one, and its index.
    next_keys: BinaryHeap<Reverse<(Bytes, usize)>>,
    end: Option<Bytes>,
    remaining: u64,
    keys_only: bool,
    last_chunk_len: usize,
}

pub enum Broken {
    Expired,
    /// The index of the snapshot, and its error.
    Engine(usize, disco_storage::Error),
}

impl Cursor {
    pub fn new(snapshots: Vec<Arc<Snapshot>>, range: &GetRangeRequest) -> Self {
        let prefix = keys::stored(range.namespace_id, &range.prefix);
        let start = prefix.clone().max(keys::after(&keys::stored(range.namespace_id, &range.start_after)));
        let end = keys::after_prefix(&prefix);
        let is_empty = end.as_ref().is_some_and(|end| start >= end);
        let next_keys =
            (0..snapshots.len()).filter(|_| !is_empty).map(|index| Reverse((start.clone(), index)));
        Self {
            next_keys: next_keys.collect(),
            snapshots,
            end,
            remaining: if range.limit == 0 { u64::MAX } else { range.limit },
            keys_only: range.keys_only,
            last_chunk_len: 0,
        }
    }

    pub fn is_done(&self) -> bool {
        self.remaining == 0 || self.next_keys.is_empty()
    }

    pub fn reads_mount(&self) -> bool {
        self.snapshots.iter().any(|snapshot| snapshot.reads_mount())
    }

    /// The disk that its next chunk is most likely to wait for.
    pub fn disk(&self) -> Option<&Disk> {
        self.snapshots.iter().max_by_key(|snapshot| snapshot.reads_mount()).map(|snapshot| snapshot.disk())
    }

    /// May wait for a disk. After an error the cursor is spent.
    pub fn next_chunk(&mut self) -> Result<Vec<Entry>, Broken> {
        let views: Option<Vec<_>> = self.snapshots.iter().map(|snapshot| snapshot.view()).collect();
        let views = views.ok_or(Broken::Expired)?;
        let mut open: Vec<Option<(Option<Record>, Records<'_>)>> = views.iter().map(|_| None).collect();
        let (mut chunk, mut bytes) = (Vec::with_capacity(self.last_chunk_len), 0);
        while bytes < CHUNK_BYTES && self.remaining > 0 {
            // Changed in place: that costs nothing while one snapshot stays ahead of the others.
            let Some(mut least) = self.next_keys.peek_mut() else { break };
            let Reverse((key, index)) = &mut *least;
            let index = *index;
            let (held, rows) = open[index].get_or_insert_with(|| {
                (None, views[index].rows(key, self.end.as_deref(), Direction::Forward))
            });
            if let Some(record) = held.take() {
                let entry = entry_of(mem::take(key), record, self.keys_only);
                bytes += size_of_entry(&entry);
                self.remaining -= 1;
                chunk.push(entry);
            }
            let Some((next, record)) =
                rows.next().transpose().map_err(|error| Broken::Engine(index, error))?
            else {
                PeekMut::pop(least);
                continue;
            };
            let is_large = record.value.len() >= CHUNK_BYTES;
            (*key, *held) = (next, Some(record));
            drop(least);
            // A large value is read again when its turn comes, or every shard could be holding one.
            if is_large && self.next_keys.peek().is_some_and(|Reverse((_, least))| *least != index) {
                open[index] = None;
            }
        }
        self.last_chunk_len = chunk.len();
        Ok(chunk)
    }
}

fn entry_of(mut key: Bytes, Record { version, value }: Record, keys_only: bool) -> Entry {
    key.advance(keys::NAMESPACE_BYTES);
    // A key may share its allocation with values.
    let (key, value) = if keys_only { (Bytes::copy_from_slice(&key), Bytes::new()) } else { (key, value) };
    Entry { key, value, version: version.0 }
}
