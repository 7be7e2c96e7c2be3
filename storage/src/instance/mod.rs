//! A shard's local instance, and how it is opened from, and shipped to, the shared one.

mod compaction;
mod comparison;
mod empty_spans;
mod live;
mod reads;
mod repair;
mod row_cache;
mod row_ring;
mod snapshot;
mod usage;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};
use std::time::Duration;

use disco_proto::ids::{Epoch, FileId, LogPosition, ShardId, Version};
use disco_proto::timing::BULK_ALLOWANCE;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tempfile::TempDir;

pub use self::comparison::Comparison;
use self::empty_spans::EmptySpans;
pub use self::reads::Fetched;
use self::row_cache::CachedRows;
pub(crate) use self::row_cache::RowCache;
pub use self::snapshot::{Moment, Records, Snapshot, View};
pub use self::usage::Usage;
use crate::checkpoint::{self, Checkpoint, Table};
use crate::engine::{Engine, ImageTable};
use crate::error::AtLocal;
use crate::history::Timeline;
use crate::local::create_parent;
use crate::log::Write;
use crate::mount::CALLS_AT_ONCE;
use crate::requests::SavedRequests;
use crate::transactions::Unfinished;
use crate::{Disk, Error, Held, Result, Storage, table};

/// Writers wait while this many runs wait for compaction, as they will if it is slow, failing or held off.
const MAX_BACKLOG: usize = 48;

