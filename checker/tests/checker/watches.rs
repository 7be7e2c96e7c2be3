//! Watches: for each way that one can go wrong, a history and its good twin.

use disco_checker::follow::Settings;
use disco_checker::{Checker, History, Initial};
use serde_json::{Value, json};

use crate::delivery::Watched;
use crate::format_2::records;
use crate::lifetimes::{lines, merged};
use crate::{check, check_with, history, witness_lines};

/// Expands `ready:0 a=1@1 | -a@2 ~b@3 progress:3 reset` into a record for each part, the first from 0 to `ready` and
/// each other ending 100 later. `-` is a delete and `~` an expiry. The key `z` has shard 1, and positions are `0,0`.
fn watch(fields: Value, ready: i64, short: &str) -> String {
    let event = |word: &str| match (word.split_once(':'), word.split_once('@')) {
        (Some((name, at)), _) => {
            let positions =
                at.split(',').enumerate().map(|(shard, at)| (shard.to_string(), at.parse::<u64>().unwrap()));
            json!({"event": name, "positions": positions.collect::<Value>()})
        }
        (_, Some((change, version))) => {
            let what = match change.split_once('=') {
                Some((key, value)) => json!({"event": "put", "key": key, "value": value}),
                None => {
                    json!({"event": if change.starts_with('-') { "delete" } else { "expire" }, "key": change[1..]})
                }
            };
            let shard = u8::from(what["key"] == "z");
            merged(what, json!({"version": version.parse::<u64>().unwrap(), "shard": shard}))
        }
        _ => json!({"event": word}),
    };
    let record = |(seq, part): (i64, &str)| {
        let events: Value = part.split_whitespace().map(event).collect();
        let (start, end) = (if seq == 0 { 0 } else { ready + 100 * (seq - 1) }, ready + 100 * seq);
        let base =
            json!({"format": 2, "client": "w", "op": "watch", "watch": "w1", "prefix": "", "from": "now"});
        let record = merged(base, json!({"seq": seq, "start": start, "end": end, "events": events}));
        (part.trim() != "dropped").then(|| merged(record, fields.clone()))
    };
    lines(&(0..).zip(short.split('|')).filter_map(record).collect::<Vec<_>>())
}

fn from_now(calls: &str, events: &str) -> String {
    records(calls) + &watch(json!({}), 5, events)
}

fn kind(report: &Value) -> &str {
    let first = &report["violations"][0];
    first["kind"].as_str().unwrap_or(if report["linearizable"] == true { "fine" } else { "unnamed" })
}

/// Each case is some events, and what the checker must call them.
#[track_caller]
fn names(trace: impl Fn(&str) -> String, cases: &[(&str, &str)]) {
    for &(events, expected) in cases {
        let (text, mut watched) = (trace(events), Watched::new(Settings::default()));
        let report = check(&text);
        assert_eq!(kind(&report), expected, "{events}\n{report}");
        assert!(witness_lines(&report).len() <= 5, "{report}");
        watched.append("trace", &text);
        watched.poll(0);
        let alarm = watched.alarms.first().map(|alarm| alarm["kind"].clone());
        if ["repeated_event", "reordered_event", "overtaken_event"].contains(&expected) {
            assert_eq!(alarm, Some(expected.into()), "{events}");
        } else if expected == "fine" {
            assert_ne!(watched.finish(true)["linearizable"], false, "{events}");
        }
    }
}

const PUTS: &str =
    "put 10 11 key=a value=1 version=1; put 20 21 key=b value=2 version=2; put 30 31 key=a value=3 version=3";

#[test]
fn every_change_comes_once_and_in_the_order_of_its_shard() {
    let trace = |events: &str| {
        from_now(&format!("{PUTS}; put 0 40 key=z value=9 version=1"), &format!("ready:0,0 | {events}"))
    };
    names(
        trace,
        &[
            ("a=1@1 b=2@2 z=9@1 | a=3@3 progress:7,1", "fine"),
            ("a=1@1", "fine"),
            ("b=2@2 a=3@3", "missed_event"),
            ("a=1@1 b=2@2 progress:3,0", "missed_event"),
            ("a=1@1 b=2@2 a=3@3 progress:3,1", "missed_event"),
            ("a=1@1 b=2@2 | b=2@2", "repeated_event"),
            ("a=1@1 b=2@2 a=3@3 | b=2@2", "repeated_event"),
            ("b=2@2 | a=1@1", "reordered_event"),
            ("a=1@1 progress:2,0 | b=2@2", "overtaken_event"),
        ],
    );
}

#[test]
fn a_watch_begins_at_its_position_and_has_what_was_written_once_it_was_ready() {
    names(
        |events| from_now(PUTS, events),
        &[("ready:1 | b=2@2", "missed_event"), ("a=1@1 ready:1", "invented_event")],
    );
    let cursor =
        |events: &str| records(PUTS) + &watch(json!({"from": "cursor", "positions": {"0": 1}}), 50, events);
    names(
        cursor,
        &[
            ("ready:1 b=2@2 a=3@3", "fine"),
            ("reset a=3@3 b=2@2 ready:3", "fine"),
            ("b=2@2 ready:2", "reordered_event"),
            ("ready:1 a=1@1", "repeated_event"),
            ("ready:2 a=3@3", "missed_event"),
        ],
    );
}

