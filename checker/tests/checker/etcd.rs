//! Histories of etcd's API: right ones pass, and each rule catches a change that breaks it.

use disco_checker::etcd::{self, Event, KeyValue, Record, Request, Response};
use disco_checker::{Checker, History, Initial, Verdict};
use serde_json::{Value, json};

use crate::etcd_store::{OBSERVER, history};
use crate::{check, check_with, witness_lines};

const STORED: &str = include_str!("../fixtures/format-2-etcd.jsonl");

fn report(records: Vec<Record>) -> Value {
    serde_json::from_str(&etcd::check(records).to_json()).unwrap()
}

fn kinds(report: &Value) -> Vec<&str> {
    report["violations"].as_array().unwrap().iter().map(|it| it["kind"].as_str().unwrap()).collect()
}

#[test]
fn right_histories_pass() {
    for seed in 0..200 {
        let report = etcd::check(history(seed));
        assert_eq!(report.verdict(), Verdict::Linearizable, "seed {seed}: {report}");
    }
}

#[test]
fn a_trace_gives_the_report_of_its_records() {
    let mut records: Vec<_> = (0..10)
        .flat_map(|seed| {
            history(seed).into_iter().map(move |it| Record { namespace: seed.to_string(), ..it })
        })
        .collect();
    let late = records.iter().rposition(|record| matches!(record.response, Response::Range { .. })).unwrap();
    records[late].response = Response::Range { kvs: Vec::new(), count: 99, more: false };
    let trace: String = records.iter().map(|record| record.to_json() + "\n").collect();
    let read = check(&trace);
    assert_eq!((witness_lines(&read), &read["etcd_records"]), (vec![late + 1], &records.len().into()));
    assert_eq!(read.to_string().replace(r#""trace""#, r#""records""#), report(records).to_string());
}

/// `change` is offered each record, from the last, until it takes one.
#[track_caller]
fn catches(kind: &str, change: impl Fn(&mut Record) -> Option<()>) {
    let mut changed = 0;
    for seed in 0..10 {
        let mut records = history(seed);
        if records.iter_mut().rev().find_map(&change).is_some() {
            changed += 1;
            let report = report(records);
            assert!(kinds(&report).contains(&kind), "seed {seed}: {}", report["violations"]);
        }
    }
    assert!(changed >= 5, "only {changed} histories have such a record");
}

fn first_read(record: &mut Record, is_past: bool) -> Option<&mut KeyValue> {
    match (&record.request, &mut record.response) {
        (Request::Range(range), Response::Range { kvs, .. }) if (range.revision > 0) == is_past => {
            kvs.first_mut()
        }
        _ => None,
    }
}

#[test]
fn every_field_of_an_answer_is_checked() {
    let fields: [fn(&mut KeyValue); 5] = [
        |kv| kv.value.push('x'),
        |kv| kv.create_revision += 1,
        |kv| kv.mod_revision += 1,
        |kv| kv.version += 1,
        |kv| kv.lease += 1,
    ];
    for field in fields {
        catches("wrong_answer", |record| first_read(record, false).map(field));
        catches("wrong_answer", |record| first_read(record, true).map(field));
    }
    let responses: [fn(&mut Response) -> Option<()>; 6] = [
        |it| {
            if let Response::Range { count, more: true, .. } = it {
                count.checked_sub(1).map(|less| *count = less)
            } else {
                None
            }
        },
        |it| if let Response::Range { more, .. } = it { more.then(|| *more = false) } else { None },
        |it| if let Response::Put { prev_kv } = it { prev_kv.take().map(drop) } else { None },
        |it| if let Response::Delete { prev_kvs, .. } = it { prev_kvs.pop().map(drop) } else { None },
        |it| {
            if let Response::Txn { succeeded, .. } = it {
                succeeded.then(|| *succeeded = false)
            } else {
                None
            }
        },
        |it| {
            if let Response::Txn { succeeded: true, responses } = it {
                responses.pop().map(drop)
            } else {
                None
            }
        },
    ];
    responses.into_iter().for_each(|change| catches("wrong_answer", |record| change(&mut record.response)));
}

#[test]
fn revisions_and_terms_keep_to_real_time() {
    let is_put = |record: &Record| matches!(record.response, Response::Put { .. });
    let delay = |record: &mut Record| (record.start, record.end) = (i64::MAX - 1, i64::MAX);
    catches("real_time", |record| is_put(record).then(|| delay(record)));
    catches("real_time", |record| {
        (first_read(record, false).is_some() && record.revision < 50).then(|| delay(record))
    });
    catches("term_fell", |record| (is_put(record) && record.raft_term > 2).then(|| record.raft_term = 1));
    catches("unexplained_revision", |record| is_put(record).then(|| record.response = Response::Failed));
}

/// The events of a response that has at least so many revisions, for a watch that the replay does not rest on.
fn events(record: &mut Record, revisions: usize) -> Option<&mut Vec<Event>> {
    let (Request::Watch(watch), Response::Events(events)) = (&record.request, &mut record.response) else {
        return None;
    };
    let has_enough = events.chunk_by(|a, b| a.kv.mod_revision == b.kv.mod_revision).count() >= revisions;
    (watch.id != OBSERVER && has_enough).then_some(events)
}

fn drop_first_revision(events: &mut Vec<Event>) {
    let first = events[0].kv.mod_revision;
    events.retain(|event| event.kv.mod_revision != first);
}

#[test]
fn a_watch_has_every_event_once_and_in_order() {
    catches("missed_event", |record| events(record, 2).map(drop_first_revision));
    catches("reordered_event", |record| events(record, 2).map(|events| events.reverse()));
    catches("repeated_event", |record| events(record, 1).map(|events| events.insert(0, events[0].clone())));
    catches("repeated_event", |record| events(record, 1).map(|events| events[0].kv.mod_revision = 0));
    catches("invented_event", |record| events(record, 1).map(|events| events[0].kv.key.push('x')));
    catches("invented_event", |record| events(record, 1).map(|events| events[0].kv.value.push('x')));
    catches("wrong_answer", |record| events(record, 1)?[0].prev_kv.as_mut().map(|kv| kv.version += 1));
    catches("wrong_answer", |record| events(record, 3)?.last_mut()?.prev_kv.take().map(drop));
    catches("overtaken_event", |record| {
        events(record, 1).is_some().then(|| record.response = Response::Progress)
    });
    catches("real_time", |record| {
        (events(record, 1).is_some() && record.revision > 1).then(|| record.revision = 1)
    });
    catches("term_fell", |record| {
        (record.response == Response::Progress && record.raft_term > 3).then(|| record.raft_term = 1)
    });
    catches("reordered_event", |record| {
        let is_observer = matches!(&record.request, Request::Watch(watch) if watch.id == OBSERVER);
        is_observer.then(|| (record.response, record.revision) = (Response::Progress, 1))
    });
    catches("split_batch", |record| {
        let events = events(record, 1)?;
        let at = events.windows(2).position(|pair| pair[0].kv.mod_revision == pair[1].kv.mod_revision)?;
        events.truncate(at + 1);
        Some(())
    });
}

#[test]
fn a_gap_in_the_only_watch_of_all_keys_is_no_excuse() {
    catches("missed_event", |record| match (&record.request, &mut record.response) {
        (Request::Watch(watch), Response::Events(events)) if watch.id == OBSERVER && events.len() > 7 => {
            events.retain({
                let last = events[events.len() - 1].kv.mod_revision;
                move |event| event.kv.mod_revision == last
            });
            Some(())
        }
        _ => None,
    });
}

/// The stored history, with text replaced in some of its lines. A line that is left empty is gone.
fn stored(changes: &[(usize, &str, &str)]) -> String {
    let mut lines: Vec<_> = STORED.lines().map(str::to_owned).collect();
    for &(number, old, new) in changes {
        let line = &mut lines[number - 1];
        assert!(line.contains(old), "line {number} lacks {old}");
        *line = if old.is_empty() { new.into() } else { line.replace(old, new) };
    }
    lines.join("\n")
}

#[test]
fn the_stored_history_passes_and_its_changes_do_not() {
    let passed = check(STORED);
    assert_eq!((&passed["linearizable"], &passed["warnings"]), (&json!(true), &json!([])), "{passed}");
    let empty_range = r#"{"range":{"kvs":[],"count":0,"more":false}},"revision":5"#;
    let lease = r#"{"lease":{"ttl":2}}"#;
    for (kind, witness, changes) in [
        ("expired_early", &[7, 6][..], &[(7, "1900000050", "1900000049")][..]),
        ("expired_early", &[6, 8], &[(8, "3000000", "1000000"), (7, "1900000050", "2900000050")]),
        ("unexplained_revision", &[7], &[(7, r#",{"kv":{"key":"b","mod_revision":4}}"#, "")]),
        ("unexplained_revision", &[5], &[(4, r#""start":30,"end":35"#, r#""start":46,"end":47"#)]),
        ("unexplained_revision", &[16], &[(16, r#""revision":7"#, r#""revision":8"#)]),
        (
            "repeated_revision",
            &[15, 16],
            &[(16, r#""revision":7"#, r#""revision":6"#), (16, "3000000070", "3000000061")],
        ),
        ("came_back", &[7, 9], &[(9, r#""value":"3""#, r#""value":"3","lease":7"#)]),
        ("wrong_answer", &[6], &[(6, "keep_alive", "revoke"), (6, lease, r#""done""#)]),
        ("wrong_compaction", &[11], &[(11, r#""revision":3"#, r#""revision":4"#)]),
        (
            "wrong_compaction",
            &[10, 11],
            &[(11, r#""compacted""#, empty_range), (11, r#""a","rev"#, r#""z","rev"#)],
        ),
        ("wrong_compaction", &[9, 12], &[(12, r#""revision":6"#, r#""revision":5"#)]),
        ("wrong_compaction", &[13, 14], &[(14, r#""compacted_at":4"#, r#""compacted_at":5"#)]),
        ("wrong_compaction", &[13, 14], &[(13, r#"_revision":3"#, r#"_revision":4"#)]),
        ("wrong_compaction", &[10, 14], &[(14, r#"{"compacted_at":4}"#, r#""progress","revision":5"#)]),
    ] {
        let report = check(&stored(changes));
        assert_eq!((kinds(&report), witness_lines(&report)), (vec![kind], witness.to_vec()), "{changes:?}");
    }
}

#[test]
fn a_call_of_unknown_outcome_takes_effect_at_most_once() {
    let line = |rest: Value| {
        let mut record =
            json!({"format": 2, "op": "etcd", "client": "c", "start": 0, "end": 9, "response": "unknown"});
        record.as_object_mut().unwrap().extend(rest.as_object().unwrap().clone());
        record.to_string() + "\n"
    };
    let watch = json!({"watch": {"key": "\0", "range_end": "\0", "start_revision": 2}});
    let put = |key, at| json!({"kv": {"key": key, "create_revision": at, "mod_revision": at, "version": 1}});
    let delete = |key, at| json!({"kv": {"key": key, "mod_revision": at}});
    let trace = |deletes: &[Value]| {
        let events = [put("a", 2), delete("a", 3), put("b", 4), delete("b", 5)];
        let watch =
            [json!("created"), json!({"events": events})].map(|it| json!({"request": watch, "response": it}));
        let puts = ["a", "b"].map(|key| json!({"request": {"put": {"key": key}}}));
        let deletes = deletes.iter().map(|delete| json!({"request": {"delete": delete}}));
        check(&watch.into_iter().chain(puts).chain(deletes).map(line).collect::<String>())
    };
    // The first delete could have made either revision, and so must be kept for the second.
    let (wide, narrow) = (json!({"key": "a", "range_end": "c"}), json!({"key": "a"}));
    assert_eq!(trace(&[wide.clone(), narrow])["linearizable"], true);
    assert_eq!(kinds(&trace(&[wide])), ["applied_twice"]);
}

#[test]
fn what_cannot_be_known_is_undecided() {
    assert_eq!(check(&stored(&[(7, "", "")]))["linearizable"], Value::Null);
    assert_eq!(check_with(Checker::new().initial(Initial::Unknown), STORED)["linearizable"], Value::Null);
}

#[test]
fn a_violation_reads_well_and_skew_can_excuse_it() {
    let mut history = crate::history(&stored(&[(16, r#""value":"3""#, r#""value":"4""#)]));
    let report = Checker::new().check(&history);
    let words = r#"wrong answer: at revision 6, response.delete.prev_kvs[0].value is "4", and should be "3""#;
    assert!(report.to_string().starts_with("not linearizable: 16 records of etcd's API"), "{report}");
    assert!(report.to_string().contains(words), "{report}");
    report.write_html(&history, Vec::new()).unwrap();

    history = crate::history(&stored(&[(7, "1900000050", "1900000049")]));
    assert_eq!(Checker::new().skew_nanos(1).check(&history).verdict(), Verdict::Linearizable);
}

#[test]
fn an_option_that_is_not_checked_is_refused() {
    let error = History::new().read("trace", stored(&[(9, "limit", "sort_order")]).as_bytes()).unwrap_err();
    assert!(error.line() == Some(9) && error.to_string().contains("sort_order"), "{error}");
}
