//! The intents of other shards' transactions, and the locks that they hold here.

use std::collections::BTreeMap;
use std::ops::Bound;

use bytes::Bytes;
use disco_proto::Span;
use disco_proto::ids::Version;
use disco_storage::log::Write;
use disco_storage::transactions::{Attempt, Intent};
use smallvec::SmallVec;

/// What an intent, and each of its keys, takes besides its bytes.
const OVERHEAD_BYTES: usize = 160;

/// For decisions, an intent holds its locks from when it is appended until its end is appended. For reads, which see only
/// what is applied, from when it is applied until its end is applied.
#[derive(Default)]
pub struct Intents {
    by_attempt: BTreeMap<Attempt, Open>,
    locks: BTreeMap<Bytes, SmallVec<[Lock; 1]>>,
    bytes: usize,
}

pub(super) struct Open {
    pub intent: Intent,
    /// A pending entry ends it.
    pub is_ending: bool,
}

#[derive(Clone, Copy)]
struct Lock {
    attempt: Attempt,
    is_write: bool,
}

/// A command has met a lock.
#[derive(Clone, Debug, PartialEq)]
pub struct Conflict {
    pub key: Bytes,
    /// Whether the command would write the key.
    pub is_write: bool,
    /// The oldest of those that are in its way.
    pub holder: Attempt,
}

impl Intents {
    pub fn is_empty(&self) -> bool {
        self.by_attempt.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Those that wait for their homes.
    pub fn unresolved(&self) -> impl Iterator<Item = &Intent> {
        self.by_attempt.values().filter(|open| !open.is_ending).map(|open| &open.intent)
    }

    pub fn keys_of(&self, attempt: &Attempt) -> impl Iterator<Item = &Bytes> {
        self.get(attempt).into_iter().flat_map(|open| open.intent.keys()).map(|(key, _)| key)
    }

    /// The oldest attempt that would write a key of the span, with an intent of this version or an earlier one.
    pub fn writer_in(&self, span: &Span, up_to: Version) -> Option<Attempt> {
        if span.is_empty() {
            return None;
        }
        let end = span.end.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let locks = self.locks.range::<[u8], _>((Bound::Included(&span.start[..]), end));
        let writers = locks.flat_map(|(_, locks)| locks).filter(|lock| lock.is_write);
        writers.map(|lock| lock.attempt).filter(|it| self.by_attempt[it].intent.version <= up_to.0).min()
    }

    /// Whether a decision may read the key, or write it.
    #[inline]
    pub(super) fn check(&self, key: &[u8], is_write: bool) -> Result<(), Conflict> {
        let Some((key, locks)) = self.locks.get_key_value(key) else { return Ok(()) };
        let holders = locks.iter().filter(|lock| is_write || lock.is_write).map(|lock| lock.attempt);
        match holders.filter(|attempt| !self.by_attempt[attempt].is_ending).min() {
            Some(holder) => Err(Conflict { key: key.clone(), is_write, holder }),
            None => Ok(()),
        }
    }

    pub(super) fn get(&self, attempt: &Attempt) -> Option<&Open> {
        self.by_attempt.get(attempt)
    }

    pub(super) fn add(&mut self, intent: Intent) {
        let attempt = intent.attempt;
        for (key, is_write) in intent.keys() {
            self.locks.entry(key.clone()).or_default().push(Lock { attempt, is_write });
        }
        self.bytes += size_of_intent(&intent);
        let earlier = self.by_attempt.insert(attempt, Open { intent, is_ending: false });
        assert!(earlier.is_none(), "I16: {attempt:?} has two intents");
    }

    pub(super) fn end(&mut self, attempt: &Attempt) {
        self.by_attempt.get_mut(attempt).expect("I16: only an intent that exists is resolved").is_ending =
            true;
    }

    pub(super) fn remove(&mut self, attempt: &Attempt) {
        let Some(Open { intent, .. }) = self.by_attempt.remove(attempt) else { return };
        self.bytes -= size_of_intent(&intent);
        for (key, _) in intent.keys() {
            let Some(locks) = self.locks.get_mut(key) else { continue };
            locks.retain(|lock| lock.attempt != *attempt);
            if locks.is_empty() {
                self.locks.remove(key);
            }
        }
    }

    /// For a checkpoint at `applied`.
    pub(super) fn save(&self, applied: Version) -> Vec<Intent> {
        let intents = self.by_attempt.values().map(|open| &open.intent);
        intents.filter(|intent| intent.version <= applied.0).cloned().collect()
    }
}

fn size_of_intent(intent: &Intent) -> usize {
    let sizes = intent.writes.iter().map(Write::size).chain(intent.reads.iter().map(Bytes::len));
    OVERHEAD_BYTES + sizes.map(|size| size + OVERHEAD_BYTES).sum::<usize>()
}
