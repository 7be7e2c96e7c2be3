//! Keys that were read lately, so that a popular one costs a hash lookup and no search of the engine.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::log::Write;
use crate::memory::CacheGate;
use crate::{Budget, Result};

/// Copying a larger row costs more than finding it again.
const MAX_ROW_BYTES: usize = 4 << 10;
/// What the cache and the allocator spend on a row besides its bytes.
const ROW_OVERHEAD_BYTES: usize = 176;

/// Shared by all the instances of a server.
pub(crate) struct RowCache {
    by_hash: Cache<u64, Row, ByBytes>,
    gate: CacheGate,
    instances: AtomicU64,
}

#[derive(Clone)]
struct Row {
    instance: u64,
    key_length: usize,
    key_and_value: Bytes,
}

#[derive(Clone)]
struct ByBytes;

impl Weighter<u64, Row> for ByBytes {
    fn weight(&self, _: &u64, row: &Row) -> u64 {
        (row.key_and_value.len() + ROW_OVERHEAD_BYTES) as u64
    }
}

impl RowCache {
    pub fn new(budget: &Budget) -> Arc<Self> {
        let bytes = budget.row_cache();
        let by_hash = Cache::with_weighter(bytes as usize / (2 * ROW_OVERHEAD_BYTES), bytes, ByBytes);
        Arc::new(Self { by_hash, gate: CacheGate::default(), instances: AtomicU64::new(0) })
    }
}

/// One instance's part of the cache. A cached row always equals the engine's, because:
///
/// 1. A write removes all of its keys before it changes the engine.
/// 2. What a read found is kept only if no write has ended since the read began, and none is under way.
pub(crate) struct CachedRows {
    cache: Arc<RowCache>,
    instance: u64,
    /// Held through a write. Says whether any row was ever kept, which spares a bulk load the lookups.
    writing: Mutex<bool>,
    writes_ended: AtomicU64,
}

impl CachedRows {
    pub fn new(cache: &Arc<RowCache>) -> Self {
        let instance = cache.instances.fetch_add(1, Relaxed);
        Self { cache: cache.clone(), instance, writing: Mutex::new(false), writes_ended: AtomicU64::new(0) }
    }

    pub fn get(&self, key: &[u8]) -> Option<Bytes> {
        let Row { instance, key_length, mut key_and_value } = self.cache.by_hash.get(&self.hash(key))?;
        (instance == self.instance && key_and_value[..key_length] == *key).then(|| {
            bytes::Buf::advance(&mut key_and_value, key_length);
            key_and_value
        })
    }

    /// Keeps what `read` finds in the engine.
    pub fn fill<E>(
        &self,
        key: &[u8],
        read: impl FnOnce() -> Result<Option<Bytes>, E>,
    ) -> Result<Option<Bytes>, E> {
        let writes_before = self.writes_ended.load(SeqCst);
        let found = read()?;
        let RowCache { by_hash, gate, .. } = &*self.cache;
        if let Some(value) = &found
            && gate.admits(|| (by_hash.weight(), by_hash.capacity()))
            && let Some(mut any_kept) = self.writing.try_lock()
            && self.writes_ended.load(SeqCst) == writes_before
        {
            *any_kept = true;
            self.keep(key, value);
        }
        Ok(found)
    }

    pub fn apply<T>(&self, writes: &[Write], apply: impl FnOnce() -> Result<T>) -> Result<T> {
        let any_kept = self.writing.lock();
        let mut was_cached = false;
        for write in writes.iter().filter(|_| *any_kept) {
            was_cached |= self.cache.by_hash.remove(&self.hash(&write.key)).is_some();
        }
        let applied = apply();
        if let (Ok(_), true, [Write { key, value: Some(value) }]) = (&applied, was_cached, writes) {
            self.keep(key, value);
        }
        self.writes_ended.fetch_add(1, SeqCst);
        applied
    }

    fn keep(&self, key: &[u8], value: &[u8]) {
        if key.len() + value.len() <= MAX_ROW_BYTES {
            let key_and_value = [key, value].concat().into();
            let row = Row { instance: self.instance, key_length: key.len(), key_and_value };
            self.cache.by_hash.insert(self.hash(key), row);
        }
    }

    fn hash(&self, key: &[u8]) -> u64 {
        xxh3_64_with_seed(key, self.instance)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(version: u64) -> Option<Bytes> {
        Some(version.to_string().into())
    }

    fn put(rows: &CachedRows, keys: &[&'static str], version: u64, during: impl FnOnce()) {
        let write = |&key| Write { key: Bytes::from(key), value: Some(version.to_string().into()) };
        let apply = || {
            during();
            Ok(())
        };
        rows.apply(&keys.iter().map(write).collect::<Vec<_>>(), apply).unwrap();
    }

    /// What a reader gets while the engine holds `version`.
    fn get(rows: &CachedRows, key: &str, version: u64) -> Option<Bytes> {
        rows.get(key.as_bytes())
            .or_else(|| rows.fill(key.as_bytes(), || Ok::<_, ()>(record(version))).unwrap())
    }

    fn rows() -> CachedRows {
        CachedRows::new(&RowCache::new(&Budget::new(16 << 20)))
    }

    #[test]
    fn a_row_is_kept_for_its_own_instance_and_follows_writes() {
        let rows = rows();
        get(&rows, "a", 1);
        assert_eq!(rows.get(b"a"), record(1));
        put(&rows, &["a"], 2, || {});
        assert_eq!(rows.get(b"a"), record(2));
        assert_eq!(get(&CachedRows::new(&rows.cache), "a", 7), record(7));
    }

    #[test]
    fn a_read_that_overlaps_a_write_leaves_nothing_stale() {
        let rows = rows();
        let overtaken = || {
            put(&rows, &["a"], 2, || {});
            Ok::<_, ()>(record(1))
        };
        rows.fill(b"a", overtaken).unwrap();
        assert_eq!(get(&rows, "a", 2), record(2));

        put(&rows, &["b"], 4, || assert_eq!(get(&rows, "b", 3), record(3)));
        assert_eq!(get(&rows, "b", 4), record(4));
    }

    #[test]
    fn no_key_of_a_batch_is_cached_while_the_engine_changes() {
        let rows = rows();
        get(&rows, "b", 1);
        put(&rows, &["a", "b"], 2, || {
            assert_eq!([get(&rows, "a", 2), get(&rows, "b", 2)], [record(2), record(2)])
        });
    }
}
