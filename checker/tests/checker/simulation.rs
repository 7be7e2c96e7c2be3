//! Writes the trace of a simulated store, for tests and benchmarks.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};
use std::io::{self, Write};

use fastrand::Rng;

/// Batches and ranges stay within a run of this many keys, which share a prefix.
const FAMILY: u64 = 10;
const EPOCH: u64 = 1_800_000_000_000_000_000;

#[derive(Clone, Copy, Debug)]
pub struct Workload {
    pub seed: u64,
    pub operations: u64,
    pub keys: u64,
    pub clients: usize,
    /// How many of these kinds are used: put and get; delete; conditional put and delete; batch; range; add;
    /// count; range delete; transaction.
    pub kinds: usize,
    pub versions: bool,
    /// Writes with an unknown outcome, per thousand.
    pub unknown: u32,
    /// From the middle of the run on, this many gets return an old value.
    pub stale_reads: u64,
}

/// A value and its version are both the number of the operation that wrote it.
struct Store {
    workload: Workload,
    rng: Rng,
    values: BTreeMap<u64, u64>,
    /// What each key held a quarter of the way through.
    old_values: BTreeMap<u64, u64>,
    /// The last value of each key that a client has learned.
    known: BTreeMap<u64, u64>,
    /// One for each family.
    counters: BTreeMap<u64, u64>,
}

