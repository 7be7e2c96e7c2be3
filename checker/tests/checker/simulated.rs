//! Long histories like those of a store under faults.

use std::time::Duration;

use disco_checker::Checker;

use crate::simulation::{self, Workload};
use crate::{check, check_with, witness_lines};

pub const FAULTY: Workload = Workload {
    seed: 0,
    operations: 3_000,
    keys: 10,
    clients: 32,
    kinds: 5,
    versions: true,
    unknown: 50,
    stale_reads: 0,
};

pub fn text_of(workload: Workload) -> String {
    let mut bytes = Vec::new();
    simulation::write(workload, &mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

#[test]
fn a_correct_store_passes_and_one_stale_read_gets_a_small_witness() {
    let shapes = [(1, 1, false), (1, 2, false), (1, 3, true), (3, 5, true), (10, 4, true), (30, 5, true)];
    let of_format_2 =
        [(1, 6, true), (10, 6, true), (10, 7, true), (3, 8, true), (10, 8, true), (30, 8, true)];
    for (seed, (keys, kinds, versions)) in (0..).zip([shapes, shapes, of_format_2].concat()) {
        let clients = if kinds == 8 { 8 } else { FAULTY.clients };
        let workload = Workload { seed, keys, kinds, versions, clients, ..FAULTY };
        println!("{workload:?}");
        assert_eq!(check(&text_of(workload))["linearizable"], true, "{workload:?}");

        let text = text_of(Workload { stale_reads: 1, ..workload });
        let (report, lines) = (check(&text), text.lines().collect::<Vec<_>>());
        if text != text_of(workload) {
            let witness: Vec<_> = witness_lines(&report).iter().map(|line| lines[line - 1]).collect();
            assert!((1..=8).contains(&witness.len()), "{workload:?}: {witness:#?}");
            assert_eq!(check(&witness.join("\n"))["linearizable"], false, "{workload:?}");
        }
    }
}

/// A wrong turn on one of many keys shows only when that key is next read, thousands of steps later.
#[test]
fn transactions_that_tie_a_thousand_keys_leave_a_history_decidable() {
    let workload =
        Workload { seed: 13, operations: 8_000, keys: 1_000, clients: 8, kinds: 9, unknown: 100, ..FAULTY };
    let report = check_with(Checker::new().timeout(Duration::from_secs(120)), &text_of(workload));
    assert_eq!(report["linearizable"], true, "{report}");
}
