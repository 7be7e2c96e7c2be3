//! Reads one key: from memory at once, or from a disk on a thread that may wait.

use std::sync::atomic::Ordering::Acquire;

use bytes::Bytes;
use disco_proto::ids::Epoch;
use disco_proto::limits::MAX_COUNTER_BYTES;

use super::Instance;
use crate::{Error, Record, Result};

/// A key as it was at one moment while it was being fetched.
pub struct Fetched {
    pub key: Bytes,
    pub record: Option<Record>,
    /// The instance, and how often it had been sealed before.
    as_of: (Epoch, u64),
}

impl Fetched {
    /// For a write, which needs no more of a value than tells whether it is a counter, and which.
    pub fn shortened(self) -> Self {
        let start_of =
            |value: &Bytes| Bytes::copy_from_slice(&value[..value.len().min(MAX_COUNTER_BYTES + 1)]);
        Self { record: self.record.map(|record| Record { value: start_of(&record.value), ..record }), ..self }
    }
}

impl Instance {
    /// The key as it is now, or `None` if only a disk can tell. Never waits for one.
    pub fn peek(&self, key: &[u8]) -> Option<Option<Record>> {
        self.in_memory(key, || self.rows.fill(key, || self.engine().get_cached(key).ok_or(())).ok())
    }

    fn in_memory(
        &self,
        key: &[u8],
        in_engine: impl FnOnce() -> Option<Option<Bytes>>,
    ) -> Option<Option<Record>> {
        let stored = self.rows.get(key).map(Some).or_else(in_engine)?;
        stored.map(Record::decode).transpose().ok()
    }

    /// Blocks.
    pub fn fetch_row(&self, key: Bytes) -> Result<Fetched> {
        self.fetch_with(key, |key| self.rows.fill(key, || self.engine().get(key)))
    }

    /// For a key that may expire, and so is not worth a place in the cache. Blocks.
    pub fn fetch_in_passing(&self, key: Bytes) -> Result<Fetched> {
        self.fetch_with(key, |key| self.engine().get(key)).map(Fetched::shortened)
    }

    /// The key as it is now, with no regard to the cache. Blocks, and is not timed.
    pub fn read_row(&self, key: &[u8]) -> Result<Option<Record>> {
        self.engine().get(key)?.map(|stored| self.decode(stored)).transpose()
    }

    fn fetch_with(&self, key: Bytes, get: impl FnOnce(&[u8]) -> Result<Option<Bytes>>) -> Result<Fetched> {
        let (_timer, as_of) = (self.disk().time(Default::default()), self.now());
        let record = get(&key)?.map(|stored| self.decode(stored)).transpose()?;
        Ok(Fetched { key, record, as_of })
    }

    /// The row that [`peek`](Self::peek) or else an earlier fetch gives. `fetched` is in key order. Call it under
    /// the shard's lock.
    ///
    /// A write since the fetch is still in memory unless the instance was sealed, and then the row is too old.
    pub fn current_row(&self, key: &[u8], fetched: &[Fetched]) -> Option<Option<Record>> {
        let row = fetched.binary_search_by(|row| row.key[..].cmp(key)).ok().map(|index| &fetched[index]);
        match row.filter(|row| row.as_of == self.now()) {
            Some(row) => {
                self.in_memory(key, || self.engine().get_unflushed(key)).or(Some(row.record.clone()))
            }
            // It is about to be written, and a cached row would have to be replaced by each write.
            None => self.in_memory(key, || self.engine().get_cached(key)),
        }
    }

    fn now(&self) -> (Epoch, u64) {
        (self.epoch, self.seals.load(Acquire))
    }

    /// Whether `row` came from this instance, and not from the shard's instance of an earlier epoch.
    pub fn gave(&self, row: &Fetched) -> bool {
        row.as_of.0 == self.epoch
    }

    pub(super) fn decode(&self, stored: Bytes) -> Result<Record> {
        Record::decode(stored).map_err(|problem| self.damaged(problem))
    }

    pub(super) fn damaged(&self, problem: &str) -> Error {
        Error::local(self.files.1.path(), problem)
    }
}
