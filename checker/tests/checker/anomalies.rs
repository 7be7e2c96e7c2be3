//! Each anomaly of transactions, by its name and its cycle.

use disco_checker::Checker;
use serde_json::{Value, json};

use crate::format_2::records;
use crate::{check, history, witness_lines};

/// Expands `ok 0 9 [:append 1 1]; info 2 3 [:r 1 nil]` into a Jepsen history.
pub fn jepsen(short: &str) -> String {
    let mut events = Vec::new();
    for (process, txn) in short.split(';').enumerate() {
        let [kind, start, end, parts] = txn.trim().splitn(4, ' ').collect::<Vec<_>>()[..] else {
            panic!("{txn}")
        };
        for (time, kind) in [(start, "invoke"), (end, kind)] {
            let event = format!("{{:process {process}, :type :{kind}, :f :txn, :value [{parts}]}}\n");
            events.push((time.parse::<u32>().unwrap(), event));
        }
    }
    events.sort();
    events.into_iter().map(|event| event.1).collect()
}

/// The kind of the first violation with the dependencies of its cycle, or else the verdict.
pub fn anomaly(text: &str) -> String {
    let report = check(text);
    let violation = &report["violations"][0];
    let Some(kind) = violation["kind"].as_str() else { return report["linearizable"].to_string() };
    let edges = violation["cycle"].as_array().into_iter().flatten();
    edges.fold(kind.into(), |text, edge| text + " " + edge["dependency"].as_str().unwrap())
}

pub const WRITE_SKEW: &str = r#"txn 0 1 writes=[{"key":"a","value":"on"},{"key":"b","value":"on"}];
    txn 2 3 reads=[{"key":"a","value":"on","version":1},{"key":"b","value":"on","version":2}];
    txn 4 8 conditions=[{"key":"a","if_version":1},{"key":"b","if_version":2}] writes=[{"key":"a","value":"off"}];
    txn 5 9 conditions=[{"key":"a","if_version":1},{"key":"b","if_version":2}] writes=[{"key":"b","value":"off"}]"#;

#[test]
fn lists_show_every_anomaly() {
    let both = "ok 0 5 [:append x 1] [:append y 1]; ok 1 6 [:append x 2] [:append y 2]";
    let cases = [
        (&*format!("{both}; ok 7 8 [:r x [1 2]] [:r y [1 2]]"), "true"),
        (&format!("{both}; ok 7 8 [:r x [1 2]] [:r y [2 1]]"), "G0 ww ww"),
        ("fail 0 1 [:append x 1] [:append x 2]; ok 2 3 [:r x [1 2]]", "G1a"),
        ("ok 0 5 [:append x 1] [:append x 2]; ok 2 3 [:r x [1]]", "G1b"),
        ("ok 0 5 [:append x 1] [:r y [1]]; ok 1 6 [:append y 1] [:r x [1]]", "G1c wr wr"),
        ("ok 0 5 [:append x 1] [:append y 1]; ok 1 6 [:r x [1]] [:r y []]", "G-single wr rw"),
        ("ok 0 5 [:r x nil] [:append y 1]; ok 1 6 [:r y nil] [:append x 1]", "G2 rw rw"),
        ("ok 0 1 [:append x 1]; ok 2 3 [:r x nil]", "real_time real_time rw"),
        ("ok 0 1 [:append x 1]; ok 2 3 [:append x 2]; ok 4 5 [:r x [2 1]]", "real_time real_time ww"),
        (
            "ok 0 5 [:append x 1]; ok 1 6 [:append x 2]; ok 2 7 [:r x [1]]; ok 3 8 [:r x [2]]",
            "incompatible_order",
        ),
        ("ok 0 1 [:append x 1]; fail 0 2 [:append x 2]; ok 3 4 [:r x [1]]; ok 5 6 [:r x [2]]", "G1a"),
        ("ok 0 5 [:append x 1] [:append x 2]; ok 6 7 [:r x [1 1 2]]", "false"),
        ("ok 0 5 [:append x 1] [:append x 2]; ok 1 6 [:append x 3]; ok 7 8 [:r x [1 3]]", "false"),
        ("ok 0 1 [:append x 1]; ok 2 3 [:r x [1 1]]", "false"),
    ];
    for (short, expected) in cases {
        assert_eq!(anomaly(&jepsen(short)), expected, "{short}");
    }
}

#[test]
fn reads_that_leave_a_list_no_order_are_the_witness() {
    let found = |short: &str| {
        let text = jepsen(short);
        (anomaly(&text), witness_lines(&check(&text)))
    };
    let crossed = "ok 0 2 [:append x 1]; ok 1 3 [:append x 2]; ok 4 5 [:r x [1 2]]; ok 6 7 [:r x [2 1]]";
    assert_eq!(found(crossed), ("incompatible_order".into(), vec![5, 7]));
    let mixed = "ok 0 2 [:append x 1] [:append x 2]; ok 1 3 [:append x 3]; ok 4 5 [:r x [1 3 2]]";
    assert_eq!(found(mixed), ("G0 ww ww".into(), vec![1, 2, 5]));
}

