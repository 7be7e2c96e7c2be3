//! How one server's memory budget is shared out (I12).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

/// The least that a server accepts: room for a few of the largest requests.
pub const MIN_BUDGET: u64 = 16 << 20;

/// What is not given out here is left for queues, ranges and the allocator.
#[derive(Debug)]
pub struct Budget {
    total: u64,
    buffered: AtomicU64,
    memtables_pinned: Arc<AtomicU64>,
    indexes_pinned: Arc<AtomicU64>,
}

impl Budget {
    pub fn new(total: u64) -> Arc<Self> {
        let (buffered, memtables_pinned, indexes_pinned) = Default::default();
        Arc::new(Self { total, buffered, memtables_pinned, indexes_pinned })
    }

    pub fn total(&self) -> u64 {
        self.total
    }

    pub fn block_cache(&self) -> u64 {
        self.total / 16
    }

    /// The larger share: a row costs a get far less than a block, which the page cache often has as well.
    pub fn row_cache(&self) -> u64 {
        self.total * 7 / 32
    }

    /// Checkpoints keep the untrimmed log near this size, which sets how long a takeover replays.
    pub fn log_target(&self) -> u64 {
        self.total / 8
    }

    /// What is left of the memtables' limit, or `None` past it.
    pub fn memtable_room(&self) -> Option<u64> {
        self.memtable_limit().checked_sub(self.buffered())
    }

    /// Writers wait while memtables hold more than this.
    pub fn memtable_limit(&self) -> u64 {
        self.total * 9 / 32
    }

    /// The latest changes, which watches are fed from.
    pub fn feed_limit(&self) -> u64 {
        self.total / 32
    }

    /// Requests and replies that wait, wherever they do.
    pub fn queue_limit(&self) -> u64 {
        self.total / 8
    }

    /// The pieces of tables that are on their way to the mount.
    pub(crate) fn upload_limit(&self) -> u64 {
        self.total / 16
    }

    /// `usual`, or on a simulated server's tiny budget as much less, so that its few keys reach that threshold too.
    pub fn scale(&self, usual: usize) -> usize {
        (usual as u64 * self.total.min(MIN_BUDGET) / MIN_BUDGET).max(2) as usize
    }

    /// What all memtables hold now.
    pub fn buffered(&self) -> u64 {
        self.buffered.load(Relaxed)
    }

    pub fn add_buffered(&self, bytes: u64) {
        self.buffered.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn remove_buffered(&self, bytes: u64) {
        self.buffered.fetch_sub(bytes, Relaxed);
    }

    /// Accounts for a flushed memtable that snapshots keep alive. `None` if there is no room for it.
    pub(crate) fn pin(&self, bytes: u64) -> Option<Pinned> {
        Pinned::within(&self.memtables_pinned, self.total / 8, bytes)
    }

    /// Accounts for a table's index or filter that is kept outside the block cache. `None` if there is no room for it.
    ///
    /// The last quarter of the room is for those that nearly every get needs.
    pub(crate) fn pin_index(&self, bytes: u64, is_hot: bool) -> Option<Pinned> {
        Pinned::within(&self.indexes_pinned, self.total / 64 * if is_hot { 4 } else { 3 }, bytes)
    }
}

/// Lets a full cache take only one miss in several. Reads that are spread too widely for it then cost few evictions,
/// and what is read often still gets in.
#[derive(Default)]
pub(crate) struct CacheGate {
    misses: AtomicU64,
    is_full: AtomicBool,
}

impl CacheGate {
    /// A prime, so that it falls in with few patterns.
    const ONE_IN: u64 = 17;

    /// `fill` gives the cache's size and its capacity.
    pub fn admits(&self, fill: impl FnOnce() -> (u64, u64)) -> bool {
        if !self.misses.fetch_add(1, Relaxed).is_multiple_of(Self::ONE_IN) {
            return !self.is_full.load(Relaxed);
        }
        let (size, capacity) = fill();
        self.is_full.store(size >= capacity - capacity / 32, Relaxed);
        true
    }
}

pub(crate) struct Pinned {
    sum: Arc<AtomicU64>,
    bytes: u64,
}

impl Pinned {
    fn within(sum: &Arc<AtomicU64>, limit: u64, bytes: u64) -> Option<Self> {
        sum.fetch_update(Relaxed, Relaxed, |sum| Some(sum + bytes).filter(|&sum| sum <= limit)).ok()?;
        Some(Self { sum: sum.clone(), bytes })
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        self.sum.fetch_sub(self.bytes, Relaxed);
    }
}
