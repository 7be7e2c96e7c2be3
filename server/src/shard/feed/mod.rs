//! A shard's latest changes, in memory, for watches (I15).

mod memory;
mod page;
#[cfg(test)]
mod tests;
mod waiters;

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Release};

use bytes::Bytes;
use disco_proto::ids::{ShardId, Version};
use disco_storage::history::Timeline;
use disco_storage::log::Write;
use disco_storage::{Packer, keys};
use parking_lot::Mutex;

pub use self::memory::FeedMemory;
use self::memory::Lot;
pub use self::page::Page;
pub use self::waiters::Waiters;
use crate::shard::machine::Effects;

/// What a change takes besides its key and value.
const CHANGE_BYTES: usize = size_of::<Change>() + 48;
const MAX_CHUNK_BYTES: usize = 4 << 10;
const MAX_PACKED_BYTES: usize = MAX_CHUNK_BYTES / 16;
/// A read looks at no more changes at a time, since it keeps the shard's writes waiting.
const MAX_SCANNED: usize = 2_048;

/// It gets only what is applied, and so durable. Its reader must check the lease afterwards, as for any read (I2).
pub struct Feed {
    shard: ShardId,
    memory: Arc<FeedMemory>,
    kept: Mutex<Kept>,
    /// Of the last entry that it got. Changes only under the lock.
    version: AtomicU64,
}

struct Kept {
    /// Oldest first. Those of one entry come and go together.
    changes: VecDeque<Change>,
    packer: Packer,
    /// By namespace: its newest change that is not kept.
    gone: BTreeMap<u32, u64>,
    /// The same for every other namespace, as far as anybody knows.
    others_gone: u64,
    /// The size of the newest changes, which are in no lot yet.
    open_bytes: usize,
    /// The lot before those. It stays, so that a watch that is only a moment behind can always go on.
    last_lot: Option<(Version, usize)>,
}

pub struct Change {
    version: Version,
    expired: bool,
    pub write: Write,
    /// In a namespace in mode etcd, unless the key is imported: its revision, and that of the value which it replaces.
    pub revision: i64,
    pub previous: i64,
}

/// Takes changes from a feed, under its lock.
pub trait Reader {
    fn namespace_id(&self) -> u32;

    /// Whether it takes nothing of the entry that begins with this change.
    fn stops_before(&mut self, change: &Change) -> bool;

    /// `now` gives the shard's time.
    fn take(&mut self, shard: ShardId, change: &Change, now: impl Fn() -> u64);
}

impl Feed {
    /// As a checkpoint at `applied` has it.
    pub fn new(
        shard: ShardId,
        applied: Version,
        saved: Option<&Timeline>,
        memory: Arc<FeedMemory>,
    ) -> Arc<Self> {
        let kept = Kept {
            changes: VecDeque::new(),
            packer: Packer::new(memory.lot_bytes.clamp(MAX_PACKED_BYTES, MAX_CHUNK_BYTES)),
            gone: saved.map(|saved| saved.last_changes.clone()).unwrap_or_default(),
            others_gone: saved.map_or(applied.0, |saved| saved.others_unchanged_after),
            open_bytes: 0,
            last_lot: None,
        };
        Arc::new(Self { shard, memory, kept: Mutex::new(kept), version: AtomicU64::new(applied.0) })
    }

    pub fn version(&self) -> Version {
        Version(self.version.load(Acquire))
    }

    pub fn start_epoch(&self, version: Version) {
        self.version.store(version.0, Release);
    }

