//! Random histories of transactions from a store with every anomaly, against brute force.

use std::collections::BTreeMap;

use fastrand::Rng;
use itertools::Itertools;
use serde_json::{Value, json};

use crate::brute_force::{Step, Test, is_linearizable};
use crate::random::seeds;
use crate::{check, witness_lines};

#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Lists,
    Registers,
    /// With versions and conditions, and with every read before the writes.
    Trace,
}

/// A list, or a register's one element, with its version.
type Cell = (Vec<u64>, u64);

#[derive(Clone)]
enum Part {
    Read(usize, Cell),
    Condition(usize, Cell),
    Write(usize, u64),
}

#[derive(Clone)]
struct Txn {
    start: i64,
    end: i64,
    status: &'static str,
    parts: Vec<Part>,
    version: Option<u64>,
}

fn written(dialect: Dialect, old: &Cell, value: u64, version: u64) -> Cell {
    let kept = if dialect == Dialect::Lists { &old.0[..] } else { &[] };
    ([kept, &[value]].concat(), version)
}

fn generate(dialect: Dialect, seed: u64) -> Vec<Txn> {
    let mut rng = Rng::with_seed(seed);
    let (keys, spread, odds) = (rng.usize(1..=3), rng.i64(1..9), [2, 4, 12][rng.usize(..3)]);
    let (repeats, tells_versions) = (rng.u8(..6) == 0, rng.bool());
    // Every state that each key has had, and the place of the one that it has now.
    let (mut pasts, mut now) = (vec![vec![Cell::default()]; keys], vec![0; keys]);
    let (mut txns, mut values) = (Vec::new(), 0);
    for turn in 1..=rng.u64(2..=7) {
        let errs = |rng: &mut Rng| rng.u8(..odds) == 0;
        let version = if errs(&mut rng) { 10 * rng.u64(..turn) + turn } else { 10 * turn };
        let is_stale = errs(&mut rng);
        let recall = |key: usize| {
            let at = if is_stale && rng.bool() { rng.usize(..pasts[key].len()) } else { now[key] };
            pasts[key][at].clone()
        };
        let mut view = (0..keys).map(recall).collect_vec();
        let mut chosen = (0..rng.u8(1..=4)).map(|_| (rng.u8(..6), rng.usize(..keys))).collect_vec();
        if dialect == Dialect::Trace {
            chosen.sort();
        }
        let (mut parts, mut passes) = (Vec::new(), true);
        let mut status = ["ok", "ok", "ok", "ok", "unknown", "fail"][rng.usize(..6)];
        for (kind, key) in chosen {
            parts.push(match kind {
                0 if dialect == Dialect::Trace => {
                    let wanted = if rng.u8(..3) == 0 { rng.choice(&pasts[key]).unwrap() } else { &view[key] };
                    passes &= wanted.1 == view[key].1;
                    Part::Condition(key, wanted.clone())
                }
                0..3 => Part::Read(key, view[key].clone()),
                _ => {
                    values = if repeats { rng.u64(1..3) } else { values + 1 };
                    if dialect == Dialect::Trace || !errs(&mut rng) || rng.bool() {
                        view[key] = written(dialect, &view[key], values, version);
                    }
                    Part::Write(key, values)
                }
            });
        }
        status = if passes || status != "ok" { status } else { "condition_failed" };
        let applies = match status {
            "ok" => true,
            "unknown" => passes && rng.bool(),
            _ => errs(&mut rng),
        };
        for part in parts.iter().filter(|_| applies) {
            let Part::Write(key, value) = *part else { continue };
            let mut cell = written(dialect, &pasts[key][now[key]], value, version);
            if errs(&mut rng) {
                let last = cell.0.len() - 1;
                cell.0.swap(last.saturating_sub(1), last);
            }
            now[key] = pasts[key].len();
            pasts[key].push(cell);
        }
        // Times are distinct, as the lines of a file are.
        let [start, end] =
            [-rng.i64(1..=spread), rng.i64(0..spread)].map(|by| 8 * (2 * turn as i64 + by) + turn as i64);
        txns.push(Txn {
            start,
            end,
            status,
            parts,
            version: (tells_versions && status == "ok").then_some(version),
        });
    }
    txns
}

/// Each line with the transaction that begins there.
fn lines(dialect: Dialect, txns: &[Txn]) -> Vec<(String, usize)> {
    if dialect == Dialect::Trace {
        return txns.iter().map(|txn| record(txn).to_string()).zip(0..).collect();
    }
    let event = |at: usize, kind: &str| {
        let part = |part: &Part| match (part, dialect) {
            (Part::Write(key, value), Dialect::Lists) => format!("[:append {key} {value}]"),
            (Part::Write(key, value), _) => format!("[:w {key} {value}]"),
            (Part::Read(key, cell) | Part::Condition(key, cell), _) => match (&cell.0[..], dialect) {
                ([_, ..], Dialect::Lists) if kind == "ok" => {
                    format!("[:r {key} [{}]]", cell.0.iter().join(" "))
                }
                ([value], _) if kind == "ok" => format!("[:r {key} {value}]"),
                _ => format!("[:r {key} nil]"),
            },
        };
        (
            format!(
                "{{:process {at} :type :{kind} :f :txn :value [{}]}}",
                txns[at].parts.iter().map(part).join(" ")
            ),
            at,
        )
    };
    let events = |(at, txn): (usize, &Txn)| {
        [(txn.start, event(at, "invoke")), (txn.end, event(at, &txn.status.replace("unknown", "info")))]
    };
    txns.iter().enumerate().flat_map(events).sorted().map(|(_, line)| line).collect()
}

