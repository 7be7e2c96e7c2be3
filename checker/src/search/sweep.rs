//! Searches one key breadth first, in the order of time.
//!
//! Where an unknown write can explain only one of two distant reads, a depth-first [walk](super::walk) repeats all
//! that lies between them for each choice. A sweep carries the few surviving positions forward together instead.
//! At a quiet point they differ only in the value and in the unknown writes spent, and the past is forgotten.

use std::collections::BTreeMap;

use hashbrown::HashMap;
use itertools::Itertools;

use super::lookahead;
use super::moves::{Chooser, Optional};
use super::position::{Mark, Position, Snapshot};
use super::problem::Problem;
use crate::budget::Spent;

pub enum Swept {
    Linearized,
    /// The steps near which the last positions spent their optional steps or got stuck, and when they ended.
    Exhausted {
        blockers: Vec<u32>,
        time: i64,
    },
    Stalled,
}

struct Node {
    snapshot: Snapshot,
    hash: u128,
    /// The optional steps that are spent, each with the step that was due then.
    spent: Vec<(u32, u32)>,
}

/// Gives up once the work for each step passed is out of proportion to `effort`, as it is at high concurrency.
pub fn run(problem: &Problem, effort: u64) -> Result<Swept, Spent> {
    if problem.keys.len() != 1 {
        return Ok(Swept::Stalled);
    }
    let mut position = Position::new(problem);
    let mut chooser = Chooser::new(problem);
    let mut base = Mark::default();
    let root = Node { snapshot: position.snapshot(base), hash: position.hash, spent: Vec::new() };
    // By due step, then by optional steps spent: a position comes before all that it makes needless.
    let mut queue = BTreeMap::from([((root.snapshot.due, 0), vec![root])]);
    let mut seen = HashMap::<u128, Vec<Vec<(u32, u32)>>>::new();
    let (mut blockers, mut moves, mut work) = (Vec::new(), Vec::new(), 0);
    while let Some(((due, _), nodes)) = queue.pop_first() {
        let Some(&due_step) = problem.deadlines.get(due as usize) else { return Ok(Swept::Linearized) };
        if due > base.due {
            position.undo(base);
            base = position.settle(due);
            seen.clear();
            blockers.clear();
        }
        for node in nodes {
            problem.context.budget.check()?;
            position.undo(base);
            position.restore(&node.snapshot);
            let rivals = seen.entry(node.hash).or_default();
            work += 1 + ((1 + rivals.len()) * node.spent.len() / 64) as u64;
            if work > effort.saturating_mul(128 + u64::from(due)) / 16 {
                return Ok(Swept::Stalled);
            }
            if rivals.iter().any(|spent| spent.iter().all(|&(step, _)| position.done[step as usize])) {
                continue;
            }
            chooser.choose(&position, Optional::Relevant, &mut moves);
            blockers.append(&mut chooser.blockers);
            let mark = position.mark();
            for next in moves.drain(..) {
                if position.play(next) {
                    if let Some(read) = lookahead::unsatisfiable_read(&position, 0) {
                        blockers.push(read);
                    } else {
                        let mut spent = node.spent.clone();
                        spent.extend(problem.is_optional(next.step).then_some((next.step, due_step)));
                        let child = Node { snapshot: position.snapshot(base), hash: position.hash, spent };
                        queue.entry((child.snapshot.due, child.spent.len())).or_default().push(child);
                    }
                }
                position.undo(mark);
            }
            rivals.push(node.spent);
        }
    }
    let last = problem.deadlines[base.due as usize];
    let places = seen.values().flatten().flatten().map(|&(_, due_step)| due_step);
    let blockers = places.chain(blockers).chain([last]).sorted_unstable().dedup().collect();
    Ok(Swept::Exhausted { blockers, time: problem.step(last).end })
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::budget::Budget;
    use crate::history::History;
    use crate::history::access::Access;
    use crate::history::splitter::Splitter;
    use crate::search::problem::Context;
    use crate::search::walk::{Ending, Walk};

    fn random_record(rng: &mut Rng, kinds: usize) -> String {
        let mut value = || ["null", r#""a""#, r#""b""#, r#""ab""#][rng.usize(..4)];
        let (value, expect, version) = (value(), value(), rng.u8(1..4));
        let action = match rng.usize(..kinds) {
            0 | 1 => format!(r#""put","value":{value}"#),
            2 => format!(r#""get","value":{value}"#),
            3 => format!(r#""cas","value":{value},"expect":{expect}"#),
            4 => r#""append","value":"b""#.into(),
            5 => format!(r#""put","value":{value},"if_version":{version}"#),
            _ => format!(r#""{}","value":{value},"version":{version}"#, ["get", "put"][rng.usize(..2)]),
        };
        let status = match rng.u8(..6) {
            0 | 1 => "unknown",
            2 if action.contains("expect") || action.contains("if_version") => "condition_failed",
            _ => "ok",
        };
        let start = rng.u8(..30);
        let end = start + rng.u8(..12);
        format!(r#"{{"client":"c","key":"k","op":{action},"status":"{status}","start":{start},"end":{end}}}"#)
    }

    /// The walk is itself compared with brute force, but histories that small never come to a sweep.
    #[test]
    fn agrees_with_a_thorough_walk() {
        let (budget, mut verdicts) = (Budget::unlimited(), [0, 0]);
        for seed in 0..20_000 {
            let mut rng = Rng::with_seed(seed);
            let (count, kinds) = (rng.usize(1..14), rng.usize(3..8));
            let text = (0..count).map(|_| random_record(&mut rng, kinds)).collect::<Vec<_>>().join("\n");
            let mut history = History::new();
            history.read("trace", text.as_bytes()).unwrap();
            let (mut registers, _) = Splitter::new(&history, 0).split(true, &budget).unwrap();
            registers[0].accesses.sort_by_key(Access::order);
            if registers[0].accesses.is_empty() {
                continue;
            }
            let context = Context { history: &history, registers: &registers, budget: &budget };
            let problem = Problem::new(&registers[0].accesses, context).unwrap();
            let expected = Walk::new(&problem, true).run(u64::MAX).unwrap() == Ending::Linearized;
            let agrees = match run(&problem, u64::MAX).unwrap() {
                Swept::Linearized => expected,
                Swept::Exhausted { .. } => !expected,
                Swept::Stalled => false,
            };
            assert!(agrees, "seed {seed}, linearizable {expected}:\n{text}");
            verdicts[usize::from(expected)] += 1;
        }
        assert!(verdicts.iter().all(|&count| count > 2_000), "{verdicts:?}");
    }
}
