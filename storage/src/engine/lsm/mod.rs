//! The default engine, on the crate `lsm-tree`.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use disco_proto::ids::Version;
use lsm_tree::compaction::Leveled;
use lsm_tree::compaction::filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict};
use lsm_tree::{AbstractTree, AnyTree, Cache, Config, DescriptorTable, SeqNo, SequenceNumberCounter, Tree};
use parking_lot::RwLock;

use super::{Engine, EngineSnapshot, Engines, Image, ImageTable, Record, Rows};
use crate::checkpoint::SmallFile;
use crate::error::AtLocal;
use crate::log::Write;
use crate::{Budget, Error, Result, keys};

const TABLE_BYTES: u64 = 8 << 20;
/// Half of the usual limit on open files.
const OPEN_TABLES: usize = 512;
/// Rewriting a tree this small is cheap enough to do for any deleted key.
const SMALL_TREE_BYTES: u64 = 4 << 20;
/// The manifest counts a level's runs in one byte. Past that it is written wrong, with a good checksum.
const MAX_RUNS: usize = u8::MAX as usize;
/// Snapshots keep their own tables and memtables, so the tree need keep nothing old for them.
const KEEP_NOTHING_OLD: SeqNo = SeqNo::MAX;

pub struct LsmEngines {
    cache: Arc<Cache>,
    descriptors: Arc<DescriptorTable>,
}

impl LsmEngines {
    pub fn new(budget: &Budget) -> Self {
        Self {
            cache: Arc::new(Cache::with_capacity_bytes(budget.block_cache())),
            descriptors: Arc::new(DescriptorTable::new(OPEN_TABLES)),
        }
    }
}

impl Engines for LsmEngines {
    fn format(&self) -> &'static str {
        "lsm-3"
    }

    fn open(&self, directory: &Path) -> Result<Box<dyn Engine>> {
        let dropped = Arc::new(DroppedNamespaces::default());
        let config =
            Config::new(directory, SequenceNumberCounter::default(), SequenceNumberCounter::default())
                .use_cache(self.cache.clone())
                .use_descriptor_table(Some(self.descriptors.clone()))
                .with_compaction_filter_factory(Some(dropped.clone()));
        let AnyTree::Standard(tree) = config.open().map_err(|error| failure(directory, error))? else {
            return Err(Error::local(directory, "it is not a standard tree"));
        };
        Ok(Box::new(Lsm {
            next_seqno: AtomicU64::new(tree.get_highest_seqno().map_or(1, |highest| highest + 1)),
            tree,
            directory: directory.into(),
            descriptors: self.descriptors.clone(),
            batch: RwLock::new(()),
            dropped,
        }))
    }
}

struct Lsm {
    tree: Tree,
    directory: PathBuf,
    descriptors: Arc<DescriptorTable>,
    next_seqno: AtomicU64,
    /// Held for writing while several keys change.
    batch: RwLock<()>,
    dropped: Arc<DroppedNamespaces>,
}

fn failure(directory: &Path, error: lsm_tree::Error) -> Error {
    match error {
        lsm_tree::Error::Io(error) => Error::local(directory, error),
        other => Error::local(directory, format!("a table is unreadable ({other:?})")),
    }
}

fn record(directory: &Path, stored: &[u8]) -> Result<Record> {
    let (version, value) =
        stored.split_first_chunk().ok_or_else(|| Error::local(directory, "a value is cut short"))?;
    Ok(Record { version: Version(u64::from_le_bytes(*version)), value: Bytes::copy_from_slice(value) })
}

impl Lsm {
    /// Runs a flush or a compaction. If it fails, removes the tables that it had begun.
    fn rewrite<T>(&self, work: impl FnOnce() -> lsm_tree::Result<T>) -> Result<T> {
        let first_new = self.tree.next_table_id();
        work().map_err(|error| {
            let version = self.tree.current_version();
            for id in first_new..self.tree.next_table_id() {
                if version.iter_tables().all(|table| table.id() != id) {
                    let _ = fs::remove_file(self.directory.join(table_path(id)));
                }
            }
            failure(&self.directory, error)
        })
    }

    fn small_file(&self, path: String) -> Result<SmallFile> {
        let file = self.directory.join(&path);
        Ok(SmallFile { path, content: fs::read(&file).at(&file)?.into() })
    }
}

fn table_path(id: u64) -> String {
    format!("tables/{id}")
}

impl Engine for Lsm {
    fn get(&self, key: &[u8]) -> Result<Option<Record>> {
        let _between_batches = self.batch.read();
        let stored = self.tree.get(key, SeqNo::MAX).map_err(|error| failure(&self.directory, error))?;
        stored.map(|stored| record(&self.directory, &stored)).transpose()
    }

