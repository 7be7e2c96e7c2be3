//! Adds, bounded ranges, counts and range deletes: for each way that one can go wrong, a history and its good twin.

use disco_checker::follow::Settings;
use disco_checker::{Checker, Initial};
use serde_json::{Value, json};

use crate::delivery::{Recorders, Watched, deliver, mark};
use crate::{check, check_with, history, witness_lines};

/// Expands `add 0 9 key=n amount=1 sum=1; get 10 19 key=n value=1`. A field's value is JSON if it can be.
pub fn records(short: &str) -> String {
    let record = |(client, operation): (usize, &str)| {
        let words: Vec<_> = operation.split_whitespace().collect();
        let [start, end] = [1, 2].map(|at| words[at].parse::<i64>().unwrap());
        let mut record =
            json!({"format": 2, "client": client, "op": words[0], "prefix": "", "start": start, "end": end});
        for (name, value) in words[3..].iter().map(|field| field.split_once('=').unwrap()) {
            record[name] = value.parse().unwrap_or(json!(value));
        }
        format!("{record}\n")
    };
    short.split(';').enumerate().map(record).collect()
}

/// Both the checker and the follower must pass `short` with each of `good` in place of `$`, and fail it with `bad`.
#[track_caller]
pub fn tells(short: &str, good: &[&str], bad: &[&str]) {
    for (part, expected) in good.iter().map(|part| (part, true)).chain(bad.iter().map(|part| (part, false))) {
        let text = records(&short.replace('$', part));
        assert_eq!(check(&text)["linearizable"], expected, "{text}");
        let followed = deliver(&text, Recorders::Marking, 6, 0, Settings::default());
        assert_eq!(followed["linearizable"], expected, "{followed}\n{text}");
    }
}

const ABC: &str = "put 0 1 key=a value=1; put 0 1 key=b value=1; put 0 1 key=c value=1";

#[test]
fn the_stored_trace_of_format_2_opens() {
    let text = include_str!("../fixtures/format-2.jsonl");
    let fields = ["linearizable", "operations", "ignored_operations", "warnings"];
    assert_eq!(json!(fields.map(|field| check(text)[field].take())), json!([true, 14, 1, []]));
    let watched = Watched::new(Settings::default());
    watched.append("trace", text);
    assert_eq!(watched.finish(true)["linearizable"], true);
}

#[test]
fn an_add_applies_exactly_once() {
    let (lost, twice) = ("5", "11");
    tells(
        "add 0 1 key=n amount=5 sum=5; add 2 3 key=n amount=3 sum=8; get 4 5 key=n value=$",
        &["8"],
        &[lost, twice],
    );
    tells("add 0 9 key=n amount=1 sum=1; add 0 9 key=n amount=1 sum=$", &["2"], &["1", "3"]);
    tells("add 0 9 key=n amount=1 sum=1 version=7; add 0 9 key=n amount=1 sum=2 version=$", &["8"], &["6"]);
    let unknown = "put 0 1 key=n value=5; add 2 3 key=n amount=3 status=unknown; get 4 5 key=n value=5";
    tells(&format!("{unknown}; get 6 7 key=n value=$"), &["5", "8"], &[twice, "3"]);
    tells("add 0 1 key=n amount=1 status=fail; get 2 3 key=n value=$", &["null"], &["1"]);
}

