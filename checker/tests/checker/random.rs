//! Random histories of every kind of operation, against brute force.

use disco_checker::{Call, Checker, Initial, Model, Verdict};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::brute_force::{Change, Part, Step, Store, Test, Total, is_linearizable};
use crate::{check, check_with, witness_lines};

/// `DISCO_CHECKER_SEEDS` asks for a longer run.
pub fn seeds() -> std::ops::Range<u64> {
    0..std::env::var("DISCO_CHECKER_SEEDS").map_or(20_000, |count| count.parse().unwrap())
}

/// Runs operations one by one on a store that sometimes answers from its past.
struct Generator {
    rng: Rng,
    keys: usize,
    kinds: Vec<&'static str>,
    repeats: bool,
    /// The chance in ten that a version is reported.
    versions: u8,
    stores: Vec<Store>,
    clock: u64,
    /// It makes no mistake before this many operations.
    honest_for: u64,
    format: u8,
    /// Whether some values are no counters.
    has_words: bool,
    /// Range deletes of unknown outcome that may yet remove a key, with the newest version that each may.
    twins: Vec<(usize, u64)>,
}

/// A record, and the steps that it stands for.
type Operation = (Value, Vec<Step>);

impl Generator {
    fn history(format: u8, seed: u64) -> Vec<Operation> {
        Self::after(0, format, seed)
    }

    fn after(honest_for: u64, format: u8, seed: u64) -> Vec<Operation> {
        let mut rng = Rng::with_seed(seed);
        let mut kinds = vec!["put", "get"];
        kinds.extend(
            ["get", "delete", "cas", "append", "if", "batch", "batch", "getrange"]
                .iter()
                .filter(|_| rng.bool()),
        );
        if format == 2 {
            kinds.retain(|kind| ["put", "get"].contains(kind) || rng.bool());
            let new = ["add", "add", "adds", "bounded", "count", "deleterange", "txn"];
            kinds.extend(new.iter().filter(|_| rng.bool()).chain([&new[seed as usize % new.len()]]));
        }
        let has_words = format == 1 || rng.u8(..4) == 0;
        let (keys, repeats, versions) = (rng.usize(1..=3), rng.bool(), [0, 7, 10][rng.usize(..3)]);
        let (count, spread) = (rng.i64(2..=8), rng.i64(1..8));
        let (stores, twins) = (vec![Store::new()], Vec::new());
        let mut generator = Self {
            rng,
            keys,
            kinds,
            repeats,
            versions,
            stores,
            clock: 0,
            honest_for,
            format,
            has_words,
            twins,
        };
        (0..count + honest_for as i64).map(|at| generator.operation(2 * at, spread)).collect()
    }

    fn value(&mut self) -> Option<String> {
        if self.format == 2 && self.repeats {
            return Some(
                ["0", "1", "2", "01", "a"][self.rng.usize(..4 + usize::from(self.has_words))].into(),
            );
        }
        Some(if self.repeats { self.rng.char('a'..='b').into() } else { format!("{}", self.clock) })
    }

    fn reported(&mut self, version: Option<u64>) -> Option<u64> {
        version.filter(|_| self.rng.u8(..10) < self.versions)
    }

    fn errs(&mut self, odds: u8) -> bool {
        self.rng.u8(..odds) == 0 && self.clock > self.honest_for
    }

    fn recalled(&mut self, odds: u8) -> Store {
        let back = if self.errs(odds) { self.rng.usize(..self.stores.len()) } else { 0 };
        self.stores[self.stores.len() - 1 - back].clone()
    }

    fn condition(&mut self, key: usize, by_value: bool, record: &mut Value) -> (usize, Test) {
        let cell = self.recalled(2).remove(&key).unwrap_or_default();
        let (field, value, test) = match (&cell.value, cell.version) {
            _ if by_value => ("expect", json!(cell.value), Test::Value(cell.value.clone(), None)),
            (Some(_), Some(version)) => ("if_version", json!(version), Test::Version(version)),
            _ => ("if_absent", json!(true), Test::Value(None, None)),
        };
        record[field] = value;
        (key, test)
    }

