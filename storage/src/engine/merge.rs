//! Reads memtables and sorted runs as one, and none of them further than it is asked to.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use bytes::Bytes;
use lsm_tree::Slice;

use super::Steps;
use super::scan::{Direction, Source, Step};
use crate::{Packer, Result};

/// The steps of a scan share allocations of this size.
const PAGE_BYTES: usize = 4 << 10;
/// A larger value is kept apart, so that holding its key does not hold it.
const MAX_PAGED_VALUE_BYTES: usize = 256;

/// The latest write of each key. It ends after an error.
pub struct Merge<'a> {
    sources: Vec<Source<'a>>,
    direction: Direction,
    /// The latest step of each source that has begun and not ended. That on top has been passed on.
    heads: BinaryHeap<Head>,
    begun: usize,
    last_written: Option<Slice>,
    /// The one source that is left, once its steps need no comparing.
    only: Option<usize>,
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

impl<'a> Merge<'a> {
    /// `sources` are newest first.
    pub fn new(sources: Vec<Source<'a>>, direction: Direction) -> Self {
        Self {
            heads: BinaryHeap::with_capacity(sources.len()),
            sources,
            direction,
            begun: 0,
            last_written: None,
            only: None,
        }
    }

    fn advance(&mut self) -> Result<()> {
        if let Some(mut top) = self.heads.peek_mut() {
            match self.sources[top.source](self.last_written.as_ref())? {
                Some(step) => top.step = step,
                None => drop(PeekMut::pop(top)),
            }
        }
        while let Some(source) = self.sources.get_mut(self.begun) {
            let head = |step| Head { step, source: self.begun, direction: self.direction };
            self.heads.extend(source(None)?.map(head));
            self.begun += 1;
        }
        Ok(())
    }

    /// Copies the steps, so that they hold no block in memory.
    pub fn copied(self) -> Steps<'a> {
        let mut pages = Packer::new(PAGE_BYTES);
        Box::new(self.map(move |step| {
            Ok(match step? {
                Step::Bound(key) => Step::Bound(Bytes::copy_from_slice(&key)),
                Step::Deleted(key) => Step::Deleted(pages.copy(&key)),
                Step::Row(key, value) if value.len() > MAX_PAGED_VALUE_BYTES => {
                    Step::Row(Bytes::copy_from_slice(&key), Bytes::copy_from_slice(&value))
                }
                Step::Row(key, value) => Step::Row(pages.copy(&key), pages.copy(&value)),
            })
        }))
    }
}

impl Iterator for Merge<'_> {
    type Item = Result<Step<Slice>>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(only) = self.only {
            let step = self.sources.get_mut(only)?(None).transpose();
            if !matches!(step, Some(Ok(_))) {
                self.sources.clear();
            }
            return step;
        }
        loop {
            if let Err(error) = self.advance() {
                self.sources.clear();
                self.heads.clear();
                return Some(Err(error));
            }
            let Head { step, source, .. } = self.heads.peek()?;
            if self.last_written.as_ref() != Some(step.key()) {
                if !matches!(step, Step::Bound(_)) {
                    self.last_written = Some(step.key().clone());
                    self.only = (self.heads.len() == 1).then_some(*source);
                }
                return Some(Ok(step.clone()));
            }
        }
    }
}
