//! A shard's keys at one moment, for as long as a range is being read.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::Instance;
use crate::engine::EngineSnapshot;
use crate::memory::Pinned;
use crate::{Direction, Disk, Record, Result};

/// A snapshot keeps memtables alive after their flush. When the budget has no room for that, it expires (I12).
pub struct Snapshot {
    kept: Mutex<Kept>,
    /// Keeps the engine's directory after the shard has moved away. Dropped last.
    instance: Arc<Instance>,
}

struct Kept {
    view: Option<Arc<dyn EngineSnapshot>>,
    pinned: Option<Arc<Pinned>>,
}

pub struct View<'a> {
    rows: Arc<dyn EngineSnapshot>,
    instance: &'a Instance,
}

pub type Records<'a> = Box<dyn Iterator<Item = Result<(Bytes, Record)>> + 'a>;

impl View<'_> {
    /// The keys from `start` up to, and without, `end`. May wait for a disk.
    pub fn rows(&self, start: &[u8], end: Option<&[u8]>, direction: Direction) -> Records<'_> {
        let decode = |(key, stored)| Ok((key, self.instance.decode(stored)?));
        Box::new(self.rows.rows(start, end, direction).map(move |row| row.and_then(decode)))
    }
}

impl Snapshot {
    pub(crate) fn new(view: Arc<dyn EngineSnapshot>, instance: Arc<Instance>) -> Self {
        Self { kept: Mutex::new(Kept { view: Some(view), pinned: None }), instance }
    }

    /// To be held only for a moment. `None` once the snapshot has expired.
    pub fn view(&self) -> Option<View<'_>> {
        Some(View { rows: self.kept.lock().view.clone()?, instance: &self.instance })
    }

    /// Whether reading it may wait for the mount.
    pub fn reads_mount(&self) -> bool {
        self.instance.reads_mount()
    }

    pub fn disk(&self) -> &Disk {
        self.instance.disk()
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
