//! A get from the block cache alone. `lsm-tree` has only one that goes on to the disk.

use std::fs::File;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::OnceLock;

use lsm_tree::table::filter::block::FilterBlock;
use lsm_tree::table::{Block, DataBlock, IndexBlock};
use lsm_tree::{InternalValue, SeqNo, Slice, Table, TreeId};

use super::failure;
use crate::Result;
use crate::engine::scan::{Scan, SortedTable, Source, Step};

pub struct CachedTable {
    pub table: Table,
    tree: TreeId,
    /// A copy of the index that `lsm-tree` keeps out of the cache and does not show. The first get of the disk makes it.
    pinned_index: OnceLock<Option<IndexBlock>>,
}

impl CachedTable {
    pub fn new(table: Table, tree: TreeId) -> Self {
        Self { table, tree, pinned_index: OnceLock::new() }
    }

    /// May read the disk.
    pub fn get(&self, key: &[u8], hash: u64) -> lsm_tree::Result<Option<InternalValue>> {
        let table = &self.table;
        if table.pinned_block_index_size() > 0 {
            self.pinned_index.get_or_init(|| {
                let (file, compression) =
                    (File::open(&*table.path).ok()?, table.metadata.index_block_compression);
                Block::from_file(&file, table.regions.tli, compression).ok().map(IndexBlock::new)
            });
        }
        table.get(key, SeqNo::MAX, hash)
    }

    /// What [`get`](Self::get) would find, or `None` if that takes a block which is not in memory.
    pub fn get_cached(&self, key: &[u8], hash: u64) -> Option<Option<InternalValue>> {
        let Self { table, tree, pinned_index } = self;
        // Only the deep levels of a very large shard split these.
        if table.regions.index.is_some() || table.regions.filter_tli.is_some() {
            return None;
        }
        let block = |offset| table.cache.get_block((*tree, table.id()).into(), offset);
        let may_contain = match &table.pinned_filter_block {
            Some(filter) => filter.maybe_contains_hash(hash),
            None => FilterBlock::new(block(table.regions.filter?.offset())?).maybe_contains_hash(hash),
        };
        if !may_contain.ok()? {
            return Some(None);
        }
        let index = match pinned_index.get() {
            Some(index) => index.as_ref()?,
            None => &IndexBlock::new(block(table.regions.tli.offset())?),
        };
        let mut handles = index.iter();
        if !handles.seek(key, SeqNo::MAX) {
            return Some(None);
        }
        // The first block that reaches the key has its latest write, if the table has any.
        Some(DataBlock::new(block(handles.next()?.offset)?).point_read(key, SeqNo::MAX))
    }
}

impl SortedTable for CachedTable {
    fn key_range(&self) -> (&Slice, &Slice) {
        (self.table.metadata.key_range.min(), self.table.metadata.key_range.max())
    }

    fn steps(&self, Scan { start, end, direction }: Scan) -> Result<Source<'_>> {
        let items = self.table.range((Included(start), end.map_or(Unbounded, Excluded)));
        Ok(Box::new(direction.walk(items).map(|item| {
            let item = item.map_err(|error| failure(&self.table.path, error))?;
            let value = (!item.is_tombstone()).then_some(item.value);
            Ok(Step::written(item.key.user_key, value))
        })))
    }
}

#[cfg(test)]
mod tests {
    use crate::Budget;
    use crate::engine::Engines;
    use crate::engine::lsm::LsmEngines;
    use crate::log::Write;

    #[test]
    fn the_cache_tells_nothing_until_a_get_and_then_the_same_as_it() {
        let (directory, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
        let engine = LsmEngines::new(&Budget::new(256 << 20)).open(directory.path()).unwrap();
        let key = |number: u32| number.to_be_bytes().to_vec();
        for round in 0..24 {
            let mut write = |number| Write {
                key: key(number).into(),
                value: (number == 7 || random.u8(..4) > 0).then(|| vec![round; random.usize(..300)].into()),
            };
            let numbers = (0..2_000).filter(|number| *number == 7 || number % 5 == u32::from(round) % 4);
            engine.apply(&numbers.map(&mut write).collect::<Vec<_>>()).unwrap();
            engine.seal();
            engine.flush().unwrap();
            assert_eq!(engine.get_cached(&key(7)), None, "round {round}: it read a new table from the disk");
            while round % 6 == 5 && engine.compact().unwrap() {}
            for key in (0..2_001).map(key) {
                let (before, found) = (engine.get_cached(&key), engine.get(&key).unwrap());
                assert!(before.is_none_or(|before| before == found), "round {round}: {key:?}");
                assert_eq!(engine.get_cached(&key), Some(found), "round {round}: {key:?}");
            }
        }
    }
}
