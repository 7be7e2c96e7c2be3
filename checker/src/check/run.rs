//! Runs a check: splits the history by key, measures what zones can, and searches the rest.

use std::borrow::Cow;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use hashbrown::HashSet;
use rayon::prelude::*;

use super::initial::{Initial, add_ghost_writes};
use super::{counts, expiry, groups, lost, sums};
use crate::budget::{Budget, Progress, Spent};
use crate::etcd;
use crate::graph::{self, Anomaly, Outcome};
use crate::history::access::{Access, Register};
use crate::history::splitter::Splitter;
use crate::history::{EARLIEST, History, KeyId, NEVER};
use crate::limits::WITNESSES;
use crate::locks;
use crate::report::{Breach, Findings, Kind, Metrics, Report, UNFINISHED, Violation};
use crate::search::{self, Context, Decision, Refutation};
use crate::watches::{self, Added, Trust};
use crate::zones::{self, Measure};

/// The effort of the first round of searches. Rounds keep one hard key from hiding a plain violation in another.
const FIRST_EFFORT: u64 = 4_000;
const EFFORT_GROWTH: u64 = 8;

/// A violation: when it shows, the keys that it is among, and what proves it.
struct Proof<'a> {
    time: i64,
    keys: Vec<KeyId>,
    by: By<'a>,
}

enum By<'a> {
    /// With the operations of its witness.
    Zones(Vec<u32>),
    Search(Refutation),
    Graph(Anomaly),
    /// A count out of its bounds: its witness, and why.
    Count(Vec<u32>, String),
    Flaw(u32, &'static str),
    Breach(&'a Breach<u32>),
}

/// What a pass over all keys proved.
struct Pass<'a> {
    proofs: Vec<Proof<'a>>,
    /// Keys that were not decided.
    open: usize,
    metrics: Metrics,
}

pub fn check(history: &History, skew: i64, initial: Initial, budget: &Budget) -> Report {
    let mut findings = Findings { metrics: Metrics::none(UNFINISHED), ..Findings::default() };
    let checked = fill_findings(history, skew, initial, budget, &mut findings)
        .and_then(|()| etcd::add_findings(history, skew, initial, budget, &mut findings));
    if let Err(spent) = checked {
        findings.undecided = Some(match spent {
            Spent::Time => "the time limit was reached",
            Spent::Memory => "the memory limit was reached",
        });
    }
    Report::new(history, skew, findings)
}

fn fill_findings(
    history: &History,
    skew: i64,
    initial: Initial,
    budget: &Budget,
    findings: &mut Findings,
) -> Result<(), Spent> {
    budget.check()?;
    let splitter = Splitter::new(history, skew);
    let (mut registers, reads) = splitter.split(initial == Initial::Absent, budget)?;
    findings.reads = reads;
    if initial == Initial::Unknown && history.has_lifetimes {
        registers.iter_mut().for_each(|register| register.expiry = EARLIEST);
    }
    let trust = Trust {
        starts_absent: initial == Initial::Absent,
        has_lost_writes: history.losses.writes_from.is_some(),
    };
    let (mut breaches, added) = watches::check(history, &splitter, &mut registers, trust, budget)?;
    breaches.extend(locks::check(history, skew));
    findings.missing_writes = (registers.par_iter_mut())
        .map(|register| {
            budget.check()?;
            register.accesses.par_sort_unstable_by_key(Access::order);
            if trust.has_all_writes() {
                sums::order_adds(register, history);
            }
            Ok(if initial == Initial::Unknown { add_ghost_writes(register, history) } else { 0 })
        })
        .sum::<Result<u64, Spent>>()?;

    let decide = |registers: &[Register], complete_until| {
        let mut answers: Vec<_> = flaws(history);
        answers.extend(breaches.iter().map(|breach| proof_of(history, breach)));
        if initial == Initial::Absent {
            let miscounts = counts::find(history, &splitter, registers, complete_until, budget)?;
            answers.extend(miscounts.into_iter().map(|counts::Found { end, keys, operations, reason }| {
                Proof { time: end, keys, by: By::Count(operations, reason) }
            }));
        }
        Ok(decide(answers, Context { history, registers, budget }))
    };
    findings.counts_set_aside =
        initial != Initial::Absent && history.ranges.iter().any(|r| r.count.is_some());
    let mut pass = decide(&registers, NEVER)?;
    if let Some(from) = history.losses.writes_from.filter(|_| !pass.proofs.is_empty()) {
        let from = from.saturating_sub(skew.max(0));
        registers.par_iter_mut().for_each(|register| lost::set_aside(register, from));
        pass = decide(&registers, from)?;
        pass.metrics = Metrics::none("the recorder dropped writes");
        findings.undecided = Some("the recorder dropped writes that could explain what looks wrong");
    }
    findings.metrics = pass.metrics;
    findings.open_keys = pass.open;
    findings.violation_count = pass.proofs.len();
    findings.violations = witnesses(pass.proofs, &added, Context { history, registers: &registers, budget });
    budget.spent().filter(|_| pass.open > 0).map_or(Ok(()), Err)
}

