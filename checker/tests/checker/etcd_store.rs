//! A seeded etcd that makes right histories. It copies all its keys at each revision, unlike the checker's model.

use std::collections::BTreeMap;

use disco_checker::etcd::*;
use fastrand::Rng;

/// Each call takes effect at a step, and may reach over three more on each side.
const STEP: i64 = 20_000_000;
const SECOND: i64 = 1_000_000_000;
const STEPS: i64 = 600;
const KEYS: [&str; 6] = ["a", "b", "c", "d", "e", "f"];
pub const OBSERVER: u64 = 0;

type Keys = BTreeMap<String, KeyValue>;

struct Watcher {
    watch: Watch,
    start: i64,
    next: i64,
}

#[derive(Default)]
struct Etcd {
    rng: Rng,
    now: i64,
    term: i64,
    /// By revision.
    past: Vec<Keys>,
    compacted: i64,
    /// When each expires.
    leases: BTreeMap<i64, i64>,
    ids: i64,
    watchers: Vec<Watcher>,
    /// Calls that were given up, and have not arrived yet.
    late: Vec<Request>,
    records: Vec<Record>,
}

pub fn history(seed: u64) -> Vec<Record> {
    let mut etcd = Etcd { rng: Rng::with_seed(seed), term: 1, past: vec![Keys::new(); 2], ..Etcd::default() };
    let (key, range_end) = ("\0".into(), "\0".into());
    etcd.watch(Watch { id: OBSERVER, key, range_end, start_revision: 1, ..Watch::default() });
    for step in 1..STEPS {
        etcd.now = step * STEP;
        etcd.step();
    }
    etcd.deliver(0, i64::MAX);
    etcd.records
}

fn within(key: &str, first: &str, end: &str) -> bool {
    match end {
        "" => key == first,
        "\0" => first <= key,
        _ => (first..end).contains(&key),
    }
}

impl Etcd {
    fn revision(&self) -> i64 {
        self.past.len() as i64 - 1
    }

    fn keys(&self) -> &Keys {
        &self.past[self.past.len() - 1]
    }

    fn step(&mut self) {
        self.term += i64::from(self.rng.u8(..60) == 0);
        if let Some((&lease, _)) = self.leases.iter().find(|&(_, &end)| end < self.now) {
            self.apply(&Request::Revoke { lease });
        }
        if self.rng.u8(..10) == 0 {
            self.late.pop().map(|request| self.apply(&request));
        }
        let request = self.request();
        let response = match self.rng.u8(..20) {
            0 => (self.late.push(request.clone()), Response::Unknown).1,
            1 => (self.apply(&request), Response::Unknown).1,
            _ => self.apply(&request),
        };
        let (start, end) = (self.now - self.rng.i64(0..3 * STEP), self.now + self.rng.i64(0..3 * STEP));
        self.record(request, response, start, end);

        if self.rng.u8(..12) == 0 {
            let ((key, range_end), id) = (self.span(), self.id() as u64);
            let start_revision = if self.rng.bool() { self.some_revision() } else { 0 };
            let (prev_kv, no_put, no_delete) =
                (self.rng.bool(), self.rng.u8(..9) == 0, self.rng.u8(..9) == 0);
            self.watch(Watch { id, key, range_end, start_revision, prev_kv, no_put, no_delete });
        }
        let (at, revisions) = (self.rng.usize(..self.watchers.len()), self.rng.i64(1..20));
        self.deliver(at, revisions);
    }

    fn record(&mut self, request: Request, response: Response, start: i64, end: i64) {
        use Response::{Compacted, FutureRevision, LeaseNotFound, Unknown};
        let has_header = !matches!(response, Unknown | Compacted | FutureRevision | LeaseNotFound);
        let (revision, raft_term) = if has_header { (self.revision(), self.term) } else { (0, 0) };
        let (client, namespace) = ("c".into(), String::new());
        self.records.push(Record { client, namespace, start, end, revision, raft_term, request, response });
    }

    fn id(&mut self) -> i64 {
        self.ids += 1;
        self.ids
    }

    fn key(&mut self) -> String {
        KEYS[self.rng.usize(..KEYS.len())].into()
    }

    fn span(&mut self) -> (String, String) {
        let ends = [String::new(), "\0".into(), self.key()];
        (self.key(), self.rng.choice(ends).unwrap())
    }

