//! The `txn` records of a trace, alone and among other calls and watches.

use disco_checker::{Checker, History};
use serde_json::json;

use crate::format_2::{records, tells};
use crate::{check, history, witness_lines};

const AB: &str = "put 0 1 key=a value=0 version=1; put 0 1 key=b value=0 version=1";
const BOTH: &str = r#"writes=[{"key":"a","value":1},{"key":"b","value":1}]"#;

#[test]
fn reads_come_before_the_transactions_own_writes() {
    let txn = r#"txn 2 3 reads=[{"key":"a","value":$}] writes=[{"key":"a","value":1}]"#;
    tells(&format!("{AB}; {txn}"), &["0"], &["1", "null"]);
    tells(&format!(r#"{AB}; txn 2 3 reads=[{{"key":"a"}}] status=$"#), &["unknown", "fail"], &[]);
    tells("txn 0 1; get 2 3 key=a value=$", &["null"], &["1"]);
}

#[test]
fn nothing_comes_between_a_read_and_a_write_of_one_key() {
    let txn = |read, value| {
        format!(r#"txn 2 9 reads=[{{"key":"a","value":{read}}}] writes=[{{"key":"a","value":{value}}}]"#)
    };
    tells(&format!("put 0 1 key=a value=0; {}; {}", txn("0", 1), txn("$", 2)), &["1"], &["0"]);
}

#[test]
fn a_transaction_is_seen_whole_but_by_a_plain_range() {
    let half = r#"[{"key":"a","value":1},{"key":"b","value":0}]"#;
    let (range, txn) = (format!("getrange 3 4 entries={half}"), format!("txn 3 4 reads={half}"));
    tells(&format!("{AB}; txn 2 9 {BOTH}; $"), &[&range], &[&txn, &format!("{range} snapshot=true")]);
    let gets = "get 4 5 key=a value=1; get 6 7 key=b value=$";
    tells(&format!("{AB}; txn 2 3 {BOTH} status=unknown; {gets}"), &["1"], &["0"]);
}

#[test]
fn each_write_has_a_version_of_its_own_unless_the_record_says_otherwise() {
    let gets = "get 4 5 key=a value=1 version=7; get 4 5 key=b value=1 version=$";
    tells(&format!("{AB}; txn 2 3 {BOTH}; {gets}"), &["2", "7"], &["1"]);
    tells(&format!("{AB}; txn 2 3 {BOTH} version=7; {gets}"), &["7"], &["2"]);
    let own = r#"writes=[{"key":"a","value":1},{"key":"b","value":1,"version":2}]"#;
    tells(&format!("{AB}; txn 2 3 {own} version=7; {gets}"), &["2"], &["7"]);
}

#[test]
fn a_key_that_is_written_twice_has_the_version_of_its_last_write() {
    let twice = |last| {
        format!(r#"txn 0 1 writes=[{{"key":"a","value":1,"version":5}},{{"key":"a","value":2{last}}}]"#)
    };
    let get = "get 2 3 key=a value=2 version=$";
    tells(&format!("{}; {get}", twice("")), &["5", "6"], &[]);
    tells(&format!("{} version=6; {get}", twice("")), &["6"], &["5"]);
    tells(&format!("{}; {get}", twice(r#","version":6"#)), &["6"], &["5"]);
}

#[test]
fn the_report_says_why_a_key_has_no_metrics() {
    let of_txn = r#"plain reads and writes, and a transaction tests key "a", or reads and writes it"#;
    for (short, why) in [
        (r#"txn 0 1 reads=[{"key":"a","value":null}] writes=[{"key":"a","value":1}]"#, of_txn),
        (r#"txn 0 1 conditions=[{"key":"a","if_absent":true}]"#, of_txn),
        (
            "put 0 1 key=a value=1 if_absent=true",
            r#"unique written values, and key "a" has conditional writes"#,
        ),
    ] {
        let report = Checker::new().check(&history(&records(short))).to_string();
        assert!(report.contains(&format!("none: they need {why}")), "{report}");
    }
}

#[test]
fn a_transaction_adds_deletes_and_sets_lifetimes() {
    let txn = r#"txn 2 3 writes=[{"key":"a","add":2,"sum":2},{"key":"b","value":null},{"key":"c","value":1,"ttl_ms":1}]"#;
    let good = ["5 key=a value=2", "5 key=b value=null", "950002 key=c value=null"];
    let bad = ["5 key=a value=0", "5 key=b value=0", "950001 key=c value=null"];
    tells(&format!("{AB}; {txn}; get 4 $"), &good, &bad);
}

/// A watch that is ready at 10, and then gets `events`, such as `a=1@5`. Keys from `x` on are in a second shard.
fn watch(events: &str) -> String {
    let event = |event: &str| {
        let [key, value, version] = event.split(['=', '@']).collect::<Vec<_>>()[..] else {
            panic!("{event}")
        };
        json!({"event": "put", "key": key, "value": value, "version": version, "shard": u8::from(key >= "x")})
    };
    let ready = json!([{"event": "ready", "positions": {"0": 1, "1": 1}}]);
    let end = json!({"event": "progress", "positions": {"0": 9, "1": 9}});
    let events = json!(events.split_whitespace().map(event).chain([end]).collect::<Vec<_>>());
    format!(
        "watch 5 10 client=w watch=w seq=0 from=now events={ready}; watch 10 99 client=w watch=w seq=1 events={events}"
    )
}

#[track_caller]
fn kind_of(calls: &str, events: &str) -> String {
    let report = check(&records(&format!("{calls}; {}", watch(events))));
    let kind = report["violations"][0]["kind"].as_str().map(String::from);
    kind.unwrap_or(report["linearizable"].to_string())
}

#[test]
fn a_watch_gets_each_shards_part_as_a_batch() {
    let txn = r#"txn 20 21 writes=[{"key":"a","value":1},{"key":"x","value":1},{"key":"b","value":1}]"#;
    assert_eq!(kind_of(txn, "a=1@5 b=1@5 x=1@3"), "true");
    assert_eq!(kind_of(txn, "a=1@5 x=1@3 b=1@5"), "split_batch");
    assert_eq!(kind_of(txn, "a=1@5 b=1@6 x=1@3"), "split_batch");
    assert_eq!(kind_of(txn, "a=1@5 b=1@5 x=2@3"), "invented_event");
    assert_eq!(kind_of(txn, "a=1@5 b=1@5 x=1@3 x=1@4"), "invented_event");
    // The shard applies its part after a put of another key that was called later.
    assert_eq!(
        kind_of(&format!("{txn}; put 30 31 key=y value=2 version=2"), "a=1@5 b=1@5 y=2@2 x=1@3"),
        "true"
    );
}

#[test]
fn a_write_that_is_called_after_ready_must_be_delivered() {
    let txn = r#"txn 20 21 writes=[{"key":"a","value":1}]"#;
    assert_eq!(kind_of(&format!("{txn}; get 30 31 key=a value=1 version=5"), ""), "missed_event");
    assert_eq!(kind_of(&format!("{txn}; get 30 31 key=a value=1 version=1"), ""), "missed_event");
    let overwritten = format!("{txn}; put 30 31 key=a value=2 version=7");
    assert_eq!(kind_of(&overwritten, "a=1@5 a=2@7"), "true");
    assert_eq!(kind_of(&overwritten, "a=2@7"), "missed_event");
    assert_eq!(kind_of(&overwritten.replace("txn 20", "txn 10"), "a=2@7"), "true");
    assert_eq!(kind_of(&overwritten.replace("21", "21 status=unknown"), "a=2@7"), "true");
}

#[test]
fn a_witness_has_the_record_that_shows_a_writes_version() {
    let calls = r#"txn 20 21 writes=[{"key":"a","value":1}]; get 30 31 key=a value=1 version=5"#;
    assert_eq!(witness_lines(&check(&records(&format!("{calls}; {}", watch(""))))), [3, 4, 1, 2]);
}

#[test]
fn a_malformed_transaction_is_refused_by_its_field() {
    let refusal = |fields: &str| {
        let text = records(&format!("txn 0 1 {fields}"));
        History::new().read("t", text.as_bytes()).unwrap_err().to_string()
    };
    for reads in [r#"reads=[{"key":"a"}]"#, r#"reads=["a"]"#] {
        let text = refusal(reads);
        assert!(
            text.starts_with("t:1: reads[0]: ") && text.ends_with(r#"needs "key" and "value""#),
            "{text}"
        );
    }
    assert_eq!(
        refusal("read=[]"),
        r#"t:1: the list "read" is unknown; a txn has conditions, reads and writes"#
    );
    history(&records("txn 0 1 Reads=[] note=x; get 2 3 key=a value=null tags=[1]"));
    assert_eq!(refusal("reads=7"), r#"t:1: "reads" must be a list, not "7""#);
    assert_eq!(refusal(r#"writes=[{"key":"a","add":1}]"#), r#"t:1: the field "sum" is missing"#);
    assert!(refusal("status=condition_failed").ends_with("the operation has no condition"));
}
