//! How one server's memory budget is shared out (I12).

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// What is not given out here is left for queues, ranges, table indexes and the allocator.
#[derive(Debug)]
pub struct Budget {
    total: u64,
    buffered: AtomicU64,
    pinned: AtomicU64,
}

impl Budget {
    pub fn new(total: u64) -> Arc<Self> {
        Arc::new(Self { total, buffered: AtomicU64::new(0), pinned: AtomicU64::new(0) })
    }

    pub fn block_cache(&self) -> u64 {
        self.total * 3 / 16
    }

    pub fn row_cache(&self) -> u64 {
        self.total / 16
    }

    /// Checkpoints keep the untrimmed log near this size, which sets how long a takeover replays.
    pub fn log_target(&self) -> u64 {
        self.total / 8
    }

    /// Writers wait while memtables hold more than this.
    pub fn memtable_limit(&self) -> u64 {
        self.total * 5 / 16
    }

    /// Requests and replies that wait, wherever they do.
    pub fn queue_limit(&self) -> u64 {
        self.total / 8
    }

    /// What all memtables hold now.
    pub fn buffered(&self) -> u64 {
        self.buffered.load(Relaxed)
    }

    pub(crate) fn add_buffered(&self, bytes: u64) {
        self.buffered.fetch_add(bytes, Relaxed);
    }

    pub(crate) fn remove_buffered(&self, bytes: u64) {
        self.buffered.fetch_sub(bytes, Relaxed);
    }

    /// Accounts for a flushed memtable that snapshots keep alive. `None` if there is no room for it.
    pub(crate) fn pin(self: &Arc<Self>, bytes: u64) -> Option<Pinned> {
        let fits = |pinned: u64| Some(pinned + bytes).filter(|&sum| sum <= self.total / 8);
        self.pinned.fetch_update(Relaxed, Relaxed, fits).ok()?;
        Some(Pinned { budget: self.clone(), bytes })
    }
}

pub(crate) struct Pinned {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Drop for Pinned {
    fn drop(&mut self) {
        self.budget.pinned.fetch_sub(self.bytes, Relaxed);
    }
}
