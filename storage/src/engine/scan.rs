//! Reads a range of keys from memtables and tables as one, in either direction, and no further than it is asked to.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::iter;

use bytes::{Bytes, BytesMut};
use lsm_tree::Slice;

use super::Steps;
use crate::Result;

/// The steps of a scan share allocations of this size.
const PAGE_BYTES: usize = 4 << 10;
/// A larger value is kept apart, so that holding its key does not hold it.
const MAX_PAGED_VALUE_BYTES: usize = 256;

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
    /// The next row is at this key or beyond it. It is told before a block is read, so that a merge can put that off.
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

/// The steps of one memtable, table or sorted run. It has one write of a key at most.
pub type Source<'a> = Box<dyn Iterator<Item = Result<Step<Slice>>> + 'a>;

/// The keys from `start` up to, and without, `end`.
#[derive(Clone)]
pub struct Scan {
    pub start: Slice,
    pub end: Option<Slice>,
    pub direction: Direction,
}

pub trait SortedTable {
    /// Its least key and its greatest.
    fn key_range(&self) -> (&Slice, &Slice);

    /// May read the disk. The table's key range overlaps the scan.
    fn steps(&self, scan: Scan) -> Result<Source<'_>>;
}

impl Scan {
    pub fn new(start: &[u8], end: Option<&[u8]>, direction: Direction) -> Self {
        Self { start: start.into(), end: end.map(|end| end.max(start).into()), direction }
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
        Some(Box::new(iter::from_fn(move || {
            loop {
                if let Some(table) = reached.take() {
                    match table.steps(scan.clone()) {
                        Ok(steps) => open = Some(steps),
                        Err(error) => return Some(Err(error)),
                    }
                }
                if let Some(step) = open.as_mut().and_then(Iterator::next) {
                    return Some(step);
                }
                let (least, greatest) = reached.insert(tables.next()?).key_range();
                let first = if scan.direction == Direction::Forward { least } else { greatest };
                if scan.contains(first) {
                    return Some(Ok(Step::Bound(first.clone())));
                }
            }
        })))
    }

    /// The latest write of each key. `sources` are newest first. It ends after an error.
    pub fn merge<'a>(&self, sources: Vec<Source<'a>>) -> Merge<'a> {
        let heads = BinaryHeap::with_capacity(sources.len());
        Merge { sources, direction: self.direction, heads, begun: 0, last_written: None }
    }
}

pub struct Merge<'a> {
    sources: Vec<Source<'a>>,
    direction: Direction,
    /// The latest step of each source that has begun and not ended. That on top has been passed on.
    heads: BinaryHeap<Head>,
    begun: usize,
    last_written: Option<Slice>,
}

struct Head {
    step: Step<Slice>,
    source: usize,
    direction: Direction,
}

impl Ord for Head {
    /// The greatest has the first key, and of two with one key the newer source.
    fn cmp(&self, other: &Self) -> Ordering {
        self.direction.compare(other.step.key(), self.step.key()).then(other.source.cmp(&self.source))
    }
}

impl PartialOrd for Head {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Head {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Head {}

impl Merge<'_> {
    fn advance(&mut self) -> Result<()> {
        if let Some(mut top) = self.heads.peek_mut() {
            match self.sources[top.source].next().transpose()? {
                Some(step) => top.step = step,
                None => drop(PeekMut::pop(top)),
            }
        }
        while let Some(source) = self.sources.get_mut(self.begun) {
            let head = |step| Head { step, source: self.begun, direction: self.direction };
            self.heads.extend(source.next().transpose()?.map(head));
            self.begun += 1;
        }
        Ok(())
    }

    /// Copies the steps, so that they hold no block in memory.
    pub fn copied<'a>(self) -> Steps<'a>
    where
        Self: 'a,
    {
        let mut page = BytesMut::new();
        let mut paged = move |bytes: &[u8]| {
            if page.capacity() < bytes.len() {
                page = BytesMut::with_capacity(PAGE_BYTES.max(bytes.len()));
            }
            page.extend_from_slice(bytes);
            page.split().freeze()
        };
        Box::new(self.map(move |step| {
            Ok(match step? {
                Step::Bound(key) => Step::Bound(Bytes::copy_from_slice(&key)),
                Step::Deleted(key) => Step::Deleted(paged(&key)),
                Step::Row(key, value) if value.len() > MAX_PAGED_VALUE_BYTES => {
                    Step::Row(Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value))
                }
                Step::Row(key, value) => Step::Row(paged(&key), paged(&value)),
            })
        }))
    }
}

impl Iterator for Merge<'_> {
    type Item = Result<Step<Slice>>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Err(error) = self.advance() {
                self.sources.clear();
                self.heads.clear();
                return Some(Err(error));
            }
            let step = &self.heads.peek()?.step;
            if self.last_written.as_ref() != Some(step.key()) {
                if !matches!(step, Step::Bound(_)) {
                    self.last_written = Some(step.key().clone());
                }
                return Some(Ok(step.clone()));
            }
        }
    }
}
