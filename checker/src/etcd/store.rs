//! A model of etcd's keys, which keeps every revision.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};

use super::record::*;

/// The revision of an etcd in which nothing was written.
pub const FIRST: i64 = 1;

#[derive(Default)]
pub struct Store {
    /// For each key, what every change left of it.
    keys: BTreeMap<String, Vec<KeyValue>>,
    /// The events of each revision after the first, in the order of their keys.
    log: Vec<Vec<Event>>,
}

impl Store {
    pub fn revision(&self) -> i64 {
        FIRST + self.log.len() as i64
    }

    pub fn events(&self, revision: i64) -> Option<&[Event]> {
        self.log.get(usize::try_from(revision.saturating_sub(FIRST + 1)).ok()?).map(Vec::as_slice)
    }

    pub fn commit(&mut self, events: Vec<Event>) {
        events
            .iter()
            .for_each(|event| self.keys.entry(event.kv.key.clone()).or_default().push(event.kv.clone()));
        self.log.push(events);
    }

    /// What `request` answers and changes, if it meets the keys of `revision`.
    pub fn run(&self, request: &Request, revision: i64) -> (Response, Vec<Event>) {
        let mut events = Vec::new();
        let response = self.step(request, revision, &mut events);
        events.sort_by(|a, b| a.kv.key.cmp(&b.kv.key));
        response.map_or_else(|error| (error, Vec::new()), |response| (response, events))
    }

    /// What the end of a lease would change after `revision`.
    pub fn end_lease(&self, lease: i64, revision: i64) -> Vec<Event> {
        let all = self.read("", "\0", revision, &[]).into_iter();
        all.filter(|kv| kv.lease == lease).map(|kv| deletion(kv, revision + 1)).collect()
    }

    /// `events` are what the earlier steps of the same Txn have changed.
    fn step(&self, request: &Request, revision: i64, events: &mut Vec<Event>) -> Result<Response, Response> {
        Ok(match request {
            Request::Range(range) => {
                let found = match range.revision {
                    ..=0 => self.read(&range.key, &range.range_end, revision, events),
                    past if past <= revision => self.read(&range.key, &range.range_end, past, &[]),
                    _ => return Err(Response::FutureRevision),
                };
                let count = found.len();
                let limit = if range.limit == 0 { count } else { range.limit };
                let mut kvs: Vec<_> =
                    found.into_iter().take(if range.count_only { 0 } else { limit }).cloned().collect();
                kvs.iter_mut().filter(|_| range.keys_only).for_each(|kv| kv.value.clear());
                Response::Range { kvs, count, more: !range.count_only && count > limit }
            }
            Request::Put(put) => {
                let prev_kv = self.read(&put.key, "", revision, events).pop().cloned();
                let mut kv = match &prev_kv {
                    Some(prev_kv) => prev_kv.clone(),
                    None if put.ignore_value || put.ignore_lease => return Err(Response::Failed),
                    None => {
                        KeyValue { key: put.key.clone(), create_revision: revision + 1, ..Default::default() }
                    }
                };
                (kv.mod_revision, kv.version) = (revision + 1, kv.version + 1);
                kv.value = if put.ignore_value { kv.value } else { put.value.clone() };
                kv.lease = if put.ignore_lease { kv.lease } else { put.lease };
                events.push(Event { kv, prev_kv: prev_kv.clone() });
                Response::Put { prev_kv: prev_kv.filter(|_| put.prev_kv) }
            }
            Request::Delete(Delete { key, range_end, prev_kv }) => {
                let gone: Vec<_> = self.read(key, range_end, revision, events).into_iter().cloned().collect();
                events.extend(gone.iter().map(|kv| deletion(kv, revision + 1)));
                Response::Delete { deleted: gone.len(), prev_kvs: if *prev_kv { gone } else { Vec::new() } }
            }
            Request::Txn(txn) => {
                let succeeded = txn.compare.iter().all(|compare| self.holds(compare, revision));
                let branch = if succeeded { &txn.success } else { &txn.failure };
                let responses = branch.iter().map(|part| self.step(part, revision, events));
                Response::Txn { succeeded, responses: responses.collect::<Result<_, _>>()? }
            }
            _ => return Err(Response::Failed),
        })
    }

    /// Even a nested compare sees none of its Txn's writes.
    fn holds(&self, compare: &Compare, revision: i64) -> bool {
        let holds = |kv: &KeyValue| {
            let order = match &compare.target {
                Target::Version(version) => kv.version.cmp(version),
                Target::CreateRevision(revision) => kv.create_revision.cmp(revision),
                Target::ModRevision(revision) => kv.mod_revision.cmp(revision),
                Target::Lease(lease) => kv.lease.cmp(lease),
                Target::Value(value) => kv.value.cmp(value),
            };
            match compare.result {
                Relation::Equal => order.is_eq(),
                Relation::NotEqual => order.is_ne(),
                Relation::Less => order.is_lt(),
                Relation::Greater => order.is_gt(),
            }
        };
        match self.read(&compare.key, &compare.range_end, revision, &[]).as_slice() {
            [] => !matches!(compare.target, Target::Value(_)) && holds(&KeyValue::default()),
            found => found.iter().copied().all(holds),
        }
    }

    pub fn read<'a>(
        &'a self,
        first: &str,
        range_end: &str,
        revision: i64,
        events: &'a [Event],
    ) -> Vec<&'a KeyValue> {
        let keys = self.keys.range::<str, _>((Included(first), Unbounded));
        let stored = keys.take_while(|(key, _)| covers(first, range_end, key)).filter_map(|(_, changes)| {
            changes[..changes.partition_point(|kv| kv.mod_revision <= revision)].last()
        });
        let written = events.iter().map(|event| &event.kv).filter(|kv| covers(first, range_end, &kv.key));
        let mut found = BTreeMap::new();
        stored.chain(written).for_each(|kv| _ = found.insert(&kv.key, kv));
        found.into_values().filter(|kv| kv.version > 0).collect()
    }
}

fn deletion(kv: &KeyValue, mod_revision: i64) -> Event {
    Event {
        kv: KeyValue { key: kv.key.clone(), mod_revision, ..Default::default() },
        prev_kv: Some(kv.clone()),
    }
}
