//! Keys that expire: examples, and agreement with brute force.

use disco_checker::follow::Settings;
use disco_checker::{Checker, Initial};
use fastrand::Rng;
use serde_json::{Value, json};

use crate::delivery::{Recorders, deliver};
use crate::format_2::{records, tells};
use crate::{check, check_with, witness_lines};

/// It may expire from 950,000 on.
const PUT: &str = "put 0 9 key=k value=1 version=1 ttl_ms=1";

#[test]
fn a_key_lives_its_lifetime_less_drift_from_the_start_of_its_put() {
    tells(&format!("{PUT}; get 20 $ key=k value=null"), &["950000"], &["949999"]);
    tells(&format!("{PUT}; get 9000000 9000001 key=k value=$"), &["1", "null"], &["2"]);
    tells(&format!("{PUT}; put 20 $ key=k value=2 if_absent=true"), &["950000"], &["949999"]);
    tells(&format!("{PUT}; count 20 $ count=0"), &["950000"], &["949999"]);
    let batch = r#"batch 0 9 writes=[{"key":"a","value":1,"ttl_ms":1},{"key":"b","value":1}]"#;
    tells(&format!("{batch}; get 20 950000 key=$ value=null"), &["a"], &["b"]);
    tells("put 0 9 key=k value=1 ttl_ms=1 format=$; get 20 950000 key=k value=null", &["2"], &["1"]);
}

#[test]
fn a_put_clears_a_lifetime_and_an_add_keeps_it() {
    let gone = "get 40 950000 key=k value=null";
    tells(&format!("{PUT}; $; {gone}"), &["add 20 30 key=k amount=1 sum=2"], &["put 20 30 key=k value=2"]);
    let anew = "add 20 950000 key=k amount=5 sum=5; get 9000000 9000001 key=k value=$";
    tells(&format!("{PUT}; {anew}"), &["5"], &["null"]);
}

#[test]
fn only_a_renewal_that_succeeded_protects_and_none_shortens() {
    let renewed = format!("{PUT}; renew 100 110 key=k ttl_ms=$; get 200 950099 key=k value=null");
    tells(&renewed, &["1 status=unknown", "0 version=1"], &["1 version=1", "1 if_version=1"]);
    tells(
        &format!("{PUT}; renew 100 110 key=k ttl_ms=0 version=1; get 200 $ key=k value=null"),
        &["950000"],
        &["949999"],
    );
    tells(&format!("{PUT}; renew 100 $ key=k ttl_ms=1 status=condition_failed"), &["950000"], &["949999"]);
    tells(&format!("{PUT}; renew 100 110 key=k ttl_ms=1 if_version=1 version=$"), &["1"], &["2"]);
    let endless = "put 0 9 key=k value=1 version=1; renew 20 30 key=k ttl_ms=1 version=1";
    tells(&format!("{endless}; get 40 9000000 key=k value=$"), &["1"], &["null"]);
}

#[test]
fn a_key_from_before_the_trace_may_expire_at_any_time() {
    let verdict = |last: &str| {
        let short =
            format!("{PUT}; get 0 9 key=a value=7; get 20 30 key=a value=null; {last}; delete 60 70 key=a");
        check_with(Checker::new().initial(Initial::Unknown), &records(&short))["linearizable"].take()
    };
    assert_eq!(["get 40 50 key=a value=null", "get 40 50 key=a value=7"].map(verdict), [true, false]);
}

/// A tenth of what a lifetime of a millisecond guarantees, so that calls often end just as one does.
const TICK: i64 = 95_000;

#[derive(Clone, Copy, Default)]
struct Cell {
    value: Option<i64>,
    version: u64,
    expiry: Option<i64>,
}

type Cells = [Cell; 2];

fn cell_of(record: &Value) -> usize {
    usize::from(record["key"] == "b")
}

