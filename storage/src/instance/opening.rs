//! Opens an instance from a checkpoint, and then fetches the tables that it reads from the mount.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Release;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use disco_proto::ids::{Epoch, ShardId};
use disco_proto::timing::BULK_ALLOWANCE;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::empty_spans::EmptySpans;
use super::row_cache::CachedRows;
use super::{Instance, MAX_BACKLOG};
use crate::checkpoint::{Checkpoint, Table};
use crate::engine::Engine;
use crate::error::AtLocal;
use crate::local::create_parent;
use crate::mount::CALLS_AT_ONCE;
use crate::{Error, Result, Storage, table};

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

    pub(super) async fn fetch(self: &Arc<Self>, table: &Table) -> Result<()> {
        self.storage.download(self.shard, table).await?;
        let (this, copy, path) =
            (self.clone(), self.storage.local.copy(self.shard, table), table.path.clone());
        let replace = move |engine: &dyn Engine| {
            this.storage.local.link_over(&copy, &this.locate(&path)).map(|()| engine.reopen_table(&path))
        };
        self.on_engine(Duration::ZERO, replace).await
    }
}
