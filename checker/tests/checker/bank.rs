//! Writes the trace of a simulated store with transactions and outages, for tests and benchmarks.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::io::{self, Write};

use fastrand::Rng;
use serde_json::{Value, json};

const MS: i64 = 1_000_000;
const SHARDS: usize = 8;
/// One shard after another is down for the start of each period.
const PERIOD: i64 = 1_000 * MS;
const OUTAGE: i64 = 200 * MS;
const PAIRS: usize = 4;
const GROUPS: usize = 4;
const GROUP_KEYS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub struct Bank {
    pub seed: u64,
    pub calls: u64,
    pub clients: usize,
    pub accounts: usize,
    /// Besides transfers: plain calls, write-skew pairs, long reads, and groups with adds, deletes and lifetimes.
    pub mixed: bool,
    pub watched: bool,
    /// Unknown outcomes per thousand calls, besides those of outages.
    pub unknown: u16,
    /// In the second half of the run, the store once ignores a failed condition on a key that is not written.
    pub skews: bool,
}

#[derive(Clone, Copy)]
enum Change {
    Put(i64, Option<i64>),
    Delete,
    Add(i64),
}

#[derive(Clone, Default)]
struct Call {
    is_plain: bool,
    conditions: Vec<(usize, Option<u64>)>,
    reads: Vec<usize>,
    writes: Vec<(usize, Change)>,
    /// The keys to write next, if what was read is still there.
    then_writes: Vec<usize>,
    start: i64,
}

#[derive(Clone, Copy)]
struct Entry {
    value: i64,
    version: u64,
    expiry: Option<i64>,
}

struct Store {
    bank: Bank,
    rng: Rng,
    now: i64,
    values: i64,
    entries: HashMap<usize, Entry>,
    versions: [u64; SHARDS],
    events: Vec<Value>,
    /// The last to write one key under conditions on two.
    last_commit: Option<Call>,
}

pub fn write(bank: Bank, mut out: impl Write) -> io::Result<()> {
    let (entries, versions, events, last_commit) = Default::default();
    let mut store = Store {
        bank,
        rng: Rng::with_seed(bank.seed),
        now: 0,
        values: 0,
        entries,
        versions,
        events,
        last_commit,
    };
    let mut calls: Vec<_> = (0..bank.clients).map(|_| store.choose(1)).collect();
    let mut queue: BinaryHeap<_> = (0..bank.clients).map(|client| Reverse((2, client))).collect();
    let (mut seq, mut since) = (0, 0);
    store.mark("ready");
    for number in 0..bank.calls {
        if bank.watched && number % 64 == 0 {
            store.deliver(&mut seq, &mut since, &mut out)?;
        }
        if number % 1_024 == 0 {
            let start = calls.iter().map(|call| call.start).fold(store.now, i64::min);
            writeln!(out, "{}", json!({"op": "mark", "start": start}))?;
        }
        let (client, is_unknown) = loop {
            let Some(Reverse((now, client))) = queue.pop() else { return Ok(()) };
            store.now = now;
            match store.is_down(&calls[client]).then(|| store.rng.u8(..4)) {
                Some(1..) => queue.push(Reverse((now + store.rng.i64(MS..OUTAGE), client))),
                outage => break (client, outage.is_some() || store.rng.u16(..1_000) < bank.unknown),
            }
        };
        store.expire();
        let (call, may_skew) = (&calls[client], number > bank.calls / 2);
        let mut record = store.run(call, is_unknown, may_skew);
        let end = store.now + if is_unknown { store.rng.i64(0..OUTAGE) } else { store.delay() };
        (record["client"], record["start"], record["end"]) = (json!(client), json!(call.start), json!(end));
        writeln!(out, "{record}")?;
        calls[client] = match call.then_writes.is_empty() || is_unknown {
            true => store.choose(end + 1),
            false => store.commit_of(call, end + 1),
        };
        queue.push(Reverse((end + store.delay(), client)));
    }
    if bank.watched {
        store.deliver(&mut seq, &mut since, &mut out)?;
    }
    out.flush()
}

impl Store {
    fn delay(&mut self) -> i64 {
        self.rng.i64(1..2 * MS) * if self.rng.u8(..100) == 0 { 20 } else { 1 }
    }

    fn is_down(&self, call: &Call) -> bool {
        let mut keys = call.reads.iter().copied().chain(call.writes.iter().map(|write| write.0));
        self.now % PERIOD < OUTAGE && keys.any(|key| key % SHARDS == (self.now / PERIOD) as usize % SHARDS)
    }

    /// Values are unique, and too far apart for adds to lead from one to another.
    fn put(&mut self, ttl: Option<i64>) -> Change {
        self.values += 1_000_000;
        Change::Put(self.values, ttl)
    }

    fn choose(&mut self, start: i64) -> Call {
        let accounts = self.bank.accounts;
        let (account, pair) = (self.rng.usize(..accounts), accounts + 2 * self.rng.usize(..PAIRS));
        let group = accounts + 2 * PAIRS + GROUP_KEYS * self.rng.usize(..GROUPS);
        let any = [account, account, pair + self.rng.usize(..2), group + self.rng.usize(..GROUP_KEYS)];
        let (any, mut call) = (any[self.rng.usize(..4)], Call { start, ..Call::default() });
        match if self.bank.mixed { self.rng.u8(..16) } else { 0 } {
            0..5 => {
                call.reads = vec![account, (account + self.rng.usize(1..accounts)) % accounts];
                call.then_writes = call.reads.clone();
            }
            5..7 => (call.reads, call.then_writes) = (vec![pair, pair + 1], vec![pair + self.rng.usize(..2)]),
            7 => call.reads = (0..accounts.min(32)).map(|at| (account + at) % accounts).collect(),
            8..11 => (call.is_plain, call.reads) = (true, vec![any]),
            11..13 => (call.is_plain, call.writes) = (true, vec![(any, self.put(None))]),
            _ => {
                for key in group..group + GROUP_KEYS {
                    call.reads.extend(self.rng.bool().then_some(key));
                    call.conditions.extend((self.rng.u8(..12) == 0).then_some((key, None)));
                    let change = match self.rng.u8(..8) {
                        0 => self.put(None),
                        1 => self.put(Some(20)),
                        2 => Change::Delete,
                        3 | 4 => Change::Add(self.rng.i64(1..100)),
                        _ => continue,
                    };
                    call.writes.push((key, change));
                }
            }
        }
        call
    }

