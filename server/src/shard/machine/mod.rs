//! A shard as a state machine, with no I/O, clock or wire types.
//!
//! A write takes three steps:
//!
//! 1. [`decide`](Machine::decide) turns a command into a log entry. It changes no key.
//! 2. [`append`](Machine::append) notes that the entry is in the log. It is now *pending*: later decisions see it.
//! 3. [`apply`](Machine::apply) takes the oldest pending entry, once that is durable, and returns its *effects*: the
//!    writes for the engine.
//!
//! A replay takes steps 2 and 3 for each entry that it finds, so it cannot differ from what happened live.
//!
//! Times are in *shard time*: milliseconds for which the shard has had an owner. The host keeps that clock.

mod action;
mod commits;
mod effects;
mod intents;
mod revisions;
#[cfg(test)]
mod tests;
mod transaction;

use std::collections::{BTreeMap, HashMap, VecDeque};

use bytes::Bytes;
use disco_proto::ids::{Epoch, Version};
use disco_storage::Record;
use disco_storage::history::{History, Phase, Timeline};
use disco_storage::log::{Cause, Entry, Request, Unmet};
use disco_storage::requests::{Decision, Requests, SavedRequests, Seen};

pub use self::action::{Action, Change};
use self::action::{Current, Stop};
pub use self::commits::Commits;
pub use self::effects::Effects;
pub use self::intents::{Conflict, Intents};
use self::revisions::Heads;
pub use self::transaction::{Home, Part, Prepared, Step, StepVerdict};

/// Clients and decisions that one shard remembers (I12).
const MAX_REQUESTS: usize = 32 << 10;
/// A shard moves on to a new epoch when it has used this many versions.
const VERSIONS_AN_EPOCH: u32 = u32::MAX - (1 << 24);

/// What a caller asks for: all of `action`, if every condition holds. Its keys are stored keys.
#[derive(Clone, Debug)]
pub struct Command {
    /// `None` for what the owner does by itself.
    pub request: Option<Request>,
    pub conditions: Vec<Condition>,
    pub action: Action,
}

#[derive(Clone, Debug)]
pub struct Condition {
    pub key: Bytes,
    /// `None` requires the key to be absent.
    pub version: Option<Version>,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    /// The command is new. Its entry has no writes if a condition or an add failed, but is logged all the same (I5).
    Log(Version, Entry),
    /// Fetch these keys, which are in order, and ask again. It names all that it reads, since one that is in memory now may
    /// not be by then.
    NeedsRows(Vec<Bytes>),
    /// It was decided before, and that is durable.
    Repeat(Decision),
    /// It was decided before, but that could still be lost, so it cannot be told yet (I3).
    RepeatOfPending,
    /// It may have been decided before, so it must not be applied (I5).
    Forgotten,
    /// It can be decided later, for this reason.
    Busy(&'static str),
    /// It must wait for a transaction (I16).
    Locked(Conflict),
}

impl Verdict {
    const END_OF_EPOCH: Self = Self::Busy("it is moving on to a new epoch");
}

/// Gives a key as the applied entries left it, or `None` if that has to be fetched.
pub trait RowOf: Fn(&[u8]) -> Option<Option<Record>> {}

impl<F: Fn(&[u8]) -> Option<Option<Record>>> RowOf for F {}

pub struct Machine {
    applied: Version,
    /// Oldest first, with the versions after `applied`.
    pending: VecDeque<Entry>,
    /// The newest pending write of each key: its entry's version, and its place in that entry.
    pending_keys: HashMap<Bytes, (Version, usize)>,
    /// How many pending entries that covers. It is brought up to date only when it is read, which plain puts never do.
    indexed: usize,
    requests: Requests,
    /// The newest that an entry has. 0 until the first deadline or history, and from then on every entry has one.
    time: u64,
    /// By namespace, as the applied entries left them.
    histories: BTreeMap<u32, History>,
    intents: Intents,
    commits: Commits,
    heads: Heads,
    work: u64,
    deadline_rows_added: u64,
}

impl Machine {
    /// As a checkpoint has it.
    pub fn new(applied: Version, requests: &SavedRequests, timeline: &Timeline) -> Self {
        Self {
            applied,
            pending: VecDeque::new(),
            pending_keys: HashMap::new(),
            indexed: 0,
            requests: Requests::load(requests),
            time: timeline.time,
            histories: timeline.histories.iter().map(|history| (history.namespace_id, *history)).collect(),
            intents: Intents::default(),
            commits: Commits::default(),
            heads: Heads::new(&timeline.heads),
            work: 0,
            deadline_rows_added: 0,
        }
    }