/// Applies a call, and returns the fields of its answer.
fn apply(call: &Value, cells: &mut Cells, versions: [u64; 2]) -> Value {
    let version = versions[cell_of(call)];
    let (cell, start) = (cells[cell_of(call)], call["start"].as_i64().unwrap());
    let until = |write: &Value| write["ttl_ms"].as_i64().map(|millis| start + millis * 10 * TICK);
    let is_present = cell.value.is_some();
    if call["if_absent"] == true && is_present || call["op"] == "renew" && !is_present {
        return json!({"status": "condition_failed"});
    }
    let writes = match call["op"].as_str().unwrap() {
        "get" => return json!({"value": cell.value}),
        "count" => return json!({"count": cells.iter().filter(|cell| cell.value.is_some()).count()}),
        "renew" => {
            cells[cell_of(call)].expiry = cell.expiry.and(cell.expiry.max(until(call)));
            return json!({"version": cell.version});
        }
        "add" => {
            let value = Some(cell.value.unwrap_or(0) + 1);
            cells[cell_of(call)] = Cell { value, version, ..cell };
            return json!({"sum": value, "version": version});
        }
        "batch" => call["writes"].as_array().unwrap().iter().collect(),
        _ => vec![call],
    };
    for write in writes {
        let version = versions[cell_of(write)];
        cells[cell_of(write)] = Cell { value: write["value"].as_i64(), version, expiry: until(write) };
    }
    json!({"version": version})
}

/// Tries every order, with every expiry at every place. An unknown write has the least version that it can, or one
/// that was `renewed`.
fn brute_force(calls: &[&Value], cells: Cells, renewed: &[u64]) -> bool {
    let is_unknown = |call: &Value| call["status"] == "unknown";
    let Some(now) =
        calls.iter().filter(|call| !is_unknown(call)).filter_map(|call| call["end"].as_i64()).min()
    else {
        return true;
    };
    let expires = |at: usize| {
        let mut next = cells;
        next[at] = Cell { version: cells[at].version, ..Cell::default() };
        cells[at].expiry.is_some_and(|expiry| expiry <= now) && brute_force(calls, next, renewed)
    };
    let comes_next = |at: usize| {
        let (call, rest) = (calls[at], [&calls[..at], &calls[at + 1..]].concat());
        let tries = |versions: [u64; 2]| {
            let mut next = cells;
            let answer = apply(call, &mut next, versions);
            let fits = |(name, value): (&String, &Value)| call[name] == *value;
            let agrees = answer.as_object().unwrap().iter().all(fits) && answer["status"] == call["status"];
            let is_write = !answer["version"].is_null() && call["op"] != "renew";
            let wrote = |&at: &usize| is_write && (call["op"] == "batch" || at == cell_of(call));
            let grows = (0..2).filter(wrote).all(|at| versions[at] > cells[at].version);
            (agrees || is_unknown(call)) && grows && brute_force(&rest, next, renewed)
        };
        let versions = |at: usize| match is_unknown(call) {
            true => [&[cells[at].version + 1], renewed].concat(),
            false => vec![call["version"].as_u64().unwrap_or(0)],
        };
        call["start"].as_i64().unwrap() <= now
            && versions(0).iter().any(|&a| versions(1).iter().any(|&b| tries([a, b])))
    };
    (0..calls.len()).any(comes_next) || (0..2).any(expires)
}

