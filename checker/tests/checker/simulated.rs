//! Long histories like those of a store under faults.

use crate::simulation::{self, Workload};
use crate::{check, witness_lines};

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