fn flaws(history: &History) -> Vec<Proof<'static>> {
    let proof = |&(number, flaw): &(u32, _)| Proof {
        time: history.operations[number as usize].end,
        keys: Vec::new(),
        by: By::Flaw(number, flaw),
    };
    history.flaws.iter().map(proof).collect()
}

fn proof_of<'a>(history: &History, breach: &'a Breach<u32>) -> Proof<'a> {
    let ends = breach.records.iter().map(|&record| history.operations[record as usize].end);
    // Two holders are news even where the lock's key has a violation of its own.
    let keys = Vec::from_iter(
        Some(breach.key).filter(|_| !matches!(breach.kind, Kind::TwoHolders | Kind::StaleFence)),
    );
    Proof { time: ends.max().unwrap_or(NEVER), keys, by: By::Breach(breach) }
}

/// `answers` are the violations that are known already.
fn decide<'a>(mut answers: Vec<Proof<'a>>, context: Context) -> Pass<'a> {
    let Context { history, registers, budget } = context;
    let mut groups = groups::find(registers);
    let total = (registers.len() + groups.iter().map(Vec::len).sum::<usize>()) as u64;
    let decided = AtomicU64::new(0);
    let advance = |keys: usize| {
        let done = decided.fetch_add(keys as u64, Relaxed) + keys as u64;
        budget.report(Progress { reading: false, done, total });
    };
    advance(0);

    let measures: Vec<_> =
        registers.par_iter().map(|register| zones::measure(register, history, budget)).collect();
    let (mut proofs, mut singles, mut is_decided) = (Vec::new(), Vec::new(), vec![false; registers.len()]);
    for (keys, outcome) in graph::check(&groups, context) {
        keys.iter().for_each(|&key| is_decided[key as usize] = true);
        advance(if keys.len() > 1 { keys.len() } else { 0 });
        if let Outcome::Violation(anomaly) = outcome {
            let ends = anomaly.witness.iter().map(|access| access.end).filter(|&end| end != NEVER);
            let keys = anomaly.witness.iter().map(|access| access.key).collect();
            proofs.push(Proof { time: ends.max().unwrap_or(NEVER), keys, by: By::Graph(anomaly) });
        }
    }
    groups.retain(|keys| !is_decided[keys[0] as usize]);
    for (key, measure) in (0..).zip(&measures).filter(|&(key, _)| !is_decided[key as usize]) {
        match measure {
            Ok(Measure { staleness: Some(found), .. }) => {
                proofs.push(Proof { time: found.time, keys: vec![key], by: By::Zones(found.witness.clone()) })
            }
            Ok(Measure { versions_agree: true, .. }) => {}
            _ => singles.push(vec![key]),
        }
    }
    advance(registers.len() - singles.len());
    let metrics = Metrics::gather(history, measures);

    // A violation in one key is quicker to find, and plainer to read, than the same one in its group.
    let mut rounds = [singles, groups];
    let (mut effort, mut passed) = (FIRST_EFFORT, HashSet::<KeyId>::new());
    loop {
        for units in &mut rounds {
            let violated: HashSet<_> = proofs.iter().map(|proof| proof.keys[0]).collect();
            units.retain(|keys| !keys.iter().any(|key| violated.contains(key)));
            let decide = |keys: &Vec<KeyId>| {
                let decision = search::decide(&accesses_of(keys, context)?, effort, context)?;
                advance(if matches!(decision, Decision::Stalled) { 0 } else { keys.len() });
                Ok::<_, Spent>(decision)
            };
            let decisions: Vec<_> = units.par_iter().map(decide).collect();
            for (keys, decision) in std::mem::take(units).into_iter().zip(decisions) {
                match decision {
                    Ok(Decision::Linearizable) if keys.len() > 1 => passed.extend(keys),
                    Ok(Decision::Linearizable) => {}
                    Ok(Decision::Violation(found)) => {
                        proofs.push(Proof { time: found.time, keys, by: By::Search(found) })
                    }
                    Ok(Decision::Stalled) | Err(_) => units.push(keys),
                }
            }
        }
        // A key may be harder alone than in its group, whose other keys narrow the search.
        let stalled = rounds[0].len();
        rounds[0].retain(|keys| !passed.contains(&keys[0]));
        advance(stalled - rounds[0].len());
        let open = rounds.iter().flatten().flatten().collect::<HashSet<_>>().len();
        if open == 0 || !proofs.is_empty() || !answers.is_empty() || budget.spent().is_some() {
            // A wrong count or event is no news where one of its keys has a violation.
            let violated: HashSet<_> = proofs.iter().flat_map(|proof| &proof.keys).copied().collect();
            answers.retain(|answer| !answer.keys.iter().any(|key| violated.contains(key)));
            proofs.append(&mut answers);
            return Pass { open, proofs, metrics };
        }
        effort = effort.saturating_mul(EFFORT_GROWTH);
    }
}

