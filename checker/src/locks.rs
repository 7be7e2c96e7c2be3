//! Checks that the holds of a lock come one after another, in the order of their fencing tokens.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use crate::history::access::is_ignored;
use crate::history::{Action, History, KeyId, Operation};
use crate::report::{Breach, Kind};

struct Hold<R> {
    start: i64,
    end: i64,
    record: R,
}

/// The holds of one lock by their tokens. Each ends before the next begins, so a new one has two to agree with.
pub struct Holds<R>(BTreeMap<u64, Hold<R>>);

impl<R> Default for Holds<R> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<R: Clone> Holds<R> {
    /// Clocks that differ could make two holds seem to overlap, so `skew` narrows them.
    pub fn add(&mut self, key: KeyId, operation: &Operation, skew: i64, record: R) -> Result<(), Breach<R>> {
        let (start, end) = (operation.start.saturating_add(skew), operation.end.saturating_sub(skew));
        // A holder may be told so late that it has lost the lock already.
        let Some(fence) = operation.version.filter(|_| start < end) else { return Ok(()) };
        let below =
            self.0.range(..=fence).next_back().filter(|(lower, hold)| **lower == fence || hold.end > start);
        let above = self.0.range(fence..).next().filter(|(_, hold)| hold.start < end);
        let Some((&other_fence, other)) = below.or(above) else {
            self.0.insert(fence, Hold { start, end, record });
            return Ok(());
        };
        let (low, high) = (fence.min(other_fence), fence.max(other_fence));
        let (kind, detail) = if other.start < end && start < other.end {
            (Kind::TwoHolders, format!("the holds with the tokens {low} and {high} overlap"))
        } else {
            (Kind::StaleFence, format!("a hold with the token {low} came after one with {high}"))
        };
        Err(Breach { kind, detail, key, records: vec![other.record.clone(), record] })
    }

    /// Forgets all but the `most` with the highest tokens, and returns how many are left.
    pub fn trim(&mut self, most: usize) -> usize {
        while self.0.len() > most {
            self.0.pop_first();
        }
        self.0.len()
    }
}

/// The first breach of each lock.
pub fn check(history: &History, skew: i64) -> Vec<Breach<u32>> {
    let (mut locks, mut breaches) = (HashMap::new(), Vec::new());
    for (number, operation) in (0..).zip(&history.operations) {
        if let Action::Lock(key) = operation.action
            && !is_ignored(history, operation)
            && let lock = locks.entry(key).or_insert_with(|| Some(Holds::default()))
            && let Some(Err(breach)) = lock.as_mut().map(|holds| holds.add(key, operation, skew, number))
        {
            breaches.push(breach);
            *lock = None;
        }
    }
    breaches
}
