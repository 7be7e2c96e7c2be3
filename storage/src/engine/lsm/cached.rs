//! Reads a table with its index and filter in memory that the budget counts, and can do a get from memory alone.
//!
//! `lsm-tree` has only a get that goes on to the disk, and pins indexes and filters without a limit.

use std::borrow::Cow;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::{Arc, OnceLock};

use lsm_tree::file_accessor::FileAccessor;
use lsm_tree::table::block::BlockType;
use lsm_tree::table::filter::block::FilterBlock;
use lsm_tree::table::util::load_block;
use lsm_tree::table::{Block, BlockHandle, DataBlock, IndexBlock};
use lsm_tree::{CompressionType, GlobalTableId, InternalValue, SeqNo, Slice, Table};

use super::{LsmEngines, failure, layout, page_cache};
use crate::Result;
use crate::engine::scan::{BlockVisitor, Direction, Scan, SortedTable, Step, TableSteps};
use crate::memory::Pinned;

pub struct CachedTable {
    pub table: Table,
    id: GlobalTableId,
    /// Whether a flush made it. Every get looks in such tables.
    is_flushed: bool,
    shared: LsmEngines,
    /// Kept from their first use on, if the budget has room then. Otherwise they are in the block cache.
    filter: OnceLock<(FilterBlock, Pinned)>,
    index: OnceLock<(IndexBlock, Pinned)>,
}

impl CachedTable {
    pub fn new(table: Table, id: GlobalTableId, is_flushed: bool, shared: LsmEngines) -> Self {
        Self { table, id, is_flushed, shared, filter: OnceLock::new(), index: OnceLock::new() }
    }

    /// May read the disk.
    pub fn get(&self, key: &[u8], hash: u64) -> lsm_tree::Result<Option<InternalValue>> {
        self.search(key, hash, |handle, kind| self.load(handle, kind))
    }

    /// What [`get`](Self::get) would find, or `None` if that takes a block which is not in memory.
    pub fn get_cached(&self, key: &[u8], hash: u64) -> Option<Option<InternalValue>> {
        let cached = |handle: BlockHandle| self.table.cache.get_block(self.id, handle.offset());
        self.search(key, hash, |handle, kind| {
            cached(handle).or_else(|| self.load_at_once(handle, kind)).ok_or(())
        })
        .ok()
    }

    fn load_at_once(&self, handle: BlockHandle, kind: BlockType) -> Option<Block> {
        let (file, cache) = (self.shared.descriptors.access_for_table(&self.id)?, &self.table.cache);
        let block = page_cache::read_block(file, handle).filter(|block| block.header.block_type == kind)?;
        if kind != BlockType::Data || self.shared.gate.admits(|| (cache.size(), cache.capacity())) {
            cache.insert_block(self.id, handle.offset(), block.clone());
        }
        Some(block)
    }

    /// Tables are never compressed.
    fn load(&self, handle: BlockHandle, kind: BlockType) -> lsm_tree::Result<Block> {
        let files = FileAccessor::DescriptorTable(self.shared.descriptors.clone());
        load_block(self.id, &self.table.path, &files, &self.table.cache, &handle, kind, CompressionType::None)
    }

