//! The calls that wait for a shard's locked keys: a queue for each key, oldest first.
//!
//! Only the first of a queue is woken, or its first readers, and each wakes the next when it leaves. So a hand-over costs
//! the same however many wait.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use disco_proto::Span;
use disco_storage::transactions::Attempt;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// Its lock is taken last, and is held for no other.
#[derive(Clone, Default)]
pub(super) struct Claims(Arc<Mutex<Queues>>);

/// An age, and a number that sets apart those of one age.
type Rank = (Attempt, u64);

#[derive(Default)]
struct Queues {
    /// With whether each would write the key, and how to wake it.
    by_key: BTreeMap<Bytes, BTreeMap<Rank, (bool, Arc<Notify>)>>,
    /// Of ranges, which only read.
    spans: BTreeMap<Rank, Span>,
    count: u64,
}

/// A call's place, until it is dropped.
pub(super) struct Claim {
    claims: Claims,
    /// `None` for a span.
    key: Option<Bytes>,
    rank: Rank,
}

/// What an older call waits for.
pub(super) enum Claimed {
    Key(Bytes, bool),
    Span,
}

impl Claims {
    /// Adds to a call's claims, unless it has this one.
    pub fn join(&self, key: Bytes, is_write: bool, age: Attempt, wake: &Arc<Notify>, own: &mut Vec<Claim>) {
        let mut queues = self.0.lock();
        let earlier = own.iter().find(|claim| claim.is_on(self, Some(&key))).map(|claim| claim.rank);
        let rank = earlier.unwrap_or_else(|| queues.next_rank(age));
        let queue = queues.by_key.entry(key.clone()).or_default();
        queue.entry(rank).or_insert_with(|| (is_write, wake.clone())).0 |= is_write;
        if earlier.is_none() {
            own.push(Claim { claims: self.clone(), key: Some(key), rank });
        }
    }

    pub fn join_span(&self, span: &Span, age: Attempt, own: &mut Vec<Claim>) {
        if !own.iter().any(|claim| claim.is_on(self, None)) {
            let mut queues = self.0.lock();
            let rank = queues.next_rank(age);
            queues.spans.insert(rank, span.clone());
            own.push(Claim { claims: self.clone(), key: None, rank });
        }
    }

    /// The first of these keys that an attempt may not lock yet. Each comes with whether it would be written.
    pub fn before<'a>(
        &self,
        age: Attempt,
        mut keys: impl Iterator<Item = (&'a Bytes, bool)>,
    ) -> Option<Claimed> {
        let (queues, older) = (self.0.lock(), ..(age, 0));
        keys.find_map(|(key, is_write)| {
            let mut queue = queues.by_key.get(key).into_iter().flat_map(|queue| queue.range(older));
            if queue.any(|(_, (writes, _))| is_write || *writes) {
                return Some(Claimed::Key(key.clone(), is_write));
            }
            (is_write && queues.spans.range(older).any(|(_, span)| span.contains(key)))
                .then_some(Claimed::Span)
        })
    }

    /// Wakes those who may have each key next.
    pub fn wake<'a>(&self, keys: impl Iterator<Item = &'a Bytes>) {
        let queues = self.0.lock();
        keys.for_each(|key| queues.wake_front(key));
    }

    pub fn wake_if_first(&self, key: &Bytes, age: Attempt) {
        let queues = self.0.lock();
        if queues.by_key.get(key).and_then(BTreeMap::first_key_value).is_some_and(|(first, _)| first.0 == age)
        {
            queues.wake_first(key);
        }
    }

    pub fn wake_all(&self) {
        self.0.lock().by_key.values().flatten().for_each(|(_, (_, wake))| wake.notify_one());
    }
}

impl Queues {
    fn next_rank(&mut self, age: Attempt) -> Rank {
        self.count += 1;
        (age, self.count)
    }

    fn wake_first(&self, key: &Bytes) {
        if let Some((_, (_, wake))) = self.by_key.get(key).and_then(BTreeMap::first_key_value) {
            wake.notify_one();
        }
    }

    /// Readers share a key, so none must wait for an earlier one, which may need another key too.
    fn wake_front(&self, key: &Bytes) {
        self.wake_first(key);
        let queue = self.by_key.get(key).into_iter().flat_map(BTreeMap::values);
        queue.take_while(|(writes, _)| !writes).for_each(|(_, wake)| wake.notify_one());
    }
}

impl Claim {
    fn is_on(&self, claims: &Claims, key: Option<&Bytes>) -> bool {
        Arc::ptr_eq(&self.claims.0, &claims.0) && self.key.as_ref() == key
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut queues = self.claims.0.lock();
        let Some(key) = &self.key else { return drop(queues.spans.remove(&self.rank)) };
        let queue = queues.by_key.get_mut(key).expect("a claim is in its queue");
        let was_writer = queue.remove(&self.rank).is_some_and(|(writes, _)| writes);
        if queue.is_empty() {
            queues.by_key.remove(key);
        }
        if was_writer { queues.wake_front(key) } else { queues.wake_first(key) }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn the_oldest_goes_first_and_alone_is_woken() {
        let (claims, key) = (Claims::default(), Bytes::from("k"));
        let age = |begun_us| Attempt { begun_us, ..Attempt::default() };
        let mut calls = [(5, true), (3, false), (8, true)].map(|(begun_us, is_write)| {
            let (wake, mut own) = (Arc::default(), Vec::new());
            (0..2).for_each(|_| claims.join(key.clone(), is_write, age(begun_us), &wake, &mut own));
            (wake, own)
        });
        let woken = |calls: &[(Arc<Notify>, _); 3]| {
            calls.each_ref().map(|it| it.0.notified().now_or_never().is_some())
        };
        let must_wait = |at, is_write| claims.before(age(at), [(&key, is_write)].into_iter()).is_some();
        assert_eq!(
            [must_wait(3, true), must_wait(4, false), must_wait(4, true), must_wait(6, false)],
            [false, false, true, true]
        );
        claims.wake([&key].into_iter());
        assert_eq!(woken(&calls), [false, true, false]);
        calls[1].1.clear();
        assert_eq!(woken(&calls), [true, false, false]);
        drop(calls);
        assert!(claims.0.lock().by_key.is_empty());
    }

    #[test]
    fn the_readers_before_the_first_writer_are_woken_together() {
        let (claims, key, mut own) = (Claims::default(), Bytes::from("k"), Vec::new());
        let wakes = [(1, true), (2, false), (3, false), (4, true), (5, false)].map(|(begun_us, is_write)| {
            let (wake, mut claim) = (Arc::<Notify>::default(), Vec::new());
            claims.join(key.clone(), is_write, Attempt { begun_us, ..Attempt::default() }, &wake, &mut claim);
            own.push(claim);
            wake
        });
        let woken = || wakes.each_ref().map(|wake| wake.notified().now_or_never().is_some());
        own.remove(0);
        assert_eq!(woken(), [false, true, true, false, false]);
        claims.wake([&key].into_iter());
        assert_eq!(woken(), [false, true, true, false, false]);
    }
}