    /// Ends a replay. The new owner's versions are above all that any earlier one can have given out (I6).
    pub fn start_epoch(&mut self, epoch: Epoch) {
        assert!(self.pending.is_empty() && self.applied.epoch() < epoch, "I6: epoch {epoch:?} is not new");
        self.applied = Version::start_of(epoch);
    }

    /// `tick` is the cluster's, and `now` is never 0.
    pub fn decide(&mut self, command: Command, tick: u64, now: u64, row_of: impl RowOf) -> Verdict {
        let Command { request, conditions, mut action } = command;
        if let Some(verdict) = request.and_then(|request| self.unless_new(&request, tick)) {
            return verdict;
        }
        let Some(version) = self.last().next() else {
            return Verdict::END_OF_EPOCH;
        };
        if !conditions.is_empty() || !matches!(action, Action::Write(_)) {
            self.index_pending();
        }
        let current = |key: &[u8]| self.current(key, &row_of);
        let entry = check(&conditions, current).and_then(|()| action.run(now, current));
        let mut entry = match entry.and_then(|entry| self.unless_locked(entry)) {
            Ok(entry) => entry,
            Err(Stop::Unmet(unmet)) => Entry { unmet: Some(unmet), ..Entry::default() },
            Err(Stop::Locked(conflict)) => return Verdict::Locked(conflict),
            Err(Stop::NeedsRows) => {
                let checked = conditions.into_iter().map(|condition| condition.key);
                return Verdict::NeedsRows(in_order(checked.chain(action.keys_read())));
            }
        };
        (entry.request, entry.by_owner) = (request.unwrap_or_default(), request.is_none());
        Verdict::Log(version, self.stamped(entry, now))
    }

    /// The key as the applied and the pending entries leave it, unless a transaction may be about to change it.
    fn current(&self, key: &[u8], row_of: &impl RowOf) -> Result<Option<Record>, Stop> {
        self.intents.check(key, false).map_err(Stop::Locked)?;
        self.pending_row(key).or_else(|| row_of(key)).ok_or(Stop::NeedsRows)
    }

    #[inline]
    fn unless_locked(&self, entry: Entry) -> Result<Entry, Stop> {
        entry
            .writes
            .iter()
            .try_for_each(|write| self.intents.check(&write.key, true))
            .map_err(Stop::Locked)?;
        Ok(entry)
    }

    #[inline]
    fn stamped(&self, mut entry: Entry, now: u64) -> Entry {
        let deadlines = entry.intent().map_or(&entry.deadlines, |intent| &intent.deadlines);
        if self.time > 0 || entry.by_owner || entry.revised.is_some() || !deadlines.is_empty() {
            entry.time = now;
        }
        entry
    }

    /// `None` if the request is new, and there is room to remember it.
    fn unless_new(&mut self, request: &Request, tick: u64) -> Option<Verdict> {
        match self.requests.check(request) {
            Seen::Never => {}
            Seen::Before(decision) if decision.version <= self.applied => {
                return Some(Verdict::Repeat(decision));
            }
            Seen::Before(_) => return Some(Verdict::RepeatOfPending),
            Seen::Forgotten => return Some(Verdict::Forgotten),
        }
        if self.requests.size() >= MAX_REQUESTS {
            self.requests.raise_floor(tick);
        }
        let is_full = self.requests.size() >= MAX_REQUESTS;
        is_full.then_some(Verdict::Busy("it has too many unfinished requests to remember"))
    }

    fn index_pending(&mut self) {
        for (version, entry) in
            (self.applied.0 + 1 + self.indexed as u64..).zip(self.pending.range(self.indexed..))
        {
            for (index, write) in entry.writes.iter().enumerate() {
                self.pending_keys.insert(write.key.clone(), (Version(version), index));
            }
        }
        self.indexed = self.pending.len();
    }

    /// The key as its newest pending write leaves it, if it has one.
    fn pending_row(&self, key: &[u8]) -> Option<Option<Record>> {
        let &(version, index) = self.pending_keys.get(key)?;
        let entry = &self.pending[(version.0 - self.applied.0 - 1) as usize];
        Some(entry.record(index, version))
    }