/// What a checkpoint holds besides the engine's files, as it was when the engine was sealed.
#[derive(Default)]
pub struct Cut {
    pub applied: Version,
    pub requests: SavedRequests,
    pub log: Option<LogPosition>,
    pub timeline: Option<Timeline>,
    pub transactions: Option<Unfinished>,
    /// Nothing has been applied since the last checkpoint, and the log may have been trimmed past that one's position.
    pub marks_idle: bool,
}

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
    /// Opens `checkpoint` for the owner of `epoch`. Tables with no local copy are read from the mount meanwhile.
    pub async fn open(
        storage: &Arc<Storage>,
        shard: ShardId,
        epoch: Epoch,
        checkpoint: &Checkpoint,
    ) -> Result<Arc<Self>> {
        let links = stream::iter(checkpoint.tables.clone()).map(|table| async move {
            if storage.has_copy(shard, &table).await {
                Ok((table, None))
            } else if storage.mount.objects.is_linkable() {
                table::locate(&storage.mount.objects, shard, &table).await.map(|link| (table, Some(link)))
            } else {
                storage.download(shard, &table).await.map(|()| (table, None))
            }
        });
        let tables: Vec<_> = links.buffered(CALLS_AT_ONCE).try_collect().await?;
        match Self::open_with(storage, shard, epoch, checkpoint, tables).await {
            Err(Error::Local { file, problem }) => {
                // The engine does not say which table is bad. Fresh copies are verified, and name it if the mount's is.
                tracing::warn!(%shard, "cannot open {}: {problem}; fetching its tables again", file.display());
                for table in &checkpoint.tables {
                    storage.download(shard, table).await?;
                }
                let copies = checkpoint.tables.iter().map(|table| (table.clone(), None)).collect();
                Self::open_with(storage, shard, epoch, checkpoint, copies).await
            }
            opened => opened,
        }
    }

    async fn open_with(
        storage: &Arc<Storage>,
        shard: ShardId,
        epoch: Epoch,
        checkpoint: &Checkpoint,
        tables: Vec<(Table, Option<PathBuf>)>,
    ) -> Result<Arc<Self>> {
        let (disk, storage) = (&storage.local_disk, storage.clone());
        let (small_files, unflushed) = (checkpoint.small_files.clone(), checkpoint.unflushed.clone());
        let open = move || {
            let directory = storage.local.engine_directory(shard)?;
            for small in small_files {
                let file = directory.path().join(small.path);
                create_parent(&file)?;
                fs::write(&file, small.content).at(&file)?;
            }
            for (table, link) in &tables {
                let file = directory.path().join(&table.path);
                create_parent(&file)?;
                match link {
                    Some(link) => std::os::unix::fs::symlink(link, &file).at(&file)?,
                    None => fs::hard_link(storage.local.copy(shard, table), &file).at(&file)?,
                }
            }
            let remote: Vec<_> =
                tables.iter().filter_map(|(table, link)| link.as_ref().map(|_| table.clone())).collect();
            let engine = storage.engines.open(directory.path())?;
            let instance = Arc::new(Self {
                backlogged: AtomicBool::new(engine.backlog() >= MAX_BACKLOG),
                table_bytes: AtomicU64::new(engine.bytes()),
                files: storage.local_disk.hold((engine, directory)),
                seals: AtomicU64::new(0),
                rows: CachedRows::new(&storage.rows),
                empty_spans: EmptySpans::default(),
                dropped_bytes: Mutex::default(),
                storage,
                shard,
                epoch,
                shipped: Mutex::new(
                    tables.into_iter().map(|(table, _)| (table.path.clone(), table)).collect(),
                ),
                reads_mount: AtomicBool::new(!remote.is_empty()),
                remote: Mutex::new(remote),
                published: Mutex::default(),
                buffered: AtomicU64::new(0),
                written: AtomicU64::new(0),
                snapshots: Mutex::default(),
                sealed: Mutex::default(),
            });
            instance.apply(&unflushed).map(|()| instance)
        };
        disk.run_within(BULK_ALLOWANCE, open).await
    }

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

    /// Whether what was sealed is little enough to be shipped without a flush.
    pub fn may_skip_flush(&self) -> bool {
        self.sealed.lock().bytes <= self.storage.budget.log_target().min(checkpoint::MAX_BYTES as u64 / 2)
    }

    /// Uploads the new tables and writes a checkpoint, which itself holds whatever was sealed and not flushed. It counts
    /// only once the shard record names it.
    pub async fn ship(self: &Arc<Self>, cut: Cut) -> Result<(FileId, Checkpoint)> {
        let image = self.on_engine(Duration::ZERO, |engine| engine.image()).await?;
        let uploads: Vec<_> = image.tables.iter().map(|table| self.ship_table(table)).collect();
        // Every upload runs to its end, so that none is left half done when another fails.
        let tables: Vec<_> = stream::iter(uploads).buffered(CALLS_AT_ONCE).collect().await;
        // They are in memory twice more until the file is written.
        let bytes = self.sealed.lock().bytes;
        let _memory = self.storage.reserve_upload(2 * bytes).await;
        let unflushed = self.on_engine(Duration::ZERO, |engine| engine.sealed()).await;
        let checkpoint = Checkpoint {
            cluster_id: self.storage.cluster_id.clone(),
            shard: self.shard.0,
            engine_format: self.storage.engines.format().to_owned(),
            tables: tables.into_iter().collect::<Result<_>>()?,
            small_files: image.small_files,
            applied: cut.applied.0,
            requests: cut.requests,
            log: cut.log.map(Into::into),
            timeline: cut.timeline,
            transactions: cut.transactions,
            unflushed,
        };
        Ok((self.storage.write_checkpoint(self.epoch, &checkpoint, cut.marks_idle).await?, checkpoint))
    }

    async fn ship_table(&self, table: &ImageTable) -> Result<Table> {
        if let Some(shipped) = self.shipped.lock().get(&table.path) {
            return Ok(shipped.clone());
        }
        let source = self.locate(&table.path);
        let shipped = self.storage.upload(self.shard, self.epoch, table, &source).await?;
        self.shipped.lock().insert(table.path.clone(), shipped.clone());
        let shard = self.shard;
        self.storage.on_local(move |local| local.keep_copy(shard, &shipped, &source).map(|()| shipped)).await
    }

    /// Deletes what `checkpoint` has made obsolete. It must be the last one shipped, and be published (I8).
    ///
    /// `pinned` are the checkpoints that the record kept for backups when it was published.
    pub async fn collect_garbage(&self, id: FileId, checkpoint: Checkpoint, pinned: &[FileId]) -> Result<()> {
        let mut live: BTreeSet<_> = checkpoint.tables.iter().map(Table::file).chain([id]).collect();
        self.shipped.lock().retain(|_, table| live.contains(&table.file()));
        *self.published.lock() = Some(id);
        let (local, shard) = (self.storage.local.clone(), self.shard);
        let remove_copies = move || local.keep_only_copies(shard, &checkpoint.tables);
        self.storage.local_disk.run_within(BULK_ALLOWANCE, remove_copies).await;
        for &pin in pinned.iter().filter(|&&pin| pin != id) {
            let tables = self.storage.read_checkpoint(shard, pin).await?.tables;
            live.extend(tables.iter().map(Table::file).chain([pin]));
        }
        self.storage.keep_only(shard, self.epoch, &live).await
    }

    /// Replaces one link to the mount with a local copy. A table that fails is tried again after the others.
    pub async fn fetch_next(self: &Arc<Self>) -> Result<()> {
        let Some(table) = self.remote.lock().pop() else { return Ok(()) };
        let fetched = self.fetch(&table).await;
        let mut remote = self.remote.lock();
        if fetched.is_err() {
            remote.insert(0, table);
        }
        self.reads_mount.store(!remote.is_empty(), Release);
        fetched
    }

    async fn fetch(self: &Arc<Self>, table: &Table) -> Result<()> {
        self.storage.download(self.shard, table).await?;
        let (this, copy, path) =
            (self.clone(), self.storage.local.copy(self.shard, table), table.path.clone());
        let replace = move |engine: &dyn Engine| {
            this.storage.local.link_over(&copy, &this.locate(&path)).map(|()| engine.reopen_table(&path))
        };
        self.on_engine(Duration::ZERO, replace).await
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.storage.budget.remove_buffered(self.buffered_bytes());
    }
}
