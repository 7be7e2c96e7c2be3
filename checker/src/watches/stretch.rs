//! Checks that a *stretch* of a watch lacks nothing: its snapshot, and its events up to the next `reset`.

use std::collections::BTreeMap;

use hashbrown::HashMap;

use super::Trust;
use super::changes::{Changes, Known};
use super::reads::Reads;
use super::removals::Removals;
use super::stream::Lane;
use super::txns::Undelivered;
use crate::history::access::{Access, Role, widen};
use crate::history::splitter::Splitter;
use crate::history::watch::{Change, Shard};
use crate::history::{ABSENT, Action, Form, History, KeyId, Range};
use crate::report::{Breach, Kind};

/// What the rest of the history says.
pub struct Facts<'a> {
    pub history: &'a History,
    pub splitter: &'a Splitter<'a>,
    pub changes: Changes,
    pub removals: Vec<Removals>,
    pub undelivered: Vec<Undelivered>,
    pub trust: Trust,
}

#[derive(Default)]
pub struct Stretch {
    /// The entries and their records, if it began with a snapshot.
    pub snapshot: Option<HashMap<KeyId, (Change, u32)>>,
    /// By key and version: the record of each event, and the number of its run of adjacent events of one version.
    delivered: HashMap<(KeyId, u64), (u32, usize)>,
    /// The first event of each run.
    runs: Vec<(Change, u32)>,
}

/// What a watch claims of one key. If its shard is not known, that is what it claims of every shard.
#[derive(Clone, Copy)]
struct Claim {
    from: u64,
    through: u64,
    passed_by: u32,
    /// The record of the `ready`, and the least that the key's position there can have been.
    ready: Option<(u32, u64)>,
}

impl Claim {
    fn of(lane: &Lane<u32>) -> Self {
        let Lane { from, through, passed_by, ready, .. } = *lane;
        Self { from, through, passed_by, ready: ready.map(|record| (record, from)) }
    }

    fn meet(self, other: Self) -> Self {
        let ready = self.ready.zip(other.ready).map(|(a, b)| a.min(b));
        Self {
            from: self.from.max(other.from),
            ready,
            ..if self.through <= other.through { self } else { other }
        }
    }
}

type Checked = Result<(), Breach<u32>>;

fn breach(kind: Kind, key: KeyId, detail: String, records: impl IntoIterator<Item = u32>) -> Checked {
    Err(Breach { kind, detail, key, records: records.into_iter().collect() })
}

impl Facts<'_> {
    fn end_of(&self, record: u32) -> i64 {
        let operation = &self.history.operations[record as usize];
        widen(operation.start, operation.end, self.splitter.skew).1
    }
}

impl Stretch {
    pub fn deliver(&mut self, change: &Change, record: u32, is_adjacent: bool) {
        if !is_adjacent {
            self.runs.push((*change, record));
        }
        self.delivered.insert((change.key, change.version), (record, self.runs.len() - 1));
    }

    /// `called` is when the watch was.
    pub fn check(
        &self,
        facts: &Facts,
        range: &Range,
        lanes: &BTreeMap<Shard, Lane<u32>>,
        called: i64,
        reads: &mut Reads,
    ) -> Checked {
        self.check_batches(facts, range)?;
        // Only a `ready` names every shard.
        let of_any = lanes.values().map(Claim::of).reduce(Claim::meet).filter(|claim| claim.ready.is_some());
        for key in (!lanes.is_empty()).then(|| facts.splitter.covered_by(range)).into_iter().flatten() {
            let claim = facts.changes[key].shard.map_or(of_any, |shard| lanes.get(&shard).map(Claim::of));
            if let Some(claim) = claim {
                self.check_start(facts, key, claim, called, reads)?;
                self.check_events(facts, key, claim)?;
            }
        }
        Ok(())
    }

