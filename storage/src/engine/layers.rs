//! What a snapshot of either engine reads: memtables, over sorted runs of tables.

use std::ops::ControlFlow::Continue;

use lsm_tree::Slice;
use xxhash_rust::xxh3::xxh3_64;

use super::merge::Merge;
use super::scan::{Direction, Scan, SortedTable, Source, Step};
use super::{EngineSnapshot, Estimate, Steps};
use crate::Result;

/// An estimate reads the indexes of this many tables of a run, besides the first and the last;
const SAMPLED_TABLES: usize = 8;
/// this many blocks in all;
const SAMPLED_BLOCKS: f64 = 64.0;
/// and looks for later writes of this many keys of each block.
const SAMPLED_KEYS: usize = 8;
/// A block of one key and this size is taken to be all key and value, and is not read.
const LARGE_BLOCK_BYTES: u64 = 64 << 10;

pub trait Layers: Send + Sync {
    type Table: SortedTable;

    /// Scans of what is in no table yet, newest first.
    fn unflushed(&self, scan: &Scan) -> Vec<Source<'_>>;

    /// Newest first.
    fn runs(&self) -> &[Vec<Self::Table>];
}

impl<L: Layers> EngineSnapshot for L {
    fn steps(&self, start: &[u8], end: Option<&[u8]>, direction: Direction) -> Steps<'_> {
        merge(self, self.runs().len(), &Scan::new(start, end, direction)).copied()
    }

    fn estimate(&self, start: &[u8], end: Option<&[u8]>) -> Result<Estimate> {
        let scan = Scan::new(start, end, Direction::Forward);
        let (mut keys, mut bytes) = (0.0, 0.0);
        for step in merge(self, 0, &scan) {
            if let Step::Row(key, value) = step? {
                (keys, bytes) = (keys + 1.0, bytes + (key.len() + value.len()) as f64);
            }
        }
        for sample in sample_blocks(self.runs(), &scan)? {
            for ((key, size), weight) in sample_rows(sample.rows()?) {
                let weight = weight * sample.weight;
                if merge(self, sample.run, &Scan::of_key(key)).next().transpose()?.is_none() {
                    (keys, bytes) = (keys + weight, bytes + weight * size as f64);
                }
            }
        }
        Ok(Estimate { keys: keys.round() as u64, bytes: bytes.round() as u64 })
    }
}

/// Scans the memtables and the newest `runs` runs.
fn merge<'a>(layers: &'a impl Layers, runs: usize, scan: &Scan) -> Merge<'a> {
    let mut sources = layers.unflushed(scan);
    sources.extend(layers.runs()[..runs].iter().filter_map(|run| scan.of_run(run)));
    Merge::new(sources, scan.direction)
}

/// A block that stands for `weight` blocks.
struct Sample<'a, T> {
    run: usize,
    table: &'a T,
    keys: Scan,
    last_key: Slice,
    size: u64,
    weight: f64,
}

impl<T: SortedTable> Sample<'_, T> {
    /// The key and the size of each.
    fn rows(&self) -> Result<Vec<(Slice, u64)>> {
        if self.table.has_block_per_key() && self.size >= LARGE_BLOCK_BYTES {
            let key = Some(&self.last_key).filter(|key| self.keys.contains(key));
            return Ok(key.map(|key| (key.clone(), self.size)).into_iter().collect());
        }
        let sized = |(key, value): (Slice, Slice)| (key.clone(), (key.len() + value.len()) as u64);
        let steps = self.table.steps(self.keys.clone())?;
        steps.filter_map(|step| step.map(|step| step.into_row().map(sized)).transpose()).collect()
    }
}

/// Keys and sizes, each with how many it stands for. A block's last row may be far larger than the others.
fn sample_rows(mut rows: Vec<(Slice, u64)>) -> impl Iterator<Item = ((Slice, u64), f64)> {
    let last = rows.pop().map(|row| (row, 1.0));
    let weight = (rows.len() as f64 / SAMPLED_KEYS as f64).max(1.0);
    // Not at even steps, which could fall in with a pattern of deletes.
    rows.sort_by_cached_key(|(key, _)| xxh3_64(key));
    rows.into_iter().take(SAMPLED_KEYS).map(move |row| (row, weight)).chain(last)
}

/// Half of the samples are spread evenly over the blocks and half over their bytes, since sizes differ widely.
fn sample_blocks<'a, T: SortedTable>(runs: &'a [Vec<T>], scan: &Scan) -> Result<Vec<Sample<'a, T>>> {
    let tables = || {
        let of_run = |(run, tables)| sample_tables(tables).into_iter().map(move |it| (run, it.0, it.1));
        runs.iter().map(|run| scan.overlapping(run)).enumerate().flat_map(of_run)
    };
    let (mut blocks, mut bytes) = (0.0, 0.0);
    for (_, table, weight) in tables() {
        table.visit_blocks(scan, &mut |_, size| {
            (blocks, bytes) = (blocks + weight, bytes + weight * size as f64);
            Continue(())
        })?;
    }
    let (mut samples, mut due) = (Vec::new(), 0.5);
    for (run, table, weight) in tables() {
        let mut rest = scan.clone();
        table.visit_blocks(scan, &mut |last_key, size| {
            let chance = (weight * SAMPLED_BLOCKS * (0.5 / blocks + 0.5 * size as f64 / bytes)).min(1.0);
            let keys = rest.split_off_through(last_key);
            due += chance;
            if due >= 1.0 {
                due -= 1.0;
                samples.push(Sample {
                    run,
                    table,
                    keys,
                    last_key: last_key.into(),
                    size,
                    weight: weight / chance,
                });
            }
            Continue(())
        })?;
    }
    Ok(samples)
}

/// Tables, each with how many it stands for. Those at the ends may lie mostly outside the range, and stand for one.
fn sample_tables<T: SortedTable>(tables: &[T]) -> Vec<(&T, f64)> {
    let [first, inner @ .., last] = tables else { return tables.iter().map(|table| (table, 1.0)).collect() };
    let groups = inner.chunks(inner.len().div_ceil(SAMPLED_TABLES).max(1)).filter_map(|group| {
        let largest = group.iter().max_by_key(|table| table.size())?;
        Some((largest, group.iter().map(T::size).sum::<u64>() as f64 / largest.size() as f64))
    });
    [(first, 1.0)].into_iter().chain(groups).chain([(last, 1.0)]).collect()
}
