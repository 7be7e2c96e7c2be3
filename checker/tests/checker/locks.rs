//! Holds of a lock: one at a time, with tokens that grow.

use disco_checker::Checker;

use crate::format_2::{records, tells};
use crate::{check, check_with, witness_lines};

const FIRST: &str = "lock 10 20 key=l version=5";

#[test]
fn holds_may_touch_but_not_overlap() {
    tells(&format!("{FIRST}; lock $ 30 key=l version=6"), &["20"], &["19", "0"]);
    tells(&format!("{FIRST}; lock 15 30 version=6 $"), &["key=m", "key=l namespace=other"], &["key=l"]);
    tells(&format!("lock 40 50 key=l version=9; {FIRST}; lock 25 $ key=l version=7"), &["40"], &["41"]);
}

#[test]
fn tokens_grow() {
    tells(&format!("{FIRST}; lock 30 40 key=l version=$"), &["6"], &["5", "4"]);
}

#[test]
fn a_holder_that_was_told_too_late_held_nothing() {
    tells(&format!("{FIRST}; lock 15 $ key=l version=4"), &["15"], &["16"]);
}

#[test]
fn skew_excuses_a_short_overlap() {
    let text = records(&format!("{FIRST}; lock 16 30 key=l version=6"));
    assert_eq!(
        [1, 2].map(|skew| check_with(Checker::new().skew_nanos(skew), &text)["linearizable"].take()),
        [false, true]
    );
}

#[test]
fn the_witness_is_the_two_holds() {
    for (last, kind) in
        [("lock 15 30 key=l version=6", "two_holders"), ("lock 25 30 key=l version=4", "stale_fence")]
    {
        let report = check(&records(&format!("lock 0 5 key=l version=1; {FIRST}; {last}")));
        assert_eq!((witness_lines(&report), &report["violations"][0]["kind"]), (vec![2, 3], &kind.into()));
        assert_eq!(report["witness"][0]["operation"], r#"hold lock "l" @5"#);
    }
}