    fn operation(&mut self, time: i64, spread: i64) -> Operation {
        self.clock += 1;
        let (start, end) = (time - self.rng.i64(0..spread), time + self.rng.i64(0..spread));
        let (kind, key) = (self.kinds[self.rng.usize(..self.kinds.len())], self.rng.usize(..self.keys));
        let mut record = json!({"client": "c", "op": kind, "key": key, "start": start, "end": end});
        let mut step = Step { start, end: Some(end), appends: kind == "append", ..Step::default() };
        if self.format == 2 {
            record["format"] = json!(2);
            self.deliver_twins();
        }
        match kind {
            "bounded" | "count" | "deleterange" => return self.range(record, step, time),
            "add" => {
                let amount = self.rng.i64(-1..3);
                record["amount"] = json!(amount);
                step.changes.push((key, Change::Add(amount, None)));
            }
            "adds" | "txn" => {
                let (mut writes, mut conditions) = (Vec::new(), Vec::new());
                if self.rng.u8(..4) == 0 {
                    conditions.push(json!({"key": key}));
                    step.tests.push(self.condition(key, false, &mut conditions[0]));
                }
                for _ in 0..self.rng.u8(1..4) {
                    let (key, amount) = (self.rng.usize(..self.keys), self.rng.i64(-1..3));
                    let value = self.value().filter(|_| self.rng.u8(..3) > 0);
                    let (write, change) = match self.rng.u8(..3) {
                        0 => (json!({"key": key, "value": value}), Change::Put(value)),
                        _ => (json!({"key": key, "add": amount}), Change::Add(amount, None)),
                    };
                    writes.push(write);
                    step.changes.push((key, change));
                }
                (record["op"], record["writes"], record["conditions"]) =
                    (json!(if kind == "txn" { kind } else { "batch" }), json!(writes), json!(conditions));
            }
            "get" | "getrange" => return self.read(record, step, key),
            "batch" => {
                let mut conditions = Vec::new();
                for key in 0..self.keys {
                    if self.rng.u8(..3) == 0 {
                        let (mut condition, by_value) = (json!({"key": key}), self.rng.bool());
                        step.tests.push(self.condition(key, by_value, &mut condition));
                        conditions.push(condition);
                    }
                    if self.rng.u8(..3) > 0 {
                        step.writes.push((key, self.value().filter(|_| self.rng.u8(..3) > 0)));
                    }
                }
                record["conditions"] = json!(conditions);
                record["writes"] =
                    step.writes.iter().map(|(key, value)| json!({"key": key, "value": value})).collect();
            }
            _ => {
                if kind == "cas" || kind == "if" {
                    step.tests.push(self.condition(key, kind == "cas", &mut record));
                }
                step.writes.push((key, self.value().filter(|_| kind != "delete")));
                record["value"] = json!(step.writes[0].1);
                record["op"] = json!(if kind == "if" { "put" } else { kind });
            }
        }
        self.write(record, step)
    }