    fn commit_of(&mut self, read: &Call, start: i64) -> Call {
        let conditions = read.reads.iter().map(|&key| (key, self.version(key))).collect();
        let writes = read.then_writes.iter().map(|&key| (key, self.put(None))).collect();
        Call { conditions, writes, start, ..Call::default() }
    }

    fn version(&self, key: usize) -> Option<u64> {
        self.entries.get(&key).map(|entry| entry.version)
    }

    fn run(&mut self, call: &Call, is_unknown: bool, may_skew: bool) -> Value {
        let holds = |&(key, version): &(usize, Option<u64>)| self.version(key) == version;
        let is_skew = matches!((&call.writes[..], &self.last_commit), ([(key, _)], Some(other))
            if other.conditions == call.conditions && other.writes[0].0 != *key && call.conditions.iter().any(holds));
        let passes = call.conditions.iter().all(holds)
            || is_skew && may_skew && !is_unknown && std::mem::take(&mut self.bank.skews);
        if passes
            && !is_unknown
            && call.conditions.len() == 2
            && call.writes.len() == 1
            && call.conditions[0].1.is_some()
        {
            self.last_commit = Some(call.clone());
        }
        let read = |&key: &usize| {
            let (value, version) = self.entries.get(&key).map(|entry| (entry.value, entry.version)).unzip();
            json!({"key": key, "value": value, "version": version})
        };
        let reads: Vec<_> = call.reads.iter().map(read).collect();
        if passes && !(is_unknown && self.rng.bool()) {
            self.apply(&call.writes, call.start, "delete");
        }
        let write = |&(key, change): &(usize, Change)| match change {
            Change::Put(value, None) => json!({"key": key, "value": value}),
            Change::Put(value, ttl) => json!({"key": key, "value": value, "ttl_ms": ttl}),
            Change::Delete => json!({"key": key, "value": null}),
            Change::Add(by) => json!({"key": key, "add": by, "sum": self.entries.get(&key).map(|e| e.value)}),
        };
        let condition = |&(key, version): &(usize, Option<u64>)| match version {
            Some(version) => json!({"key": key, "if_version": version}),
            None => json!({"key": key, "if_absent": true}),
        };
        let mut record = match (call.is_plain, call.writes.first()) {
            (true, None) => {
                json!({"op": "get", "key": call.reads[0], "value": reads[0]["value"], "version": reads[0]["version"]})
            }
            (true, Some(put)) => {
                json!({"op": "put", "key": put.0, "value": write(put)["value"], "version": self.version(put.0)})
            }
            _ => json!({
                "format": 2,
                "op": "txn",
                "conditions": call.conditions.iter().map(condition).collect::<Value>(),
                "reads": reads,
                "writes": call.writes.iter().map(write).collect::<Value>(),
            }),
        };
        if is_unknown || !passes {
            record["status"] = json!(if is_unknown { "unknown" } else { "condition_failed" });
        }
        record
    }

    fn apply(&mut self, writes: &[(usize, Change)], start: i64, removal: &str) {
        for shard in (0..SHARDS).filter(|&shard| writes.iter().any(|write| write.0 % SHARDS == shard)) {
            self.versions[shard] += 1;
            let version = self.versions[shard];
            for &(key, change) in writes.iter().filter(|write| write.0 % SHARDS == shard) {
                let old = self.entries.remove(&key);
                let new = match change {
                    Change::Put(value, ttl) => Some((value, ttl.map(|ttl| start + ttl * MS))),
                    Change::Add(by) => Some(old.map_or((by, None), |old| (old.value + by, old.expiry))),
                    Change::Delete => None,
                };
                self.entries.extend(new.map(|(value, expiry)| (key, Entry { value, version, expiry })));
                let (event, value) = (if new.is_some() { "put" } else { removal }, new.map(|new| new.0));
                let event = || json!({"event": event, "key": key, "value": value, "version": version, "shard": shard});
                self.events.extend(self.bank.watched.then(event));
            }
        }
    }

    fn expire(&mut self) {
        let key = self.bank.accounts + 2 * PAIRS + self.rng.usize(..GROUPS * GROUP_KEYS);
        if self.entries.get(&key).and_then(|entry| entry.expiry).is_some_and(|expiry| expiry <= self.now) {
            self.apply(&[(key, Change::Delete)], self.now, "expire");
        }
    }

    fn mark(&mut self, event: &str) {
        let positions: Value = self.versions.iter().enumerate().map(|(at, &v)| (at.to_string(), v)).collect();
        self.events.push(json!({"event": event, "positions": positions}));
    }

    fn deliver(&mut self, seq: &mut u64, since: &mut i64, out: &mut impl Write) -> io::Result<()> {
        self.mark("progress");
        let (start, events) = (std::mem::replace(since, self.now), std::mem::take(&mut self.events));
        let record = json!({
            "format": 2, "client": "w", "op": "watch", "watch": "w", "seq": *seq, "prefix": "", "from": "now",
            "start": start, "end": self.now, "events": events,
        });
        *seq += 1;
        writeln!(out, "{record}")
    }
}
