//! A model of a store with watches. Its histories must pass, and fail once an event is spoiled.

use std::collections::BTreeMap;

use disco_checker::follow::Settings;
use disco_checker::{Checker, Initial};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::delivery::Watched;
use crate::lifetimes::{lines, merged, seeds};
use crate::{check, check_with};

/// The first letter names the shard.
const KEYS: [&str; 5] = ["a1", "a2", "a3", "b1", "b2"];
const TURN: i64 = 100_000;

#[derive(Clone)]
struct Entry {
    value: i64,
    version: u64,
    expiry: Option<i64>,
}

/// A value and when it may expire, or `None` for a removal.
type Put = Option<(i64, Option<i64>)>;

struct Watcher {
    /// The fields that all its records have.
    fields: Value,
    seq: u64,
    since: i64,
    /// Events that are not yet delivered. Those of one write stay together.
    queue: Vec<Vec<Value>>,
}

struct Store {
    rng: Rng,
    now: i64,
    entries: BTreeMap<&'static str, Entry>,
    versions: [u64; 2],
    watchers: Vec<Watcher>,
    records: Vec<Value>,
}

fn shard(key: &str) -> usize {
    usize::from(key.starts_with('b'))
}

fn event(name: &str, key: &str, value: Option<i64>, version: u64) -> Value {
    json!({"event": name, "key": key, "value": value, "version": version, "shard": shard(key)})
}

impl Watcher {
    fn push(&mut self, mut events: Vec<Value>) {
        let prefix = self.fields["prefix"].as_str().unwrap();
        events.retain(|event| event["key"].as_str().is_none_or(|key| key.starts_with(prefix)));
        self.queue.extend(Some(events).filter(|events| !events.is_empty()));
    }
}

