//! A shard's keys at one moment, for as long as a range is being read.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use disco_proto::ids::{ShardId, Version};
use parking_lot::Mutex;

use super::Instance;
use super::empty_spans::Known;
use super::live::Live;
use crate::engine::EngineSnapshot;
use crate::history::Changes;
use crate::memory::Pinned;
use crate::{Budget, Direction, Disk, Record, Result, Step, keys};

/// A snapshot keeps memtables alive after their flush. When the budget has no room for that, it expires (I12).
pub struct Snapshot {
    pub moment: Moment,
    kept: Mutex<Kept>,
    pub(super) known: Known,
    pub(super) deletes_passed: AtomicU64,
    /// Keeps the engine's directory after the shard has moved away. Dropped last.
    pub(super) instance: Arc<Instance>,
}

/// Where a shard stood.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moment {
    pub applied: Version,
    /// Shard time.
    pub time: u64,
}

struct Kept {
    view: Option<Arc<dyn EngineSnapshot>>,
    pinned: Option<Arc<Pinned>>,
}

pub struct View<'a> {
    pub(super) engine: Arc<dyn EngineSnapshot>,
    pub(super) snapshot: &'a Snapshot,
}

pub type Records<'a> = Box<dyn Iterator<Item = Result<(Bytes, Record)>> + 'a>;

impl View<'_> {
    pub fn moment(&self) -> Moment {
        self.snapshot.moment
    }

    /// The rows of a namespace's history after a version, oldest first. May wait for a disk.
    pub fn history(
        &self,
        namespace_id: u32,
        after: Version,
    ) -> impl Iterator<Item = Result<(Version, Changes)>> {
        let start = keys::after(&keys::history(namespace_id, after));
        let end = keys::after_prefix(&keys::history_of(namespace_id));
        self.rows(&start, end.as_deref(), Direction::Forward).map(|row| {
            let Record { version, value, .. } = row?.1;
            let changes = Changes::parse(value).map_err(|problem| self.snapshot.instance.damaged(problem))?;
            Ok((version, changes))
        })
    }

    /// The keys from `start` up to, and without, `end`. May wait for a disk.
    pub fn rows(&self, start: &[u8], end: Option<&[u8]>, direction: Direction) -> Records<'_> {
        Box::new(self.steps(start, end, direction).filter_map(|step| step.map(Step::into_row).transpose()))
    }

    /// Those rows, and [`Step::Bound`]s before the blocks that it has yet to read.
    pub fn steps<'a>(
        &'a self,
        start: &[u8],
        end: Option<&[u8]>,
        direction: Direction,
    ) -> impl Iterator<Item = Result<Step<Bytes, Record>>> + use<'a> {
        Live::new(self, start, end, direction)
    }
}

impl Snapshot {
    pub(super) fn new(
        view: Arc<dyn EngineSnapshot>,
        known: Known,
        instance: Arc<Instance>,
        moment: Moment,
    ) -> Self {
        let kept = Mutex::new(Kept { view: Some(view), pinned: None });
        Self { moment, kept, known, deletes_passed: AtomicU64::new(0), instance }
    }

    pub fn shard(&self) -> ShardId {
        self.instance.shard
    }

    /// To be held only for a moment. `None` once the snapshot has expired.
    pub fn view(&self) -> Option<View<'_>> {
        Some(View { engine: self.kept.lock().view.clone()?, snapshot: self })
    }

    /// What deleted keys have cost its scans that have ended. A jump over many counts as one.
    pub fn deletes_passed(&self) -> u64 {
        self.deletes_passed.load(Relaxed)
    }

    /// Whether reading it may wait for the mount.
    pub fn reads_mount(&self) -> bool {
        self.instance.reads_mount()
    }

    pub fn disk(&self) -> &Disk {
        self.instance.disk()
    }

    pub fn budget(&self) -> &Budget {
        &self.instance.storage.budget
    }

    /// Its memtable was flushed, and is either accounted for by `pinned` or must go.
    pub(crate) fn outlive_memtable(&self, pinned: Option<Arc<Pinned>>) {
        let mut kept = self.kept.lock();
        if pinned.is_none() {
            kept.view = None;
        }
        kept.pinned = pinned;
    }
}
