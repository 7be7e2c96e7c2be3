//! Safe, regular, atomic, Γ and Δ on random histories with unique values, against their definitions.

use fastrand::Rng;
use serde_json::json;

use crate::random::seeds;
use crate::{check, trace, witness_lines};

/// The end of a write with an unknown outcome.
const OPEN: i64 = 1_000;

/// The value 0 is the initial one.
#[derive(Clone, Copy)]
struct Operation {
    writes: bool,
    value: usize,
    start: i64,
    end: i64,
}

fn generate(seed: u64) -> Vec<Operation> {
    let mut rng = Rng::with_seed(seed);
    let (count, length) = (rng.usize(1..=8), rng.i64(1..12));
    let writes = rng.usize(0..=count.min(4));
    let operation = |at| {
        let start = if at < writes { rng.i64(0..12) } else { rng.i64(4..20) };
        let end = if at < writes && rng.u8(..10) == 0 { OPEN } else { start + rng.i64(0..length) };
        let read = if rng.u8(..40) == 0 { 9 } else { rng.usize(0..=writes).max(rng.usize(0..=writes)) };
        Operation { writes: at < writes, value: if at < writes { at + 1 } else { read }, start, end }
    };
    (0..count).map(operation).collect()
}

fn text_of(operations: &[Operation]) -> String {
    let short = |&Operation { writes, value, start, end }: &Operation| {
        let value = if value == 0 { "-".into() } else { value.to_string() };
        let end = if end == OPEN { "?".into() } else { end.to_string() };
        format!("{} {value} {start} {end}", if writes { "put" } else { "get" })
    };
    trace(&operations.iter().map(short).collect::<Vec<_>>().join(";"))
}

/// Whether in some total order every read is `excused` or returns the most recent write.
fn has_order(left: &[Operation], latest: usize, excused: &dyn Fn(&Operation) -> bool) -> bool {
    left.is_empty()
        || left.iter().enumerate().any(|(at, next)| {
            left.iter().all(|other| other.end >= next.start)
                && (next.writes || next.value == latest || excused(next))
                && has_order(
                    &[&left[..at], &left[at + 1..]].concat(),
                    if next.writes { next.value } else { latest },
                    excused,
                )
        })
}

fn is_atomic(operations: &[Operation]) -> bool {
    has_order(operations, 0, &|_| false)
}

/// The least shift of the chosen operations' starts that makes the history atomic.
fn least_shift(operations: &[Operation], moves: fn(&Operation) -> bool) -> Option<usize> {
    let fails = |&shift: &i64| {
        let shifted = |o: &Operation| Operation { start: o.start - if moves(o) { shift } else { 0 }, ..*o };
        !is_atomic(&operations.iter().map(shifted).collect::<Vec<_>>())
    };
    Some(Vec::from_iter(0..24).partition_point(fails)).filter(|&shift| shift < 24)
}

/// The positive scores of all pairs of values, and the values that have one.
fn scores(operations: &[Operation]) -> (Vec<i64>, usize) {
    let of = |value| operations.iter().filter(move |o| o.value == value);
    let min = |value| if value == 0 { -OPEN } else { of(value).map(|o| o.end).min().unwrap_or(OPEN) };
    let max = |value| of(value).map(|o| o.start).max().unwrap_or(-OPEN);
    let score = |a, b| match a == b {
        true => of(a).find(|o| o.writes).map_or(0, |write| write.start - min(a)),
        false => (max(a) - min(b)).min(max(b) - min(a)),
    };
    let mut positive: Vec<_> =
        (0..5).flat_map(|a| (a..5).map(move |b| score(a, b))).filter(|&s| s > 0).collect();
    positive.sort();
    (positive, (0..5).filter(|&a| (0..5).any(|b| score(a, b) > 0)).count())
}

#[test]
fn levels_and_metrics_agree_with_their_definitions() {
    let mut seen = std::collections::HashSet::new();
    for seed in seeds() {
        let operations = generate(seed);
        let overlapping = |read: Operation| {
            operations
                .iter()
                .filter(move |write| write.writes && write.end >= read.start && read.end >= write.start)
        };
        let safe = has_order(&operations, 0, &|read| overlapping(*read).next().is_some());
        let regular =
            has_order(&operations, 0, &|read| overlapping(*read).any(|write| write.value == read.value));
        let atomic = is_atomic(&operations);
        // Moving every start by Γ orders operations just as widening each by Γ/2 at both ends does.
        let (gamma, delta) = (least_shift(&operations, |_| true), least_shift(&operations, |o| !o.writes));
        let text = text_of(&operations);
        let report = check(&text);
        let fields =
            ["linearizable", "safe", "regular", "atomic", "gamma_ns", "delta_ns"].map(|field| &report[field]);
        assert_eq!(
            json!(fields),
            json!([atomic, safe, regular, atomic, gamma, delta]),
            "seed {seed}\n{text}"
        );
        seen.insert((safe, regular, atomic));

        if let (Some(1..), (positive, values)) = (gamma, scores(&operations)) {
            let median = (positive[(positive.len() - 1) / 2] + positive[positive.len() / 2]) as f64 / 2.0;
            assert_eq!(report["gamma"]["scores_ns"]["median"], median, "seed {seed}\n{text}");
            assert_eq!(report["gamma"]["anomalous_values"], values, "seed {seed}\n{text}");
        }
        let witness: Vec<_> = witness_lines(&report).iter().map(|line| operations[line - 1]).collect();
        assert!(is_atomic(&witness) == atomic && witness.len() <= 6, "seed {seed}\n{text}");
        // A cas that can never succeed sends the same history to the search.
        let searched = check(&(text.clone() + &trace(r#"cas x 0 ? "expect":"never""#)));
        assert_eq!(
            json!([&searched["linearizable"], &searched["atomic"]]),
            json!([atomic, null]),
            "seed {seed}\n{text}"
        );
    }
    assert_eq!(seen.len(), 4, "every level should be the strongest that some history has");
}
