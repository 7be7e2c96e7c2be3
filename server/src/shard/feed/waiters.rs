//! The polls that wait on one server, by the keys that they watch. A write pays only for those that it wakes.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use disco_proto::ids::Version;
use disco_proto::watch::Keys;
use disco_storage::keys;
use disco_storage::log::Write;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::Feed;

/// A waiter is woken once, before the first change of its keys is in a feed, and learns the versions that its feeds
/// then have. Up to those it has missed nothing, even if they no longer reach back to where it began to wait.
#[derive(Default)]
pub struct Waiters {
    index: Mutex<Index>,
    /// Spares writes the lock while there are none.
    count: AtomicUsize,
}

/// By stored key, and then in the order of their arrival.
type ByKey = BTreeMap<Bytes, BTreeMap<u64, Waiter>>;

#[derive(Default)]
struct Index {
    exact: ByKey,
    prefixes: ByKey,
    arrivals: u64,
}

struct Waiter {
    feeds: Vec<Arc<Feed>>,
    wake: oneshot::Sender<Vec<Version>>,
}

/// A waiter's place, until this is dropped.
pub struct Waiting<'a> {
    waiters: &'a Waiters,
    keys: Keys,
    number: u64,
    woken: oneshot::Receiver<Vec<Version>>,
}

impl Index {
    fn of(&mut self, keys: &Keys) -> &mut ByKey {
        if keys.exact { &mut self.exact } else { &mut self.prefixes }
    }
}

impl Waiters {
    pub fn count(&self) -> usize {
        self.count.load(SeqCst)
    }

    /// `keys` are stored keys.
    pub fn register(&self, keys: Keys, feeds: Vec<Arc<Feed>>) -> Waiting<'_> {
        let ((wake, woken), mut index) = (oneshot::channel(), self.index.lock());
        index.arrivals += 1;
        let number = index.arrivals;
        index.of(&keys).entry(keys.prefix.clone()).or_default().insert(number, Waiter { feeds, wake });
        self.count.fetch_add(1, SeqCst);
        Waiting { waiters: self, keys, number, woken }
    }

    pub(super) fn wake_for(&self, changes: &[Write]) {
        if self.count() == 0 || changes.is_empty() {
            return;
        }
        let Index { exact, prefixes, .. } = &mut *self.index.lock();
        for Write { key, .. } in changes {
            exact.remove(key).into_iter().flatten().for_each(|(_, waiter)| self.wake(waiter));
            // Every prefix of the key that is still to be found is a prefix of `rest`.
            let mut rest = &key[..];
            while let Some((below, _)) =
                prefixes.range::<[u8], _>((Bound::Unbounded, Bound::Included(rest))).next_back()
            {
                let shared = below.iter().zip(rest).take_while(|(a, b)| a == b).count();
                rest = &rest[..shared];
                if shared == below.len() {
                    prefixes.remove(rest).into_iter().flatten().for_each(|(_, waiter)| self.wake(waiter));
                } else if shared < keys::NAMESPACE_BYTES {
                    break;
                }
            }
        }
    }

    /// Wakes those that read this feed, so that their watches get its version.
    pub fn wake_readers_of(&self, feed: &Arc<Feed>) {
        self.wake_if(|_, feeds| feeds.iter().any(|other| Arc::ptr_eq(other, feed)));
    }

    pub fn wake_namespaces(&self, is_meant: impl Fn(u32) -> bool) {
        self.wake_if(|key, _| keys::namespace_of(key).is_some_and(&is_meant));
    }

    fn wake_if(&self, is_meant: impl Fn(&[u8], &[Arc<Feed>]) -> bool) {
        let Index { exact, prefixes, .. } = &mut *self.index.lock();
        for by_key in [exact, prefixes] {
            by_key.retain(|key, waiters| {
                let meant = waiters.extract_if(.., |_, waiter| is_meant(key, &waiter.feeds));
                meant.for_each(|(_, waiter)| self.wake(waiter));
                !waiters.is_empty()
            });
        }
    }

    /// Call it under the lock, which keeps any change of the waiter's keys out of the feeds meanwhile.
    fn wake(&self, waiter: Waiter) {
        let _ = waiter.wake.send(waiter.feeds.iter().map(|feed| feed.version()).collect());
        // Last, since a write that finds no waiter does not take the lock.
        self.count.fetch_sub(1, SeqCst);
    }
}

impl Waiting<'_> {
    /// Waits to be woken, or for `until`. Returns the version of each feed up to which the keys did not change.
    pub async fn wait(mut self, until: impl Future<Output = ()>) -> Vec<Version> {
        tokio::select! {
            biased;
            versions = &mut self.woken => return versions.unwrap_or_default(),
            () = until => {}
        }
        self.leave();
        self.woken.try_recv().unwrap_or_default()
    }

    fn leave(&self) {
        let mut index = self.waiters.index.lock();
        let by_key = index.of(&self.keys);
        let Some(waiters) = by_key.get_mut(&self.keys.prefix) else { return };
        waiters.remove(&self.number).into_iter().for_each(|waiter| self.waiters.wake(waiter));
        if waiters.is_empty() {
            by_key.remove(&self.keys.prefix);
        }
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if !self.woken.is_terminated() {
            self.leave();
        }
    }
}