    fn some_revision(&mut self) -> i64 {
        self.rng.i64((self.compacted - 3).max(1)..self.revision() + 3)
    }

    fn range(&mut self, revision: i64) -> Request {
        let ((key, range_end), limit) = (self.span(), self.rng.usize(..4));
        let (keys_only, count_only) = (self.rng.u8(..6) == 0, self.rng.u8(..6) == 0);
        Request::Range(Range { key, range_end, revision, limit, keys_only, count_only })
    }

    fn put(&mut self, key: String, lease: i64) -> Request {
        Request::Put(Put {
            key,
            value: self.id().to_string(),
            lease,
            prev_kv: self.rng.bool(),
            ..Put::default()
        })
    }

    fn txn(&mut self, success: Vec<Request>, failure: Vec<Request>) -> Request {
        let (key, range_end) = self.span();
        let kv = self.keys().get(&key).cloned().unwrap_or_default();
        let targets = [
            Target::Version(kv.version),
            Target::CreateRevision(kv.create_revision),
            Target::ModRevision(kv.mod_revision),
            Target::Lease(kv.lease),
            Target::Value(kv.value),
        ];
        let relations = [Relation::Equal, Relation::NotEqual, Relation::Less, Relation::Greater];
        let (result, target) = (self.rng.choice(relations).unwrap(), self.rng.choice(targets).unwrap());
        Request::Txn(Txn { compare: vec![Compare { key, range_end, result, target }], success, failure })
    }

    fn request(&mut self) -> Request {
        let (key, range_end) = self.span();
        let lease =
            self.rng.choice(self.leases.keys().copied()).filter(|_| self.rng.u8(..8) > 0).unwrap_or(-1);
        match self.rng.u8(..40) {
            0..6 => self.put(key, 0),
            6..14 => self.put(key, lease),
            14..17 => Request::Delete(Delete { key, range_end, prev_kv: self.rng.bool() }),
            17..23 => {
                let delete =
                    Request::Delete(Delete { key: "c".into(), range_end: "e".into(), prev_kv: true });
                let inner = vec![self.put("a".into(), 0), self.range(0)];
                let success = vec![self.put("f".into(), 0), self.txn(inner, vec![delete]), self.range(0)];
                let failure = vec![self.range(0)];
                self.txn(success, failure)
            }
            23..28 => self.range(0),
            28..34 => {
                let revision = self.some_revision();
                self.range(revision)
            }
            34 => Request::Compact { revision: self.some_revision().min(self.watchers[0].next - 1).max(1) },
            35..37 => Request::Grant { lease: self.id() },
            37..39 => Request::KeepAlive { lease },
            _ => Request::Revoke { lease },
        }
    }

    fn apply(&mut self, request: &Request) -> Response {
        let mut keys = self.keys().clone();
        let response = self.change(request, &mut keys);
        if keys != *self.keys() {
            self.past.push(keys);
        }
        response
    }

