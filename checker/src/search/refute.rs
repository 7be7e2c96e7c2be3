//! Proves a violation from a small part of a history, and shrinks that part to a witness.
//!
//! A part is a *core* of steps on some keys, with the writes that their tests could [read from](super::reads_from),
//! made unconditional. If a part has no linearization, neither has the whole.

use itertools::Itertools;

use super::problem::{Context, Problem};
use super::reads_from::ReadsFrom;
use super::sweep::{self, Swept};
use super::walk::{DeadEnd, Ending, Walk};
use crate::budget::Spent;
use crate::history::KeyId;
use crate::history::access::Access;

/// The accesses that shrinking may search in all. Past it the witness stays larger than it need be.
const SHRINKING_WORK: usize = 2_000_000;
/// About how many times more a sweep costs for each access than a walk.
const SWEEP_COST: usize = 8;

pub struct Refutation {
    core: Vec<u32>,
    keys: Vec<KeyId>,
    effort: u64,
    /// Whether it took a sweep to prove.
    swept: bool,
    /// About when the violation shows.
    pub time: i64,
}

pub struct Refuter<'a> {
    accesses: &'a [Access],
    context: Context<'a>,
    reads_from: ReadsFrom<'a>,
    /// Where the accesses of each step begin, and where the last ones end.
    bounds: Vec<u32>,
}

impl<'a> Refuter<'a> {
    pub fn new(accesses: &'a [Access], context: Context<'a>) -> Self {
        let mut bounds = vec![0];
        for step in accesses.chunk_by(Access::same_step) {
            bounds.push(bounds[bounds.len() - 1] + step.len() as u32);
        }
        Self { accesses, context, reads_from: ReadsFrom::new(accesses, context), bounds }
    }

    fn step(&self, step: u32) -> &'a [Access] {
        &self.accesses[self.bounds[step as usize] as usize..self.bounds[step as usize + 1] as usize]
    }

    fn keys_of(&self, steps: &[u32]) -> Vec<KeyId> {
        let accesses = steps.iter().flat_map(|&step| self.step(step));
        accesses.map(|access| access.key).sorted_unstable().dedup().collect()
    }

    /// Tries ever wider windows before a dead end.
    pub fn near(&self, dead_end: &DeadEnd, effort: u64) -> Result<Option<Refutation>, Spent> {
        let starts = &self.bounds[..self.bounds.len() - 1];
        let begun =
            starts.partition_point(|&first| self.accesses[first as usize].start <= dead_end.time) as u32;
        let mut width = 0;
        loop {
            let core = (begun.saturating_sub(width)..begun).chain(dead_end.steps.iter().copied());
            let core = core.sorted_unstable().dedup().collect_vec();
            // The keys of the dead end alone make a far smaller search, and often suffice.
            for keys in [self.keys_of(&dead_end.steps), self.keys_of(&core)].into_iter().dedup() {
                if self.walk_refutes(&self.part(&core, &keys), effort)? {
                    return Ok(Some(Refutation { core, keys, effort, swept: false, time: dead_end.time }));
                }
            }
            if width >= begun || u64::from(width) >= effort / 4 {
                return Ok(None);
            }
            width = (width * 4).max(8);
        }
    }

    /// For a history that an exhaustive search has refuted.
    pub fn whole(&self, dead_end: &DeadEnd, effort: u64) -> Refutation {
        let core: Vec<_> = (0..self.bounds.len() as u32 - 1).collect();
        Refutation { keys: self.keys_of(&core), core, effort, swept: false, time: dead_end.time }
    }

    /// For a history that a sweep has refuted. Tries ever wider windows around its `blockers`.
    pub fn around(&self, blockers: &[u32], time: i64, effort: u64) -> Refutation {
        let (steps, keys) = (self.bounds.len() as u32 - 1, self.keys_of(blockers));
        let mut width = 8u32;
        loop {
            let mut core: Vec<u32> = Vec::new();
            for &step in blockers {
                let first = step.saturating_sub(width).max(core.last().map_or(0, |last| last + 1));
                core.extend(first..step.saturating_add(width).min(steps));
            }
            if core.len() == steps as usize
                || self.sweep_refutes(&self.part(&core, &keys), effort) == Ok(true)
            {
                return Refutation { core, keys, effort, swept: true, time };
            }
            width = width.saturating_mul(8);
        }
    }

    pub fn shrink(&self, refutation: &Refutation) -> Vec<Access> {
        let mut work = 0;
        let mut still_fails = |core: &[u32], keys: &[KeyId]| {
            if work > SHRINKING_WORK || self.context.budget.spent().is_some() {
                return None;
            }
            let part = self.part(core, keys);
            if refutation.swept {
                work += SWEEP_COST * part.len() + core.len();
                return self.sweep_refutes(&part, refutation.effort).ok();
            }
            work += part.len() + core.len();
            self.walk_refutes(&part, refutation.effort).ok()
        };
        let core = minimise(refutation.core.clone(), |core| still_fails(core, &refutation.keys));
        let keys = minimise(refutation.keys.clone(), |keys| still_fails(&core, keys));
        self.part(&core, &keys)
    }

    fn part(&self, core: &[u32], keys: &[KeyId]) -> Vec<Access> {
        let kept = |access: &Access| keys.binary_search(&access.key).is_ok();
        let mut chosen = Vec::new();
        for &step in core {
            let accesses = self.step(step);
            // A failed batch says nothing about some of its conditions, nor a count about some of its keys.
            if accesses[0].needs_whole_step() && !accesses.iter().all(kept) {
                continue;
            }
            for (at, access) in
                (self.bounds[step as usize]..).zip(accesses).filter(|(_, access)| kept(access))
            {
                chosen.push(at);
                if !access.writes() {
                    self.reads_from.add(access, &mut chosen);
                }
            }
        }
        chosen.into_iter().sorted_unstable().dedup().map(|at| self.accesses[at as usize]).collect()
    }

    fn sweep_refutes(&self, part: &[Access], effort: u64) -> Result<bool, Spent> {
        Ok(matches!(sweep::run(&Problem::new(part, self.context)?, effort)?, Swept::Exhausted { .. }))
    }

    fn walk_refutes(&self, part: &[Access], effort: u64) -> Result<bool, Spent> {
        let problem = Problem::new(part, self.context)?;
        let exhausted = |thorough| Ok(Walk::new(&problem, thorough).run(effort)? == Ending::Exhausted);
        Ok(exhausted(false)? && (!problem.has_tied_optional || exhausted(true)?))
    }
}

/// Removes ever smaller runs of items, from the back, while `fails` holds. It stops early at a `None`.
fn minimise(mut items: Vec<u32>, mut fails: impl FnMut(&[u32]) -> Option<bool>) -> Vec<u32> {
    let mut run = items.len();
    while run > 1 {
        run = run.div_ceil(2);
        let mut end = items.len();
        while end > 0 {
            let start = end.saturating_sub(run);
            let rest = [&items[..start], &items[end..]].concat();
            match fails(&rest) {
                Some(true) => items = rest,
                Some(false) => {}
                None => return items,
            }
            end = start;
        }
    }
    items
}
