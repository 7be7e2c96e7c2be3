//! Long histories of one register, with repeated values, no versions and a few unknown outcomes.

use fastrand::Rng;

use crate::{check, trace, witness_lines};

/// Five clients put and get five values from time 1,000 on. Returns the operations and the time when all are over.
fn busy(rng: &mut Rng, operations: usize, unknown_every: usize) -> (String, u64) {
    let mut clocks = [1_000; 5];
    let mut calls: Vec<_> = (0..operations)
        .map(|_| {
            let clock = clocks.iter_mut().min().unwrap();
            let start = *clock + rng.u64(1..50);
            *clock = start + rng.u64(10..200);
            (rng.u64(start..=*clock), start, *clock)
        })
        .collect();
    calls.sort_unstable();
    let mut held = 0;
    let operation = |(number, (_, start, end)): (usize, (u64, u64, u64))| {
        if number > 0 && rng.bool() {
            return format!("get {held} {start} {end}");
        }
        held = rng.u8(..5);
        let end = if (number + 1) % unknown_every == 0 { "?".into() } else { end.to_string() };
        format!("put {held} {start} {end}")
    };
    (
        calls.into_iter().enumerate().map(operation).collect::<Vec<_>>().join(";"),
        clocks.into_iter().max().unwrap(),
    )
}

#[test]
fn an_unknown_write_explains_only_one_of_two_distant_reads() {
    for seed in 0..2 {
        let (middle, end) = busy(&mut Rng::with_seed(seed), 10_000, 500);
        let text = |first: &str| {
            let last = format!("put x {0} {0}; put y {1} {1}; get x {2} {2}", end + 1, end + 2, end + 3);
            trace(&format!("put x 0 ?; put x 1 2; put y 3 4; get {first} 5 6; {middle}; {last}"))
        };
        assert_eq!(check(&text("y"))["linearizable"], true, "seed {seed}");

        let text = text("x");
        let (report, lines) = (check(&text), text.lines().collect::<Vec<_>>());
        let witness: Vec<_> = witness_lines(&report).iter().map(|line| lines[line - 1]).collect();
        assert!((1..=8).contains(&witness.len()), "seed {seed}: {} operations", witness.len());
        assert_eq!(check(&witness.join("\n"))["linearizable"], false, "seed {seed}");
    }
}
