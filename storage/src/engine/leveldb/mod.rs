//! An engine whose files are a LevelDB database, written, compacted and searched by the crate `rusty-leveldb`.
//!
//! That crate's `DB` hides errors, compacts when it likes, and is not safe to share. So none is kept: each call
//! opens a `Session` over the tables that it needs. `docs/internals/engines.md` lists the guards.

mod copy;
mod env;
mod order;
mod reading;
mod rewriting;
mod scanning;
mod session;
mod table_file;
mod tables;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
pub use copy::copy_checkpoint;
use parking_lot::{Mutex, RwLock};
use scanning::ScannedTable;
use table_file::Caches;
use tables::Tables;

use super::layers::Layers;
use super::memtable::{ENTRY_BYTES, Memtable};
use super::merge::Merge;
use super::scan::{Direction, Scan, Source, Step};
use super::{Engine, EngineSnapshot, Engines, Image};
use crate::leveldb_format::{manifest, table_name};
use crate::log::Write;
use crate::{Budget, Result, keys};

const FORMAT: &str = "leveldb-1";
/// Rewriting a database this small is cheap enough to do for any deleted key.
const SMALL_DATABASE_BYTES: u64 = 4 << 20;

pub struct LeveldbEngines {
    caches: Arc<Caches>,
}

impl LeveldbEngines {
    pub fn new(budget: &Budget) -> Self {
        Self { caches: Arc::new(Caches::new(budget.block_cache())) }
    }
}

impl Engines for LeveldbEngines {
    fn format(&self) -> &'static str {
        FORMAT
    }

    fn open(&self, directory: &Path) -> Result<Box<dyn Engine>> {
        let tables = Arc::new(Tables::open(directory, &self.caches)?);
        let view = View { active: Arc::default(), sealed: Vec::new(), tables, sequence: 0 };
        Ok(Box::new(Leveldb { view: RwLock::new(view), rewriting: Mutex::new(()) }))
    }
}

/// 1. Tables change only in [`Leveldb::rewrite`], by work that met no error. So an image is never of a failure.
/// 2. `view` is never locked while a disk is waited for.
struct Leveldb {
    view: RwLock<View>,
    rewriting: Mutex<()>,
}

/// Everything that holds keys. A clone is a snapshot.
#[derive(Clone)]
struct View {
    active: Arc<Memtable>,
    /// Oldest first.
    sealed: Vec<Arc<Memtable>>,
    tables: Arc<Tables>,
    /// Counts the writes to memtables. Tables number theirs apart.
    sequence: u64,
}

impl View {
    /// Newest first.
    fn memtables(&self) -> impl Iterator<Item = &Arc<Memtable>> {
        std::iter::once(&self.active).chain(self.sealed.iter().rev())
    }
}

impl Leveldb {
    fn tables(&self) -> Arc<Tables> {
        self.view.read().tables.clone()
    }

    /// Installs the tables that `work` returns, if any, in place of the old ones and of the memtables it took.
    fn rewrite(&self, work: impl FnOnce(&View) -> Result<Option<(Tables, usize)>>) -> Result<bool> {
        let _alone = self.rewriting.lock();
        // Keeps what is replaced until the lock is released, since freeing it takes a while.
        let before = self.view.read().clone();
        let Some((tables, flushed)) = work(&before)? else { return Ok(false) };
        tables.succeed(&before.tables)?;
        let mut view = self.view.write();
        view.sealed.drain(..flushed);
        view.tables = Arc::new(tables);
        Ok(true)
    }
}