    fn change(&mut self, request: &Request, keys: &mut Keys) -> Response {
        let next = self.revision() + 1;
        match request {
            Request::Range(Range { revision, .. }) | Request::Compact { revision } if *revision >= next => {
                Response::FutureRevision
            }
            Request::Range(range) if (1..self.compacted).contains(&range.revision) => Response::Compacted,
            Request::Range(range) => {
                let keys = if range.revision > 0 { &self.past[range.revision as usize] } else { keys };
                let mut kvs: Vec<_> = keys
                    .values()
                    .filter(|kv| within(&kv.key, &range.key, &range.range_end))
                    .cloned()
                    .collect();
                let (count, more) = (kvs.len(), !range.count_only && (1..kvs.len()).contains(&range.limit));
                kvs.truncate(if more { range.limit } else { count * usize::from(!range.count_only) });
                kvs.iter_mut().for_each(|kv| kv.value.retain(|_| !range.keys_only));
                Response::Range { kvs, count, more }
            }
            Request::Put(Put { lease, .. }) | Request::KeepAlive { lease } | Request::Revoke { lease }
                if *lease != 0 && !self.leases.contains_key(lease) =>
            {
                Response::LeaseNotFound
            }
            Request::Put(Put { key, value, lease, prev_kv, .. }) => {
                let (create_revision, version) =
                    keys.get(key).map_or((next, 1), |kv| (kv.create_revision, kv.version + 1));
                let (key, value, lease) = (key.clone(), value.clone(), *lease);
                let kv =
                    KeyValue { key: key.clone(), value, create_revision, mod_revision: next, version, lease };
                Response::Put { prev_kv: keys.insert(key, kv).filter(|_| *prev_kv) }
            }
            Request::Delete(delete) => {
                let gone = keys.extract_if(.., |key, _| within(key, &delete.key, &delete.range_end));
                let gone: Vec<_> = gone.map(|(_, kv)| kv).collect();
                Response::Delete {
                    deleted: gone.len(),
                    prev_kvs: if delete.prev_kv { gone } else { Vec::new() },
                }
            }
            Request::Txn(txn) => {
                let succeeded = self.holds(&txn.compare[0]);
                let branch = if succeeded { &txn.success } else { &txn.failure };
                Response::Txn {
                    succeeded,
                    responses: branch.iter().map(|part| self.change(part, keys)).collect(),
                }
            }
            Request::Compact { revision } if *revision <= self.compacted => Response::Compacted,
            Request::Compact { revision } => (self.compacted = *revision, Response::Done).1,
            Request::Grant { lease } | Request::KeepAlive { lease } => {
                self.leases.insert(*lease, self.now + SECOND);
                Response::Lease { ttl: 1 }
            }
            Request::Revoke { lease } => {
                self.leases.remove(lease);
                keys.retain(|_, kv| kv.lease != *lease);
                Response::Done
            }
            Request::Watch(_) => unreachable!("it is no unary call"),
        }
    }

    fn holds(&self, compare: &Compare) -> bool {
        let mut kvs: Vec<_> = self
            .keys()
            .values()
            .filter(|kv| within(&kv.key, &compare.key, &compare.range_end))
            .cloned()
            .collect();
        kvs.extend(kvs.is_empty().then(KeyValue::default));
        kvs.iter().all(|kv| {
            let sign = match &compare.target {
                Target::Value(_) if kv.version == 0 => return false,
                Target::Value(value) => kv.value.cmp(value) as i64,
                Target::Version(version) => kv.version - version,
                Target::CreateRevision(revision) => kv.create_revision - revision,
                Target::ModRevision(revision) => kv.mod_revision - revision,
                Target::Lease(lease) => kv.lease - lease,
            };
            [sign == 0, sign != 0, sign < 0, sign > 0][compare.result as usize]
        })
    }

    fn watch(&mut self, watch: Watch) {
        let next = if watch.start_revision > 0 { watch.start_revision } else { self.revision() + 1 };
        self.record(Request::Watch(watch.clone()), Response::Created, self.now, self.now);
        self.watchers.push(Watcher { watch, start: self.now, next });
    }

    /// Sends a watcher one response, for at most so many revisions.
    fn deliver(&mut self, at: usize, revisions: i64) {
        let Watcher { watch, start, next } = &self.watchers[at];
        let (watch, start, next) = (watch.clone(), *start, *next);
        let end = next.saturating_add(revisions).min(self.revision() + 1).max(next);
        let events: Vec<_> = (next..end).flat_map(|revision| self.events(&watch, revision)).collect();
        self.watchers[at].next = end;
        let response = match events.is_empty() {
            _ if next < self.compacted => (self.watchers.remove(at), Response::CompactedAt(self.compacted)).1,
            true if end > self.revision() => Response::Progress,
            true => return,
            false => Response::Events(events),
        };
        self.record(Request::Watch(watch), response, start, self.now);
    }

    fn events(&self, watch: &Watch, revision: i64) -> Vec<Event> {
        let (before, after) = (&self.past[revision as usize - 1], &self.past[revision as usize]);
        let changed = KEYS.into_iter().filter(|&key| before.get(key) != after.get(key));
        let watched = changed.filter(|&key| within(key, &watch.key, &watch.range_end));
        let event = |key: &str| Event {
            kv: after.get(key).cloned().unwrap_or(KeyValue {
                key: key.into(),
                mod_revision: revision,
                ..KeyValue::default()
            }),
            prev_kv: before.get(key).cloned().filter(|_| watch.prev_kv && revision > self.compacted),
        };
        watched
            .filter(|&key| if after.contains_key(key) { !watch.no_put } else { !watch.no_delete })
            .map(event)
            .collect()
    }
}
