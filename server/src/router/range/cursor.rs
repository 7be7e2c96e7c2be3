//! Merges the snapshots of several shards in a range's order, a chunk at a time.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::mem;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use disco_proto::Span;
use disco_proto::v1::{Entry, RangeRequest};
use disco_storage::{Direction, Disk, Record, Snapshot, Step, keys};

use super::{CHUNK_BYTES, size_of_entry};

/// Snapshots that stay open at once, unless the range wants more rows than that.
const KEPT_OPEN: u64 = 16;

/// Holds no iterator and no value between chunks, so a slow reader costs only its snapshots.
pub struct Cursor {
    snapshots: Vec<Arc<Snapshot>>,
    /// One for each snapshot that may have rows left.
    heads: BinaryHeap<Head>,
    /// Of stored keys.
    span: Span,
    remaining: u64,
    keys_only: bool,
    last_chunk_len: usize,
    /// For the start of the first chunk, if the range asks for them.
    positions: Vec<Entry>,
}

/// The greatest is the one to read first.
#[derive(PartialEq, Eq)]
struct Head {
    /// The snapshot's next key, or one that comes before that in the range's order.
    key: Bytes,
    index: usize,
    reverse: bool,
}

impl Ord for Head {
    fn cmp(&self, other: &Self) -> Ordering {
        let order = (&self.key, self.index).cmp(&(&other.key, other.index));
        if self.reverse { order } else { order.reverse() }
    }
}

impl PartialOrd for Head {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

pub enum Broken {
    Expired,
    /// The index of the snapshot, and its error.
    Engine(usize, disco_storage::Error),
}

impl Cursor {
    pub fn new(snapshots: Vec<Arc<Snapshot>>, range: &RangeRequest) -> Self {
        let (span, reverse) = (keys::stored_span(range.namespace_id, &range.span()), range.reverse);
        // No namespace has the greatest id, so there is an end.
        let first = if reverse { span.end.clone().unwrap_or_default() } else { span.start.clone() };
        let heads = (0..snapshots.len()).filter(|_| !span.is_empty());
        let position = |it: &Arc<Snapshot>| Entry::of_position(it.shard().0, it.moment.applied.0);
        Self {
            positions: snapshots.iter().filter(|_| range.with_positions).map(position).collect(),
            heads: heads.map(|index| Head { key: first.clone(), index, reverse }).collect(),
            snapshots,
            span,
            remaining: if range.limit == 0 { u64::MAX } else { range.limit },
            keys_only: range.keys_only,
            last_chunk_len: 0,
        }
    }

    pub fn is_done(&self) -> bool {
        self.remaining == 0 || self.heads.is_empty()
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
        let mut open: Vec<Option<(Option<Record>, _)>> = views.iter().map(|_| None).collect();
        let (mut chunk, mut bytes, mut opened) = (Vec::with_capacity(self.last_chunk_len), 0, 0);
        chunk.append(&mut self.positions);
        while bytes < CHUNK_BYTES && self.remaining > 0 {
            // Changed in place: that costs nothing while one snapshot stays ahead of the others.
            let Some(mut head) = self.heads.peek_mut() else { break };
            let index = head.index;
            let (held, steps) = open[index].get_or_insert_with(|| {
                let Span { start, end } = &self.span;
                opened += 1;
                let steps = match head.reverse {
                    true => {
                        let end = end.clone().min(Some(keys::after(&head.key)));
                        views[index].steps(start, end.as_deref(), Direction::Reverse)
                    }
                    false => views[index].steps(&head.key, end.as_deref(), Direction::Forward),
                };
                (None, Box::new(steps))
            });
            if let Some(record) = held.take() {
                let entry = entry_of(
                    mem::take(&mut head.key),
                    record,
                    self.snapshots[index].moment.time,
                    self.keys_only,
                );
                bytes += size_of_entry(&entry);
                self.remaining -= 1;
                chunk.push(entry);
                if self.remaining == 0 {
                    break;
                }
            }
            match steps.next().transpose().map_err(|error| Broken::Engine(index, error))? {
                Some(Step::Row(key, record)) => (head.key, *held) = (key, Some(record)),
                // The value is read only if this key's turn comes.
                Some(Step::Bound(key) | Step::Deleted(key)) => head.key = key,
                None => {
                    PeekMut::pop(head);
                    (open[index], opened) = (None, opened - 1);
                    continue;
                }
            }
            let is_large = held.as_ref().is_some_and(|record| record.value.len() >= CHUNK_BYTES);
            drop(head);
            // A large value is read again when its turn comes, or every shard could be holding one.
            // So may the block of a small one, and a short range needs few of them.
            let is_spare = opened > self.remaining.max(KEPT_OPEN);
            if (is_large || is_spare) && self.heads.peek().is_some_and(|first| first.index != index) {
                (open[index], opened) = (None, opened - 1);
            }
        }
        self.last_chunk_len = chunk.len();
        Ok(chunk)
    }

    /// The same for a count, to which the order is nothing. It reads about as long as for a few chunks.
    pub fn count_more(&mut self) -> Result<u64, Broken> {
        let (before, mut bytes) = (self.remaining, 0);
        while let Some(Head { key, index, reverse }) = self.heads.pop() {
            let view = self.snapshots[index].view().ok_or(Broken::Expired)?;
            for row in view.rows(&key, self.span.end.as_deref(), Direction::Forward) {
                let (key, record) = row.map_err(|error| Broken::Engine(index, error))?;
                if self.remaining == 0 || bytes >= 8 * CHUNK_BYTES {
                    self.heads.push(Head { key, index, reverse });
                    return Ok(before - self.remaining);
                }
                bytes += key.len() + record.value.len() + size_of::<Entry>();
                self.remaining -= 1;
            }
        }
        Ok(before - self.remaining)
    }
}

fn entry_of(mut key: Bytes, record: Record, now: u64, keys_only: bool) -> Entry {
    let (ttl_ms, Record { version, value, .. }) = (record.ttl_ms(now), record);
    key.advance(keys::NAMESPACE_BYTES);
    // A key may share its allocation with values.
    let (key, value) = if keys_only { (Bytes::copy_from_slice(&key), Bytes::new()) } else { (key, value) };
    Entry { key, value, version: version.0, ttl_ms }
}
