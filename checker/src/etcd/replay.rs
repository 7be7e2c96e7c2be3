//! Finds the call behind each revision, and replays it on the model.
//!
//! An acknowledged write names its revision. Any other revision is taken from a watch of all keys, and must be the end
//! of a lease, or just what a call of unknown outcome would have done there.

use hashbrown::{HashMap, HashSet};

use super::describe::difference;
use super::record::covers;
use super::store::{FIRST, Store};
use super::{Breach, Calls, Event, Located, Request, Response};
use crate::budget::{Budget, Spent};
use crate::report::Kind;

struct Replay<'a, 'c> {
    calls: &'c Calls<'a>,
    store: Store,
    /// The acknowledged writes, by revision.
    writes: HashMap<i64, Vec<&'a Located>>,
    /// The most that a watch of all keys has told of each revision.
    watched: HashMap<i64, (&'a [Event], &'a Located)>,
    /// The calls of unknown outcome, with their operations.
    unknown: Vec<(&'a Located, Vec<&'a Request>)>,
    /// For each revision that only those can explain, the places in `unknown` of all that would.
    candidates: HashMap<i64, Vec<usize>>,
    /// The revision that each of them is taken to have made.
    made: HashMap<usize, i64>,
    /// The leases that have certainly ended, with the watch that told so.
    ended: HashMap<i64, &'a Located>,
}

/// Returns the store up to the first revision that is unknown or wrong, and what is wrong with it.
pub fn build<'a>(calls: &Calls<'a>, budget: &Budget) -> Result<(Store, Option<Breach<'a>>), Spent> {
    let (writes, watched, candidates, made, ended) = Default::default();
    let (store, unknown) = Default::default();
    let mut replay = Replay { calls, store, writes, watched, unknown, candidates, made, ended };
    calls.records.iter().for_each(|record| replay.index(record));
    while let Some(seen) = calls.revisions.above(replay.store.revision()) {
        budget.check()?;
        match replay.next(seen) {
            Ok(Some(events)) => replay.store.commit(events),
            stopped => return Ok((replay.store, stopped.err())),
        }
    }
    Ok((replay.store, None))
}

/// A call that has changed nothing must have the answer of its revision.
pub fn check_read<'a>(store: &Store, record: &'a Located) -> Option<Breach<'a>> {
    let is_read = record.response.is_result() && !record.response.took_a_revision();
    let is_known = (FIRST..=store.revision()).contains(&record.revision);
    (is_read && is_known).then(|| run(store, record, record.revision).err())?
}

fn run<'a>(store: &Store, record: &'a Located, revision: i64) -> Result<Vec<Event>, Breach<'a>> {
    let (response, events) = store.run(&record.request, revision);
    if response == record.response {
        return Ok(events);
    }
    let detail = format!("at revision {revision}, {}", difference("response", &record.response, &response));
    Err(Breach::new(Kind::WrongAnswer, detail, [record]))
}

