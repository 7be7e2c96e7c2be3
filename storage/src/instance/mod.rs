//! A shard's local instance: its engine, and what is kept beside it.

mod compaction;
mod comparison;
mod empty_spans;
mod live;
mod opening;
mod reads;
mod repair;
mod row_cache;
mod row_ring;
mod shipping;
mod snapshot;
mod usage;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use disco_proto::ids::{Epoch, FileId, ShardId};
use disco_proto::timing::BULK_ALLOWANCE;
use parking_lot::Mutex;
use tempfile::TempDir;

pub use self::comparison::Comparison;
use self::empty_spans::EmptySpans;
pub use self::reads::Fetched;
use self::row_cache::CachedRows;
pub(crate) use self::row_cache::RowCache;
pub use self::shipping::Cut;
pub use self::snapshot::{Moment, Records, Snapshot, View};
pub use self::usage::Usage;
use crate::checkpoint::Table;
use crate::engine::Engine;
use crate::log::Write;
use crate::{Disk, Held, Result, Storage};

/// Writers wait while this many runs wait for compaction, as they will if it is slow, failing or held off.
const MAX_BACKLOG: usize = 48;

/// 1. `apply`, `snapshot` and `seal` are called under the shard's lock, and the async methods but `compare` one at a time.
/// 2. Nothing is compacted while a table is read from the mount, so no such table can become garbage (I8).
pub struct Instance {
    storage: Arc<Storage>,
    shard: ShardId,
    epoch: Epoch,
    /// The engine, and its directory, which is removed after it.
    files: Held<(Box<dyn Engine>, TempDir)>,
    rows: CachedRows,
    empty_spans: EmptySpans,
    /// By id: the bytes of dropped namespaces that are too few to be worth a full compaction.
    dropped_bytes: Mutex<BTreeMap<u32, u64>>,
    seals: AtomicU64,
    /// By their path in the engine's directory: the tables that the mount has.
    shipped: Mutex<BTreeMap<String, Table>>,
    /// Those of them that are links to the mount.
    remote: Mutex<Vec<Table>>,
    /// The latest checkpoint that is known to be published. Its files are deleted only after this has changed.
    published: Mutex<Option<FileId>>,
    reads_mount: AtomicBool,
    backlogged: AtomicBool,
    table_bytes: AtomicU64,
    /// The memory of all its memtables.
    buffered: AtomicU64,
    /// The same, with all that were ever flushed.
    written: AtomicU64,
    /// Those taken since the last seal.
    snapshots: Mutex<Vec<Weak<Snapshot>>>,
    sealed: Mutex<Sealed>,
}

#[derive(Default)]
struct Sealed {
    bytes: u64,
    snapshots: Vec<Weak<Snapshot>>,
}

impl Instance {
    fn engine(&self) -> &dyn Engine {
        &*self.files.0
    }

    /// Where the engine has one of its files.
    fn locate(&self, path: &str) -> PathBuf {
        self.files.1.path().join(path)
    }

    /// The disk that a read may wait for.
    pub fn disk(&self) -> &Disk {
        if self.reads_mount() { self.storage.mount.disk() } else { &self.storage.local_disk }
    }

    /// The values are encoded [`Record`](crate::Record)s. Reads no disk.
    pub fn apply(&self, writes: &[Write]) -> Result<()> {
        let grown =
            self.rows.apply(writes, || self.empty_spans.apply(writes, || self.engine().apply(writes)))?;
        self.buffered.fetch_add(grown, Release);
        self.written.fetch_add(grown, Release);
        self.storage.budget.add_buffered(grown);
        Ok(())
    }

    pub fn snapshot(self: &Arc<Self>, moment: Moment) -> Result<Arc<Snapshot>> {
        let (view, known) = self.empty_spans.snapshot(|| self.engine().snapshot());
        let snapshot = Arc::new(Snapshot::new(view?, known, self.clone(), moment));
        let mut snapshots = self.snapshots.lock();
        snapshots.retain(|earlier| earlier.strong_count() > 0);
        snapshots.push(Arc::downgrade(&snapshot));
        Ok(snapshot)
    }

    pub fn seal(&self) {
        self.seals.fetch_add(1, Release);
        self.engine().seal();
        let mut sealed = self.sealed.lock();
        sealed.bytes = self.buffered_bytes();
        sealed.snapshots.append(&mut self.snapshots.lock());
    }

    /// What its memtables hold.
    pub fn buffered_bytes(&self) -> u64 {
        self.buffered.load(Acquire)
    }

    /// What they have taken in since it was opened.
    pub fn written_bytes(&self) -> u64 {
        self.written.load(Acquire)
    }

    /// It does not ask the engine, so the thread that renews the lease may call it (I12).
    pub fn table_bytes(&self) -> u64 {
        self.table_bytes.load(Acquire)
    }

    /// Whether a read may wait for the mount.
    pub fn reads_mount(&self) -> bool {
        self.reads_mount.load(Acquire)
    }

    /// Whether it must be compacted before it takes more writes (I12).
    pub fn is_backlogged(&self) -> bool {
        self.backlogged.load(Acquire)
    }

    async fn on_engine<T: Send + 'static>(
        self: &Arc<Self>,
        allowance: Duration,
        work: impl FnOnce(&dyn Engine) -> T + Send + 'static,
    ) -> T {
        let this = self.clone();
        let work = move || {
            let result = work(this.engine());
            this.backlogged.store(this.engine().backlog() >= MAX_BACKLOG, Release);
            this.table_bytes.store(this.engine().bytes(), Release);
            result
        };
        self.storage.local_disk.run_within(allowance, work).await
    }

    /// Writes what was sealed to local tables.
    pub async fn flush(self: &Arc<Self>) -> Result<()> {
        let this = self.clone();
        let flush = move |engine: &dyn Engine| {
            engine.flush()?;
            let flushed = std::mem::take(&mut *this.sealed.lock());
            this.buffered.fetch_sub(flushed.bytes, Release);
            this.storage.budget.remove_buffered(flushed.bytes);
            let pinned = this.storage.budget.pin(flushed.bytes).map(Arc::new);
            for snapshot in flushed.snapshots.iter().filter_map(Weak::upgrade) {
                snapshot.outlive_memtable(pinned.clone());
            }
            Ok(())
        };
        self.on_engine(BULK_ALLOWANCE, flush).await
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.storage.budget.remove_buffered(self.buffered_bytes());
    }
}