impl Engine for Leveldb {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.get_unflushed(key).map_or_else(|| reading::get(&self.tables(), key), Ok)
    }

    fn get_unflushed(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let stored = self.view.read().memtables().find_map(|memtable| memtable.get(key))?;
        Some(stored.as_deref().map(Bytes::copy_from_slice))
    }

    fn apply(&self, writes: &[Write]) -> Result<u64> {
        let mut view = self.view.write();
        for Write { key, value } in writes {
            view.active.insert(key[..].into(), (view.sequence, value.as_deref().map(Into::into)));
            view.sequence += 1;
        }
        Ok(writes.iter().map(|write| (write.size() + ENTRY_BYTES) as u64).sum())
    }

    fn snapshot(&self) -> Result<Arc<dyn EngineSnapshot>> {
        Ok(Arc::new(self.view.read().clone()))
    }

    fn seal(&self) {
        let mut view = self.view.write();
        if !view.active.is_empty() {
            let active = std::mem::take(&mut view.active);
            view.sealed.push(active);
        }
    }

    fn sealed(&self) -> Vec<Write> {
        let sealed = self.view.read().sealed.clone();
        sealed.iter().flat_map(|memtable| memtable.latest()).collect()
    }

    fn flush(&self) -> Result<()> {
        let flush = |view: &View| {
            if view.sealed.is_empty() {
                return Ok(None);
            }
            let (all, mut tables) = (Scan::new(b"", None, Direction::Forward), view.tables.draft());
            let sources = view.sealed.iter().rev().map(|memtable| memtable.steps(&all, u64::MAX));
            rewriting::add(&mut tables, Merge::new(sources.collect(), all.direction))?;
            Ok(Some((tables, view.sealed.len())))
        };
        self.rewrite(flush).map(drop)
    }

    fn image(&self) -> Result<Image> {
        let _alone = self.rewriting.lock();
        self.tables().image()
    }

    fn compact(&self) -> Result<bool> {
        self.rewrite(|view| Ok(rewriting::compact(&view.tables)?.map(|tables| (tables, 0))))
    }

    fn drop_tables(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<bool> {
        self.rewrite(|view| {
            let mut tables = view.tables.draft();
            tables.manifest.tables.retain(|table| {
                let sole = keys::sole_namespace(&table.smallest.key, &table.largest.key);
                let is_dropped = sole.is_some_and(|id| dropped_namespaces.contains(&id));
                !is_dropped || tables.files.remove(&table.number).is_none()
            });
            Ok((tables.files.len() < view.tables.files.len()).then_some((tables, 0)))
        })
    }

    fn compact_fully(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<()> {
        let is_dropped =
            |key: &[u8]| keys::namespace_of(key).is_some_and(|id| dropped_namespaces.contains(&id));
        let compact = |view: &View| {
            let all = Scan::new(b"", None, Direction::Forward);
            let runs = view.tables.runs().iter().filter_map(|run| all.of_run(run));
            let steps = Merge::new(runs.collect(), all.direction);
            let is_kept =
                |step: &Step<lsm_tree::Slice>| matches!(step, Step::Row(key, _) if !is_dropped(key));
            let mut tables = view.tables.emptied();
            rewriting::add(&mut tables, steps.filter(|step| step.as_ref().map_or(true, is_kept)))?;
            let level = manifest::level_for(tables.bytes());
            tables.manifest.tables.iter_mut().for_each(|table| table.level = level);
            Ok(Some((tables, 0)))
        };
        self.rewrite(compact).map(drop)
    }

    fn is_wasteful(&self) -> bool {
        let tables = self.tables();
        let summaries = || tables.files.values().map(|table| &table.summary);
        let deletes: u64 = summaries().map(|summary| summary.deletes).sum();
        let entries: u64 = summaries().map(|summary| summary.entries).sum();
        deletes > 0 && (tables.bytes() < SMALL_DATABASE_BYTES || deletes * 10 >= entries)
    }

    fn bytes(&self) -> u64 {
        self.tables().bytes()
    }

    fn backlog(&self) -> usize {
        manifest::runs(self.tables().manifest.tables.iter().filter(|table| table.level == 0)).len()
    }

    fn reopen_table(&self, path: &str) {
        if let Some((_, table)) = self.tables().files.iter().find(|(number, _)| table_name(**number) == path)
        {
            table.file.close();
        }
    }
}

impl Layers for View {
    type Table = ScannedTable;

    fn unflushed(&self, scan: &Scan) -> Vec<Source<'_>> {
        self.memtables().map(|memtable| memtable.steps(scan, self.sequence)).collect()
    }

    fn runs(&self) -> &[Vec<ScannedTable>] {
        self.tables.runs()
    }
}
