//! A watch delivers the model's events in order: all of them, once, and each revision whole.

use std::collections::BTreeMap;

use super::describe::difference;
use super::record::covers;
use super::store::{FIRST, Store};
use super::{Breach, Calls, Event, Located, Request, Response, Watch};
use crate::report::Kind;

type Checked = Result<(), (Kind, String)>;

struct Follower<'a, 'c> {
    calls: &'c Calls<'a>,
    store: &'c Store,
    watch: &'a Watch,
    /// The first revision that it has not been told of, or 0 until a watch from now has been created.
    next: i64,
    /// Of its last event.
    delivered: i64,
    last: Option<&'a Located>,
}

/// Returns the first violation of each watch.
pub fn check<'a>(calls: &Calls<'a>, store: &Store) -> Vec<Breach<'a>> {
    let mut watches = BTreeMap::<_, (_, Vec<_>)>::new();
    for &record in
        calls.records.iter().filter(|it| !matches!(it.response, Response::Unknown | Response::Failed))
    {
        if let Request::Watch(watch) = &record.request {
            watches.entry(watch.id).or_insert((watch, Vec::new())).1.push(record);
        }
    }
    let check = |(watch, records): (&'a Watch, Vec<&'a Located>)| {
        let mut follower =
            Follower { calls, store, watch, next: watch.start_revision.max(0), delivered: 0, last: None };
        records.into_iter().find_map(|record| {
            let breach = calls.check_compaction(record).or_else(|| {
                let (kind, detail) = follower.take(record).err()?;
                Some(Breach::new(kind, detail, follower.last.into_iter().chain([record])))
            });
            follower.last = Some(record);
            breach
        })
    };
    watches.into_values().filter_map(check).collect()
}

impl Watch {
    pub(super) fn sees_everything(&self) -> bool {
        self.key.as_str() <= "\0" && self.range_end == "\0" && !self.no_put && !self.no_delete
    }

    fn sees(&self, event: &Event) -> bool {
        let is_filtered = if event.is_delete() { self.no_delete } else { self.no_put };
        !is_filtered && covers(&self.key, &self.range_end, &event.kv.key)
    }
}

impl Follower<'_, '_> {
    fn take(&mut self, record: &Located) -> Checked {
        let fell = |field: fn(&Located) -> i64| {
            self.last.is_some_and(|last| (1..field(last)).contains(&field(record)))
        };
        // The header of progress tells how far the watch is, and any other how far the store is.
        let is_progress = record.response == Response::Progress;
        match (&record.response, self.last) {
            _ if is_progress && record.revision < self.delivered => Err((
                Kind::ReorderedEvent,
                format!("progress is behind an event of revision {}", self.delivered),
            )),
            _ if !is_progress && fell(|record| record.revision) => {
                Err((Kind::RealTime, "the revision of a watch's headers fell".into()))
            }
            _ if fell(|record| record.raft_term) => Err((Kind::TermFell, "in the headers of a watch".into())),
            (Response::Created, None) => {
                self.next = if self.next == 0 { record.revision.saturating_add(1) } else { self.next };
                Ok(())
            }
            (Response::Events(events), Some(_)) => {
                if !events.is_sorted_by_key(|event| event.kv.mod_revision) {
                    return Err((
                        Kind::ReorderedEvent,
                        "the revisions in a response are out of order".into(),
                    ));
                }
                let mut revisions = events.chunk_by(|a, b| a.kv.mod_revision == b.kv.mod_revision);
                revisions.try_for_each(|events| self.take_revision(events, record))
            }
            (Response::Progress, Some(_)) => {
                self.pass(record.revision.saturating_add(1), Kind::OvertakenEvent)
            }
            (&Response::CompactedAt(revision), Some(_)) => {
                if self.next < revision && self.calls.may_be_compacted(revision - 1, record.end) {
                    return Ok(());
                }
                let detail =
                    format!("no compaction at {revision} explains the end of a watch at {}", self.next);
                Err((Kind::WrongCompaction, detail))
            }
            _ => Err((Kind::WrongAnswer, "a watch is created once, before all else".into())),
        }
    }

    /// Goes on to `next`, past revisions that must have nothing for it.
    fn pass(&mut self, next: i64, kind: Kind) -> Checked {
        // Revisions are dense, so even one that the model has not reached has changed some key.
        let last = self.next.max(self.store.revision()).saturating_add(2);
        let missed = (self.next.max(FIRST + 1)..next.min(last)).find(|&revision| {
            let events = self.store.events(revision);
            events.map_or(self.watch.sees_everything(), |events| events.iter().any(|it| self.watch.sees(it)))
        });
        self.next = self.next.max(next);
        missed.map_or(Ok(()), |missed| {
            Err((kind, format!("the watch went past revision {missed} without its events")))
        })
    }

    fn take_revision(&mut self, told: &[Event], record: &Located) -> Checked {
        let revision = told[0].kv.mod_revision;
        if revision < self.next {
            return Err((
                Kind::RepeatedEvent,
                format!("revision {revision} came to a watch that was at {}", self.next),
            ));
        }
        self.pass(revision, Kind::MissedEvent)?;
        (self.delivered, self.next) = (revision, revision.saturating_add(1));
        if revision > self.store.revision() {
            return Ok(());
        }
        let events = self.store.events(revision).unwrap_or_default();
        let due: Vec<_> = events.iter().filter(|event| self.watch.sees(event)).collect();
        let mut told: Vec<_> = told.iter().collect();
        told.sort_by_key(|event| &event.kv.key);
        for (at, &event) in told.iter().enumerate() {
            let key = &event.kv.key;
            let Ok(found) = due.binary_search_by_key(&key, |event| &event.kv.key) else {
                return Err((
                    Kind::InventedEvent,
                    format!("revision {revision} has no such change of {key:?}"),
                ));
            };
            if at > 0 && told[at - 1].kv.key == *key {
                return Err((Kind::RepeatedEvent, format!("{key:?} came twice in revision {revision}")));
            }
            let mut right = due[found].clone();
            let is_lost = event.prev_kv.is_none() && self.calls.may_be_compacted(revision - 1, record.end);
            right.prev_kv.take_if(|_| !self.watch.prev_kv || is_lost);
            if *event != right {
                let kind = if event.kv == right.kv { Kind::WrongAnswer } else { Kind::InventedEvent };
                return Err((
                    kind,
                    format!("for {key:?} at revision {revision}, {}", difference("event", event, &right)),
                ));
            }
        }
        if told.len() < due.len() {
            let detail = format!("revision {revision} came with {} of its {} events", told.len(), due.len());
            return Err((Kind::SplitBatch, detail));
        }
        Ok(())
    }
}