    /// Waiters are woken under the lock, so one that registers and then reads either sees a change or is woken for it.
    pub fn append(self: &Arc<Self>, version: Version, effects: Effects, waiters: Option<&Waiters>) {
        let Effects { mut writes, changes, expired, revised, .. } = effects;
        writes.truncate(changes);
        let mut kept = self.kept.lock();
        waiters.inspect(|waiters| waiters.wake_for(&writes));
        for (index, Write { key, value }) in writes.into_iter().enumerate() {
            let event = revised.as_ref().and_then(|it| it.keys.get(index).filter(|key| it.is_event(key)));
            let (revision, previous) = event.map_or((0, 0), |key| (key.meta.modified, key.previous));
            let large = |value: &Bytes| value.len() > MAX_PACKED_BYTES;
            let write = Write {
                key: kept.pack(&key),
                value: value.map(|it| if large(&it) { it } else { kept.pack(&it) }),
            };
            kept.open_bytes += write.size() + CHANGE_BYTES;
            kept.changes.push_back(Change { version, expired, write, revision, previous });
        }
        self.version.store(version.0, Release);
        if kept.open_bytes < self.memory.lot_bytes {
            return;
        }
        let (bytes, last) = (mem::take(&mut kept.open_bytes), kept.last_lot.take());
        let is_small = bytes < 2 * self.memory.lot_bytes;
        kept.last_lot = is_small.then_some((version, bytes));
        drop(kept);
        for (through, bytes) in last.into_iter().chain((!is_small).then_some((version, bytes))) {
            self.memory.add(Lot { feed: Arc::downgrade(self), through, bytes });
        }
    }

    fn evict(&self, through: Version) {
        let kept = &mut *self.kept.lock();
        while let Some(change) = kept.changes.pop_front_if(|change| change.version <= through) {
            change.note_in(&mut kept.gone);
        }
        if kept.changes.len() < kept.changes.capacity() / 4 {
            kept.changes.shrink_to(2 * kept.changes.len());
        }
    }

    /// Whether it has every change of the namespace after `position`.
    pub fn reaches(&self, namespace_id: u32, position: Version) -> bool {
        self.kept.lock().reaches(namespace_id, position)
    }

    /// Gives the reader the changes after `position`, and returns how far it got, and whether that is the end. `None`
    /// if some are no longer kept.
    pub fn read(
        &self,
        mut position: Version,
        now: impl Fn() -> u64,
        reader: &mut impl Reader,
    ) -> Option<(Version, bool)> {
        let kept = self.kept.lock();
        if !kept.reaches(reader.namespace_id(), position) {
            return None;
        }
        let is_behind = kept.changes.back().is_some_and(|newest| newest.version > position);
        let first = if is_behind {
            kept.changes.partition_point(|it| it.version <= position)
        } else {
            kept.changes.len()
        };
        for (scanned, change) in kept.changes.range(first..).enumerate() {
            if change.version > position && (scanned >= MAX_SCANNED || reader.stops_before(change)) {
                return Some((position, false));
            }
            position = change.version;
            reader.take(self.shard, change, &now);
        }
        Some((self.version().max(position), true))
    }

    /// For a checkpoint, which keeps no changes.
    pub fn save(&self, timeline: &mut Timeline, is_dropped: impl Fn(u32) -> bool) {
        let mut kept = self.kept.lock();
        kept.gone.retain(|&id, _| !is_dropped(id));
        (timeline.last_changes, timeline.others_unchanged_after) = (kept.gone.clone(), kept.others_gone);
        kept.changes.iter().for_each(|change| change.note_in(&mut timeline.last_changes));
    }
}

impl Kept {
    /// Copies made here lie side by side, and are freed in their order. Allocations of their own would outlive those of
    /// the calls around them, which slows every later allocation.
    fn pack(&mut self, bytes: &[u8]) -> Bytes {
        if bytes.len() > MAX_PACKED_BYTES { Bytes::copy_from_slice(bytes) } else { self.packer.copy(bytes) }
    }

    fn reaches(&self, namespace_id: u32, position: Version) -> bool {
        position.0 >= self.gone.get(&namespace_id).copied().unwrap_or(self.others_gone)
    }
}

impl Change {
    fn note_in(&self, last_changes: &mut BTreeMap<u32, u64>) {
        last_changes.extend(keys::namespace_of(&self.write.key).map(|id| (id, self.version.0)));
    }
}