    fn check_batches(&self, facts: &Facts, range: &Range) -> Checked {
        let history = facts.history;
        for (run, &(Change { key, version, .. }, record)) in self.runs.iter().enumerate() {
            let Some(write) = facts.changes[key].write_of(version) else { continue };
            let Action::Batch(at) = history.operations[write.record as usize].action else { continue };
            let batch = &history.batches[at as usize];
            // A transaction comes as one batch for each of its shards.
            let belongs = |other: KeyId| {
                batch.form != Form::Txn
                    || facts.changes[other].shard == facts.changes[key].shard
                        && batch.version_of(other) == batch.version_of(key)
            };
            for &(other, _) in
                batch.writes.iter().filter(|write| range.covers(history.key(write.0).1) && belongs(write.0))
            {
                let found = self.delivered.get(&(other, version));
                if found.is_none_or(|found| found.1 != run) {
                    let detail =
                        format!("the key's event @{version} did not come with the rest of its batch");
                    let records = [write.record, record].into_iter().chain(found.map(|found| found.0));
                    return breach(Kind::SplitBatch, other, detail, records);
                }
            }
        }
        Ok(())
    }

    /// Checks a key against the position in the `ready`.
    fn check_start(
        &self,
        facts: &Facts,
        key: KeyId,
        claim: Claim,
        called: i64,
        reads: &mut Reads,
    ) -> Checked {
        let Some((ready, position)) = claim.ready else { return Ok(()) };
        let (changes, received) = (&facts.changes[key], facts.end_of(ready));
        if let Some(write) = changes.writes_around(position).0.filter(|write| write.start() > received) {
            let detail = format!(
                "the watch was ready before the write @{} was called, yet began past it",
                write.version
            );
            return breach(Kind::MissedEvent, key, detail, [ready, write.record]);
        }
        let Some(snapshot) = &self.snapshot else { return Ok(()) };
        let (entry, latest) = (snapshot.get(&key), changes.split(position).0.last());
        let lacks = |latest: &Known| {
            let detail = format!("it lacks the change @{}, which its position includes", latest.version);
            breach(
                Kind::WrongSnapshot,
                key,
                detail,
                [latest.record].into_iter().chain(entry.map(|entry| entry.1)).chain([ready]),
            )
        };
        match (entry, latest) {
            (Some(&(Change { version, .. }, record)), _) if version > claim.from => breach(
                Kind::WrongSnapshot,
                key,
                format!("its entry @{version} is past its position"),
                [record, ready],
            ),
            (Some((entry, _)), Some(latest)) if latest.version > entry.version => lacks(latest),
            (Some(_), _) => Ok(()),
            (None, Some(latest))
                if latest.value != ABSENT
                    && !facts.trust.has_lost_writes
                    && (latest.written.is_some() || facts.trust.starts_absent)
                    && changes.split(position).1.first().is_none_or(|next| next.version > claim.from)
                    && !facts.removals[key as usize].possible.reaches(received, latest.start()) =>
            {
                lacks(latest)
            }
            (None, _) => {
                let start = changes.written_from(position).max(called);
                reads.add_snapshot(Access {
                    start,
                    end: received,
                    ..Access::new(ready, key, Role::Equals, ABSENT)
                });
                Ok(())
            }
        }
    }

    fn check_events(&self, facts: &Facts, key: KeyId, claim: Claim) -> Checked {
        let Claim { from, through, passed_by, ready } = claim;
        let missed = |what: String, shown_by: &[u32]| {
            let records =
                ready.map(|ready| ready.0).into_iter().chain(shown_by.iter().copied()).chain([passed_by]);
            breach(Kind::MissedEvent, key, format!("the watch went past {what} without it"), records)
        };
        let mut due = facts.changes[key].split(from).1.iter().take_while(|known| known.version <= through);
        if let Some(known) = due.find(|known| !self.delivered.contains_key(&(key, known.version))) {
            return missed(format!("the change @{}", known.version), &[known.record]);
        }
        if let Some((ready, _)) = ready
            && let Some(shown_by) = facts.undelivered[key as usize].between(facts.end_of(ready), through)
        {
            return missed("the write of a transaction".into(), &shown_by);
        }
        let entry = self.snapshot.as_ref().and_then(|snapshot| snapshot.get(&key));
        let (unseen, since) =
            (&facts.removals[key as usize].unseen, entry.map_or(from, |entry| entry.0.version));
        let unseen = unseen[unseen.partition_point(|unseen| unseen.above < since)..].first();
        match unseen.filter(|unseen| unseen.below - 1 <= through) {
            Some(unseen) => missed(format!("the removal of @{}", unseen.above), &unseen.records),
            None => Ok(()),
        }
    }
}