/// The sorted accesses of one key, or of a whole group.
fn accesses_of<'a>(keys: &[KeyId], context: Context<'a>) -> Result<Cow<'a, [Access]>, Spent> {
    let registers = || keys.iter().map(|&key| -> &'a Register { &context.registers[key as usize] });
    if let [key] = *keys {
        // A failed batch may have failed on another key, and a count have found another.
        let elsewhere = |access: &Access| access.needs_whole_step() && access.tied;
        let all = &context.registers[key as usize].accesses;
        let kept = || all.iter().filter(|access| !elsewhere(access)).copied().collect();
        return Ok(if all.iter().any(elsewhere) { Cow::Owned(kept()) } else { Cow::Borrowed(all) });
    }
    context.budget.check_before(registers().map(|register| size_of_val(&register.accesses[..])).sum())?;
    let mut accesses: Vec<_> = registers().flat_map(|register| &register.accesses).copied().collect();
    accesses.par_sort_unstable_by_key(|access| (access.order(), access.key));
    Ok(Cow::Owned(accesses))
}

/// The earliest violations.
fn witnesses(mut proofs: Vec<Proof>, added: &Added, context: Context) -> Vec<Violation> {
    proofs.sort_by_key(|proof| proof.time);
    proofs.truncate(WITNESSES);
    let unlimited = Budget::unlimited();
    let witness = |Proof { keys, by, .. }| match by {
        By::Zones(witness) => added.name(Violation::new(context.history, keys, witness), context.history),
        By::Breach(Breach { kind, detail, key, records }) => {
            Violation::new(context.history, vec![*key], records.clone()).named(*kind, detail)
        }
        By::Graph(Anomaly { kind, detail, witness, cycle }) => {
            let operations = witness.iter().map(|access| access.operation).chain(added.bounds(&witness));
            let violation = Violation::new(context.history, keys, operations.collect());
            match added.name(violation, context.history) {
                // An event of a write that failed is the fault of its watch.
                named if named.kind.is_some() && cycle.is_empty() => named,
                violation => violation.named(kind, detail).with_cycle(context.history, &cycle),
            }
        }
        By::Flaw(operation, flaw) => Violation::of_flaw(context.history, operation, flaw),
        By::Count(witness, reason) => Violation::new(context.history, keys, witness).because(reason),
        By::Search(refutation) => {
            let accesses = accesses_of(&keys, Context { budget: &unlimited, ..context }).unwrap_or_default();
            let part = search::witness(&accesses, &refutation, context);
            let (keys, mut operations): (_, Vec<_>) =
                part.iter().map(|access| (access.key, access.operation)).unzip();
            operations.extend(added.bounds(&part));
            added
                .name(expiry::name(Violation::new(context.history, keys, operations), &part), context.history)
        }
    };
    proofs.into_par_iter().map(witness).collect()
}
