//! Holds the entries, answers and watches of namespaces in mode etcd to a plain model (I17).

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use disco_etcd::messages::commands::Answer;
use disco_etcd::messages::commands::command::Kind;
use disco_etcd::messages::event::EventType;
use disco_etcd::messages::*;
use disco_proto::clock::less_drift;
use disco_proto::ids::Version;
use disco_proto::v1::EtcdCall;
use disco_storage::keys;
use disco_storage::log::Entry;
use disco_storage::revisions::{Head, rows};
use prost::Message;
use tokio::time::Instant;

use super::etcd_model::{Run, State, TTL};
use super::history::History;
use super::{Oracle, Question, Verdict};

fn states_of(history: &mut History, namespace_id: u32) -> &mut Vec<State> {
    history.etcd.entry(namespace_id).or_insert_with(|| vec![State::default()])
}

fn last(states: &[State]) -> &State {
    states.last().expect("the first stays")
}

/// Returns what the caller must be told.
pub fn check_entry(
    history: &mut History,
    (namespace_id, call, began): (u32, &EtcdCall, Instant),
    version: Version,
    entry: &Entry,
) -> Result<Answer, String> {
    let (states, command) =
        (states_of(history, namespace_id), Kind::of_call(call).expect("it is well formed"));
    let lives_until = began + less_drift(Duration::from_secs(TTL as u64));
    let mut run = Run::new(states, last(states));
    let due = Vec::from_iter(
        run.after.leases.iter().filter(|(_, until)| **until <= Instant::now()).map(|(&id, _)| id),
    );
    let answer = match (&command, &entry.results[..]) {
        // One that is due counts as gone, though its keys are still there.
        (&Kind::KeepAlive(LeaseId { id }), [_, 0]) if due.contains(&id) => {
            let response = LeaseResponse { header: None, id, ttl: 0 }.encode_to_vec().into();
            Answer { revision: run.after.revision, response, ..Default::default() }
        }
        _ => {
            let answer = run.answer(&command, lives_until);
            if i64::from(answer.error) == (-entry.results[1]).max(0) {
                answer
            } else {
                // A takeover may have adopted the expiry of a lease with no keys, which no checkpoint shows.
                run = Run::new(states, last(states));
                let is_idle = |id: &i64| {
                    lease_of(&command) == Some(*id) && run.after.keys.values().all(|kv| kv.lease != *id)
                };
                let gone = due.iter().copied().find(is_idle);
                run.after.leases.retain(|&id, _| Some(id) != gone);
                run.answer(&command, lives_until)
            }
        }
    };
    let after = run.after;
    append(states, after, version, entry).map(|()| answer)
}

fn lease_of(command: &Kind) -> Option<i64> {
    match command {
        Kind::Put(put) => Some(put.lease),
        Kind::Grant(grant) => Some(grant.id),
        Kind::Revoke(lease) => Some(lease.id),
        _ => None,
    }
}

/// For an entry that nobody asked for. `None` if it is not of such a namespace, and otherwise what it is.
pub fn check_own(
    history: &mut History,
    version: Version,
    entry: &Entry,
) -> Option<Result<&'static str, String>> {
    let lease = entry
        .writes
        .iter()
        .find_map(|write| Some((keys::namespace_of(&write.key)?, rows::parse_lease(&write.key)?)));
    let head = entry.revised.as_ref().map(|revised| revised.head);
    let namespace_id = head.map(|head| head.namespace_id).or_else(|| keys::user_of(lease?.0))?;
    let states = states_of(history, namespace_id);
    let mut run = Run::new(states, last(states));
    let what = match (lease, head) {
        (Some((_, id)), _) => {
            if run.after.leases.get(&id).is_none_or(|until| *until > Instant::now()) {
                return Some(Err(format!("I14: the lease {id} expires early, or twice")));
            }
            run.revoke(id).ok();
            if run.after.events.is_empty() { "leases expired" } else { "leases expired with keys" }
        }
        (None, head) => {
            run.after.compacted = head?.compacted;
            "revisions compacted by age"
        }
    };
    let after = run.after;
    Some(append(states, after, version, entry).map(|()| what))
}

fn append(states: &mut Vec<State>, after: State, version: Version, entry: &Entry) -> Verdict {
    let written = |(index, key): (usize, &Bytes)| {
        let (key, record) = (key.slice(keys::NAMESPACE_BYTES..), entry.record(index, version));
        (key, record.map(|it| (it.value, it.meta.map(|it| [it.created, it.modified, it.puts, it.lease]))))
    };
    let due = |Event { kv, .. }: &Event| {
        let kv = kv.clone().unwrap_or_default();
        let meta = [kv.create_revision, kv.mod_revision, kv.version, kv.lease];
        (kv.key, (kv.version > 0).then_some((kv.value, Some(meta))))
    };
    let users = entry.writes.iter().map(|write| &write.key).filter(|key| !keys::is_internal(key));
    ensure!(
        users.enumerate().map(written).eq(after.events.iter().map(due)),
        "I17: {:#x} has the wrong writes",
        version.0
    );
    let (before, place) = (last(states), |Head { revision, compacted, .. }| (revision, compacted));
    let head =
        entry.revised.as_ref().map_or((before.revision, before.compacted), |revised| place(revised.head));
    ensure!(
        head == (after.revision, after.compacted),
        "I17: {:#x} leaves the namespace at {head:?}",
        version.0
    );
    states.push(State { version, ..after });
    Ok(())
}