#[test]
fn a_watch_owes_only_its_own_keys() {
    let of = |fields: Value| move |events: &str| records(PUTS) + &watch(fields.clone(), 5, events);
    names(
        of(json!({"key": "a"})),
        &[
            ("ready:0 | a=1@1 a=3@3", "fine"),
            ("ready:0 | a=1@1 b=2@2", "invented_event"),
            ("ready:0 | progress:1", "missed_event"),
        ],
    );
    names(of(json!({"sample": 1_000_003})), &[("ready:0 | progress:3", "fine")]);
    names(of(json!({"namespace": "other"})), &[("ready:0 | progress:3", "fine")]);
}

#[test]
fn an_event_is_of_a_write_that_took_effect() {
    let trace = |calls: &str| {
        from_now(&format!("put 10 11 key=a value=1 version=1; {calls}"), "ready:0 | a=1@1 a=2@2")
    };
    names(
        trace,
        &[
            ("put 20 21 key=a value=2 status=unknown", "fine"),
            ("add 20 21 key=a amount=1 status=unknown", "fine"),
            ("add 20 21 key=a amount=1 sum=2 version=2", "fine"),
            ("get 20 21 key=b value=null", "invented_event"),
            ("put 20 21 key=a value=2 status=fail", "invented_event"),
            ("put 20 21 key=a value=7 version=2", "invented_event"),
            ("put 20 21 key=a value=2 version=3", "invented_event"),
            ("put 200 201 key=a value=2 version=2", "invented_event"),
            ("put 20 21 key=a value=2 status=unknown; get 200 201 key=a value=1", "invented_event"),
        ],
    );
    let dropped = trace("dropped 20 20 count=1");
    assert_eq!(check(&dropped)["linearizable"], Value::Null);
}

#[test]
fn a_removal_has_a_cause_and_an_event() {
    let calls = |middle: &str| {
        format!("put 10 11 key=a value=1 version=1; {middle}; put 40 41 key=b value=2 version=3")
    };
    names(
        |middle| from_now(&calls(middle), "ready:0 | a=1@1 -a@2 b=2@3"),
        &[
            ("deleterange 20 21", "fine"),
            ("deleterange 20 21 status=unknown", "fine"),
            ("delete 20 21 key=a status=unknown", "fine"),
            ("delete 20 21 key=a status=fail", "invented_event"),
            ("delete 20 21 key=a status=unknown; get 200 201 key=a value=1", "invented_event"),
        ],
    );
    names(
        |middle| from_now(&calls(middle), "ready:0 | a=1@1 b=2@3"),
        &[
            ("delete 20 21 key=a status=unknown", "fine"),
            ("deleterange 20 21", "missed_event"),
            ("delete 20 21 key=c version=2", "missed_event"),
            ("delete 20 21 key=a status=unknown; get 30 31 key=a value=null", "missed_event"),
        ],
    );
}

#[test]
fn the_event_of_an_expiry_is_not_early_and_is_final() {
    let trace = |calls: &str| from_now(calls, "ready:0 | a=1@1 ~a@2");
    names(
        trace,
        &[
            ("put 10 11 key=a value=1 version=1 ttl_ms=0", "fine"),
            ("put 10 11 key=a value=1 status=unknown ttl_ms=0", "fine"),
            ("put 10 11 key=a value=1 version=1 ttl_ms=1", "expired_early"),
            ("put 10 11 key=a value=1 version=1", "expired_early"),
            (
                "put 10 11 key=a value=1 version=1 ttl_ms=0; renew 20 21 key=a version=1 ttl_ms=1",
                "expired_early",
            ),
            ("put 10 11 key=a value=1 version=1 ttl_ms=0; get 200 201 key=a value=1", "came_back"),
        ],
    );
    let retaken =
        "put 10 11 key=a value=1 version=1 ttl_ms=0; put 20 21 key=a value=2 version=3 if_absent=true";
    names(
        |events| from_now(retaken, events),
        &[("ready:0 | a=1@1 ~a@2 a=2@3", "fine"), ("ready:0 | a=1@1 a=2@3", "missed_event")],
    );
}

#[test]
fn a_batch_comes_whole_but_a_range_delete_need_not() {
    let writes = r#"[{"key":"a","value":0},{"key":"b","value":2},{"key":"a","value":1}]"#;
    let calls = format!(
        "batch 10 11 version=1 writes={writes}; put 0 12 key=z value=9 version=1; deleterange 20 21 end_key=c"
    );
    names(
        |events| from_now(&calls, &format!("ready:0,0 | {events}")),
        &[
            ("b=2@1 a=1@1 z=9@1 -a@2 | -b@2", "fine"),
            ("a=1@1 | b=2@1", "split_batch"),
            ("a=1@1 z=9@1 b=2@1", "split_batch"),
            ("a=1@1", "split_batch"),
            ("a=0@1 b=2@1", "invented_event"),
        ],
    );
}