    fn write(&mut self, mut record: Value, mut step: Step) -> Operation {
        let (passes, unknown) = (step.tests_hold(&self.recalled(4)), self.rng.u8(..3) == 0);
        let mut reads = Vec::new();
        for key in (0..self.keys).filter(|_| record["op"] == "txn" && passes && !unknown) {
            if self.rng.bool() {
                let cell = self.recalled(6).remove(&key).unwrap_or_default();
                let version = self.reported(cell.version).filter(|_| cell.value.is_some());
                reads.push(json!({"key": key, "value": cell.value, "version": version}));
                step.tests.push((key, Test::Value(cell.value, version)));
            }
        }
        record["reads"] = json!(reads);
        let basis = if step.changes.is_empty() { Store::new() } else { self.recalled(6) };
        let Some((net, sums)) = step.net(&basis) else {
            record["status"] = json!(if unknown { "unknown" } else { "fail" });
            return (record, Vec::from_iter(unknown.then_some(Step { end: None, ..step })));
        };
        if passes && if unknown { self.rng.u8(..3) > 0 } else { !self.errs(12) } {
            let mut store = self.stores[self.stores.len() - 1].clone();
            for (key, value) in &net {
                step.write(store.entry(*key).or_default(), value, Some(self.clock));
            }
            self.stores.push(store);
        }
        if unknown {
            (record["status"], step.end) = (json!("unknown"), None);
        } else if passes {
            let version = if self.errs(12) { self.rng.u64(1..9) } else { self.clock };
            step.version = self.reported(Some(version));
            record["version"] = json!(step.version);
            let mut sums = sums.into_iter();
            for (at, (_, change)) in step.changes.iter_mut().enumerate() {
                if let Change::Add(_, sum) = change {
                    *sum = sums.next().map(|sum| sum + i64::from(self.errs(24)));
                    let add = if record["op"] == "add" { &mut record } else { &mut record["writes"][at] };
                    add["sum"] = json!(sum);
                }
            }
        } else {
            (record["status"], step.negated) = (json!("condition_failed"), true);
        }
        (record, vec![step])
    }

    fn read(&mut self, mut record: Value, step: Step, key: usize) -> Operation {
        let is_range = record["op"] == "getrange";
        let (mut tests, mut entries) = (Vec::new(), Vec::new());
        for key in if is_range { 0..self.keys } else { key..key + 1 } {
            let cell = self.recalled(3).remove(&key).unwrap_or_default();
            let version = self.reported(cell.version).filter(|_| cell.value.is_some());
            (record["value"], record["version"]) = (json!(cell.value), json!(version));
            entries.extend(
                cell.value.iter().map(|value| json!({"key": key, "value": value, "version": version})),
            );
            tests.push((key, Test::Value(cell.value, version)));
        }
        let snapshot = self.rng.u8(..4) > 0;
        (record["prefix"], record["entries"], record["snapshot"]) =
            (json!(""), json!(entries), json!(snapshot));
        let steps = tests
            .chunks(if snapshot { 3 } else { 1 })
            .map(|tests| Step { tests: tests.into(), ..step.clone() });
        (record, steps.collect())
    }

    fn change_store(&mut self, change: impl FnOnce(&mut Store)) {
        let mut store = self.stores[self.stores.len() - 1].clone();
        change(&mut store);
        self.stores.push(store);
    }

    fn remove(&mut self, key: usize, up_to: u64) -> bool {
        let cell = self.stores[self.stores.len() - 1].get(&key);
        let goes = cell.is_some_and(|cell| cell.value.is_some() && cell.version <= Some(up_to));
        if goes {
            self.change_store(|store| assert!(store.entry(key).or_default().remove()));
        }
        goes
    }

    fn deliver_twins(&mut self) {
        for (key, up_to) in std::mem::take(&mut self.twins) {
            if self.rng.bool() {
                let up_to = if self.errs(2) { u64::MAX } else { up_to };
                self.remove(key, up_to);
            } else {
                self.twins.push((key, up_to));
            }
        }
    }

