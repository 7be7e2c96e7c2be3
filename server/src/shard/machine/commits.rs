//! The commits that a home must remember, because other shards may not have applied them yet.

use std::collections::BTreeMap;
use std::mem;

use disco_proto::ids::Version;
use disco_storage::transactions::{Attempt, Commit, IntentId};

/// The intents that they list (I12).
const MAX_LISTED: usize = 32 << 10;

#[derive(Default)]
pub struct Commits {
    /// With the version of its entry, or of a later checkpoint.
    by_attempt: BTreeMap<Attempt, (Version, Commit)>,
    listed: usize,
    /// Forgetting needs no entry of its own, since an apply may be repeated. The next commit logs these, which spares a
    /// new owner most of the repeating.
    forgotten: Vec<Attempt>,
}

impl Commits {
    pub fn is_empty(&self) -> bool {
        self.by_attempt.is_empty()
    }

    pub fn lists(&self, attempt: &Attempt, intent: IntentId) -> bool {
        self.by_attempt.get(attempt).is_some_and(|(_, commit)| commit.intents.contains(&intent))
    }

    /// Those that are durable, if that is the entry up to which all are.
    pub fn up_to(&self, applied: Version) -> impl Iterator<Item = &Commit> {
        self.by_attempt.values().filter(move |(version, _)| *version <= applied).map(|(_, commit)| commit)
    }

    pub(super) fn is_full(&self) -> bool {
        self.listed >= MAX_LISTED
    }

    pub(super) fn add(&mut self, version: Version, commit: Commit) {
        self.listed += commit.intents.len();
        let earlier = self.by_attempt.insert(commit.attempt, (version, commit));
        assert!(earlier.is_none(), "I16: an attempt has committed twice");
    }

    pub(super) fn remove(&mut self, attempt: &Attempt) {
        self.listed -= self.by_attempt.remove(attempt).map_or(0, |(_, commit)| commit.intents.len());
    }

    pub(super) fn forget(&mut self, attempt: Attempt) {
        self.remove(&attempt);
        self.forgotten.push(attempt);
    }

    pub(super) fn take_forgotten(&mut self) -> Vec<Attempt> {
        mem::take(&mut self.forgotten)
    }
}
