//! Keys that were read lately, so that a popular one costs a hash lookup and no search of the engine.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};

use super::row_ring::{RowKey, RowRing};
use crate::log::Write;
use crate::memory::CacheGate;
use crate::{Budget, Result};

/// The cache is split into rings of about this size, each behind its own lock.
const RING_BYTES: u64 = 1 << 20;

/// Shared by all the instances of a server.
pub(crate) struct RowCache {
    rings: Vec<Mutex<RowRing>>,
    gate: CacheGate,
    instances: AtomicU64,
}

impl RowCache {
    pub fn new(budget: &Budget) -> Arc<Self> {
        let count = budget.row_cache().div_ceil(RING_BYTES).max(1);
        let ring = |_| Mutex::new(RowRing::new((budget.row_cache() / count) as usize));
        let rings = (0..count).map(ring).collect();
        Arc::new(Self { rings, gate: CacheGate::default(), instances: AtomicU64::new(0) })
    }

    /// By other bits of the hash than the ring's own table takes.
    fn ring(&self, key: RowKey<'_>) -> MutexGuard<'_, RowRing> {
        self.rings[(key.hash >> 32) as usize % self.rings.len()].lock()
    }
}

/// One instance's part of the cache. A cached row always equals the engine's, because:
///
/// 1. A write hides all of its keys before it changes the engine.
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
        let key = RowKey::new(self.instance, key);
        self.cache.ring(key).get(key).map(Bytes::copy_from_slice)
    }

    /// Keeps what `read` finds in the engine.
    pub fn fill<E>(
        &self,
        key: &[u8],
        read: impl FnOnce() -> Result<Option<Bytes>, E>,
    ) -> Result<Option<Bytes>, E> {
        let writes_before = self.writes_ended.load(SeqCst);
        let (found, key) = (read()?, RowKey::new(self.instance, key));
        if let Some(value) = &found
            && self.cache.gate.admits(|| self.cache.ring(key).fill())
            && let Some(mut any_kept) = self.writing.try_lock()
            && self.writes_ended.load(SeqCst) == writes_before
        {
            *any_kept = true;
            self.cache.ring(key).keep(key, value);
        }
        Ok(found)
    }

    pub fn apply<T>(&self, writes: &[Write], apply: impl FnOnce() -> Result<T>) -> Result<T> {
        let any_kept = self.writing.lock();
        let mut hidden = None;
        for write in writes.iter().filter(|_| *any_kept) {
            let key = RowKey::new(self.instance, &write.key);
            hidden = self.cache.ring(key).hide(key).then_some(key);
        }
        let applied = apply();
        if let (Ok(_), Some(key), [Write { value: Some(value), .. }]) = (&applied, hidden, writes) {
            self.cache.ring(key).keep(key, value);
        }
        self.writes_ended.fetch_add(1, SeqCst);
        applied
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
