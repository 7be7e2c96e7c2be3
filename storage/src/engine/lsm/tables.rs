//! The tables of a tree, as they were after its last flush or compaction.
//!
//! `lsm-tree` takes one lock for every get, and holds it through four fsyncs whenever its tables change. Requests
//! read from this copy of the list, and so never wait for those.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::table::filter::standard_bloom::Builder as Bloom;
use lsm_tree::{AbstractTree, InternalValue, Table, Tree};

use super::LsmEngines;
use super::cached::CachedTable;

#[derive(Default)]
pub struct Tables {
    pub bytes: u64,
    /// Newest first. The tables of a run are in key order, and do not overlap.
    pub runs: Vec<Vec<Arc<CachedTable>>>,
    /// How many of those are in level 0.
    pub flushed_runs: usize,
}

impl Tables {
    /// The tree's tables now. Those that are among these keep what they have in memory.
    pub fn updated(&self, tree: &Tree, shared: &LsmEngines) -> Arc<Self> {
        let known: HashMap<_, _> = self.runs.iter().flatten().map(|it| (it.table.id(), it)).collect();
        let (version, flushed_runs) = (tree.current_version(), tree.l0_run_count());
        let cached = |table: &Table, is_flushed| match known.get(&table.id()) {
            Some(&known) => known.clone(),
            None => {
                let id = (tree.id(), table.id()).into();
                Arc::new(CachedTable::new(table.clone(), id, is_flushed, shared.clone()))
            }
        };
        let runs = version.iter_levels().flat_map(|level| level.iter()).enumerate();
        let runs = runs.map(|(at, run)| run.iter().map(|table| cached(table, at < flushed_runs)).collect());
        Arc::new(Self { bytes: tree.disk_space(), runs: runs.collect(), flushed_runs })
    }

    pub fn iter(&self) -> impl Iterator<Item = &Table> {
        self.runs.iter().flatten().map(|cached| &cached.table)
    }

    /// The key's latest value, with each table that may have it searched by `search`.
    pub fn get<E>(
        &self,
        key: &[u8],
        search: impl Fn(&CachedTable, u64) -> Result<Option<InternalValue>, E>,
    ) -> Result<Option<Bytes>, E> {
        let hash = Bloom::get_hash(key);
        for run in &self.runs {
            let first_to_reach = run.partition_point(|it| **it.table.metadata.key_range.max() < *key);
            if let Some(table) =
                run.get(first_to_reach).filter(|it| **it.table.metadata.key_range.min() <= *key)
                && let Some(item) = search(table, hash)?
            {
                return Ok((!item.is_tombstone()).then(|| Bytes::copy_from_slice(&item.value)));
            }
        }
        Ok(None)
    }
}
