//! The default engine, on the crate `lsm-tree`.

mod buffer;
mod cached;
mod layout;
mod merging;
mod page_cache;
mod purge;
mod tables;
mod unflushed;

use std::collections::BTreeSet;
use std::fs;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::config::PinningPolicy;
use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, DescriptorTable, SeqNo, SequenceNumberCounter, Table, Tree, TreeId,
};
use parking_lot::{Mutex, RwLock};

use self::cached::CachedTable;
use self::purge::DroppedNamespaces;
use self::tables::Tables;
use self::unflushed::{InOrder, Unflushed};
use super::layers::Layers;
use super::scan::{Scan, Source};
use super::{Engine, EngineSnapshot, Engines, Image, ImageTable};
use crate::checkpoint::SmallFile;
use crate::error::AtLocal;
use crate::log::Write;
use crate::memory::CacheGate;
use crate::{Budget, Error, Result, keys};

const TABLE_BYTES: u64 = 8 << 20;
/// Flushed runs are merged from the first of these counts on if that is cheap, and from the second in any case.
const EAGER_RUNS: u8 = 4;
const PATIENT_RUNS: usize = 16;
/// Half of the usual limit on open files.
const OPEN_TABLES: usize = 512;
/// Rewriting a tree this small is cheap enough to do for any deleted key.
const SMALL_TREE_BYTES: u64 = 4 << 20;
/// Earlier versions partitioned the indexes of long keys too, and `lsm-tree` keeps most of such an index in memory.
const MIN_BYTES_PER_PINNED_BYTE: u64 = 32;
/// They also gave each long key a block of its own, and so wrote indexes as large as the data.
const MIN_BYTES_PER_INDEX_BYTE: u64 = 4;
/// The manifest counts a level's runs in one byte. Past that it is written wrong, with a good checksum.
const MAX_RUNS: usize = u8::MAX as usize;
/// Snapshots keep their own tables and memtables, so the tree need keep nothing old for them.
const KEEP_NOTHING_OLD: SeqNo = SeqNo::MAX;

#[derive(Clone)]
pub struct LsmEngines {
    budget: Arc<Budget>,
    cache: Arc<Cache>,
    gate: Arc<CacheGate>,
    descriptors: Arc<DescriptorTable>,
    table_bytes: u64,
}

impl LsmEngines {
    pub fn new(budget: &Arc<Budget>) -> Self {
        Self {
            budget: budget.clone(),
            cache: Arc::new(Cache::with_capacity_bytes(budget.block_cache())),
            gate: Arc::default(),
            descriptors: Arc::new(DescriptorTable::new(OPEN_TABLES)),
            table_bytes: TABLE_BYTES,
        }
    }

    fn open_tree(&self, directory: &Path) -> Result<Lsm> {
        let dropped = Arc::new(DroppedNamespaces::default());
        let config =
            Config::new(directory, SequenceNumberCounter::default(), SequenceNumberCounter::default())
                .use_cache(self.cache.clone())
                .use_descriptor_table(Some(self.descriptors.clone()))
                .index_block_pinning_policy(PinningPolicy::all(false))
                .filter_block_pinning_policy(PinningPolicy::all(false))
                .with_compaction_filter_factory(Some(dropped.clone()));
        let AnyTree::Standard(tree) = config.open().map_err(|error| failure(directory, error))? else {
            return Err(Error::local(directory, "it is not a standard tree"));
        };
        let unflushed = Unflushed::new(tree.get_highest_seqno().map_or(1, |highest| highest + 1));
        Ok(Lsm {
            state: RwLock::new(State { unflushed, tables: Tables::default().updated(&tree, self) }),
            tree_id: tree.id(),
            tree: Mutex::new(tree),
            directory: directory.into(),
            shared: self.clone(),
            dropped,
        })
    }
}

impl Engines for LsmEngines {
    fn format(&self) -> &'static str {
        "lsm-3"
    }

    fn open(&self, directory: &Path) -> Result<Box<dyn Engine>> {
        Ok(Box::new(self.open_tree(directory)?))
    }
}