    fn pinned<'a, T: Clone, E>(
        &self,
        slot: &'a OnceLock<(T, Pinned)>,
        handle: BlockHandle,
        load: impl FnOnce() -> Result<T, E>,
    ) -> Result<Cow<'a, T>, E> {
        if let Some((block, _)) = slot.get() {
            return Ok(Cow::Borrowed(block));
        }
        let block = load()?;
        Ok(match self.shared.budget.pin_index(handle.size().into(), self.is_flushed) {
            Some(room) => Cow::Borrowed(&slot.get_or_init(|| (block, room)).0),
            None => Cow::Owned(block),
        })
    }

    /// The index; or in the deep levels of a large shard, the index of its partitions.
    fn top_index<E>(
        &self,
        load: impl Fn(BlockHandle, BlockType) -> Result<Block, E>,
    ) -> Result<Cow<'_, IndexBlock>, E> {
        let handle = self.table.regions.tli;
        self.pinned(&self.index, handle, || load(handle, BlockType::Index).map(IndexBlock::new))
    }

    fn search<E>(
        &self,
        key: &[u8],
        hash: u64,
        load: impl Fn(BlockHandle, BlockType) -> Result<Block, E>,
    ) -> Result<Option<InternalValue>, E> {
        let regions = &self.table.regions;
        let load_filter = |handle| load(handle, BlockType::Filter).map(FilterBlock::new);
        let in_index =
            |handle| load(handle, BlockType::Index).map(|it| first_to_reach(&IndexBlock::new(it), key));
        let filter = match (regions.filter_tli, regions.filter) {
            (Some(partitions), _) => in_index(partitions)?.map(load_filter).transpose()?.map(Cow::Owned),
            (None, Some(whole)) => Some(self.pinned(&self.filter, whole, || load_filter(whole))?),
            (None, None) => None,
        };
        if filter.is_some_and(|filter| matches!(filter.maybe_contains_hash(hash), Ok(false))) {
            return Ok(None);
        }
        let found = match first_to_reach(&*self.top_index(&load)?, key) {
            Some(partition) if regions.index.is_some() => in_index(partition)?,
            found => found,
        };
        let Some(handle) = found else { return Ok(None) };
        Ok(DataBlock::new(load(handle, BlockType::Data)?).point_read(key, SeqNo::MAX))
    }

    fn visit(
        &self,
        index: &IndexBlock,
        lists_partitions: bool,
        scan: &Scan,
        visit: &mut BlockVisitor<'_>,
    ) -> lsm_tree::Result<ControlFlow<()>> {
        let mut entries = index.iter();
        let has_any = match (scan.direction, &scan.end) {
            (Direction::Forward, _) => entries.seek(&scan.start, SeqNo::MAX),
            (Direction::Reverse, end) => end.as_ref().is_none_or(|end| entries.seek_upper(end, SeqNo::MAX)),
        };
        for entry in scan.direction.walk(entries).take_while(|_| has_any) {
            // An index shares no prefixes.
            let last_key = &index.as_slice()[entry.end_key.0..entry.end_key.1];
            if *last_key < *scan.start {
                return Ok(Break(()));
            }
            let flow = match lists_partitions {
                true => {
                    let partition = IndexBlock::new(
                        self.load(BlockHandle::new(entry.offset, entry.size), BlockType::Index)?,
                    );
                    self.visit(&partition, false, scan, visit)?
                }
                false => visit(last_key, entry.size.into()),
            };
            if flow.is_break() || (scan.direction == Direction::Forward && !scan.is_before_end(last_key)) {
                return Ok(Break(()));
            }
        }
        Ok(Continue(()))
    }
}

/// The first block that reaches the key has it, if the table does.
fn first_to_reach(index: &IndexBlock, key: &[u8]) -> Option<BlockHandle> {
    let mut entries = index.iter();
    let entry = entries.seek(key, SeqNo::MAX).then(|| entries.next())??;
    Some(BlockHandle::new(entry.offset, entry.size))
}

impl SortedTable for Arc<CachedTable> {
    fn key_range(&self) -> (&Slice, &Slice) {
        (self.table.metadata.key_range.min(), self.table.metadata.key_range.max())
    }

    fn size(&self) -> u64 {
        self.table.metadata.file_size
    }

    /// Not where long keys made it so, since each step would then read an index as large as the data.
    fn has_block_per_key(&self) -> bool {
        self.table.metadata.item_count == self.table.metadata.data_block_count
            && layout::index_bytes(&self.table) * layout::KEYS_PER_BLOCK < self.size()
    }

    fn steps(&self, Scan { start, end, direction }: Scan) -> Result<TableSteps<'_>> {
        let items = self.table.range((Included(start), end.map_or(Unbounded, Excluded)));
        Ok(Box::new(direction.walk(items).map(|item| {
            let item = item.map_err(|error| failure(&self.table.path, error))?;
            let value = (!item.is_tombstone()).then_some(item.value);
            Ok(Step::written(item.key.user_key, value))
        })))
    }

    fn visit_blocks(&self, scan: &Scan, visit: &mut BlockVisitor<'_>) -> Result<()> {
        let index = self.top_index(|handle, kind| self.load(handle, kind));
        let visited =
            index.and_then(|index| self.visit(&index, self.table.regions.index.is_some(), scan, visit));
        visited.map(drop).map_err(|error| failure(&self.table.path, error))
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
            // That partitions indexes and filters.
            (round % 12 == 8).then(|| engine.compact_fully(&[].into()).unwrap());
            for key in (0..2_001).map(key) {
                let (before, found) = (engine.get_cached(&key), engine.get(&key).unwrap());
                assert!(before.is_none_or(|before| before == found), "round {round}: {key:?}");
                assert_eq!(engine.get_cached(&key), Some(found), "round {round}: {key:?}");
            }
        }
    }
}
