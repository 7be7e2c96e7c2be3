//! A shard's steps in a transaction (I16). `docs/internals/transactions.md` has the protocol.
#![expect(clippy::result_large_err, clippy::large_enum_variant, reason = "the usual case is the large one")]

use bytes::Bytes;
use disco_proto::clock::millis;
use disco_proto::ids::Version;
use disco_proto::timing::RESULT_KEPT;
use disco_storage::log::{Entry, Request, Unmet};
use disco_storage::requests::Decision;
use disco_storage::transactions::{Attempt, Commit, Intent, Logged, Read, Reads, Unfinished};
use disco_storage::{Record, keys};

use super::action::{self, Stop};
use super::{Change, Commits, Condition, Intents, Machine, RowOf, Verdict, check, in_order};

/// What a transaction asks of one shard.
#[derive(Clone, Debug, Default)]
pub struct Part {
    pub conditions: Vec<Condition>,
    pub reads: Vec<Bytes>,
    pub changes: Vec<Change>,
    /// The values that it reads may have so many bytes.
    pub room: usize,
}

#[derive(Clone, Debug)]
pub struct Home {
    /// `None` if the transaction writes nothing.
    pub request: Option<Request>,
    pub part: Part,
    /// Whether any part reads.
    pub has_reads: bool,
}

/// What the other shards have promised and found.
#[derive(Clone, Debug, Default)]
pub struct Prepared {
    pub commit: Commit,
    pub reads: Vec<Read>,
    pub sums: Vec<i64>,
}

#[derive(Clone, Debug)]
pub enum Step {
    /// Decides the request only if it is a repeat, or fails here. That spares the others their locks.
    Check(Home),
    Prepare(Attempt, Part),
    Commit(Home, Result<Prepared, Unmet>),
    /// Makes the writes of the intent that has this version, and ends it.
    Apply(Attempt, Version),
    /// Only ends it.
    Release(Attempt, Version),
}

#[derive(Debug, PartialEq)]
pub enum StepVerdict {
    /// With what was read, if it is logged or a repeat.
    Decided(Verdict, Vec<Read>),
    /// There is nothing to log: the check has passed, or the intent is gone.
    Done,
    /// The values that it would read have so many bytes.
    NeedsRoom(usize),
}

/// An entry to log and what was read, or why there is none.
type Outcome = Result<(Entry, Vec<Read>), StepVerdict>;

impl From<Verdict> for StepVerdict {
    fn from(verdict: Verdict) -> Self {
        Self::Decided(verdict, Vec::new())
    }
}

impl Machine {
    /// As [`decide`](Self::decide) does for a command.
    pub fn step(&mut self, step: Step, tick: u64, now: u64, row_of: impl RowOf) -> StepVerdict {
        if let Step::Check(home) | Step::Commit(home, _) = &step
            && let Some(verdict) = home.request.and_then(|request| self.unless_new(&request, tick))
        {
            return match verdict {
                Verdict::Repeat(first) if home.has_reads && first.unmet.is_none() => repeat(first, row_of),
                verdict => verdict.into(),
            };
        }
        let Some(version) = self.last().next() else { return Verdict::END_OF_EPOCH.into() };
        self.index_pending();
        let outcome = match step {
            Step::Check(home) => {
                self.evaluate(&home.part, now, row_of).and_then(|(entry, _)| match entry.unmet {
                    Some(_) => Ok((home.decides(entry, Logged::default()), Vec::new())),
                    None => Err(StepVerdict::Done),
                })
            }
            Step::Prepare(attempt, part) => self.prepare(attempt, part, version, now, row_of),
            Step::Commit(home, Ok(others)) => self.commit(home, others, version, now, row_of),
            Step::Commit(home, Err(unmet)) => {
                Ok((home.decides(failed(unmet), Logged::default()), Vec::new()))
            }
            Step::Apply(attempt, intent) => self.resolve(attempt, intent, true),
            Step::Release(attempt, intent) => self.resolve(attempt, intent, false),
        };
        match outcome {
            Ok((entry, reads)) => {
                StepVerdict::Decided(Verdict::Log(version, self.stamped(entry, now)), reads)
            }
            Err(verdict) => verdict,
        }
    }

    /// What the part would write and read now. Its entry has no writes if a condition or an add fails.
    fn evaluate(&self, part: &Part, now: u64, row_of: impl RowOf) -> Outcome {
        let current = |key: &[u8]| self.current(key, &row_of);
        let run = || {
            check(&part.conditions, current)?;
            let read = |key: &Bytes| Ok(current(key)?.map_or_else(Read::default, |row| read_of(row, now)));
            let reads = part.reads.iter().map(read).collect::<Result<Vec<_>, Stop>>()?;
            let mut entry = Entry::default();
            action::update(&mut entry, &part.changes, now, current)?;
            Ok((self.unless_locked(entry)?, reads))
        };
        match run() {
            Ok((entry, reads)) => match reads.iter().map(|read| read.value.len()).sum() {
                bytes if bytes > part.room => Err(StepVerdict::NeedsRoom(bytes)),
                _ => Ok((entry, reads)),
            },
            Err(Stop::Unmet(unmet)) => Ok((failed(unmet), Vec::new())),
            Err(Stop::Locked(conflict)) => Err(Verdict::Locked(conflict).into()),
            Err(Stop::NeedsRows) => {
                let counters = part.changes.iter().filter_map(Change::counter);
                Err(Verdict::NeedsRows(in_order(part.keys_read().chain(counters).cloned())).into())
            }
        }
    }