pub fn write(workload: Workload, mut out: impl Write) -> io::Result<()> {
    let (values, old_values, known, counters) = Default::default();
    let mut store =
        Store { workload, rng: Rng::with_seed(workload.seed), values, old_values, known, counters };
    let delay = |rng: &mut Rng| rng.u64(1..200_000) * if rng.u8(..100) == 0 { 20 } else { 1 };
    let mut queue: BinaryHeap<_> =
        (0..workload.clients).map(|client| Reverse((EPOCH + 1, EPOCH, client))).collect();
    for number in 1..=workload.operations {
        let Some(Reverse((time, start, client))) = queue.pop() else { break };
        if number == workload.operations / 4 {
            store.old_values = store.values.clone();
        }
        if number == workload.operations / 2 {
            writeln!(
                out,
                r#"{{"op":"fault","name":"pause","target":"server 2","start":{time},"end":{}}}"#,
                time + 900_000
            )?;
        }
        let (fields, end) = (store.run(number), time + delay(&mut store.rng));
        writeln!(out, r#"{{"client":"c{client}",{fields},"start":{start},"end":{end}}}"#)?;
        queue.push(Reverse((end + delay(&mut store.rng), end + 1, client)));
    }
    out.flush()
}

impl Store {
    fn run(&mut self, number: u64) -> String {
        let key = self.rng.u64(..self.workload.keys);
        let family = key / FAMILY * FAMILY..(key / FAMILY * FAMILY + FAMILY).min(self.workload.keys);
        match self.rng.usize(..self.workload.kinds + 5).saturating_sub(2) {
            0 => format!(r#""op":"get",{}"#, self.get(key, number)),
            1..=3 => self.write(number, false, &[], &[(key, true)]),
            4 => self.write(number, false, &[], &[(key, false)]),
            5 => {
                let puts = self.rng.u8(..4) > 0;
                self.write(number, false, &[key], &[(key, puts)])
            }
            6 => {
                let mut keys = self.rng.choose_multiple(family, 3);
                let writes: Vec<_> = keys.iter().map(|&key| (key, self.rng.u8(..4) > 0)).collect();
                keys.truncate(self.rng.usize(..3));
                self.write(number, true, &keys, &writes)
            }
            8 => self.add(number, key),
            9 => {
                let (count, snapshot) = (self.values.range(key..family.end).count(), self.rng.bool());
                let bounds = bounds(key, family.end);
                format!(r#""format":2,"op":"count",{bounds},"count":{count},"snapshot":{snapshot}"#)
            }
            10 => {
                let (end, unknown) = (family.end.min(key + 3), self.is_unknown());
                let applies = !(unknown && self.rng.bool());
                let count = (key..end).filter(|key| applies && self.values.remove(key).is_some()).count();
                let outcome =
                    if unknown { r#""status":"unknown""#.into() } else { format!(r#""count":{count}"#) };
                format!(r#""format":2,"op":"deleterange",{},{outcome}"#, bounds(key, end))
            }
            11 => self.txn(number),
            _ => {
                let entries = self
                    .values
                    .range(family)
                    .map(|(&key, &value)| format!("{{{}}}", self.entry(key, Some(value))));
                let (entries, prefix) = (entries.collect::<Vec<_>>().join(","), key / FAMILY);
                format!(
                    r#""op":"getrange","prefix":"k{prefix:05}","entries":[{entries}],"snapshot":{}"#,
                    self.rng.bool()
                )
            }
        }
    }

    /// On keys of any family, half of them in the first. It is not told its version.
    fn txn(&mut self, number: u64) -> String {
        let (mut conditions, mut reads, mut writes) = (Vec::new(), Vec::new(), Vec::new());
        for _ in 0..self.rng.u8(2..6) {
            let among = if self.rng.bool() { FAMILY } else { u64::MAX };
            let key = self.rng.u64(..self.workload.keys.min(among));
            match self.rng.u8(..10) {
                0..2 => conditions.push(key),
                2..5 => reads.push(format!("{{{}}}", self.entry(key, self.values.get(&key).copied()))),
                kind => writes.push((key, kind > 5)),
            }
        }
        writes.push((self.rng.u64(..self.workload.keys), true));
        let batch = self.write(number, true, &conditions, &writes);
        for (key, _) in &writes {
            if self.known.get(key) == Some(&number) {
                self.known.remove(key);
            }
        }
        let batch = batch.strip_suffix(&format!(r#","version":{number}"#)).unwrap_or(&batch);
        batch.replace(r#""batch""#, &format!(r#""txn","reads":[{}]"#, reads.join(",")))
    }

    fn is_unknown(&mut self) -> bool {
        self.rng.u32(..1_000) < self.workload.unknown
    }

    /// Adds to the counter of a key's family: alone, or in a batch that puts the key.
    fn add(&mut self, number: u64, key: u64) -> String {
        let (amount, puts, unknown) = (self.rng.u64(1..3), self.rng.u8(..4) == 0, self.is_unknown());
        let counter = self.counters.entry(key / FAMILY).or_default();
        if !(unknown && self.rng.bool()) {
            *counter += amount;
            self.values.extend(puts.then_some((key, number)));
        }
        let (sum, name) = (*counter, format!(r#""key":"n{}""#, key / FAMILY));
        let (sum, outcome) = match unknown {
            true => (String::new(), r#","status":"unknown""#.into()),
            false => (format!(r#","sum":{sum}"#), self.version(Some(number))),
        };
        if puts {
            let put = pair(key, Some(number));
            format!(r#""format":2,"op":"batch","writes":[{{{put}}},{{{name},"add":{amount}{sum}}}]{outcome}"#)
        } else {
            format!(r#""format":2,"op":"add",{name},"amount":{amount}{sum}{outcome}"#)
        }
    }

    fn get(&mut self, key: u64, number: u64) -> String {
        let mut value = self.values.get(&key).copied();
        let old = self.old_values.get(&key).copied().filter(|&old| Some(old) != value);
        if number > self.workload.operations / 2 && self.workload.stale_reads > 0 && old.is_some() {
            self.workload.stale_reads -= 1;
            value = old;
        }
        self.learn(key, value);
        self.entry(key, value)
    }

    fn learn(&mut self, key: u64, value: Option<u64>) {
        set(&mut self.known, key, value);
    }

    fn entry(&self, key: u64, value: Option<u64>) -> String {
        format!("{}{}", pair(key, value), self.version(value))
    }

    fn version(&self, version: Option<u64>) -> String {
        version
            .filter(|_| self.workload.versions)
            .map(|version| format!(r#","version":{version}"#))
            .unwrap_or_default()
    }

    fn write(&mut self, number: u64, batch: bool, conditions: &[u64], writes: &[(u64, bool)]) -> String {
        let condition = |key: &u64| match self.known.get(key) {
            Some(version) => format!(r#","if_version":{version}"#),
            None => r#","if_absent":true"#.into(),
        };
        let pairs = writes
            .iter()
            .map(|&(key, puts)| pair(key, puts.then_some(number)))
            .collect::<Vec<_>>()
            .join("},{");
        let request = if batch {
            let listed: Vec<_> =
                conditions.iter().map(|key| format!(r#"{{"key":"k{key:06}"{}}}"#, condition(key))).collect();
            format!(r#""op":"batch","conditions":[{}],"writes":[{{{pairs}}}]"#, listed.join(","))
        } else {
            let op = if writes[0].1 { "put" } else { "delete" };
            format!(r#""op":"{op}",{pairs}{}"#, conditions.iter().map(condition).collect::<String>())
        };
        let holds = conditions.iter().all(|key| self.known.get(key) == self.values.get(key));
        let unknown = self.is_unknown();
        if holds && !(unknown && self.rng.bool()) {
            for &(key, puts) in writes {
                set(&mut self.values, key, puts.then_some(number));
                if !unknown && self.rng.bool() {
                    self.learn(key, puts.then_some(number));
                }
            }
        }
        match (unknown, holds) {
            (true, _) => request + r#","status":"unknown""#,
            (_, false) => request + r#","status":"condition_failed""#,
            _ => request + &self.version(Some(number)),
        }
    }
}

fn set(map: &mut BTreeMap<u64, u64>, key: u64, value: Option<u64>) {
    match value {
        Some(value) => map.insert(key, value),
        None => map.remove(&key),
    };
}

fn bounds(start: u64, end: u64) -> String {
    format!(r#""prefix":"k","start_key":"k{start:06}","end_key":"k{end:06}""#)
}

fn pair(key: u64, value: Option<u64>) -> String {
    format!(r#""key":"k{key:06}","value":{}"#, value.map_or("null".into(), |value| format!("\"v{value}\"")))
}