struct Lsm {
    tree: Mutex<Tree>,
    tree_id: TreeId,
    /// Never held while waiting for a disk.
    state: RwLock<State>,
    directory: Arc<Path>,
    shared: LsmEngines,
    dropped: Arc<DroppedNamespaces>,
}

struct State {
    unflushed: Unflushed,
    tables: Arc<Tables>,
}

fn failure(directory: &Path, error: lsm_tree::Error) -> Error {
    match error {
        lsm_tree::Error::Io(error) => Error::local(directory, error),
        other => Error::local(directory, format!("a table is unreadable ({other:?})")),
    }
}

impl Lsm {
    fn tables(&self) -> Arc<Tables> {
        self.state.read().tables.clone()
    }

    /// Runs a flush or a compaction. If it fails, removes the tables that it had begun.
    fn rewrite<T>(&self, work: impl FnOnce(&mut Tree) -> lsm_tree::Result<T>) -> Result<T> {
        let (mut tree, before) = (self.tree.lock(), self.tables());
        let first_new = tree.next_table_id();
        layout::suit(&mut tree, before.iter().map(layout::keys_of));
        let result = work(&mut tree);
        let tables = before.updated(&tree, &self.shared);
        // `before` keeps the old tables, so that their files are deleted outside the lock.
        self.state.write().tables = tables;
        result.map_err(|error| {
            let version = tree.current_version();
            for id in first_new..tree.next_table_id() {
                if version.iter_tables().all(|table| table.id() != id) {
                    let _ = fs::remove_file(self.directory.join(table_path(id)));
                }
            }
            failure(&self.directory, error)
        })
    }

    /// Whether flushed tables should wait for more, since each merge rewrites the whole level below them.
    fn is_merge_premature(&self) -> bool {
        let version = self.tree.lock().current_version();
        let mut sizes = version.iter_levels().map(|level| level.size());
        let (flushed, below) = (sizes.next().unwrap_or(0), sizes.find(|&size| size > 0).unwrap_or(0));
        flushed * 2 < below && (usize::from(EAGER_RUNS)..PATIENT_RUNS).contains(&self.backlog())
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
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        if let Some(recent) = self.get_unflushed(key) {
            return Ok(recent);
        }
        // A flush installs its tables before it lets go of their writes, so none is missed between the two.
        self.tables()
            .get(key, |table, hash| table.get(key, hash))
            .map_err(|error| failure(&self.directory, error))
    }

    fn get_cached(&self, key: &[u8]) -> Option<Option<Bytes>> {
        // Under the lock, since the last holder of a list of tables deletes their files.
        let state = self.state.read();
        match state.unflushed.get(key) {
            Some(stored) => Some(stored.map(Bytes::copy_from_slice)),
            None => state.tables.get(key, |table, hash| table.get_cached(key, hash).ok_or(())).ok(),
        }
    }

    fn get_unflushed(&self, key: &[u8]) -> Option<Option<Bytes>> {
        Some(self.state.read().unflushed.get(key)?.map(Bytes::copy_from_slice))
    }

    fn apply(&self, writes: &[Write]) -> Result<u64> {
        let mut state = self.state.write();
        Ok(writes.iter().map(|write| state.unflushed.insert(&write.key, write.value.as_deref()) as u64).sum())
    }

    fn snapshot(&self) -> Result<Arc<dyn EngineSnapshot>> {
        let mut state = self.state.write();
        let (tables, (recent, seqno)) = (state.tables.clone(), state.unflushed.snapshot());
        Ok(Arc::new(LsmSnapshot { tables, recent, seqno }))
    }

    fn seal(&self) {
        self.state.write().unflushed.seal();
    }

    fn sealed(&self) -> Vec<Write> {
        let sealed = self.state.read().unflushed.sealed();
        sealed.writes()
    }

    fn flush(&self) -> Result<()> {
        let sealed = self.state.read().unflushed.sealed();
        if sealed.is_empty() {
            return Ok(());
        }
        self.rewrite(|tree| {
            layout::suit(tree, sealed.sizes());
            match tree.flush_to_tables(sealed.in_order().map(Ok))? {
                Some((tables, _)) => tree.register_tables(&tables, None, None, &[], KEEP_NOTHING_OLD),
                None => Ok(()),
            }
        })?;
        let _freed_outside_the_lock = self.state.write().unflushed.flushed();
        Ok(())
    }