impl Store {
    /// Writes keys of one shard, and returns their version.
    fn write(&mut self, writes: Vec<(&'static str, Put)>, removal: &str) -> u64 {
        let version = &mut self.versions[shard(writes[0].0)];
        *version += self.rng.u64(1..3);
        let (version, mut events) = (*version, Vec::new());
        for (key, put) in writes {
            match put {
                Some((value, expiry)) => self.entries.insert(key, Entry { value, version, expiry }),
                None => self.entries.remove(key),
            };
            events.push(event(
                if put.is_some() { "put" } else { removal },
                key,
                put.map(|put| put.0),
                version,
            ));
        }
        self.watchers.iter_mut().for_each(|watcher| watcher.push(events.clone()));
        version
    }

    fn remove(&mut self, removal: &str, chosen: impl Fn(&str, &Entry) -> bool) {
        for of in 0..2 {
            let gone = self.entries.iter().filter(|(key, entry)| shard(key) == of && chosen(key, entry));
            let gone: Vec<_> = gone.map(|(&key, _)| (key, None)).collect();
            if !gone.is_empty() {
                self.write(gone, removal);
            }
        }
    }

    fn call(&mut self) {
        let (key, value) = (KEYS[self.rng.usize(..KEYS.len())], 1_000 * self.now);
        let (start, end) = (self.now - self.rng.i64(0..3 * TURN), self.now + self.rng.i64(0..3 * TURN));
        let ttl = self.rng.choice([None, Some(0), Some(1)]).unwrap();
        let (old, expiry) = (self.entries.get(key).cloned(), ttl.map(|millis| start + millis * 950_000));
        let (is_unknown, kind) = (self.rng.u8(..12) == 0, self.rng.u8(..19));
        let applies = !is_unknown || self.rng.bool();
        let mut write = |writes| json!({"version": applies.then(|| self.write(writes, "delete"))});
        let (put, failed) =
            (json!({"op": "put", "value": value, "ttl_ms": ttl}), json!({"status": "condition_failed"}));
        let (call, answer) = match (kind, old) {
            (0..4, _) => (put, write(vec![(key, Some((value, expiry)))])),
            (4, None) => (merged(put, json!({"if_absent": true})), write(vec![(key, Some((value, expiry)))])),
            (4, _) => (merged(put, json!({"if_absent": true})), failed),
            (5, _) => (json!({"op": "delete"}), write(vec![(key, None)])),
            (6, _) => {
                let writes =
                    json!([{"key": "a1", "value": value, "ttl_ms": ttl}, {"key": "a2", "value": null}]);
                (
                    json!({"op": "batch", "writes": writes}),
                    write(vec![("a1", Some((value, expiry))), ("a2", None)]),
                )
            }
            (7, old) => {
                let (sum, expiry) = old.map_or((1, None), |old| (old.value + 1, old.expiry));
                (
                    json!({"op": "add", "amount": 1}),
                    merged(write(vec![(key, Some((sum, expiry)))]), json!({"sum": sum})),
                )
            }
            (8, _) => {
                self.remove("delete", |other, _| applies && shard(other) == shard(key));
                (json!({"op": "deleterange", "prefix": key[..1]}), json!({}))
            }
            (9, Some(old)) => {
                let expiry = old.expiry.map(|expiry| expiry.max(start + 950_000));
                self.entries.insert(key, Entry { expiry, ..old });
                (json!({"op": "renew", "ttl_ms": 1}), json!({"version": old.version}))
            }
            (16.., old) => {
                let put = Some((value, expiry));
                write(vec![("a1", put), ("a3", put)]);
                write(vec![("b1", put), ("b2", None)]);
                let put = |key| json!({"key": key, "value": value, "ttl_ms": ttl});
                let writes = json!([put("a1"), put("b1"), put("a3"), {"key": "b2", "value": null}]);
                let (value, version) = old.map(|old| (old.value, old.version)).unzip();
                let reads = json!([{"key": key, "value": value, "version": version}]);
                (json!({"op": "txn", "writes": writes}), json!({"reads": reads}))
            }
            (_, old) => (
                json!({"op": "get"}),
                json!({"value": old.as_ref().map(|old| old.value), "version": old.map(|old| old.version)}),
            ),
        };
        let call = merged(call, json!({"format": 2, "client": "c", "key": key, "start": start, "end": end}));
        self.records.push(merged(call, if is_unknown { json!({"status": "unknown"}) } else { answer }));
    }

    fn mark(&self, name: &str) -> Vec<Value> {
        vec![json!({"event": name, "positions": {"0": self.versions[0], "1": self.versions[1]}})]
    }

    fn begin(&mut self, at: usize, with_snapshot: bool) {
        let ready = self.mark("ready");
        for (key, entry) in self.entries.iter().filter(|_| with_snapshot) {
            self.watchers[at].push(vec![event("put", key, Some(entry.value), entry.version)]);
        }
        self.watchers[at].push(ready);
    }

    fn add_watcher(&mut self) {
        let (at, from) = (self.watchers.len(), ["now", "snapshot"][self.rng.usize(..2)]);
        let prefix = ["", "", "a"][self.rng.usize(..3)];
        let fields =
            json!({"format": 2, "client": "w", "op": "watch", "watch": at, "prefix": prefix, "from": from});
        self.watchers.push(Watcher { fields, seq: 0, since: self.now, queue: Vec::new() });
        self.begin(at, from == "snapshot");
    }

    fn serve(&mut self, at: usize) {
        let (progress, watcher) = (self.mark("progress"), &mut self.watchers[at]);
        match self.rng.u8(..40) {
            0 => {
                watcher.queue = vec![vec![json!({"event": "reset"})]];
                self.begin(at, true);
            }
            1..4 => watcher.push(progress),
            4..20 if !watcher.queue.is_empty() => self.deliver(at, false),
            _ => {}
        }
    }

    fn deliver(&mut self, at: usize, all: bool) {
        let watcher = &mut self.watchers[at];
        let count = if all { watcher.queue.len() } else { self.rng.usize(1..=watcher.queue.len()) };
        let events: Value = watcher.queue.drain(..count).flatten().collect();
        let record = json!({"seq": watcher.seq, "start": watcher.since, "end": self.now, "events": events});
        self.records.push(merged(record, watcher.fields.clone()));
        (watcher.seq, watcher.since) = (watcher.seq + 1, self.now);
    }
}

/// Every watch ends with a position that has passed all changes.
fn run(seed: u64, turns: i64) -> Vec<Value> {
    let (entries, watchers, records) = Default::default();
    let mut store = Store { rng: Rng::with_seed(seed), now: 0, entries, versions: [0; 2], watchers, records };
    for turn in 0..turns {
        store.now += TURN;
        let (now, sweeps) = (store.now, store.rng.u8(..3) == 0);
        store.remove("expire", |_, entry| sweeps && entry.expiry.is_some_and(|expiry| expiry <= now));
        store.call();
        if turn % (turns / 3) == 0 {
            store.add_watcher();
        }
        (0..store.watchers.len()).for_each(|at| store.serve(at));
    }
    for at in 0..store.watchers.len() {
        let progress = store.mark("progress");
        store.watchers[at].push(progress);
        store.deliver(at, true);
    }
    store.records
}

#[test]
fn a_correct_store_passes_whatever_is_missing_from_its_trace() {
    for seed in seeds(25) {
        let (records, mut rng) = (run(seed, 90), Rng::with_seed(seed));
        let text = lines(&records);
        let report = check(&text);
        assert_eq!(report["linearizable"], true, "seed {seed}: {report}\n{text}");

        let watched = Watched::new(Settings::default());
        watched.append("trace", &text);
        assert_eq!(watched.finish(true)["linearizable"], true, "seed {seed}:\n{text}");

        let drop = |record: &Value| match rng.u8(..10) {
            0 => {
                json!({"op": "dropped", "count": 1, "writes": u8::from(record["op"] != "watch"), "start": record["start"]})
            }
            _ => record.clone(),
        };
        let text = lines(&records.iter().map(drop).collect::<Vec<_>>());
        let report = check(&text);
        assert_ne!(report["linearizable"], false, "seed {seed}: {report}\n{text}");
    }
}

#[test]
fn a_correct_store_passes_if_its_trace_begins_late() {
    for seed in seeds(40) {
        let mut records = run(seed, 90);
        // From this turn on. A write that was then in flight would be a missing one.
        let first =
            records.iter().enumerate().filter(|(_, record)| record["op"] != "watch").nth(30).unwrap().0;
        records.drain(..first);
        records.retain(|record| record["watch"] != 0);
        let text = lines(&records);
        let report = check_with(Checker::new().initial(Initial::Unknown), &text);
        assert_eq!(report["linearizable"], true, "seed {seed}: {report}\n{text}");
    }
}

/// It is long enough to be read in pieces.
#[test]
fn a_long_run_passes() {
    let text = lines(&run(0, 2_000 * seeds(1).end as i64));
    assert_eq!(check(&text)["linearizable"], true);
}

#[test]
fn a_spoiled_event_is_caught() {
    for seed in seeds(80) {
        let (mut records, mut rng) = (run(seed, 45), Rng::with_seed(seed));
        let acknowledged = |event: &Value| {
            records.iter().any(|write| {
                write["op"] == "put" && ["key", "version"].iter().all(|field| write[field] == event[field])
            })
        };
        // The events of acknowledged puts in the last stretch of the first watch, whose end has passed them.
        let (mut places, mut is_live) = (Vec::new(), false);
        for (at, record) in records.iter().enumerate().filter(|(_, record)| record["watch"] == 0) {
            for (place, event) in record["events"].as_array().unwrap().iter().enumerate() {
                match event["event"].as_str().unwrap() {
                    "reset" => (places, is_live) = (Vec::new(), false),
                    "ready" => is_live = true,
                    "put" if is_live && acknowledged(event) => places.push((at, place)),
                    _ => {}
                }
            }
        }
        let Some((at, place)) = rng.choice(places) else { continue };
        let events = records[at]["events"].as_array_mut().unwrap();
        let event = events[place].clone();
        let (expected, spoiled) = match seed % 4 {
            0 => ("missed_event", vec![]),
            1 => ("repeated_event", vec![event.clone(), event]),
            2 => ("invented_event", vec![merged(event, json!({"value": "other"}))]),
            _ => {
                let positions = json!({event["shard"].to_string(): event["version"]});
                ("overtaken_event", vec![json!({"event": "progress", "positions": positions}), event])
            }
        };
        events.splice(place..=place, spoiled);
        let report = check(&lines(&records));
        assert_eq!(report["violations"][0]["kind"], expected, "seed {seed}: {report}\n{}", lines(&records));
    }
}
