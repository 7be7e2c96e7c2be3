//! Seeded histories, followed as they are delivered, against the offline verdict.

use disco_checker::follow::Settings;
use disco_checker::{Checker, Initial};
use fastrand::Rng;
use serde_json::Value;

use crate::delivery::{Recorders, deliver};
use crate::random::{cases, long_random_text, random_text, seeds};
use crate::simulated::{FAULTY, text_of};
use crate::simulation::Workload;
use crate::{check, check_with};

#[test]
fn short_histories_of_every_kind_get_the_offline_verdict() {
    for (format, seed) in cases(9) {
        let (text, skew) = (random_text(format, seed), [0, 0, 1, -1][seed as usize / 2 % 4]);
        let recorders = [Recorders::Marking, Recorders::Punctual][seed as usize % 2];
        let followed = deliver(&text, recorders, 8, seed, Settings { skew, ..Settings::default() });
        let offline = check_with(Checker::new().skew_nanos(skew), &text);
        assert_eq!(followed["linearizable"], offline["linearizable"], "seed {seed}: {followed}\n{text}");
    }
}

#[test]
fn with_the_least_evidence_a_verdict_is_the_offline_one_or_undecided() {
    for (format, seed) in cases(40) {
        let text = long_random_text(format, seed);
        let followed =
            deliver(&text, Recorders::Marking, 20, seed, Settings { evidence: 2, ..Settings::default() });
        let verdicts = [Value::Null, check(&text)["linearizable"].take()];
        assert!(verdicts.contains(&followed["linearizable"]), "seed {seed}: {followed}\n{text}");
    }
}

#[test]
fn lost_and_stalled_records_never_make_an_alarm() {
    let mut undecided = 0;
    for (format, seed) in cases(19) {
        let text = random_text(format, seed);
        if check(&text)["linearizable"] == true {
            let recorders = [Recorders::Failing, Recorders::Dropping, Recorders::Rotated][seed as usize % 3];
            let initial = [Initial::Absent, Initial::Unknown][seed as usize % 2];
            let followed = deliver(&text, recorders, 8, seed, Settings { initial, ..Settings::default() });
            assert_ne!(followed["linearizable"], false, "seed {seed}: {followed}\n{text}");
            undecided += u64::from(followed["linearizable"].is_null());
        }
    }
    assert!(undecided > seeds().end / 160, "{undecided}");
}

#[test]
fn with_unknown_initial_values_a_verdict_is_the_offline_one_or_undecided() {
    let (mut decided, settings) = (0, Settings { initial: Initial::Unknown, ..Settings::default() });
    for (format, seed) in cases(20) {
        let text = random_text(format, seed);
        let followed = deliver(&text, Recorders::Marking, 8, seed, settings)["linearizable"].take();
        let offline = check_with(Checker::new().initial(Initial::Unknown), &text)["linearizable"].take();
        // Reads of a counter that are set aside offline may still contradict each other's versions.
        let is_sharper =
            text.contains(r#""add""#) && followed == false && check(&text)["linearizable"] == false;
        assert!(followed.is_null() || followed == offline || is_sharper, "seed {seed}: {followed}\n{text}");
        decided += u64::from(!followed.is_null());
    }
    assert!(decided > seeds().end / 32, "{decided}");
}

/// A history that is long enough for most of it to be forgotten, of which half have one stale read.
fn long_history(seed: u64) -> (Workload, String) {
    let mut rng = Rng::with_seed(seed);
    let kinds = if seed < seeds().end / 400 { rng.usize(1..=5) } else { rng.usize(6..=8) };
    let workload = Workload {
        seed,
        operations: 600,
        keys: [1, 3, 12][rng.usize(..3)],
        clients: [2, 6, 16][rng.usize(..3)],
        kinds,
        versions: kinds > 2 || rng.bool(),
        unknown: [0, 15][rng.usize(..2)],
        stale_reads: seed % 2,
    };
    (workload, text_of(workload))
}

fn long_seeds() -> std::ops::Range<u64> {
    0..seeds().end / 320
}

fn within(memory: usize) -> Settings {
    Settings { memory, evidence: 8, ..Settings::default() }
}

#[test]
fn long_histories_get_the_offline_verdict_though_their_past_is_forgotten() {
    let mut undecided = Vec::new();
    for seed in long_seeds() {
        let (workload, text) = long_history(seed);
        let followed =
            deliver(&text, Recorders::Marking, 40, seed, Settings { evidence: 8, ..Settings::default() });
        if followed["linearizable"].is_null() {
            undecided.push((workload, followed["unchecked"].to_string()));
        } else {
            assert_eq!(followed["linearizable"], check(&text)["linearizable"], "{workload:?}: {followed}");
        }
    }
    assert!(undecided.len() as u64 <= long_seeds().end / 25, "{undecided:#?}");
}

#[test]
fn short_of_memory_or_of_records_a_verdict_may_be_undecided_but_never_wrong() {
    use Recorders::*;
    for seed in long_seeds() {
        let (workload, text) = long_history(seed);
        let recorders = [Marking, Punctual, Failing, Dropping, Rotated][seed as usize % 5];
        let followed =
            deliver(&text, recorders, 40, seed, within([8 << 10, 64 << 10, 512 << 10][seed as usize % 3]));
        let (verdict, offline) = (&followed["linearizable"], &check(&text)["linearizable"]);
        // The stale read may have died with its recorder.
        let is_unseen = recorders == Failing && *verdict == true;
        assert!(
            [&Value::Null, offline].contains(&verdict) || is_unseen,
            "{workload:?} {recorders:?}: {followed}"
        );
    }
}

#[test]
fn a_long_history_with_every_kind_of_operation_is_checked_in_full() {
    is_checked_in_full(5, 3_000);
    is_checked_in_full(8, 1_000);
}

fn is_checked_in_full(kinds: usize, operations: u64) {
    let text = text_of(Workload { clients: 16, unknown: 10, kinds, operations, ..FAULTY });
    let followed = deliver(&text, Recorders::Marking, 60, 1, Settings::default());
    assert_eq!(
        (&followed["linearizable"], &followed["operations"]),
        (&true.into(), &operations.into()),
        "{followed}"
    );
}
