//! What a follower makes of records that are late, lost or repeated, and of files that change under it.

use std::fs;
use std::time::Duration;

use disco_checker::Initial;
use disco_checker::follow::{Event, Follower, Settings};
use serde_json::{Value, json};

use crate::delivery::{Watched, mark};
use crate::{trace, witness_lines};

const STALE: &str = "put 1 0 10; put 2 20 30; get 1 40 50";
const STALE_VERSION: &str = r#"put 1 0 10 "version":1; put 2 20 30 "version":2; get 1 40 50 "version":1"#;

fn watch() -> Watched {
    Watched::new(Settings::default())
}

/// The verdict, and the causes of what was left unchecked.
fn outcome(summary: Value) -> Value {
    let causes = summary["unchecked"].as_object().unwrap().iter().filter(|(_, count)| **count != 0);
    json!([summary["linearizable"], causes.map(|(cause, _)| cause.as_str()).collect::<Vec<_>>().join(" ")])
}

#[test]
fn marks_raise_the_alarm_at_once_and_the_lateness_after_five_seconds() {
    let mut marked = watch();
    marked.append("a", trace(STALE) + &mark(51, false));
    assert_eq!(marked.wait(2), 1);
    assert_eq!(witness_lines(&marked.alarms[0]), [1, 2, 3]);
    assert_eq!(marked.alarms[0]["witness"][2]["operation"], r#"get "k" → "1""#);
    marked.append("a", trace("get 1 60 70"));
    assert_eq!(outcome(marked.finish(false)), json!([false, "after_violation"]));

    let mut plain = watch();
    plain.append("a", trace(STALE).trim_end());
    assert_eq!([plain.wait(6), plain.wait(1)], [0, 1]);
}

#[test]
fn a_read_of_a_write_that_has_not_come_is_no_alarm_however_late() {
    let read = || {
        let mut watched = watch();
        watched.append("a", trace("put 1 0 10; get 2 40 50"));
        assert_eq!(watched.wait(100), 0);
        watched
    };
    assert_eq!(outcome(read().finish(false)), json!([null, "unconfirmed"]));
    assert_eq!(outcome(read().finish(true)), json!([false, ""]));
    let watched = read();
    watched.append("b", trace("put 2 30 ?"));
    assert_eq!(outcome(watched.finish(true)), json!([null, "late unconfirmed"]));
}

#[test]
fn a_stalled_recorder_holds_back_all_but_what_versions_prove() {
    let stalled = |short| {
        let mut watched = watch();
        watched.append("a", trace(short) + &mark(99, true));
        watched.append("b", mark(5, false));
        (watched.wait(3), watched)
    };
    assert_eq!(stalled(STALE_VERSION).0, 1);
    // Its call in flight wrote 1 again.
    let (_, watched) = stalled(STALE);
    watched.append("b", trace("put 1 5 ?") + &mark(99, true));
    assert_eq!(outcome(watched.finish(true)), json!([true, ""]));

    let (_, mut watched) = stalled(STALE);
    assert_eq!(watched.wait(100), 0);
    watched.append("b", mark(99, false));
    assert_eq!(watched.wait(1), 1);
    assert_eq!(outcome(stalled(STALE).1.finish(true)), json!([null, "unconfirmed"]));
}

#[test]
fn after_lost_writes_only_versions_raise_alarms() {
    for (loss, cause) in [
        (r#"{"op":"dropped","count":1,"start":5}"#, "dropped lost_write"),
        (r#"{"client":"c","op":"pu"#, "lost_write unreadable"),
        (r#"{"op":"mark","start":0,"line":900}"#, "lost_write unreadable"),
    ] {
        let after = |short| {
            let watched = watch();
            watched.append("a", format!("{loss}\n{}{}", trace(short), mark(99, true)));
            outcome(watched.finish(true))
        };
        assert_eq!(after(STALE), json!([null, cause]));
        assert_eq!(after(STALE_VERSION)[0], false);
    }
}

#[test]
fn half_a_line_waits_for_its_other_half() {
    let (mut watched, write) = (watch(), trace("put 1 35 45"));
    watched.append("a", trace(STALE) + &write[..30]);
    assert_eq!(watched.wait(20), 0);
    watched.append("a", &write[30..]);
    assert_eq!(outcome(watched.finish(true)), json!([true, ""]));

    let watched = watch();
    watched.append("a", trace(STALE) + &write[..30]);
    assert_eq!(outcome(watched.finish(true)), json!([null, "unconfirmed unreadable"]));
}

#[test]
fn a_rotated_or_copied_file_loses_and_repeats_nothing() {
    let mut watched = watch();
    watched.append("a", trace(r#"put 1 0 10 "version":1"#));
    watched.wait(1);
    watched.append("a", trace(r#"put 2 20 30 "version":2"#));
    fs::copy(watched.path("a"), watched.path("copy")).unwrap();
    fs::rename(watched.path("a"), watched.path("a").with_extension("old")).unwrap();
    watched.append("a", trace(r#"get 2 40 50 "version":2"#));
    watched.wait(60);
    let summary = watched.finish(true);
    assert_eq!((&summary["linearizable"], &summary["operations"]), (&json!(true), &json!(3)), "{summary}");
}

#[test]
fn a_truncated_file_may_have_lost_writes_even_if_its_recorder_had_finished() {
    for finished in [true, false] {
        let mut watched = watch();
        watched.append("a", trace("put 1 0 10") + &mark(15, finished));
        watched.wait(2);
        // The follower never sees this trace, which explains the read.
        fs::write(watched.path("a"), trace("put 1 32 35") + &mark(36, true)).unwrap();
        // It is longer than before when it is next seen, and zeros stand for the old bytes.
        fs::write(watched.path("a"), "\0".repeat(300) + &trace("put 2 20 30; get 1 40 50") + &mark(99, true))
            .unwrap();
        assert_eq!(outcome(watched.finish(true)), json!([null, "lost_write unreadable"]));
    }
}

#[test]
fn a_start_in_mid_life_trusts_the_first_reads_and_still_finds_a_stale_one() {
    let mut watched = Watched::new(Settings { initial: Initial::Unknown, ..Settings::default() });
    watched.append("a", trace("get old 0 5; put 1 10 15") + &mark(16, false));
    assert_eq!(watched.wait(3), 0);
    watched.append("a", trace("put 2 20 30; get 1 40 50") + &mark(51, false));
    assert_eq!((watched.wait(2), &watched.warnings), (1, &Vec::new()));
}

#[test]
fn a_read_of_a_value_that_was_forgotten_is_still_stale() {
    let mut watched = Watched::new(Settings { evidence: 8, ..Settings::default() });
    for at in 0..50 {
        watched.append("a", trace(&format!("put {at} {} {}", 10 * at, 10 * at + 5)));
        watched.wait(1);
    }
    watched.append("a", trace("get 3 5000 5005"));
    assert_eq!(watched.wait(7), 1);
    assert_eq!(witness_lines(&watched.alarms[0]), [50, 51]);
}

#[test]
fn a_key_that_was_evicted_is_not_taken_for_absent() {
    let mut watched = Watched::new(Settings { memory: 32 << 10, ..Settings::default() });
    for at in 0..200 {
        let put = trace(&format!(r#"put 1 {} {} "key":"k{at}""#, 10 * at, 10 * at + 5));
        watched.append("a", put + &mark(10 * at + 6, false));
        watched.wait(1);
    }
    watched.append("a", trace(r#"get 1 5000 5005 "key":"k0""#) + &mark(6_000, true));
    assert_eq!(outcome(watched.finish(true)), json!([null, "memory"]));
}

#[test]
fn encodings_make_no_difference() {
    let text = format!("\u{feff}{}", trace(STALE).replace('\n', "\r\n\r\n"));
    for bytes in [text.clone().into_bytes(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        let mut watched = watch();
        for piece in bytes.chunks(7) {
            watched.append("a", piece);
            watched.poll(1);
        }
        assert_eq!(witness_lines(&watched.finish(true)), [1, 3, 5]);
    }
}

#[test]
fn what_is_no_trace_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let follower = || Follower::new(vec![folder.path().join("a")], Settings::default());
    assert!(follower().finish(Duration::ZERO, true).unwrap_err().to_string().contains("never appeared"));
    fs::write(folder.path().join("a"), include_str!("../fixtures/stale.edn")).unwrap();
    assert!(follower().poll(Duration::ZERO).unwrap_err().to_string().contains("one JSON record a line"));
}

#[test]
fn following_nothing_earns_a_warning() {
    for (short, warns) in
        [(None, true), (Some(r#"put 1 0 10 "status":"fail""#), true), (Some("put 1 0 10"), false)]
    {
        let folder = tempfile::tempdir().unwrap();
        if let Some(short) = short {
            fs::write(folder.path().join("a.jsonl"), trace(short)).unwrap();
        }
        let follower = Follower::new(vec![folder.path().into()], Settings::default());
        let (events, _) = follower.finish(Duration::ZERO, true).unwrap();
        let warned = matches!(&events[..], [Event::Warning(text)] if text.contains("no operations"));
        assert_eq!(warned, warns, "{events:?}");
    }
}