    fn range(&mut self, mut record: Value, step: Step, time: i64) -> Operation {
        let keys = usize::from(self.rng.u8(..4) == 0)..self.keys.max(2) - usize::from(self.rng.u8(..4) == 0);
        (record["prefix"], record["start_key"], record["end_key"]) =
            (json!(""), json!(keys.start), json!(keys.end));
        let (call, end) = (self.clock, step.end.unwrap());
        let part = |part| Step { part: Some(part), ..step.clone() };
        // A total is known only once all of its parts are done.
        let report =
            |total| Step { start: end + 1, end: Some(end + 1), ..part(Part::Report { call, total }) };
        if record["op"] == "deleterange" {
            // The operation before this one took effect two ticks ago.
            let up_to = call - u64::from(step.start <= time - 2 && self.rng.bool()).min(call / 2) * 2;
            if self.rng.u8(..3) == 0 {
                record["status"] = json!("unknown");
                self.twins.extend(keys.clone().map(|key| (key, up_to)));
                return (
                    record,
                    keys.map(|key| Step { end: None, ..part(Part::RemoveLate { end, key }) }).collect(),
                );
            }
            let removed = keys.clone().filter(|&key| !self.errs(8) && self.remove(key, up_to)).count();
            let parts = keys.flat_map(|key| [Part::Learn { call, key }, Part::Remove { call, key }]);
            let mut steps: Vec<_> = parts.map(part).collect();
            if self.rng.u8(..4) == 0 {
                record["count"] = json!(removed);
                steps.push(report(Total { keys: removed, at_least: false }));
            }
            return (record, steps);
        }
        let (snapshot, limit) = (self.rng.u8(..4) > 0, self.rng.usize(1..6));
        let reverse = record["op"] == "bounded" && self.rng.bool();
        (record["snapshot"], record["limit"], record["reverse"]) =
            (json!(snapshot), json!(limit), json!(reverse));
        let mut order: Vec<_> = keys.clone().collect();
        if reverse {
            order.reverse();
        }
        let (mut entries, mut tests) = (Vec::new(), Vec::new());
        for key in order {
            if entries.len() < limit {
                let value = self.recalled(4).remove(&key).unwrap_or_default().value;
                entries.extend(value.iter().map(|value| json!({"key": key, "value": value})));
                tests.push((key, Test::Value(value, None)));
            }
        }
        if record["op"] == "count" {
            record["count"] = json!(entries.len());
            let total = Total { keys: entries.len(), at_least: entries.len() == limit };
            let steps = match snapshot {
                true => vec![part(Part::Snapshot(keys.collect(), total))],
                false => keys.map(|key| part(Part::Count { call, key })).chain([report(total)]).collect(),
            };
            return (record, steps);
        }
        (record["op"], record["entries"]) = (json!("getrange"), json!(entries));
        let steps = tests
            .chunks(if snapshot { 3 } else { 1 })
            .map(|tests| Step { tests: tests.into(), ..step.clone() });
        (record, steps.collect())
    }
}

fn text_of(operations: &[Operation]) -> String {
    operations.iter().map(|(record, _)| format!("{record}\n")).collect()
}

pub fn random_text(format: u8, seed: u64) -> String {
    text_of(&Generator::history(format, seed))
}

/// A short history after a longer one that is linearizable.
pub fn long_random_text(format: u8, seed: u64) -> String {
    text_of(&Generator::after(30, format, seed))
}

/// Every `step`th seed of format 1, and a quarter as many of format 2.
pub fn cases(step: usize) -> impl Iterator<Item = (u8, u64)> {
    let of = |format: u8| {
        (0..seeds().end / if format == 1 { 1 } else { 4 }).step_by(step).map(move |seed| (format, seed))
    };
    of(1).chain(of(2))
}

/// Whether the checker is bound to find every violation. It only bounds a total that is not of one moment, and lets
/// an add of unknown outcome pass over a value that is no counter.
fn is_complete_for(operations: &[Operation]) -> bool {
    let steps = steps_of(operations);
    let adds_blindly = |step: &Step| step.end.is_none() && !step.changes.is_empty();
    let has_totals = steps.iter().any(|step| matches!(step.part, Some(Part::Report { .. })));
    let may_add_to_word = steps.iter().any(adds_blindly) && text_of(operations).contains(r#""value":"a""#);
    !has_totals && !may_add_to_word
}

fn steps_of<'a>(operations: impl IntoIterator<Item = &'a Operation>) -> Vec<Step> {
    operations.into_iter().flat_map(|(_, steps)| steps.clone()).collect()
}

