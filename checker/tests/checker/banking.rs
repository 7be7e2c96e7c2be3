//! Long histories of transactions, like those of a store under faults.

use std::time::Duration;

use disco_checker::Checker;
use disco_checker::follow::Settings;

use crate::anomalies::anomaly;
use crate::bank::{self, Bank};
use crate::delivery::Watched;
use crate::{check, check_with, witness_lines};

const MIXED: Bank = Bank {
    seed: 1,
    calls: 10_000,
    clients: 32,
    accounts: 20,
    mixed: true,
    watched: false,
    unknown: 60,
    skews: false,
};

fn text_of(bank: Bank) -> String {
    let mut bytes = Vec::new();
    bank::write(bank, &mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

#[test]
fn unknown_outcomes_that_pile_up_leave_a_history_decidable() {
    for watched in [false, true] {
        let report =
            check_with(Checker::new().timeout(Duration::from_secs(120)), &text_of(Bank { watched, ..MIXED }));
        assert_eq!(report["linearizable"], true, "{report}");
    }
}

#[test]
fn the_follower_checks_every_transaction() {
    let watched = Watched::new(Settings::default());
    watched.append("trace", text_of(Bank { calls: 3_000, watched: true, unknown: 10, ..MIXED }));
    let summary = watched.finish(true);
    assert_eq!(summary["linearizable"], true, "{summary}");
}

#[test]
fn one_write_skew_among_thousands_of_calls_gets_a_small_witness() {
    let text = text_of(Bank { calls: 4_000, unknown: 10, skews: true, ..MIXED });
    assert_eq!(anomaly(&text), "G2 rw rw");
    let lines: Vec<_> = text.lines().collect();
    let witness: Vec<_> = witness_lines(&check(&text)).iter().map(|line| lines[line - 1]).collect();
    assert!(witness.len() <= 10, "{witness:#?}");
}
