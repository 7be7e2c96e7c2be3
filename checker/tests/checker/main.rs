//! Tests of the public API, in one binary so that they link once.

mod anomalies;
mod bank;
mod banking;
mod brute_force;
mod delivery;
mod elle;
mod etcd;
mod etcd_store;
mod followed;
mod following;
mod format_2;
mod formats;
mod jepsen_models;
mod levels;
mod lifetimes;
mod limits;
mod locks;
mod page;
mod papers;
mod pieces;
mod predict;
mod random;
mod recorded;
mod repeats;
mod serial;
mod simulated;
mod simulation;
mod traces;
mod txns;
mod watched_store;
mod watches;

use disco_checker::{Checker, History};
use serde_json::Value;

fn history(text: &str) -> History {
    let mut history = History::new();
    history.read("trace", text.as_bytes()).unwrap();
    history
}

fn check_with(checker: Checker, text: &str) -> Value {
    serde_json::from_str(&checker.check(&history(text)).to_json()).unwrap()
}

fn check(text: &str) -> Value {
    check_with(Checker::new(), text)
}

fn witness_lines(report: &Value) -> Vec<usize> {
    report["witness"]
        .as_array()
        .unwrap()
        .iter()
        .map(|entry| entry["line"].as_u64().unwrap() as usize)
        .collect()
}

/// Expands `put 1 0 10; get - 20 30 "user":"u"` into a trace of one key. `-` is absent, and `?` an unknown end.
fn trace(short: &str) -> String {
    let record = |(client, operation): (usize, &str)| {
        let words: Vec<_> = operation.split_whitespace().collect();
        let value = if words[1] == "-" { "null".into() } else { format!("{:?}", words[1]) };
        let end =
            if words[3] == "?" { r#""status":"unknown""#.into() } else { format!(r#""end":{}"#, words[3]) };
        let (op, start) = (words[0], words[2]);
        let extra: String = words[4..].iter().map(|field| format!(",{field}")).collect();
        let key = if extra.contains("\"key\"") { "" } else { r#""key":"k","# };
        format!(r#"{{"client":"c{client}","op":"{op}",{key}"value":{value},"start":{start},{end}{extra}}}"#)
            + "\n"
    };
    short.split(';').enumerate().map(record).collect()
}
