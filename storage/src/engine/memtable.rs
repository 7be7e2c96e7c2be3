//! Writes that are in no table yet, in key order. It keeps every one of them, so that snapshots need no copy.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::{iter, mem};

use lsm_tree::Slice;
use parking_lot::RwLock;

use super::scan::{Direction, Scan, Source, Step};
use crate::log::Write;

/// What it spends on a write besides its bytes.
pub const ENTRY_BYTES: usize = 180;
/// A scan takes one key under the lock at first, and then twice as many each time, up to this.
const MAX_KEYS_PER_LOCK: usize = 64;
/// A scan tells the key of such a value first, so that it is copied only if it is wanted.
const LARGE_VALUE_BYTES: usize = 4 << 10;

/// A sequence number and a value. No value means a delete.
pub type Written = (u64, Option<Slice>);

/// What a scan makes of one write.
pub fn steps_of(key: Slice, value: Option<Slice>) -> impl Iterator<Item = Step<Slice>> {
    let is_large = value.as_ref().is_some_and(|value| value.len() >= LARGE_VALUE_BYTES);
    is_large.then(|| Step::Bound(key.clone())).into_iter().chain([Step::written(key, value)])
}

#[derive(Default)]
pub struct Memtable(RwLock<BTreeMap<Slice, History>>);

struct History {
    latest: Written,
    /// Oldest first.
    earlier: Vec<Written>,
}

impl History {
    fn before(&self, sequence: u64) -> Option<&Written> {
        match self.latest.0 < sequence {
            true => Some(&self.latest),
            false => self.earlier[..self.earlier.partition_point(|write| write.0 < sequence)].last(),
        }
    }
}

impl Memtable {
    /// Writes must come in their order.
    pub fn insert(&self, key: Slice, write: Written) {
        match self.0.write().entry(key) {
            Entry::Vacant(vacant) => drop(vacant.insert(History { latest: write, earlier: Vec::new() })),
            Entry::Occupied(occupied) => {
                let History { latest, earlier } = occupied.into_mut();
                earlier.push(mem::replace(latest, write));
            }
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.read().is_empty()
    }

    /// The key's latest write, which is `Some(None)` for a delete.
    pub fn get(&self, key: &[u8]) -> Option<Option<Slice>> {
        Some(self.0.read().get(key)?.latest.1.clone())
    }

    /// Each key's latest write.
    pub fn latest(&self) -> Vec<Write> {
        self.0.read().iter().map(|(key, history)| Write::copied(key, history.latest.1.as_deref())).collect()
    }

    /// Each key's latest write before `sequence`.
    pub fn steps(&self, scan: &Scan, sequence: u64) -> Source<'_> {
        let direction = scan.direction;
        let mut left = Some((Included(scan.start.clone()), scan.end.clone().map_or(Unbounded, Excluded)));
        let mut keys_per_lock = 1;
        let take = move || {
            let (start, end) = left.take()?;
            let writes = self.0.read();
            let mut keys = direction.walk(writes.range::<Slice, _>((start.as_ref(), end.as_ref())));
            let (mut steps, mut last) = (Vec::new(), None);
            for (key, history) in keys.by_ref().take(keys_per_lock) {
                if let Some((_, value)) = history.before(sequence) {
                    steps.extend(steps_of(key.clone(), value.clone()));
                }
                last = Some(key);
            }
            left = keys.next().and(last).map(|last| match direction {
                Direction::Forward => (Excluded(last.clone()), end),
                Direction::Reverse => (start, Excluded(last.clone())),
            });
            keys_per_lock = MAX_KEYS_PER_LOCK.min(keys_per_lock * 2);
            Some(steps)
        };
        let mut steps = iter::from_fn(take).flatten();
        Box::new(move |_| Ok(steps.next()))
    }
}