#[test]
fn an_add_takes_only_a_counter_and_stores_plain_decimal() {
    let (long, longest) = (r#""000000000000000000005""#, r#""00000000000000000005""#);
    tells(
        "put 0 1 key=n value=$; add 2 3 key=n amount=1 sum=6",
        &["5", "+5", longest],
        &["x", "5.0", long, "null"],
    );
    tells("put 0 1 key=n value=+5; add 2 3 key=n amount=0 sum=5; get 4 5 key=n value=$", &["5"], &["+5"]);
    tells("put 0 1 key=n value=$; add 2 3 key=n amount=1 sum=1", &["null", "0"], &[r#""""#]);
    let most = format!("put 0 1 key=n value={}", i64::MAX);
    let wrapped = format!("sum={}", i64::MIN);
    tells(&format!("{most}; add 2 3 key=n amount=1 $"), &["status=fail"], &[&wrapped]);
}

#[test]
fn a_batch_applies_its_adds_in_order_and_at_one_moment() {
    let writes = r#"[{"key":"n","add":1,"sum":1},{"key":"n","add":2,"sum":$}]"#;
    tells(&format!("batch 0 1 writes={writes}"), &["3"], &["2"]);
    let writes = r#"[{"key":"n","value":"7"},{"key":"n","add":2,"sum":$}]"#;
    tells(&format!("batch 0 1 writes={writes}"), &["9"], &["2"]);
    let writes = r#"[{"key":"n","add":2,"sum":2},{"key":"n","value":"7"}]"#;
    tells(&format!("batch 0 1 writes={writes}; get 2 3 key=n value=$"), &["7"], &["2", "9"]);
    let transfer = r#"batch 0 1 writes=[{"key":"a","add":-1},{"key":"b","add":1}] status=unknown"#;
    tells(&format!("{transfer}; get 2 3 key=a value=-1; get 4 5 key=b value=$"), &["1"], &["null"]);
}

#[test]
fn a_range_keeps_to_its_bounds_its_order_and_its_limit() {
    let case = |fields: &str, keys: &str| {
        let entries: Value = keys.chars().map(|key| json!({"key": key, "value": "1"})).collect();
        format!("{fields} entries={entries}")
    };
    let tells = |fields, good, bad: &[&str]| {
        let bad: Vec<_> = bad.iter().map(|keys| case(fields, keys)).collect();
        let bad: Vec<_> = bad.iter().map(String::as_str).collect();
        tells(&format!("{ABC}; getrange 2 3 $"), &[&case(fields, good)], &bad);
    };
    tells("start_key=b", "bc", &["abc", "c", "cb", "bbc"]);
    tells("end_key=c", "ab", &["abc", "a"]);
    tells("reverse=true", "cba", &["abc", "ca", "cb"]);
    tells("reverse=true start_key=a end_key=c", "ba", &["cb", "cba", "b"]);
    tells("reverse=true limit=2", "cb", &["ba", "ca", "cba", "c"]);
    tells("reverse=true limit=1 end_key=c", "b", &["a", "c"]);
    tells("reverse=true complete=false", "c", &["b"]);
}

#[test]
fn bounds_mean_nothing_in_format_1_and_earn_a_warning() {
    let report = check(&records(&format!("{ABC}; getrange 2 3 format=1 end_key=a entries=[]")));
    assert_eq!(report["linearizable"], false);
    assert!(report["warnings"][0].as_str().unwrap().contains("lacks \"format\":2"), "{report}");
}

#[test]
fn a_count_lies_within_what_was_there_and_a_snapshot_is_exact() {
    tells(&format!("{ABC}; count 2 3 start_key=b count=$"), &["2"], &["0", "1", "3"]);
    tells(&format!("{ABC}; delete 2 3 key=b; count 4 5 count=$"), &["2"], &["1", "3"]);
    tells(&format!("{ABC}; count 2 3 limit=2 count=$"), &["2"], &["1", "3"]);
    tells(&format!("{ABC}; count 2 3 limit=0 count=$"), &["0"], &["1", "3"]);
    let moving = r#"batch 2 9 writes=[{"key":"c","value":null},{"key":"d","value":1}]"#;
    tells(&format!("{ABC}; {moving}; count 4 5 count=$"), &["2", "3", "4"], &["1", "5"]);
    tells(&format!("{ABC}; {moving}; count 4 5 snapshot=true count=$"), &["3"], &["2", "4"]);
    let unknown = "delete 2 3 key=a status=unknown; count 4 5 snapshot=true count=2";
    tells(&format!("{ABC}; {unknown}; get 6 7 key=a value=$"), &["null"], &["1"]);
}

#[test]
fn a_range_delete_removes_what_was_in_its_range_and_nothing_else() {
    let delete = format!("{ABC}; deleterange 2 5 start_key=b end_key=c");
    tells(&format!("{delete}; get 6 7 key=b value=$"), &["null"], &["1"]);
    tells(&format!("{delete}; get 6 7 key=$ value=null"), &["b"], &["a", "c"]);
    tells(&format!("{delete}; put 6 7 key=b value=2; get 8 9 key=b value=$"), &["2"], &["null"]);
    tells(&format!("{delete}; put 3 4 key=b value=2; get 8 9 key=b value=$"), &["2", "null"], &["1"]);
    tells(&format!("{delete}; add 3 4 key=b amount=1 sum=2; get 8 9 key=b value=$"), &["2", "null"], &["1"]);
    let unknown = "add 0 1 key=b amount=1 status=unknown";
    tells(&format!("{delete}; {unknown}; get 8 9 key=b value=$"), &["2", "null", "1"], &["3"]);
    let halfway = r#"getrange 3 4 snapshot=true entries=[{"key":"b","value":1}]"#;
    tells(&format!("{ABC}; deleterange 2 5; {halfway}; get 6 7 key=b value=$"), &["null"], &["1"]);
}

#[test]
fn a_delayed_twin_of_a_range_delete_removes_nothing_newer() {
    let unknown = format!("{ABC}; deleterange 2 5 status=unknown");
    tells(&format!("{unknown}; get 6 7 key=a value=1; get 8 9 key=a value=$"), &["1", "null"], &["2"]);
    tells(&format!("{unknown}; put $ 7 key=a value=2; get 8 9 key=a value=null"), &["5"], &["6"]);
    tells(&format!("{unknown}; put $ 7 key=d value=2; get 8 9 key=d value=null"), &["5"], &["6"]);
    let old_put = "put 0 1 key=a value=9 status=unknown";
    tells(&format!("{unknown}; {old_put}; put 6 7 key=a value=2; get 8 9 key=a value=$"), &["9"], &["null"]);
}

#[test]
fn a_range_delete_counts_what_it_can_have_removed() {
    tells(&format!("{ABC}; deleterange 2 5 count=$"), &["3"], &["2", "4"]);
    tells(
        &format!("{ABC}; put 3 4 key=a value=2; put 3 4 key=d value=2; deleterange 2 5 count=$"),
        &["2", "4"],
        &["1", "5"],
    );
    tells(
        &format!("{ABC}; deleterange 2 5 count=2; deleterange 2 5 count=1; deleterange 6 7 count=$"),
        &["0"],
        &["1"],
    );
    tells(&format!("{ABC}; deleterange 2 5 sample=1000; get 6 7 key=a value=$"), &["null"], &["1"]);
}

#[test]
fn counts_are_set_aside_where_keys_may_be_missing() {
    let text = records(&format!("{ABC}; count 2 3 snapshot=true count=4"));
    let unknown = check_with(Checker::new().initial(Initial::Unknown), &text);
    assert_eq!(unknown["linearizable"], true);
    assert!(unknown["warnings"][0].as_str().unwrap().contains("counts were not checked"), "{unknown}");
    let lost = |start| {
        check(&format!(r#"{text}{{"op":"dropped","count":1,"start":{start}}}"#))["linearizable"].take()
    };
    assert_eq!([3, 4].map(lost), [Value::Null, json!(false)]);
}

#[test]
fn a_late_write_of_a_new_key_raises_no_alarm_over_a_count_or_a_range_delete() {
    for short in [
        "put 0 1 key=a value=1; put 0 1 key=c value=1 status=unknown; count 4 5 snapshot=true count=2; get 20 21 key=c value=null",
        "deleterange 4 5; get 20 21 key=b value=null",
    ] {
        let mut watched = Watched::new(Settings::default());
        let (early, late) = short.rsplit_once(';').unwrap();
        watched.append("stalled", mark(0, false));
        watched.append("prompt", mark(0, false) + &records(early) + &mark(10, false));
        watched.wait(40);
        watched.append("stalled", records("put 2 3 key=b value=1") + &mark(30, true));
        watched.append("prompt", records(late) + &mark(30, true));
        assert_ne!(watched.finish(true)["linearizable"], false, "{short}");
    }
}

#[test]
fn witnesses_put_the_new_operations_into_words() {
    let words = |short: &str, expected: &[&str]| {
        let text = records(short);
        let offline = Checker::new().check(&history(&text)).to_string();
        assert!(expected.iter().all(|words| offline.contains(words)), "{offline}");
        let followed = deliver(&text, Recorders::Marking, 6, 0, Settings::default());
        let shown = followed["witness"].as_array().unwrap();
        assert!(shown.iter().any(|entry| entry["operation"] == expected[0]), "{followed}");
        witness_lines(&check(&text))
    };
    let adds = "add 0 1 key=n amount=5 sum=5; add 2 3 key=n amount=-1 sum=3";
    assert_eq!(words(adds, &[r#"add "n" -1 → 3"#]), [1, 2]);
    let survivor = format!("{ABC}; deleterange 2 3 start_key=b; get 4 5 key=b value=1");
    assert_eq!(words(&survivor, &[r#"deleterange "" from "b""#]), [2, 4, 5]);
    let count = format!("{ABC}; count 2 3 end_key=c count=1");
    assert_eq!(words(&count, &[r#"count "" below "c" → 1"#, "the keys to count were at least 2"]), [1, 2, 4]);
    let twice = r#"put 0 1 key=a value=1; getrange 2 3 reverse=true entries=[{"key":"a","value":1},{"key":"a","value":1}]"#;
    assert_eq!(words(twice, &[r#"getrange "" reversed → ["a" = "1", "a" = "1"]"#, "out of order"]), [2]);
}

/// Every add overlaps about 256 others, and one in 50 has an unknown outcome.
#[test]
fn hundreds_of_concurrent_adds_are_ordered_by_their_sums_or_versions() {
    for (versions, repeated) in [(true, None), (false, None), (true, Some(700)), (false, Some(700))] {
        let (mut rng, mut sum, mut text) = (fastrand::Rng::with_seed(7), 0, String::new());
        for time in 0..1_000 {
            let is_unknown = rng.u8(..50) == 0;
            sum += i64::from(!is_unknown || rng.bool()) - i64::from(repeated == Some(time));
            let outcome = match (is_unknown, versions) {
                (true, _) => "status=unknown".into(),
                (_, true) => format!("sum={sum} version={time}"),
                (_, false) => format!("sum={sum}"),
            };
            let (start, end) = (time - rng.i64(0..256), time + rng.i64(0..256));
            text += &records(&format!("add {start} {end} key=n amount=1 {outcome}"));
        }
        let report = check(&text);
        assert_eq!(report["linearizable"], repeated.is_none(), "{versions} {repeated:?}");
        let certain = report["witness"].as_array().unwrap().iter().filter(|entry| !entry["end"].is_null());
        assert!(certain.count() <= 4, "{report}");
    }
}
