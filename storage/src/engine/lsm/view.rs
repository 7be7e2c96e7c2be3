//! The memtables and tables of a tree, as they were after its last seal, flush or compaction.
//!
//! `lsm-tree` takes one lock for every get and insert, and holds it through four fsyncs whenever its tables
//! change. Requests go through a view, and so never wait for those.

use std::ops::Bound;
use std::sync::Arc;

use lsm_tree::table::filter::standard_bloom::Builder as Bloom;
use lsm_tree::{AbstractTree, InternalValue, Memtable, SeqNo, Table, Tree};

pub struct View {
    pub active: Arc<Memtable>,
    /// Newest first, as are the runs.
    pub sealed: Vec<Arc<Memtable>>,
    /// The tables of a run are in key order, and do not overlap.
    runs: Vec<Vec<Table>>,
    /// A closure, because `lsm-tree` does not export the type that it captures.
    range: Box<ReadRange>,
}

type ReadRange = dyn Fn(&[u8], Option<&[u8]>, SeqNo) -> Items + Send + Sync;
type Items = Box<dyn Iterator<Item = lsm_tree::Result<InternalValue>>>;

impl View {
    pub fn of(tree: &Tree, sealed: Vec<Arc<Memtable>>) -> Arc<Self> {
        let version = tree.current_version();
        let runs = version.iter_levels().flat_map(|level| level.iter()).map(|run| run.to_vec()).collect();
        let files = tree.get_version_history_lock().latest_version();
        let active = files.active_memtable.clone();
        let range = Box::new(move |start: &[u8], end: Option<&[u8]>, seqno| -> Items {
            let bounds = (Bound::Included(start), end.map_or(Bound::Unbounded, Bound::Excluded));
            Box::new(Tree::create_internal_range::<&[u8], _>(files.clone(), &bounds, seqno, None))
        });
        Arc::new(Self { active, sealed, runs, range })
    }

    /// The newest write of the key, which may be a deletion.
    pub fn in_memtables(&self, key: &[u8]) -> Option<InternalValue> {
        std::iter::once(&self.active).chain(&self.sealed).find_map(|memtable| memtable.get(key, SeqNo::MAX))
    }

    pub fn in_tables(&self, key: &[u8]) -> lsm_tree::Result<Option<InternalValue>> {
        let hash = Bloom::get_hash(key);
        for run in &self.runs {
            let first_to_reach = run.partition_point(|table| **table.metadata.key_range.max() < *key);
            if let Some(table) =
                run.get(first_to_reach).filter(|table| **table.metadata.key_range.min() <= *key)
                && let Some(item) = table.get(key, SeqNo::MAX, hash)?
            {
                return Ok(Some(item));
            }
        }
        Ok(None)
    }

    /// The live keys that were written before `seqno`.
    pub fn range(&self, start: &[u8], end: Option<&[u8]>, seqno: SeqNo) -> Items {
        (self.range)(start, end, seqno)
    }
}
