//! A limit ends a check as undecided, never as true or false.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use disco_checker::Checker;
use serde_json::json;

use crate::{check_with, trace};

/// Sixty-one steps between two values, which must end where an even number would.
fn parity() -> String {
    let steps = (0..61).map(|at| format!(r#"cas {} 2 9 "expect":"{}""#, (at + 1) % 2, at % 2));
    trace(&format!("put 0 0 1; {}; get 0 20 21", steps.collect::<Vec<_>>().join(";")))
}

#[test]
fn a_timeout_is_undecided() {
    let report = check_with(Checker::new().timeout(Duration::from_millis(200)), &parity());
    assert_eq!(
        json!([&report["linearizable"], &report["undecided_reason"]]),
        json!([null, "the time limit was reached"])
    );
}

#[test]
fn the_memory_limit_is_undecided() {
    let report = check_with(Checker::new().memory_limit(1), &trace("put 1 0 1"));
    assert_eq!(
        json!([&report["linearizable"], &report["undecided_reason"]]),
        json!([null, "the memory limit was reached"])
    );
}

#[test]
fn a_hard_key_does_not_hide_a_violation_in_another() {
    let report = check_with(Checker::new(), &(parity() + &trace(r#"cas 1 0 1 "key":"other" "expect":"0""#)));
    assert_eq!(json!([&report["linearizable"], &report["undecided_keys"]]), json!([false, 1]));
}

#[test]
fn progress_reaches_its_total() {
    let last = Arc::new(Mutex::new(None));
    let seen = Arc::clone(&last);
    check_with(
        Checker::new().on_progress(move |progress| *seen.lock().unwrap() = Some(progress)),
        &trace("delete - 0 1"),
    );
    let last = last.lock().unwrap().unwrap();
    assert_eq!((last.reading, last.done, last.total), (false, 1, 1));
}

#[test]
fn progress_is_reported_during_the_search_of_one_key() {
    let calls = Arc::new(Mutex::new(0));
    let counted = Arc::clone(&calls);
    let checker = Checker::new().timeout(Duration::from_secs(1));
    check_with(checker.on_progress(move |_| *counted.lock().unwrap() += 1), &parity());
    // The start and the ends of rounds alone make fewer.
    assert!(*calls.lock().unwrap() > 8);
}
