//! The rows that can be had without waiting for a disk.

use std::cell::Cell;

use bytes::Bytes;
use disco_etcd::owner::{Rows, Scan, Stop};
use disco_proto::Span;
use disco_storage::Record;

use crate::shard::machine::RowOf;

/// As much as a get may bring. A larger answer needs a share of the memory for scans.
const MAX_ANSWER_BYTES: usize = 2 << 20;

pub struct InMemory<F> {
    row_of: F,
    gets_left: Cell<usize>,
    bytes_left: Cell<usize>,
}

impl<F: Fn(&[u8]) -> Option<Option<Record>>> InMemory<F> {
    pub fn new(row_of: F, most_gets: usize) -> Self {
        Self { row_of, gets_left: most_gets.into(), bytes_left: MAX_ANSWER_BYTES.into() }
    }
}

fn take(left: &Cell<usize>, amount: usize) -> Result<(), Stop> {
    left.get().checked_sub(amount).map(|rest| left.set(rest)).ok_or(Stop::NeedsScan)
}

impl<F: RowOf> Rows for InMemory<F> {
    fn get(&self, key: Bytes) -> Result<Option<Record>, Stop> {
        take(&self.gets_left, 1)?;
        (self.row_of)(&key).ok_or(Stop::NeedsRow(key))
    }

    fn scan(&self, _: &Span) -> Result<Scan<'_>, Stop> {
        Err(Stop::NeedsScan)
    }

    fn reserve(&self, bytes: usize) -> Result<(), Stop> {
        take(&self.bytes_left, bytes)
    }
}