#[test]
fn verdicts_agree_with_brute_force_and_witnesses_conflict_by_themselves() {
    agree_with_brute_force(1, seeds());
}

#[test]
fn so_they_do_with_adds_bounds_counts_and_range_deletes() {
    agree_with_brute_force(2, 0..seeds().end / 8);
}

fn agree_with_brute_force(format: u8, seeds: std::ops::Range<u64>) {
    let mut violations = 0;
    for seed in seeds.clone() {
        let operations = Generator::history(format, seed);
        let (text, expected) = (text_of(&operations), is_linearizable(&steps_of(&operations)));
        let report = check(&text);
        if !expected && report["linearizable"] == true && !is_complete_for(&operations) {
            continue;
        }
        assert_eq!(report["linearizable"], expected, "seed {seed}\n{text}");
        if expected {
            let unknown = check_with(Checker::new().initial(Initial::Unknown), &text);
            assert_eq!(unknown["linearizable"], true, "seed {seed}, with unknown initial values\n{text}");
        } else {
            let lines = witness_lines(&report);
            let witness = steps_of(lines.iter().map(|line| &operations[line - 1]));
            assert!(!is_linearizable(&witness), "seed {seed}, lines {lines:?}\n{text}");
            violations += 1;
        }
    }
    assert!((seeds.end / 10..seeds.end * 9 / 10).contains(&violations), "{violations} violations");
}

#[test]
fn dropping_a_write_never_makes_a_violation() {
    for (format, seed) in cases(4) {
        let mut operations = Generator::history(format, seed);
        if is_linearizable(&steps_of(&operations)) {
            let (lost, _) = operations.remove(Rng::with_seed(seed).usize(..operations.len()));
            let text = format!(
                "{}{}",
                text_of(&operations),
                json!({"op": "dropped", "count": 1, "start": lost["start"]})
            );
            assert_ne!(check(&text)["linearizable"], false, "seed {seed}\n{text}");
        }
    }
}

struct Strings;

impl Model for Strings {
    type State = [Option<String>; 3];
    type Operation = Step;

    fn initial(&self) -> Self::State {
        Default::default()
    }

    fn step(&self, state: &Self::State, step: &Step) -> Option<Self::State> {
        let holds =
            |(key, test): &(usize, Test)| matches!(test, Test::Value(value, _) if *value == state[*key]);
        let mut next = state.clone();
        for (key, value) in step.writes.iter().filter(|_| !step.negated) {
            let head = next[*key].take().filter(|_| step.appends).unwrap_or_default();
            next[*key] = value.as_ref().map(|tail| head + tail);
        }
        (step.tests.iter().all(holds) != step.negated).then_some(next)
    }
}

#[test]
fn a_model_of_the_users_own_agrees_with_brute_force() {
    for seed in seeds().step_by(4) {
        let mut steps = steps_of(&Generator::history(1, seed));
        for step in &mut steps {
            step.version = None;
            for (_, test) in &mut step.tests {
                *test =
                    Test::Value(if let Test::Value(value, _) = test { value.clone() } else { None }, None);
            }
        }
        let call = |step: &Step| match step.end {
            Some(end) => Call::new(step.start, end, step.clone()),
            None => Call::unknown(step.start, step.clone()),
        };
        let report = Checker::new().check_model(&Strings, &steps.iter().map(call).collect::<Vec<_>>());
        let expected = if is_linearizable(&steps) { Verdict::Linearizable } else { Verdict::Violation };
        assert_eq!(report.verdict(), expected, "seed {seed}");
        let replayed =
            report.order().iter().try_fold(Strings.initial(), |state, &at| Strings.step(&state, &steps[at]));
        let complete = (0..steps.len()).all(|at| steps[at].end.is_none() || report.order().contains(&at));
        assert!(replayed.is_some() && complete == (expected == Verdict::Linearizable), "seed {seed}");
    }
}
