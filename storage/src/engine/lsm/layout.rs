//! How new tables are laid out. An index repeats the last key of every block, so long keys get larger blocks.

use std::sync::Arc;

use lsm_tree::config::{BlockSizePolicy, HashRatioPolicy, PartitioningPolicy, RestartIntervalPolicy};
use lsm_tree::{Table, Tree};

/// A block is this many keys long, within these limits.
pub const KEYS_PER_BLOCK: u64 = 16;
/// A block stores this many keys whole, and of the others only what differs from those.
const WHOLE_KEYS_PER_BLOCK: u64 = 4;
const MAX_SHORT_KEY_BYTES: u64 = 48;
const MIN_BLOCK_BYTES: u64 = 4 << 10;
const MAX_BLOCK_BYTES: u64 = 128 << 10;
/// The deep levels of a large shard split indexes and filters into partitions, if its keys are at most this long.
/// `lsm-tree` keeps one key of each partition in memory, which comes to 1/1000 of the table, or with a few long keys 2%.
const MAX_PARTITIONED_KEY_BYTES: u64 = 80;
/// A table this large decides the layout by itself, so that one tenant's long keys are not lost in the mean.
const TELLING_BYTES: u64 = 256 << 10;
const PARTITIONED_LEVELS: [bool; 4] = [false, false, false, true];

/// Lays out the tree's next tables for keys of these lengths, each given with the bytes that have such keys.
pub fn suit(tree: &mut Tree, keys: impl Iterator<Item = (u64, u64)>) {
    let (mut sum, mut all, mut longest) = (0, 0, 0);
    for (key, bytes) in keys {
        (sum, all) = (sum + key * bytes, all + bytes);
        longest = longest.max(if bytes >= TELLING_BYTES { key } else { 0 });
    }
    let key_bytes = longest.max(sum / all.max(1));
    let config = Arc::get_mut(&mut tree.0).and_then(|tree| Arc::get_mut(&mut tree.config));
    let config = config.expect("only a compaction under way shares the tree's settings");
    let block_bytes = (key_bytes * KEYS_PER_BLOCK).clamp(MIN_BLOCK_BYTES, MAX_BLOCK_BYTES);
    config.data_block_size_policy = BlockSizePolicy::all(block_bytes as u32);
    // Or a block of keys that begin alike would be hardly larger than its entry in the index.
    let interval = (block_bytes / key_bytes.max(1) / WHOLE_KEYS_PER_BLOCK).clamp(4, 16);
    // Short keys cost little room whole, and a get then passes few others on its way.
    let (interval, hash_ratio) = if key_bytes <= MAX_SHORT_KEY_BYTES { (4, 1.33) } else { (interval, 0.0) };
    config.data_block_hash_ratio_policy = HashRatioPolicy::all(hash_ratio);
    config.data_block_restart_interval_policy = RestartIntervalPolicy::all(interval as u8);
    let levels = PARTITIONED_LEVELS.map(|is_deep| is_deep && key_bytes <= MAX_PARTITIONED_KEY_BYTES);
    config.index_block_partitioning_policy = PartitioningPolicy::new(levels);
    config.filter_block_partitioning_policy = PartitioningPolicy::new(levels);
}

/// The mean length of an entry of its index, which is a key and a few bytes; and its size.
pub fn keys_of(table: &Table) -> (u64, u64) {
    (index_bytes(table) / table.metadata.data_block_count.max(1), table.metadata.file_size)
}

pub fn index_bytes(table: &Table) -> u64 {
    table.regions.index.unwrap_or(table.regions.tli).size().into()
}

/// Those that a rewrite would shrink: the table's blocks have only a key or two.
pub fn old_index_bytes(table: &Table) -> u64 {
    let is_old = table.metadata.item_count < WHOLE_KEYS_PER_BLOCK * table.metadata.data_block_count;
    if is_old { index_bytes(table) } else { 0 }
}

#[cfg(test)]
mod tests {
    use lsm_tree::{AbstractTree, Config, SeqNo};

    use crate::Budget;
    use crate::engine::scan::SortedTable;
    use crate::engine::{Engine, LsmEngines};
    use crate::log::Write;

    fn key(number: u32) -> Vec<u8> {
        number.to_be_bytes().repeat(2 << 10)
    }

    #[test]
    fn an_old_table_of_long_keys_is_scanned_whole_and_then_rewritten() {
        let directory = tempfile::tempdir().unwrap();
        let old = Config::new(&directory, Default::default(), Default::default()).open().unwrap();
        (0..500).for_each(|number| _ = old.insert(key(number), "value", 1));
        old.flush_active_memtable(0).unwrap();
        drop(old);
        let engine = LsmEngines::new(&Budget::new(16 << 20)).open_tree(directory.path()).unwrap();
        assert!(engine.tables().runs.iter().flatten().all(|table| !table.has_block_per_key()));
        assert!(engine.is_wasteful());
        engine.compact_fully(&[].into()).unwrap();
        assert!(!engine.is_wasteful());
    }

    /// A block stores a shared beginning once, and the index does not.
    #[test]
    fn long_keys_that_begin_alike_are_not_rewritten_again_and_again() {
        let directory = tempfile::tempdir().unwrap();
        let engine = LsmEngines::new(&Budget::new(16 << 20)).open_tree(directory.path()).unwrap();
        let write = |number: u32| Write {
            key: [&[b'k'; 8_000][..], &number.to_be_bytes()].concat().into(),
            value: Some("value".into()),
        };
        engine.apply(&Vec::from_iter((0..4_000).map(write))).unwrap();
        engine.seal();
        engine.flush().unwrap();
        engine.compact_fully(&[].into()).unwrap();
        assert!(!engine.is_wasteful());
        assert!(engine.tables().iter().map(super::index_bytes).sum::<u64>() < engine.bytes() / 4);
    }

    #[test]
    fn a_few_long_keys_among_many_short_ones_get_small_indexes_too() {
        let directory = tempfile::tempdir().unwrap();
        let engine = LsmEngines::new(&Budget::new(16 << 20)).open_tree(directory.path()).unwrap();
        let short = (0..12_000u32).map(|number| (number.to_be_bytes().to_vec(), vec![0; 4 << 10]));
        let long = (0..40).map(|number| (key(u32::MAX - number), Vec::new()));
        for rows in [Vec::from_iter(short), Vec::from_iter(long)] {
            let writes =
                rows.into_iter().map(|(key, value)| Write { key: key.into(), value: Some(value.into()) });
            engine.apply(&Vec::from_iter(writes)).unwrap();
            engine.seal();
            engine.flush().unwrap();
        }
        engine.compact_fully(&[].into()).unwrap();
        let tables = engine.tables();
        assert!(tables.iter().map(super::index_bytes).sum::<u64>() < 64 << 10);
        assert!(tables.iter().all(|table| table.pinned_block_index_size() == 0) && !engine.is_wasteful());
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