    pub fn append(&mut self, version: Version, mut entry: Entry) {
        assert!(self.last().next() == Some(version), "I6: {version:?} does not follow {:?}", self.last());
        let decision = Decision { version, unmet: entry.unmet, results: entry.results[..].into() };
        if entry.has_request() {
            self.requests.record(&entry.request, decision);
        }
        if let Some(logged) = &mut entry.transaction {
            self.append_step(version, logged);
        }
        entry.revised.iter().for_each(|revised| self.heads.append(revised.head));
        self.time = self.time.max(entry.time);
        self.pending.push_back(entry);
    }

    /// Call it when the oldest pending entry is durable (I1), and give the engine its effects before the next `decide`.
    pub fn apply(&mut self) -> (Decision, Effects) {
        let mut entry = self.pending.pop_front().expect("I1: a durable entry was appended");
        self.applied.0 += 1;
        self.indexed = self.indexed.saturating_sub(1);
        if self.indexed == 0 {
            self.pending_keys.clear();
        }
        for write in &entry.writes {
            if self.pending_keys.get(&write.key).is_some_and(|(version, _)| *version == self.applied) {
                self.pending_keys.remove(&write.key);
            }
        }
        if let Some(attempt) = entry.transaction.as_ref().and_then(|logged| logged.resolves) {
            self.intents.remove(&attempt);
        }
        entry.revised.iter().for_each(|revised| self.heads.apply(revised.head));
        let effects = Effects::of(&mut entry, self.applied, &self.histories);
        self.work += effects.writes.len().max(usize::from(!entry.by_owner)) as u64;
        if effects.earliest_deadline.is_some() && !entry.by_owner {
            self.deadline_rows_added += effects.changes as u64;
        }
        entry.history.into_iter().for_each(|history| self.set_history(history));
        (Decision { version: self.applied, unmet: entry.unmet, results: entry.results.into() }, effects)
    }

    fn set_history(&mut self, mut history: History) {
        let before =
            self.histories.remove(&history.namespace_id).filter(|before| before.phase() == Phase::On);
        history.whole_after = history.whole_after.max(before.map_or(self.applied.0, |it| it.whole_after));
        if history.phase() != Phase::Gone {
            self.histories.insert(history.namespace_id, history);
        }
    }

    pub fn histories(&self) -> &BTreeMap<u32, History> {
        &self.histories
    }

    /// The version after which every change of the namespace is stored. `None` while its history is not on.
    pub fn history_after(&self, namespace_id: u32) -> Option<Version> {
        self.histories
            .get(&namespace_id)
            .filter(|it| it.phase() == Phase::On)
            .map(|it| Version(it.whole_after))
    }

    /// Where the next owner's clock would resume, or 0.
    pub fn time(&self) -> u64 {
        self.time
    }

    /// By callers' puts, at most.
    pub fn deadline_rows_added(&self) -> u64 {
        self.deadline_rows_added
    }

    /// Grows with every request and every write that is applied, and so not with a mere stamp of the time.
    pub fn work(&self) -> u64 {
        self.work
    }

    pub fn applied(&self) -> Version {
        self.applied
    }

    /// The version of the newest entry, pending or applied.
    pub fn last(&self) -> Version {
        Version(self.applied.0 + self.pending.len() as u64)
    }

    /// The version of the key's newest pending write.
    pub fn pending_version(&mut self, key: &[u8]) -> Option<Version> {
        self.index_pending();
        self.pending_keys.get(key).map(|(version, _)| *version)
    }

    pub fn needs_new_epoch(&self) -> bool {
        self.last().counter() >= VERSIONS_AN_EPOCH
    }

    /// Requests of an earlier tick are refused from now on.
    pub fn forget_requests_before(&mut self, tick: u64) {
        self.requests.raise_floor(tick);
    }

    /// For a checkpoint at [`applied`](Self::applied). Pending decisions could still be lost, and are left out (I3).
    pub fn saved_requests(&self) -> SavedRequests {
        self.requests.save(self.applied)
    }
}

fn check(conditions: &[Condition], current: impl Current) -> Result<(), Stop> {
    for (index, condition) in conditions.iter().enumerate() {
        let found = current(&condition.key)?.map(|row| row.version);
        if found != condition.version {
            let (version, cause) = (found.unwrap_or_default().0, Cause::Condition.into());
            return Err(Stop::Unmet(Unmet { condition: index as u32, version, cause }));
        }
    }
    Ok(())
}

fn in_order(keys: impl Iterator<Item = Bytes>) -> Vec<Bytes> {
    let mut keys: Vec<_> = keys.collect();
    keys.sort();
    keys.dedup();
    keys
}