fn record(txn: &Txn) -> Value {
    let (mut conditions, mut reads, mut writes) = (Vec::new(), Vec::new(), Vec::new());
    for part in &txn.parts {
        match part {
            Part::Read(key, cell) => {
                reads.push(json!({"key": key, "value": cell.0.first(), "version": cell.1}))
            }
            Part::Condition(key, (_, 0)) => conditions.push(json!({"key": key, "if_absent": true})),
            Part::Condition(key, cell) => conditions.push(json!({"key": key, "if_version": cell.1})),
            Part::Write(key, value) => writes.push(json!({"key": key, "value": value})),
        }
    }
    json!({
        "format": 2, "client": "c", "op": "txn", "conditions": conditions, "reads": reads, "writes": writes,
        "status": txn.status, "version": txn.version, "start": txn.start, "end": txn.end,
    })
}

fn step(txn: &Txn) -> Step {
    let (end, negated) = ((txn.status != "unknown").then_some(txn.end), txn.status == "condition_failed");
    let mut step = Step { start: txn.start, end, negated, version: txn.version, ..Step::default() };
    for part in &txn.parts {
        match *part {
            Part::Read(..) if txn.status != "ok" => {}
            Part::Read(key, (_, 0)) | Part::Condition(key, (_, 0)) => {
                step.tests.push((key, Test::Value(None, None)))
            }
            Part::Read(key, (ref value, version)) => {
                step.tests.push((key, Test::Value(Some(value[0].to_string()), Some(version))))
            }
            Part::Condition(key, (_, version)) => step.tests.push((key, Test::Version(version))),
            Part::Write(key, value) => step.writes.push((key, Some(value.to_string()))),
        }
    }
    step
}

fn is_valid(dialect: Dialect, txns: &[Txn]) -> bool {
    let live = txns.iter().filter(|txn| txn.status != "fail").collect_vec();
    match dialect {
        Dialect::Trace => is_linearizable(&live.into_iter().map(step).collect_vec()),
        _ => has_order(dialect, &live, &Default::default()),
    }
}

/// Runs the parts of each transaction one by one, as Jepsen means them.
fn has_order(dialect: Dialect, left: &[&Txn], store: &[Cell; 3]) -> bool {
    let Some(deadline) = left.iter().filter(|txn| txn.status == "ok").map(|txn| txn.end).min() else {
        return true;
    };
    left.iter().enumerate().filter(|(_, txn)| txn.start <= deadline).any(|(at, txn)| {
        let mut store = store.clone();
        txn.parts.iter().all(|part| match *part {
            Part::Write(key, value) => {
                store[key] = written(dialect, &store[key], value, 0);
                true
            }
            Part::Read(key, ref cell) | Part::Condition(key, ref cell) => {
                txn.status != "ok" || store[key].0 == cell.0
            }
        }) && has_order(dialect, &[&left[..at], &left[at + 1..]].concat(), &store)
    })
}

#[test]
fn verdicts_witnesses_and_names_agree_with_brute_force() {
    let mut kinds = BTreeMap::<String, u64>::new();
    for seed in seeds() {
        let dialect = [Dialect::Lists, Dialect::Registers, Dialect::Trace, Dialect::Trace][seed as usize % 4];
        let txns = generate(dialect, seed);
        let lines = lines(dialect, &txns);
        let text = lines.iter().map(|line| &line.0).join("\n");
        let report = check(&text);
        assert_eq!(report["linearizable"], is_valid(dialect, &txns), "seed {seed}: {report}\n{text}");
        let kind = report["violations"][0]["kind"].as_str();
        *kinds.entry(kind.map_or(report["linearizable"].to_string(), String::from)).or_default() += 1;
        if report["linearizable"] == false {
            let witness =
                witness_lines(&report).iter().map(|line| txns[lines[line - 1].1].clone()).collect_vec();
            assert!(!is_valid(dialect, &witness), "seed {seed}, the witness is valid: {report}\n{text}");
        }
        // The other anomalies are not for want of the right times.
        if kind.is_some_and(|kind| kind != "real_time") {
            let timeless = txns.iter().map(|txn| Txn { start: 0, end: 0, ..txn.clone() }).collect_vec();
            assert!(!is_valid(dialect, &timeless), "seed {seed}, it is serializable: {report}\n{text}");
        }
    }
    println!("{kinds:?}");
    let all =
        ["G-single", "G0", "G1a", "G1b", "G1c", "G2", "false", "incompatible_order", "real_time", "true"];
    assert_eq!(kinds.keys().collect_vec(), all);
}