    fn image(&self) -> Result<Image> {
        let version = self.tree.lock().current_version();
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
        let table = |table: &Table| ImageTable {
            path: table_path(table.id()),
            checksum: table.checksum().into_u128(),
        };
        Ok(Image { tables: version.iter_tables().map(table).collect(), small_files: vec![current, manifest] })
    }

    fn compact(&self) -> Result<bool> {
        if self.is_merge_premature() {
            return Ok(false);
        }
        let strategy = merging::strategy(&self.tables(), self.shared.table_bytes);
        self.rewrite(|tree| {
            let before = tree.current_version().id();
            tree.compact(Arc::new(strategy), KEEP_NOTHING_OLD)?;
            Ok(tree.current_version().id() != before)
        })
    }

    fn drop_tables(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<bool> {
        self.dropped.replace(dropped_namespaces);
        let sole = |table: &Table| {
            keys::sole_namespace(table.metadata.key_range.min(), table.metadata.key_range.max())
        };
        let ids = &self.tables().iter().filter_map(sole).collect::<BTreeSet<_>>() & dropped_namespaces;
        if ids.is_empty() {
            return Ok(false);
        }
        self.rewrite(|tree| {
            for start in ids.into_iter().map(|id| keys::stored(id, b"")) {
                let end = keys::after_prefix(&start).map_or(Unbounded, Excluded);
                tree.drop_range((Included(start), end))?;
            }
            // Only this makes the tree forget its earlier versions, which keep the files.
            tree.register_tables(&[], None, None, &[], KEEP_NOTHING_OLD).map(|()| true)
        })
    }

    fn compact_fully(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<()> {
        self.dropped.replace(dropped_namespaces);
        self.rewrite(|tree| tree.major_compact(self.shared.table_bytes, KEEP_NOTHING_OLD))
    }

    fn is_wasteful(&self) -> bool {
        let tables = self.tables();
        let sum = |of: fn(&Table) -> u64| tables.iter().map(of).sum::<u64>();
        let (tombstones, entries) = (sum(Table::tombstone_count), sum(|table| table.metadata.item_count));
        let pinned = sum(|table| table.pinned_block_index_size() as u64);
        let old_indexes = sum(layout::old_index_bytes);
        (tombstones > 0 && (tables.bytes < SMALL_TREE_BYTES || tombstones * 10 >= entries))
            || pinned > tables.bytes.max(SMALL_TREE_BYTES) / MIN_BYTES_PER_PINNED_BYTE
            || old_indexes > tables.bytes.max(SMALL_TREE_BYTES) / MIN_BYTES_PER_INDEX_BYTE
    }

    fn bytes(&self) -> u64 {
        self.state.read().tables.bytes
    }

    fn backlog(&self) -> usize {
        self.state.read().tables.flushed_runs
    }

    fn reopen_table(&self, path: &str) {
        if let Some(id) = path.strip_prefix("tables/").and_then(|id| id.parse::<u64>().ok()) {
            self.shared.descriptors.remove_for_table(&(self.tree_id, id).into());
        }
    }
}

impl Drop for Lsm {
    /// The shared table of descriptors would keep the files, and their space, after the directory is removed.
    fn drop(&mut self) {
        for table in self.tables().iter() {
            self.shared.descriptors.remove_for_table(&(self.tree_id, table.id()).into());
        }
    }
}

struct LsmSnapshot {
    tables: Arc<Tables>,
    recent: Arc<InOrder>,
    seqno: SeqNo,
}

impl Layers for LsmSnapshot {
    type Table = Arc<CachedTable>;

    fn unflushed(&self, scan: &Scan) -> Vec<Source<'_>> {
        self.recent.sources(scan, self.seqno).into()
    }

    fn runs(&self) -> &[Vec<Self::Table>] {
        &self.tables.runs
    }
}
