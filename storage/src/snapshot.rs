//! A shard's keys at one moment, for as long as a range is being read.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::Instance;
use crate::engine::EngineSnapshot;
use crate::memory::Pinned;

/// A snapshot keeps memtables alive after their flush. When the budget has no room for that, it expires (I12).
pub struct Snapshot {
    held: Mutex<Held>,
    /// Keeps the engine's directory after the shard has moved away. Dropped last.
    instance: Arc<Instance>,
}

struct Held {
    view: Option<Arc<dyn EngineSnapshot>>,
    pinned: Option<Arc<Pinned>>,
}

impl Snapshot {
    pub(crate) fn new(view: Arc<dyn EngineSnapshot>, instance: Arc<Instance>) -> Self {
        Self { held: Mutex::new(Held { view: Some(view), pinned: None }), instance }
    }

    /// The view, to be held only for a moment. `None` once the snapshot has expired.
    pub fn view(&self) -> Option<Arc<dyn EngineSnapshot>> {
        self.held.lock().view.clone()
    }

    /// Whether reading it may wait for the mount.
    pub fn reads_mount(&self) -> bool {
        self.instance.reads_mount()
    }

    /// Its memtable was flushed, and is either accounted for by `pinned` or must go.
    pub(crate) fn outlive_memtable(&self, pinned: Option<Arc<Pinned>>) {
        let mut held = self.held.lock();
        if pinned.is_none() {
            held.view = None;
        }
        held.pinned = pinned;
    }
}