    /// A failure is logged too, since it may rest on a pending write (I3).
    fn prepare(
        &self,
        attempt: Attempt,
        part: Part,
        version: Version,
        now: u64,
        row_of: impl RowOf,
    ) -> Outcome {
        if self.intents.get(&attempt).is_some() {
            return Err(Verdict::Busy("it has an intent of this attempt already").into());
        }
        let (Entry { writes, deadlines, unmet, results, .. }, found) = self.evaluate(&part, now, row_of)?;
        let reads = in_order(part.keys_read().cloned());
        let intent =
            unmet.is_none().then_some(Intent { attempt, version: version.0, reads, writes, deadlines });
        let transaction = Some(Box::new(Logged { intent, ..Logged::default() }));
        Ok((Entry { unmet, results, transaction, ..Entry::default() }, found))
    }

    /// Its entry is the moment of the transaction.
    fn commit(
        &mut self,
        home: Home,
        others: Prepared,
        version: Version,
        now: u64,
        row_of: impl RowOf,
    ) -> Outcome {
        let (mut entry, mut reads) = self.evaluate(&home.part, now, row_of)?;
        let mut logged = Logged::default();
        if entry.unmet.is_some() {
            return Ok((home.decides(entry, logged), reads));
        }
        if !others.commit.intents.is_empty() {
            if self.commits.is_full() {
                return Err(Verdict::Busy("it has too many unfinished transactions").into());
            }
            (logged.commit, logged.forgets) = (Some(others.commit), self.commits.take_forgotten());
        }
        reads.extend(others.reads);
        entry.results.extend(others.sums);
        if home.request.is_some() && home.has_reads {
            let value = Reads { reads: reads.clone() }.to_value();
            entry.put_own(keys::result(version), value, now + millis(RESULT_KEPT));
        }
        Ok((home.decides(entry, logged), reads))
    }

    /// An intent of the attempt that has another version comes from a delayed twin of its prepare.
    fn resolve(&self, attempt: Attempt, version: Version, applies: bool) -> Outcome {
        let open = self.intents.get(&attempt).filter(|open| open.intent.version == version.0);
        let open = open.ok_or(StepVerdict::Done)?;
        if open.is_ending {
            return Err(Verdict::RepeatOfPending.into());
        }
        let transaction = Some(Box::new(Logged { resolves: Some(attempt), ..Logged::default() }));
        let mut entry = Entry { transaction, ..Entry::default() };
        if applies {
            (entry.writes, entry.deadlines) = (open.intent.writes.clone(), open.intent.deadlines.clone());
        }
        Ok((entry, Vec::new()))
    }

    pub(super) fn append_step(&mut self, version: Version, logged: &mut Logged) {
        logged.intent.take().into_iter().for_each(|intent| self.intents.add(intent));
        logged.resolves.iter().for_each(|attempt| self.intents.end(attempt));
        logged.commit.take().into_iter().for_each(|commit| self.commits.add(version, commit));
        logged.forgets.drain(..).for_each(|attempt| self.commits.remove(&attempt));
    }

    pub fn intents(&self) -> &Intents {
        &self.intents
    }

    pub fn commits(&self) -> &Commits {
        &self.commits
    }

    /// Call it only once every intent of the commit is durably applied.
    pub fn forget_commit(&mut self, attempt: Attempt) {
        self.commits.forget(attempt);
    }

    /// For a checkpoint at [`applied`](Self::applied). `None` if there are none, as in a cluster of format 1.
    pub fn saved_transactions(&self) -> Option<Unfinished> {
        let commits = self.commits.up_to(self.applied).cloned().collect();
        Some(Unfinished { intents: self.intents.save(self.applied), commits })
            .filter(|it| *it != Unfinished::default())
    }

    /// Adds what its checkpoint has of transactions.
    pub fn with_transactions(mut self, saved: Option<Unfinished>) -> Self {
        let Unfinished { intents, commits } = saved.unwrap_or_default();
        intents.into_iter().for_each(|intent| self.intents.add(intent));
        commits.into_iter().for_each(|commit| self.commits.add(self.applied, commit));
        self
    }
}

impl Part {
    fn keys_read(&self) -> impl Iterator<Item = &Bytes> {
        self.conditions.iter().map(|condition| &condition.key).chain(&self.reads)
    }

    /// Each with whether it is written.
    pub fn keys(&self) -> impl Iterator<Item = (&Bytes, bool)> {
        self.changes.iter().map(|change| (change.key(), true)).chain(self.keys_read().map(|key| (key, false)))
    }
}

impl Home {
    fn decides(&self, entry: Entry, logged: Logged) -> Entry {
        let transaction = Some(Box::new(Logged { has_request: self.request.is_some(), ..logged }));
        Entry { request: self.request.unwrap_or_default(), transaction, ..entry }
    }
}

fn failed(unmet: Unmet) -> Entry {
    Entry { unmet: Some(unmet), ..Entry::default() }
}

fn read_of(row: Record, now: u64) -> Read {
    Read { ttl_ms: row.ttl_ms(now), version: row.version.0, value: row.value }
}

/// A checkpoint could not hold what every remembered transaction has read, so that is a stored key.
fn repeat(first: Decision, row_of: impl RowOf) -> StepVerdict {
    let key = keys::result(first.version);
    match row_of(&key).map(|row| Reads::from_value(row?.value)) {
        Some(Some(Reads { reads })) => StepVerdict::Decided(Verdict::Repeat(first), reads),
        Some(None) => Verdict::Forgotten.into(),
        None => Verdict::NeedsRows(vec![key]).into(),
    }
}