#[test]
fn a_snapshot_is_exact_at_its_position() {
    names(
        |events| records(PUTS) + &watch(json!({"from": "snapshot"}), 50, events),
        &[
            ("a=1@1 b=2@2 ready:2 a=3@3", "fine"),
            ("a=1@1 | reset a=3@3 | b=2@2 ready:3", "fine"),
            ("ready:0 a=1@1 reset a=3@3 b=2@2 ready:9", "fine"),
            ("a=1@1 b=2@2 ready:3", "wrong_snapshot"),
            ("a=3@3 b=2@2 ready:2", "wrong_snapshot"),
            ("a=3@3 ready:3", "wrong_snapshot"),
            ("b=2@2 a=3@3 ready:3", "wrong_snapshot"),
        ],
    );
    let called_later =
        |events: &str| records(PUTS) + &watch(json!({"from": "snapshot", "start": 25}), 50, events);
    names(called_later, &[("a=1@1 b=2@2 ready:2", "fine"), ("a=1@1 ready:1", "wrong_snapshot")]);
}

#[test]
fn nothing_is_owed_for_records_that_are_missing_or_keys_from_before_the_trace() {
    names(
        |events| from_now(PUTS, events),
        &[
            ("ready:0 | dropped | a=3@3 b=2@2 ready:3", "fine"),
            ("ready:0 | dropped | progress:0 a=3@3", "missed_event"),
        ],
    );
    for (fields, events) in [
        (json!({"from": "snapshot"}), "a=0@2 c=0@1 ready:2 | ~c@3 a=1@4"),
        (json!({"from": "cursor", "positions": {"0": 0}}), "ready:0 | -c@1 a=1@2 c=0@3 a=1@4"),
    ] {
        let text = records("put 10 11 key=a value=1 version=4") + &watch(fields, 5, events);
        assert_eq!(kind(&check_with(Checker::new().initial(Initial::Unknown), &text)), "fine", "{text}");
        assert_eq!(check(&text)["linearizable"], false);
    }
}

#[test]
fn a_witness_names_the_violation_in_text_and_on_the_page() {
    let history = history(&from_now(PUTS, "ready:0 | a=1@1 a=3@3"));
    let (report, mut page) = (Checker::new().check(&history), Vec::new());
    report.write_html(&history, &mut page).unwrap();
    let reason = "missed event: the watch went past the change @2 without it";
    assert!(String::from_utf8(page).unwrap().contains(reason));
    let text = report.to_string();
    assert!(
        text.contains(reason)
            && text.contains(r#"watch "w1" #1 on "" → [put "a" = "1" @1, put "a" = "3" @3]"#),
        "{text}"
    );
    assert_eq!(report.witness().map(|(_, line)| line).collect::<Vec<_>>(), [4, 5, 2]);
}

#[test]
fn a_follower_forgets_idle_watches_and_says_so_if_one_returns() {
    let watched = Watched::new(Settings { memory: 1 << 20, ..Settings::default() });
    let both = watch(json!({}), 5, "ready:0 | progress:1");
    let (first, second) = both.split_once('\n').unwrap();
    let others: String = (0..200).map(|id| watch(json!({"watch": id}), 5, "ready:0")).collect();
    watched.append("trace", format!("{first}\n{others}{second}"));
    assert_eq!(watched.finish(true)["unchecked"]["memory"], 1);
}

#[test]
fn a_malformed_record_is_refused_by_name() {
    for (fields, cause) in [
        (json!({"from": "then"}), "\"from\" must be now, snapshot or cursor"),
        (json!({"from": "cursor"}), "\"positions\" is missing"),
        (json!({"events": [{"event": "move"}]}), "unknown event \"move\""),
        (json!({"events": [{"event": "ready", "positions": {"x": 1}}]}), "a shard in positions"),
        (json!({"events": [{"event": "delete", "key": "a", "shard": 0}]}), "\"version\" is missing"),
        (json!({"op": "renew", "key": "a"}), "\"ttl_ms\" is missing"),
        (json!({"op": "lock", "key": "a"}), "\"version\" is missing"),
    ] {
        let error = History::new().read("trace", watch(fields, 5, "").as_bytes()).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn the_stored_trace_of_lifetimes_watches_and_locks_opens() {
    let text = include_str!("../fixtures/format-2-watches.jsonl");
    let fields = ["linearizable", "operations", "warnings"];
    assert_eq!(json!(fields.map(|field| check(text)[field].take())), json!([true, 12, []]));
    let watched = Watched::new(Settings::default());
    watched.append("trace", text);
    assert_eq!(watched.finish(true)["linearizable"], true);
}