impl<'a> Replay<'a, '_> {
    fn index(&mut self, record: &'a Located) {
        match (&record.request, &record.response) {
            (Request::Watch(watch), Response::Events(events)) if watch.sees_everything() => {
                for events in events.chunk_by(|a, b| a.kv.mod_revision == b.kv.mod_revision) {
                    let most = self.watched.entry(events[0].kv.mod_revision).or_insert((events, record));
                    *most = if most.0.len() < events.len() { (events, record) } else { *most };
                }
            }
            (Request::Put(_) | Request::Delete(_) | Request::Txn(_), Response::Unknown) => {
                self.unknown.push((record, record.operations()))
            }
            (_, response) if response.took_a_revision() => {
                self.writes.entry(record.revision).or_default().push(record)
            }
            _ => {}
        }
    }

    /// The events of the next revision, which had been made when `seen` ended. `None` if nothing tells them.
    fn next(&mut self, seen: &'a Located) -> Result<Option<Vec<Event>>, Breach<'a>> {
        let (before, revision) = (self.store.revision(), self.store.revision() + 1);
        let (events, record) =
            match (self.writes.get(&revision).map(Vec::as_slice), self.watched.get(&revision)) {
                (Some(&[write]), _) => (run(&self.store, write, before)?, write),
                (Some(writes), _) => {
                    let detail = format!("{} writes have revision {revision}", writes.len());
                    return Err(Breach::new(Kind::RepeatedRevision, detail, writes.iter().copied()));
                }
                (None, Some(&(events, watch))) => (self.explain(events, watch, seen)?, watch),
                (None, None) => return self.unseen(seen),
            };
        if let Some(end) = events.iter().find_map(|event| self.ended.get(&event.kv.lease)) {
            let detail = format!("revision {revision} gives a key a lease that had ended");
            return Err(Breach::new(Kind::CameBack, detail, [end, record]));
        }
        Ok(Some(events))
    }

    /// The calls of unknown outcome that had begun when `seen` ended, and that change something if they run now.
    fn attempts(&self, seen: &Located, may_do: impl Fn(&Request) -> bool) -> Vec<(usize, Vec<Event>)> {
        let begun = (0..).zip(&self.unknown).filter(|(_, (call, operations))| {
            !self.calls.is_before(seen.end, call.start) && operations.iter().any(|it| may_do(it))
        });
        let run = begun.map(|(at, (call, _))| (at, self.store.run(&call.request, self.store.revision()).1));
        run.filter(|(_, events)| !events.is_empty()).collect()
    }

    fn unseen(&self, seen: &'a Located) -> Result<Option<Vec<Event>>, Breach<'a>> {
        let leased = self.store.read("", "\0", self.store.revision(), &[]).into_iter().map(|kv| kv.lease);
        let may_expire = leased.filter(|&id| id != 0).any(|id| self.calls.promise(id, seen.end).is_none());
        let is_spent =
            |call| self.made.get(&call).is_some_and(|revision| self.candidates[revision].len() == 1);
        if may_expire || self.attempts(seen, |_| true).into_iter().any(|(call, _)| !is_spent(call)) {
            return Ok(None);
        }
        let detail = format!("no call and no lease can have made revision {}", self.store.revision() + 1);
        Err(Breach::new(Kind::UnexplainedRevision, detail, [seen]))
    }

    fn explain(
        &mut self,
        told: &[Event],
        watch: &'a Located,
        seen: &'a Located,
    ) -> Result<Vec<Event>, Breach<'a>> {
        let (before, first) = (self.store.revision(), &told[0].kv);
        let fits = |events: &[Event]| {
            events.len() == told.len()
                && told.iter().all(|told| {
                    events
                        .binary_search_by(|event| event.kv.key.cmp(&told.kv.key))
                        .is_ok_and(|at| events[at].kv == told.kv)
                })
        };
        let mut attempts = self.attempts(seen, |operation| match operation {
            Request::Put(put) => put.key == first.key && (put.ignore_value || put.value == first.value),
            Request::Delete(delete) => {
                told[0].is_delete() && covers(&delete.key, &delete.range_end, &first.key)
            }
            _ => false,
        });
        attempts.retain(|(_, events)| fits(events));

        let lease = self.store.read(&first.key, "", before, &[]).pop().map_or(0, |kv| kv.lease);
        let expiry = (lease != 0).then(|| self.store.end_lease(lease, before)).filter(|events| fits(events));
        let promise = self.calls.promise(lease, seen.end);
        if let (Some(events), None) = (&expiry, promise) {
            self.ended.extend(attempts.is_empty().then_some((lease, watch)));
            return Ok(events.clone());
        }

        let revision = before + 1;
        self.candidates.insert(revision, attempts.iter().map(|(at, _)| *at).collect());
        if self.assign(revision, &mut HashSet::new()) {
            return Ok(attempts.swap_remove(0).1);
        }
        let (kind, detail, others) = match (expiry, attempts.first()) {
            (Some(_), _) => (Kind::ExpiredEarly, "ends a lease before its time", vec![promise, Some(seen)]),
            (_, Some((at, _))) => {
                (Kind::AppliedTwice, "repeats a call that had taken effect", vec![Some(self.unknown[*at].0)])
            }
            _ => (
                Kind::UnexplainedRevision,
                "is not what any call would do, nor all the keys of a lease",
                vec![],
            ),
        };
        Err(Breach::new(
            kind,
            format!("revision {revision} {detail}"),
            others.into_iter().flatten().chain([watch]),
        ))
    }

    /// Gives a revision a call of its own. Deletes look alike, so an earlier revision may have to take another.
    fn assign(&mut self, revision: i64, tried: &mut HashSet<usize>) -> bool {
        let candidates = self.candidates[&revision].clone();
        let free = candidates.iter().copied().find(|call| !self.made.contains_key(call));
        let call = free.or_else(|| {
            candidates.into_iter().find(|&call| tried.insert(call) && self.assign(self.made[&call], tried))
        });
        call.inspect(|&call| _ = self.made.insert(call, revision)).is_some()
    }
}
