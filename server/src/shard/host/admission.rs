//! Pushes back on a new write when anything that it would add to is full (I12).

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use dashmap::DashMap;
use disco_proto::v1::Namespace;
use disco_storage::Budget;
use disco_storage::log::Urgency;
use parking_lot::RwLock;

pub struct Admission {
    budget: Arc<Budget>,
    /// Why puts are refused, while a disk is nearly full.
    pub shortage: RwLock<Option<String>>,
    /// By namespace: WRITE mode's writes that are acknowledged and not yet durable (I4).
    buffered: DashMap<u32, Arc<AtomicU32>>,
}

/// One buffered write, until it is dropped.
pub struct Buffered {
    count: Arc<AtomicU32>,
    fills_batch: bool,
}

impl Admission {
    pub fn new(budget: Arc<Budget>) -> Self {
        Self { budget, shortage: RwLock::default(), buffered: DashMap::new() }
    }

    /// A shard's memtables may hold twice the room that is left. So one that cannot flush stops at two thirds of the
    /// limit, and leaves the rest to the others (Choudhury and Hahne's dynamic threshold).
    pub fn has_memory(&self, own_bytes: u64) -> bool {
        self.budget.memtable_room().is_some_and(|room| own_bytes <= 2 * room)
    }

    /// `None` while the namespace has twice its batch size buffered.
    pub fn reserve(&self, namespace: &Namespace) -> Option<Buffered> {
        let count = self.buffered.entry(namespace.id).or_default().clone();
        let add_one = |before: u32| (before < 2 * namespace.batch_size).then_some(before + 1);
        let before = count.fetch_update(SeqCst, SeqCst, add_one).ok()?;
        Some(Buffered { count, fills_batch: before + 1 >= namespace.batch_size })
    }
}

impl Buffered {
    pub fn urgency(&self) -> Urgency {
        if self.fills_batch { Urgency::Now } else { Urgency::Soon }
    }
}

impl Drop for Buffered {
    fn drop(&mut self) {
        self.count.fetch_sub(1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_shard_that_cannot_flush_leaves_a_third_of_the_memtables_to_the_others() {
        let budget = Budget::new(32 << 20);
        let (admission, mut flooded) = (Admission::new(budget.clone()), 0);
        while admission.has_memory(flooded) {
            flooded += 1 << 10;
            budget.add_buffered(1 << 10);
        }
        assert_eq!(flooded, budget.memtable_limit() / 3 * 2 + (1 << 10));
        assert!(admission.has_memory(0));
        budget.add_buffered(budget.memtable_limit() / 3);
        assert!(!admission.has_memory(0));
    }

    #[test]
    fn a_full_batch_is_urgent_and_a_third_waits() {
        let (buffers, namespace) =
            (Admission::new(Budget::new(0)), Namespace { id: 1, batch_size: 3, ..Default::default() });
        let mut held: Vec<_> = std::iter::from_fn(|| buffers.reserve(&namespace)).take(10).collect();
        let urgent: Vec<_> = held.iter().map(|write| write.urgency() == Urgency::Now).collect();
        assert_eq!(urgent, [false, false, true, true, true, true]);
        assert!(buffers.reserve(&Namespace { id: 2, ..namespace.clone() }).is_some());
        held.pop();
        assert!(buffers.reserve(&namespace).is_some());
    }
}
