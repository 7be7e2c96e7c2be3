//! An operation on all the keys between two bounds: it lists, counts or deletes them.

use super::{LabelId, Observation};

#[derive(Clone)]
pub struct Range {
    pub kind: RangeKind,
    pub namespace: LabelId,
    pub prefix: Vec<u8>,
    pub start_after: Option<Vec<u8>>,
    /// Each is empty if there is no such bound.
    pub start_key: Vec<u8>,
    pub end_key: Vec<u8>,
    pub reverse: bool,
    pub extent: Extent,
    pub entries: Vec<Observation>,
    /// What a count found, or a delete removed.
    pub count: Option<Count>,
    pub snapshot: bool,
    pub sample: u64,
}

#[derive(Clone, Copy, PartialEq)]
pub enum RangeKind {
    List,
    Count,
    Delete,
}

#[derive(Clone, Copy)]
pub struct Count {
    pub keys: u64,
    /// It stopped at its limit, so there may have been more.
    pub at_least: bool,
}

/// How far a range got.
#[derive(Clone)]
pub enum Extent {
    Complete,
    Through(Vec<u8>),
    Nowhere,
}

impl Range {
    /// Whether the range says something about `key`, which is in its namespace.
    pub fn covers(&self, key: &[u8]) -> bool {
        self.asks_for(key)
            && match &self.extent {
                Extent::Complete => true,
                Extent::Through(last) if self.reverse => key >= last.as_slice(),
                Extent::Through(last) => key <= last.as_slice(),
                Extent::Nowhere => false,
            }
            && (self.sample == 1 || xxhash_rust::xxh3::xxh3_64(key).is_multiple_of(self.sample))
    }

    pub fn asks_for(&self, key: &[u8]) -> bool {
        key.starts_with(&self.prefix)
            && self.start_after.as_deref().is_none_or(|after| key > after)
            && key >= self.start_key.as_slice()
            && (self.end_key.is_empty() || key < self.end_key.as_slice())
    }

    /// No key that it covers is below this.
    pub fn lowest(&self) -> &[u8] {
        let through = match &self.extent {
            Extent::Through(last) if self.reverse => last.as_slice(),
            _ => &[],
        };
        through.max(&self.prefix).max(&self.start_key).max(self.start_after.as_deref().unwrap_or_default())
    }

    /// For a key from [`lowest`](Self::lowest) on: whether it and all after it are past what the range covers.
    pub fn ends_before(&self, key: &[u8]) -> bool {
        !key.starts_with(&self.prefix)
            || !self.end_key.is_empty() && key >= self.end_key.as_slice()
            || match &self.extent {
                Extent::Complete => false,
                Extent::Through(last) => !self.reverse && key > last.as_slice(),
                Extent::Nowhere => true,
            }
    }
}
