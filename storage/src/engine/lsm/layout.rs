//! How new tables are laid out. An index repeats the last key of every block, so long keys get larger blocks.

use std::sync::Arc;

use lsm_tree::config::{BlockSizePolicy, PartitioningPolicy};
use lsm_tree::{Table, Tree};

/// A block is this many keys long, within these limits.
const KEYS_PER_BLOCK: u64 = 16;
const MIN_BLOCK_BYTES: u64 = 4 << 10;
const MAX_BLOCK_BYTES: u64 = 128 << 10;
/// The deep levels of a large shard split indexes and filters into partitions, if its keys are at most this long.
/// `lsm-tree` keeps one key of each partition in memory, which then comes to under 1/1000 of the table.
const MAX_PARTITIONED_KEY_BYTES: u64 = 80;
const PARTITIONED_LEVELS: [bool; 4] = [false, false, false, true];

/// Lays out the tree's next tables for keys of these lengths, each given with the bytes that have such keys.
pub fn suit(tree: &mut Tree, keys: impl Iterator<Item = (u64, u64)>) {
    let (sum, bytes) = keys.fold((0, 0), |(sum, all), (key, bytes)| (sum + key * bytes, all + bytes));
    let key_bytes = sum / bytes.max(1);
    let config = Arc::get_mut(&mut tree.0).and_then(|tree| Arc::get_mut(&mut tree.config));
    let config = config.expect("only a compaction under way shares the tree's settings");
    let block_bytes = (key_bytes * KEYS_PER_BLOCK).clamp(MIN_BLOCK_BYTES, MAX_BLOCK_BYTES);
    config.data_block_size_policy = BlockSizePolicy::all(block_bytes as u32);
    let levels = PARTITIONED_LEVELS.map(|is_deep| is_deep && key_bytes <= MAX_PARTITIONED_KEY_BYTES);
    config.index_block_partitioning_policy = PartitioningPolicy::new(levels);
    config.filter_block_partitioning_policy = PartitioningPolicy::new(levels);
}

/// The mean length of an entry of its index, which is a key and a few bytes; and its size.
pub fn keys_of(table: &Table) -> (u64, u64) {
    let index = table.regions.index.unwrap_or(table.regions.tli);
    (u64::from(index.size()) / table.metadata.data_block_count.max(1), table.metadata.file_size)
}

#[cfg(test)]
mod tests {
    use lsm_tree::{AbstractTree, Config, SeqNo};

    use crate::Budget;
    use crate::engine::{Engine, LsmEngines};

    fn key(number: u32) -> Vec<u8> {
        number.to_be_bytes().repeat(2 << 10)
    }

    /// `lsm-tree`'s own layout is that of earlier versions.
    #[test]
    fn long_keys_keep_no_more_in_memory_than_the_budget_has_room_for_even_in_old_tables() {
        let (directory, budget) = (tempfile::tempdir().unwrap(), Budget::new(16 << 20));
        let old = Config::new(&directory, Default::default(), Default::default()).open().unwrap();
        for number in 0..2_000 {
            old.insert(key(number), "value", 1);
        }
        old.flush_active_memtable(0).unwrap();
        old.major_compact(4 << 20, SeqNo::MAX).unwrap();
        drop(old);

        let engine = LsmEngines::new(&budget).open_tree(directory.path()).unwrap();
        let assert_whole =
            || assert!((0..2_000).step_by(50).all(|number| engine.get(&key(number)).unwrap().is_some()));
        assert_whole();
        assert!(engine.is_wasteful());
        engine.compact_fully(&[].into()).unwrap();
        assert_whole();
        assert!(!engine.is_wasteful());
        let pinned = |table: &lsm_tree::Table| table.pinned_block_index_size() + table.pinned_filter_size();
        assert_eq!(engine.tables().iter().map(pinned).sum::<usize>(), 0);
        let share = 1 << 20;
        assert!(budget.pin_index(share, true).is_none() && budget.pin_index(share / 4, true).is_some());
        drop(engine);
        assert!(budget.pin_index(share, true).is_some());
    }
}