    fn apply(&self, version: Version, writes: &[Write]) -> Result<()> {
        let _whole_batch = (writes.len() > 1).then(|| self.batch.write());
        for Write { key, value } in writes {
            let seqno = self.next_seqno.fetch_add(1, Relaxed);
            match value {
                Some(value) => {
                    self.tree.insert(&key[..], [&version.0.to_le_bytes(), &value[..]].concat(), seqno)
                }
                None => self.tree.remove(&key[..], seqno),
            };
        }
        Ok(())
    }

    fn snapshot(&self) -> Result<Arc<dyn EngineSnapshot>> {
        let files = self.tree.get_version_history_lock().latest_version();
        let seqno = self.next_seqno.load(Relaxed);
        let directory: Arc<Path> = self.directory.as_path().into();
        Ok(Arc::new(LsmSnapshot(Box::new(move |start, end| {
            let bounds = (Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded));
            let directory = directory.clone();
            let rows = Tree::create_internal_range::<&[u8], _>(files.clone(), &bounds, seqno, None);
            Box::new(rows.map(move |row| {
                let row = row.map_err(|error| failure(&directory, error))?;
                Ok((Bytes::copy_from_slice(&row.key.user_key), record(&directory, &row.value)?))
            }))
        }))))
    }

    fn seal(&self) {
        self.tree.rotate_memtable();
    }

    fn flush(&self) -> Result<()> {
        self.rewrite(|| self.tree.flush(&self.tree.get_flush_lock(), KEEP_NOTHING_OLD)).map(drop)
    }

    fn image(&self) -> Result<Image> {
        let version = self.tree.current_version();
        if version.iter_levels().any(|level| level.run_count() > MAX_RUNS) {
            return Err(Error::local(&self.directory, "it has too many tables waiting for compaction"));
        }
        let manifest = self.small_file(format!("v{}", version.id()))?;
        let current = self.small_file("current".to_owned())?;
        // `current` holds the manifest's number and checksum. Damage to either file must not reach the mount.
        let checksum = xxhash_rust::xxh3::xxh3_128(&manifest.content);
        if current.content != [&version.id().to_le_bytes()[..], &checksum.to_le_bytes(), &[0]].concat() {
            return Err(Error::local(&self.directory.join(manifest.path), "it is not the tree's manifest"));
        }
        let table = |table: &lsm_tree::Table| ImageTable {
            path: table_path(table.id()),
            checksum: table.checksum().into_u128(),
        };
        Ok(Image { tables: version.iter_tables().map(table).collect(), small_files: vec![current, manifest] })
    }

    fn compact(&self) -> Result<bool> {
        let before = self.tree.current_version().id();
        let strategy = Leveled::default().with_table_target_size(TABLE_BYTES);
        self.rewrite(|| self.tree.compact(Arc::new(strategy), KEEP_NOTHING_OLD))?;
        Ok(self.tree.current_version().id() != before)
    }

    fn compact_fully(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<()> {
        self.dropped.replace(dropped_namespaces);
        self.rewrite(|| self.tree.major_compact(TABLE_BYTES, KEEP_NOTHING_OLD))
    }

    fn is_wasteful(&self) -> bool {
        let tombstones = self.tree.tombstone_count();
        let small = self.tree.disk_space() < SMALL_TREE_BYTES;
        tombstones > 0 && (small || tombstones * 10 >= self.tree.approximate_len() as u64)
    }

    fn backlog(&self) -> usize {
        self.tree.l0_run_count()
    }

    fn reopen_table(&self, path: &str) {
        if let Some(id) = path.strip_prefix("tables/").and_then(|id| id.parse::<u64>().ok()) {
            self.descriptors.remove_for_table(&(self.tree.id(), id).into());
        }
    }
}

impl Drop for Lsm {
    /// The shared table of descriptors would keep the files, and their space, after the directory is removed.
    fn drop(&mut self) {
        for table in self.tree.current_version().iter_tables() {
            self.descriptors.remove_for_table(&(self.tree.id(), table.id()).into());
        }
    }
}

/// A closure, because `lsm-tree` does not export the type that it captures.
struct LsmSnapshot(Box<ReadRange>);
type ReadRange = dyn Fn(&[u8], Option<&[u8]>) -> Rows<'static> + Send + Sync;

impl EngineSnapshot for LsmSnapshot {
    fn rows(&self, start: &[u8], end: Option<&[u8]>) -> Rows<'_> {
        self.0(start, end)
    }
}

#[derive(Default)]
struct DroppedNamespaces(std::sync::Mutex<BTreeSet<u32>>);

impl DroppedNamespaces {
    fn replace(&self, ids: &BTreeSet<u32>) {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).clone_from(ids);
    }
}

impl Factory for DroppedNamespaces {
    fn name(&self) -> &str {
        "dropped namespaces"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(Purge(self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner()).clone()))
    }
}

struct Purge(BTreeSet<u32>);

impl CompactionFilter for Purge {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        let dropped = keys::namespace_of(item.key()).is_some_and(|id| self.0.contains(&id));
        Ok(if dropped { Verdict::Destroy } else { Verdict::Keep })
    }
}
