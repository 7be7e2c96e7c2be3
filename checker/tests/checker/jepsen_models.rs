//! Jepsen's histories of transactions and of a mutex.

use disco_checker::{Call, Checker, History, Model, Verdict};
use fastrand::Rng;
use serde_json::json;

use crate::anomalies::{anomaly, jepsen};
use crate::check;
use crate::elle::{self, Elle};
use crate::format_2::records;
use crate::random::seeds;

const SKEW: &str = include_str!("../fixtures/write-skew.edn");
const MUTEX: &str = include_str!("../fixtures/two-holders.edn");

fn refusal(text: &str) -> String {
    History::new().read("t", text.as_bytes()).unwrap_err().to_string()
}

#[test]
fn transactions_are_read_as_edn_json_and_log_lines() {
    assert_eq!(anomaly(SKEW), "G2 rw rw");
    assert_eq!(
        check(SKEW)["witness"][1]["operation"],
        r#"txn: get "1" → [1], get "2" → [1], append "2" + [2]"#
    );
    let event =
        |process, kind, value| json!({"process": process, "type": kind, "f": "txn", "value": [value]});
    let (append, read) = (json!(["append", "x", 1]), json!(["r", "x", null]));
    let events = [
        event(0, "invoke", &append),
        event(0, "ok", &append),
        event(1, "invoke", &read),
        event(1, "ok", &read),
    ];
    assert_eq!(anomaly(&json!(events).to_string()), "real_time real_time rw");
    let log = "0 :invoke :txn [[:w 1 1]]\n0 :fail :txn [[:w 1 1]]\n1 :invoke :txn [[:r 1 nil]]\n1 :ok :txn [[:r 1 1]]\n";
    assert_eq!(anomaly(log), "G1a");
}

#[test]
fn a_transaction_sees_its_own_writes() {
    let reason = |parts| check(&jepsen(&format!("ok 0 1 {parts}")))["violations"][0]["reason"].clone();
    for good in ["[:w x 1] [:r x 1] [:w x 2] [:r x 2]", "[:append x 1] [:r x [1]] [:append x 2] [:r x [1 2]]"]
    {
        assert_eq!(reason(good), json!(null));
    }
    for bad in ["[:w x 1] [:r x nil]", "[:append x 1] [:r x nil]", "[:append x 1] [:r x [21]]"] {
        assert_eq!(reason(bad), "a read does not show the transaction's own earlier write");
    }
}

#[test]
fn each_file_has_keys_of_its_own() {
    let (text, mut history) = (jepsen("ok 0 1 [:r x nil] [:append x 1]"), History::new());
    history.read("t", text.as_bytes()).and_then(|()| history.read("t", text.as_bytes())).unwrap();
    assert_eq!(Checker::new().check(&history).verdict(), Verdict::Linearizable);
}

#[test]
fn long_histories_of_a_correct_store_pass() {
    for lists in [true, false] {
        let mut text = Vec::new();
        elle::write(Elle { txns: 3_000, clients: 16, lists }, &mut text).unwrap();
        assert_eq!(check(&String::from_utf8(text).unwrap())["linearizable"], true);
    }
}

#[test]
fn a_malformed_or_huge_transaction_is_refused() {
    let cases = [
        ("[:cas x 1]", "t:1: unknown operation \":cas\" in a txn"),
        ("[:r x]", "t:1: each part of a txn must be [f key value]"),
        ("[:w x 1] [:append y 1]", "t:1: unknown model: the txns of one file"),
        ("[:r x #{1}]", "t:2: unknown model"),
        (&"[:r x nil]".repeat(100_001), "t:1: a txn has more than 100000"),
    ];
    for (parts, message) in cases {
        let error = refusal(&jepsen(&format!("ok 0 1 {parts}")));
        assert!(error.starts_with(message), "{error}");
    }
    let changed = SKEW.replacen("[:append 1 1]", "[:append 1 7]", 1);
    assert_eq!(refusal(&changed), "t:2: the completion has other writes than its invocation");
    assert!(refusal(&SKEW.replacen(":invoke", ":ok", 1)).ends_with("that it did not invoke"));
    let reads = vec![r#"{"key":"a","value":null}"#; 100_001].join(",");
    let huge = records("txn 0 1 reads=[]").replace("[]", &format!("[{reads}]"));
    assert!(refusal(&huge).starts_with("t:1: a txn has more than 100000"));
}

#[test]
fn a_mutex_has_one_holder() {
    let report = check(MUTEX);
    let last = report["witness"].as_array().unwrap().last().unwrap();
    assert_eq!(json!([last["line"], last["operation"]]), json!([9, "acquire"]));
    let keyed =
        |key| MUTEX.replace(":process 2, :f :acquire", &format!(":process 2, :f :acquire, :key {key}"));
    assert_eq!(check(&keyed(7))["linearizable"], true);
}

struct Mutex;

impl Model for Mutex {
    type State = bool;
    /// Whether it acquires.
    type Operation = bool;

    fn initial(&self) -> bool {
        false
    }

    fn step(&self, &is_held: &bool, &acquires: &bool) -> Option<bool> {
        (is_held != acquires).then_some(acquires)
    }
}

#[test]
fn a_mutex_agrees_with_its_model() {
    let mut verdicts = [0, 0];
    for seed in seeds().step_by(20) {
        let (mut rng, mut events, mut calls) = (Rng::with_seed(seed), Vec::new(), Vec::new());
        for process in 0..rng.i64(1..9) {
            let (acquires, kind) = (process % 2 == 0, ["ok", "ok", "ok", "info", "fail"][rng.usize(..5)]);
            let [start, end] = [-rng.i64(1..3), rng.i64(0..3)].map(|by| 10 * (2 * process + by) + process);
            let f = if acquires { "acquire" } else { "release" };
            events.extend(
                [(start, "invoke"), (end, kind)]
                    .map(|(time, kind)| (time, format!("{process} :{kind} :{f} nil\n"))),
            );
            calls.extend(match kind {
                "ok" => Some(Call::new(start, end, acquires)),
                "info" => Some(Call::unknown(start, acquires)),
                _ => None,
            });
        }
        events.sort();
        let text: String = events.into_iter().map(|event| event.1).collect();
        let expected = Checker::new().check_model(&Mutex, &calls).verdict() == Verdict::Linearizable;
        assert_eq!(check(&text)["linearizable"], expected, "seed {seed}\n{text}");
        verdicts[usize::from(expected)] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 0), "{verdicts:?}");
}
