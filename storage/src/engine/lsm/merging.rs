//! Sets up each step of compaction. Nothing is flushed during one, so none should be long.
//!
//! `lsm-tree` merges a table with all tables of the level above that lie within its keys. Keys that are written in order
//! all fall within one table, and would pile up above it until their level is full, which may be at gigabytes.

use std::sync::Arc;

use lsm_tree::compaction::Leveled;

use super::EAGER_RUNS;
use super::cached::CachedTable;
use super::tables::Tables;
use crate::engine::scan::SortedTable;

/// A few more than the second level holds, so that only deeper ones have piles.
const MAX_PILED_TABLES: usize = 44;
/// While there is a pile, no level but the last may be larger than the second.
const RATIOS_FOR_A_PILE: [f32; 2] = [10.0, 1.0];

pub fn strategy(tables: &Tables, table_bytes: u64) -> Leveled {
    let usual = Leveled::default().with_table_target_size(table_bytes).with_l0_threshold(EAGER_RUNS);
    let mut levels = tables.runs[tables.flushed_runs..].windows(2);
    // Flushed runs go first, or their merge would be the long one.
    match tables.flushed_runs < EAGER_RUNS.into() && levels.any(|pair| has_pile(&pair[0], &pair[1])) {
        true => usual.with_level_ratio_policy(RATIOS_FOR_A_PILE.into()),
        false => usual,
    }
}

fn has_pile(upper: &[Arc<CachedTable>], lower: &[Arc<CachedTable>]) -> bool {
    lower.iter().map(SortedTable::key_range).any(|(least, greatest)| {
        let first = upper.partition_point(|table| table.key_range().0 < least);
        upper.get(first + MAX_PILED_TABLES).is_some_and(|table| table.key_range().1 <= greatest)
    })
}

#[cfg(test)]
mod tests {
    use lsm_tree::AbstractTree;

    use crate::Budget;
    use crate::engine::{Direction, Engine, LsmEngines};
    use crate::log::Write;

    /// At 1/256 of the real size, where it stands for 15 GB.
    #[test]
    fn keys_that_are_loaded_in_order_make_no_long_step() {
        let (directory, table_bytes) = (tempfile::tempdir().unwrap(), 32 << 10);
        let engines = LsmEngines { table_bytes, ..LsmEngines::new(&Budget::new(16 << 20)) };
        let (engine, mut most_tables) = (engines.open_tree(directory.path()).unwrap(), 0);
        for flush in 0..300 {
            let keys = (0..93).flat_map(|row| ["a", "b"].map(|start| format!("{start}{flush:04}{row:02}")));
            let write = |key: String| Write { key: key.into(), value: Some(vec![1; 1 << 10].into()) };
            engine.apply(&Vec::from_iter(keys.map(write))).unwrap();
            engine.seal();
            engine.flush().unwrap();
            for _ in 0..3 {
                let first = engine.tree.lock().next_table_id();
                engine.compact().unwrap();
                most_tables = most_tables.max(engine.tree.lock().next_table_id() - first);
                let version = engine.tree.lock().current_version();
                assert!(version.iter_levels().skip(1).all(|level| level.run_count() <= 1));
            }
        }
        assert!(most_tables < 100, "one step wrote {most_tables} tables");
        assert_eq!(engine.snapshot().unwrap().rows(b"", None, Direction::Forward).count(), 300 * 93 * 2);
    }
}
