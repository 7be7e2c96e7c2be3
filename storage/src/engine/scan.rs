//! A scan of a range of keys in either direction, and what it needs of an engine's tables.

use std::cmp::Ordering;
use std::iter;
use std::ops::ControlFlow::{self, Break, Continue};

use bytes::Bytes;
use lsm_tree::Slice;

use crate::Result;

/// The order in which a range's keys come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Reverse,
}

impl Direction {
    /// `Less` if a scan meets `a` before `b`.
    pub fn compare(self, a: &[u8], b: &[u8]) -> Ordering {
        match self {
            Self::Forward => a.cmp(b),
            Self::Reverse => b.cmp(a),
        }
    }

    /// The items of an ascending iterator, in this direction.
    pub fn walk<T>(self, mut items: impl DoubleEndedIterator<Item = T>) -> impl Iterator<Item = T> {
        iter::from_fn(move || match self {
            Self::Forward => items.next(),
            Self::Reverse => items.next_back(),
        })
    }
}

/// What a scan finds next. No step's key comes before that of the step before it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step<B = Bytes, V = B> {
    /// There is a write of this key, which has not been read yet. A merge of scans can put that off.
    Bound(B),
    /// The key's latest write is a delete.
    Deleted(B),
    Row(B, V),
}

impl<B, V> Step<B, V> {
    pub fn key(&self) -> &B {
        let (Self::Bound(key) | Self::Deleted(key) | Self::Row(key, _)) = self;
        key
    }

    pub fn into_row(self) -> Option<(B, V)> {
        if let Self::Row(key, value) = self { Some((key, value)) } else { None }
    }

    pub(super) fn written(key: B, value: Option<V>) -> Self {
        match value {
            Some(value) => Self::Row(key, value),
            None => Self::Deleted(key),
        }
    }
}

/// The steps of one table, which has one write of a key at most.
pub type TableSteps<'a> = Box<dyn Iterator<Item = Result<Step<Slice>>> + 'a>;

/// Gives the next step of a memtable or a sorted run. It is told the last key that was settled, and may pass it unread.
pub type Source<'a> = Box<dyn FnMut(Option<&Slice>) -> Result<Option<Step<Slice>>> + 'a>;

/// The keys from `start` up to, and without, `end`.
#[derive(Clone)]
pub struct Scan {
    pub start: Slice,
    pub end: Option<Slice>,
    pub direction: Direction,
}

/// Is given a key that is at or after a block's own and before those of the next, and the block's size.
pub type BlockVisitor<'a> = dyn FnMut(&[u8], u64) -> ControlFlow<()> + 'a;

pub trait SortedTable {
    /// Its least key and its greatest.
    fn key_range(&self) -> (&Slice, &Slice);

    fn size(&self) -> u64;

    /// Whether each block has one key, which the index gives. Large values make it so.
    fn has_block_per_key(&self) -> bool;

    /// Its writes in the scan. May read the disk.
    fn steps(&self, scan: Scan) -> Result<TableSteps<'_>>;

    /// Visits the blocks that may hold keys of the scan, in its direction. Reads only the index.
    fn visit_blocks(&self, scan: &Scan, visit: &mut BlockVisitor<'_>) -> Result<()>;
}

/// The steps of a table with a block for each key. It tells each key before it reads the value.
fn key_by_key(table: &impl SortedTable, mut rest: Scan) -> Source<'_> {
    let mut told = None;
    Box::new(move |settled| {
        if let Some(key) = told.take().filter(|key| Some(key) != settled) {
            return table.steps(Scan::of_key(key))?.next().transpose();
        }
        table.visit_blocks(&rest, &mut |key, _| {
            told = rest.contains(key).then(|| Slice::from(key));
            if told.is_some() { Break(()) } else { Continue(()) }
        })?;
        let Some(key) = &told else { return Ok(None) };
        match rest.direction {
            Direction::Forward => drop(rest.split_off_through(key)),
            Direction::Reverse => rest.end = Some(key.clone()),
        }
        Ok(Some(Step::Bound(key.clone())))
    })
}

fn after(key: &[u8]) -> Slice {
    crate::keys::after(key)[..].into()
}

impl Scan {
    pub fn new(start: &[u8], end: Option<&[u8]>, direction: Direction) -> Self {
        Self { start: start.into(), end: end.map(|end| end.max(start).into()), direction }
    }

    pub fn of_key(key: Slice) -> Self {
        Self { end: Some(after(&key)), start: key, direction: Direction::Forward }
    }

    /// Takes out the keys up to `key`, and with it. It must not be before the start.
    pub fn split_off_through(&mut self, key: &[u8]) -> Self {
        let middle = self.end.clone().filter(|end| **end <= *key).unwrap_or_else(|| after(key));
        let start = std::mem::replace(&mut self.start, middle.clone());
        Self { start, end: Some(middle), direction: self.direction }
    }

    pub fn is_before_end(&self, key: &[u8]) -> bool {
        self.end.as_ref().is_none_or(|end| *key < **end)
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        *self.start <= *key && self.is_before_end(key)
    }

    /// Those of a run's tables that overlap the scan. A run's tables are in key order, and share no key.
    pub fn overlapping<'a, T: SortedTable>(&self, run: &'a [T]) -> &'a [T] {
        let run = &run[run.partition_point(|table| *table.key_range().1 < self.start)..];
        &run[..run.partition_point(|table| self.is_before_end(table.key_range().0))]
    }

    /// Opens each table of the run only once the scan has reached it.
    pub fn of_run<'a, T: SortedTable>(&self, run: &'a [T]) -> Option<Source<'a>> {
        let tables = Some(self.overlapping(run)).filter(|tables| !tables.is_empty())?;
        let (scan, mut tables) = (self.clone(), self.direction.walk(tables.iter()));
        let (mut reached, mut open): (Option<&T>, Option<Source<'a>>) = (None, None);
        Some(Box::new(move |settled| {
            loop {
                match reached.take() {
                    Some(table) if table.has_block_per_key() => open = Some(key_by_key(table, scan.clone())),
                    Some(table) => {
                        let mut steps = table.steps(scan.clone())?;
                        open = Some(Box::new(move |_| steps.next().transpose()));
                    }
                    None => {}
                }
                if let Some(step) = open.as_mut().map_or(Ok(None), |open| open(settled))? {
                    return Ok(Some(step));
                }
                let Some(table) = tables.next() else { return Ok(None) };
                let (least, greatest) = reached.insert(table).key_range();
                let first = if scan.direction == Direction::Forward { least } else { greatest };
                if scan.contains(first) {
                    return Ok(Some(Step::Bound(first.clone())));
                }
            }
        }))
    }
}
