//! The tables of a tree, as they were after its last flush or compaction.
//!
//! `lsm-tree` takes one lock for every get, and holds it through four fsyncs whenever its tables change. Requests
//! read from this copy of the list, and so never wait for those.

use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::table::filter::standard_bloom::Builder as Bloom;
use lsm_tree::{AbstractTree, InternalValue, Tree};

use super::cached::CachedTable;

pub struct Tables {
    pub bytes: u64,
    /// Newest first. The tables of a run are in key order, and do not overlap.
    pub runs: Vec<Vec<CachedTable>>,
}

impl Tables {
    pub fn of(tree: &Tree) -> Arc<Self> {
        let version = tree.current_version();
        let runs = version.iter_levels().flat_map(|level| level.iter());
        let runs = runs
            .map(|run| run.iter().map(|table| CachedTable::new(table.clone(), tree.id())).collect())
            .collect();
        Arc::new(Self { bytes: tree.disk_space(), runs })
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