/// Runs random calls on a store. A `faulty` one sometimes removes a key too soon, or brings one back.
fn run(rng: &mut Rng, count: u64, faulty: bool) -> Vec<Value> {
    let (mut cells, mut removed, mut now) = (Cells::default(), Cells::default(), 0);
    let mut unknowns = 1 + count / 10;
    let call = |turn: u64| {
        now += rng.i64(0..6) * TICK;
        for (cell, removed) in cells.iter_mut().zip(&mut removed) {
            if cell.expiry.is_some_and(|expiry| expiry <= now) && rng.bool() || faulty && rng.u8(..6) == 0 {
                *removed = std::mem::take(cell);
            } else if faulty && cell.value.is_none() && rng.u8(..6) == 0 {
                *cell = *removed;
            }
        }
        let put = |rng: &mut Rng, key| json!({"op": "put", "key": key, "value": rng.i64(0..3), "ttl_ms": rng.choice([None, Some(0), Some(1), Some(1)])});
        let key = if rng.u8(..4) == 0 { "b" } else { "a" };
        let mut call = match rng.u8(..12) {
            0..3 => put(rng, key),
            3 => merged(put(rng, key), json!({"if_absent": true})),
            4 => json!({"op": "batch", "writes": [put(rng, "a"), put(rng, "b")]}),
            5 => json!({"op": "add", "key": key, "amount": 1}),
            6 => json!({"op": "renew", "key": key, "ttl_ms": rng.i64(0..3)}),
            7 => json!({"op": "count", "prefix": "", "snapshot": true}),
            8 if rng.bool() => json!({"op": "delete", "key": key}),
            _ => json!({"op": "get", "key": key}),
        };
        let (start, end) = (now - rng.i64(0..5) * TICK, now + rng.i64(0..5) * TICK);
        call = merged(call, json!({"format": 2, "client": turn, "start": start, "end": end}));
        let is_unknown = unknowns > 0 && rng.u8(..6) == 0;
        unknowns -= u64::from(is_unknown);
        let answer =
            if is_unknown && rng.bool() { json!({}) } else { apply(&call, &mut cells, [2 * turn + 2; 2]) };
        merged(call, if is_unknown { json!({"status": "unknown"}) } else { answer })
    };
    (0..count).map(call).collect()
}

pub fn merged(mut record: Value, more: Value) -> Value {
    record.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    record
}

pub fn lines(records: &[Value]) -> String {
    records.iter().map(|record| format!("{record}\n")).collect()
}

/// `SEEDS` in the environment multiplies the seeds of a property test.
pub fn seeds(count: u64) -> std::ops::Range<u64> {
    0..count * std::env::var("SEEDS").map_or(1, |times| times.parse().unwrap())
}

#[test]
fn agrees_with_brute_force() {
    let mut verdicts = [0, 0];
    for seed in seeds(1_000) {
        let calls = run(&mut Rng::with_seed(seed), 7, true);
        let renewals = calls.iter().filter(|call| call["op"] == "renew");
        let renewed: Vec<_> = renewals.filter_map(|call| call["version"].as_u64()).collect();
        let expected = brute_force(&calls.iter().collect::<Vec<_>>(), Cells::default(), &renewed);
        assert_eq!(check(&lines(&calls))["linearizable"], expected, "seed {seed}:\n{}", lines(&calls));
        verdicts[usize::from(expected)] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 100), "{verdicts:?}");
}

#[test]
fn a_correct_store_passes_however_much_is_forgotten() {
    for seed in seeds(20) {
        let calls = run(&mut Rng::with_seed(seed), 150, false);
        let (text, tail) = (lines(&calls), lines(&calls[50..]));
        assert_eq!(check(&text)["linearizable"], true, "seed {seed}:\n{text}");
        let settings = Settings { evidence: 2, ..Settings::default() };
        let followed = deliver(&text, Recorders::Marking, 20, seed, settings);
        assert_ne!(followed["linearizable"], false, "seed {seed}: {followed}\n{text}");
        let dropped = tail + r#"{"op":"dropped","count":50}"#;
        assert_ne!(check(&dropped)["linearizable"], false, "seed {seed}:\n{dropped}");
    }
}

#[test]
fn witnesses_name_an_early_expiry_and_a_key_that_came_back() {
    let early =
        "renew 100 110 key=k ttl_ms=2 version=1; get 120 130 key=k value=1; get 200 950000 key=k value=null";
    let back = "get 950000 950001 key=k value=null; get 950002 950003 key=k value=1";
    for (rest, kind, witness) in [(early, "expired_early", [1, 2, 4]), (back, "came_back", [1, 2, 3])] {
        let report = check(&records(&format!("{PUT}; {rest}")));
        assert_eq!(witness_lines(&report), witness);
        assert_eq!(report["witness"][0]["operation"], r#"put "k" = "1" for 1ms @1"#);
        assert_eq!(report["violations"][0]["kind"], kind);
    }
}