/// The last entry that a checkpoint's heads show it to have.
pub fn last_adopted(history: &History, heads: &[Head]) -> Version {
    let first_at = |head: &Head| {
        let is_at = |state: &&State| (state.revision, state.compacted) == (head.revision, head.compacted);
        Some(history.etcd.get(&head.namespace_id)?.iter().find(is_at)?.version)
    };
    heads.iter().filter_map(first_at).max().unwrap_or_default()
}

pub fn without_epoch(answer: &Bytes) -> Answer {
    Answer { epoch: 0, ..Answer::decode(answer.clone()).expect("it is an answer") }
}

/// The watches of one stream, by id, with what each has asked for, and the revision up to which it has had every event.
#[derive(Default)]
pub struct EtcdWatches {
    pub open: BTreeMap<i64, (WatchCreateRequest, i64)>,
    /// Those that it has yet to be told of, with the revision that had been shown by then.
    pub asked: BTreeMap<i64, (WatchCreateRequest, i64)>,
}

impl Oracle {
    /// The safe states of a namespace, oldest first, and the last of them that an answer has shown.
    fn etcd_states(&mut self, namespace_id: u32) -> (&[State], usize) {
        let shard = self.shard_of(namespace_id, b"");
        let history = &mut self.histories[shard.0 as usize];
        let (safe, shown) = (history.safe, history.shown);
        let states = states_of(history, namespace_id);
        let up_to = |version| states.partition_point(|state| state.version <= version);
        (&states[..up_to(safe)], up_to(shown) - 1)
    }

    pub fn shown_revision(&mut self, namespace_id: u32) -> i64 {
        let (states, shown) = self.etcd_states(namespace_id);
        states[shown].revision
    }

    pub(super) fn check_etcd_read(
        &mut self,
        pid: u32,
        question: &Question,
        call: &EtcdCall,
        answer: &Bytes,
    ) -> Verdict {
        let (command, answer) = (Kind::of_call(call).expect("it is well formed"), without_epoch(answer));
        // Its events are judged as its watch delivers them.
        if matches!(command, Kind::Poll(_)) {
            return Ok(());
        }
        let (&shard, horizon) = question.horizons.first_key_value().expect("it has one shard");
        let (states, _) = self.etcd_states(question.namespace_id);
        let first = states.partition_point(|state| state.version <= horizon.shown) - 1;
        let explains = |state: &&State| Run::new(states, state).answer(&command, Instant::now()) == answer;
        let found = states[first..].iter().find(explains).map(|state| state.version);
        let version =
            found.ok_or_else(|| format!("I17: p{pid} answers {command:?} at {} wrongly", answer.revision))?;
        let is_past = matches!(command, Kind::Range(range) if (1..answer.revision).contains(&range.revision));
        self.trace.count(if is_past { "past revisions read" } else { "revisions read" }, 1);
        let history = &mut self.histories[shard.0 as usize];
        history.shown = history.shown.max(version);
        Ok(())
    }

    pub fn check_etcd_watch(
        &mut self,
        namespace_id: u32,
        watches: &mut EtcdWatches,
        response: WatchResponse,
    ) -> Verdict {
        let (trace, (states, _)) = (self.trace.clone(), self.etcd_states(namespace_id));
        let (id, revision) = (response.watch_id, response.header.map_or(0, |header| header.revision));
        ensure!(
            revision <= last(states).revision,
            "I3: a watch is told of revision {revision}, which is not safe"
        );
        if response.created {
            let (asked, shown) =
                watches.asked.remove(&id).ok_or("I17: a watch is created that nobody asked for")?;
            ensure!(revision >= shown, "I17: a watch is created at {revision}, after {shown} was shown");
            let after = if asked.start_revision == 0 { revision } else { asked.start_revision - 1 };
            watches.open.insert(id, (asked, after));
            return Ok(());
        }
        if response.canceled {
            let (_, after) = watches.open.remove(&id).ok_or("I17: a watch is cancelled that is not open")?;
            let compacted = response.compact_revision;
            trace.count("watches of compacted revisions", usize::from(compacted > 0));
            let is_due = after + 1 < compacted && compacted <= last(states).compacted;
            ensure!(
                is_due || response.cancel_reason.is_empty() && compacted == 0,
                "I17: a watch ends for no cause"
            );
            return Ok(());
        }
        let last_event = response.events.last().and_then(|event| Some(event.kv.as_ref()?.mod_revision));
        let through = last_event.unwrap_or(revision);
        ensure!(id == -1 || watches.open.contains_key(&id), "I17: a watch that is not open gets a response");
        for (asked, after) in watches.open.iter_mut().filter(|it| id == *it.0 || id == -1).map(|it| it.1) {
            ensure!(through >= *after, "I17: a watch goes back from revision {after} to {through}");
            let between = states.iter().filter(|state| state.revision > *after && state.revision <= through);
            let due = Vec::from_iter(
                between.flat_map(|state| &state.events).filter_map(|event| seen_by(asked, event)),
            );
            let (got, count) = (response.events.len(), due.len());
            ensure!(
                due == response.events,
                "I17: from {after} to {through} a watch gets {got} events, not its {count}"
            );
            *after = through;
        }
        trace.count("revision events checked", response.events.len());
        trace.count("progress of streams checked", usize::from(id == -1));
        Ok(())
    }
}

fn seen_by(asked: &WatchCreateRequest, event: &Event) -> Option<Event> {
    let filter = i32::from(event.r#type() == EventType::Delete);
    let is_meant = span_of(&asked.key, &asked.range_end).contains(&event.kv.as_ref()?.key)
        && !asked.filters.contains(&filter);
    is_meant.then(|| Event { prev_kv: event.prev_kv.clone().filter(|_| asked.prev_kv), ..event.clone() })
}