#[test]
fn a_long_witness_shows_each_transaction_that_an_arrow_names() {
    const RING: usize = 70;
    let txn = |at| format!("ok {at} {} [:append {at} 1] [:r {} [1]]", at + RING, (at + RING - 1) % RING);
    let text = jepsen(&(0..RING).map(txn).collect::<Vec<_>>().join(";"));
    let report = Checker::new().check(&history(&text)).to_string();
    let lines: Vec<Vec<_>> = report.lines().map(|line| line.split_whitespace().collect()).collect();
    let (arrows, rows): (Vec<_>, Vec<_>) = lines.iter().partition(|words| words.get(1) == Some(&"→"));
    assert_eq!(arrows.len(), 30, "{report}");
    for label in arrows.iter().flat_map(|words| [words[0], words[2]]) {
        assert!(rows.iter().any(|words| words.first() == Some(&label)), "{label}: {report}");
    }
    assert!(report.contains("\n  … 9 more operations, then\n  T41 "), "{report}");
}

#[test]
fn the_manuals_examples_are_as_it_says() {
    let page = include_str!("../../../docs/check/transactions.md");
    let block =
        |language| page.split_once(&format!("```{language}\n")).unwrap().1.split("```").next().unwrap();
    assert_eq!(anomaly(block("clojure")), "true");
    let report = Checker::new().check(&history(block("json"))).to_string().replace("trace:", "skew.jsonl:");
    let shown = block("console").split_once('\n').unwrap().1.trim_end_matches("…\n");
    assert!(report.starts_with(shown), "{report}");
}

#[test]
fn registers_show_them_where_reads_order_the_writes() {
    let cases = [
        ("fail 0 1 [:w x 1]; ok 2 3 [:r x 1]", "G1a"),
        ("ok 0 5 [:w x 1] [:w x 2]; ok 2 3 [:r x 1]", "G1b"),
        ("ok 0 1 [:w x 1]; ok 2 5 [:r x 1] [:w x 2]; ok 3 6 [:r x 1] [:w x 3]", "G-single rw rw"),
        ("ok 0 5 [:r x nil] [:w y 1]; ok 1 6 [:r y nil] [:w x 1]", "G2 rw rw"),
        ("ok 0 1 [:w x 1]; ok 2 3 [:r x nil]", "real_time real_time rw"),
        // Only the search can tell.
        ("ok 0 1 [:w x 1]; ok 2 3 [:w x 2]; ok 4 5 [:r x 1]", "false"),
        ("ok 0 1 [:w x 1] [:w y 1]; ok 2 5 [:w x 2] [:w y 2]; ok 3 6 [:r x 1] [:r y 2]", "false"),
    ];
    for (short, expected) in cases {
        assert_eq!(anomaly(&jepsen(short)), expected, "{short}");
    }
}

#[test]
fn an_unknown_outcome_counts_only_once_it_is_seen() {
    let unknown = "info 0 1 [:append x 1] [:append y 1]";
    assert_eq!(
        anomaly(&jepsen(&format!("{unknown}; ok 2 3 [:r x nil] [:r y nil]; ok 4 5 [:r x [1]]"))),
        "true"
    );
    assert_eq!(
        anomaly(&jepsen(&format!("{unknown}; ok 2 3 [:r x [1]]; ok 4 5 [:r y nil]"))),
        "real_time wr real_time rw"
    );
    let skew = format!("{WRITE_SKEW} status=unknown");
    assert_eq!(anomaly(&records(&skew)), "true");
    let seen = records(&format!("{skew}; get 10 11 key=b value=off version=3"));
    assert_eq!((anomaly(&seen), witness_lines(&check(&seen))), ("G2 rw rw".into(), vec![1, 2, 3, 4, 5]));
}

#[test]
fn conditions_order_writes_whose_values_repeat() {
    let transfer = |version| {
        format!(
            r#"txn 4 9 conditions=[{{"key":"a","if_version":{version}}}] writes=[{{"key":"a","value":5}}]"#
        )
    };
    let twice = |second| {
        records(&format!(
            "{}; {}; {}",
            r#"txn 0 1 writes=[{"key":"a","value":5}]"#,
            transfer(1),
            transfer(second)
        ))
    };
    assert_eq!([anomaly(&twice(2)), anomaly(&twice(1))], ["true", "G-single rw rw"]);
}

#[test]
fn the_witness_shows_its_cycle() {
    let text = records(WRITE_SKEW);
    let expected = r#"Witness on key "a" and key "b": G2: a cycle in which several reads missed a write
      trace:1  0  +0ns to +1ns  txn: put "a" = "on", put "b" = "on"
      trace:2  1  +2ns to +3ns  txn: get "a" → "on" @1, get "b" → "on" @2
  T1  trace:3  2  +4ns to +8ns  txn: put "a" = "off" if "a" is present @1, "b" is present @2
  T2  trace:4  3  +5ns to +9ns  txn: put "b" = "off" if "a" is present @1, "b" is present @2
  T1 → T2  rw: T1 did not see T2's write of "b"
  T2 → T1  rw: T2 did not see T1's write of "a"
"#;
    let report = Checker::new().check(&history(&text)).to_string();
    assert!(report.contains(expected), "{report}");
    let edge = |from, to, key| json!({"from": from, "to": to, "dependency": "rw", "namespace": "default", "key": key});
    assert_eq!(check(&text)["violations"][0]["cycle"], Value::from(vec![edge(2, 3, "b"), edge(3, 2, "a")]));
}
