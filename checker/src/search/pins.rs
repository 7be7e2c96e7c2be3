//! Guesses that steer a walk past a dead end whose cause lies far back.
//!
//! Where transactions tie thousands of keys, a wrong turn on a key may show only when it is next read, long after
//! backtracking could reach it. A *pin* says which write that read saw. Pins only narrow a search.

use std::collections::BTreeSet;

use hashbrown::HashMap;
use itertools::Itertools;

use super::position::{Position, Truth};
use super::problem::{NONE, Problem, Step, Touch, UNVERSIONED, absent_slot};
use crate::history::access::Role;

/// The undone touches of a key that may have to precede a pinned write, and the earlier ones that may be a source.
const SCANNED: usize = 64;
/// The sources that are tried for one test.
const SOURCES: usize = 4;
/// How many of the steps that were seen are hurried at a time.
const URGENT: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub struct Pin {
    /// The step to do as soon as it can be. `NONE` stands for the initial value.
    pub source: u32,
    /// The touch that sees it. With `NONE`, the step need only come early.
    pub test: u32,
    /// For a count, whether it must find the key.
    is_present: bool,
    /// Nothing is at fault that was done before this step started.
    pub since: u32,
}

#[derive(Default)]
pub struct Pins {
    by_key: HashMap<u32, Vec<Pin>>,
    /// Each source, after the time by which it must be done.
    sources: BTreeSet<(i64, u32)>,
    /// Steps of unknown outcome that some read saw. That read may be far off, so they too are done early.
    seen: Vec<u32>,
    /// The touches of each key, once a pin has been sought.
    touches: Vec<Vec<u32>>,
}

impl Pin {
    /// What its test wants of the key.
    fn wish(self, problem: &Problem) -> Touch {
        match problem.touches[self.test as usize] {
            count if count.role == Role::Counted && self.is_present => Touch { role: Role::Present, ..count },
            count if count.role == Role::Counted => {
                Touch { role: Role::Equals, slot: absent_slot(count.key), ..count }
            }
            test => test,
        }
    }

    fn entry(self, problem: &Problem) -> (i64, u32) {
        let waiter = problem.touches.get(self.test as usize).map_or(self.source, |test| test.step);
        (problem.step(waiter).end, self.source)
    }
}

impl Pins {
    pub fn new(problem: &Problem) -> Self {
        let is_seen = |step: &Step| {
            step.tied && !step.optional && problem.accesses[step.touches.start as usize].optional
        };
        let seen = (0..).zip(&problem.steps).filter(|(_, step)| is_seen(step)).map(|(number, _)| number);
        Self { seen: seen.collect(), ..Self::default() }
    }

    pub fn insert(&mut self, pin: Pin, problem: &Problem) {
        self.sources.insert(pin.entry(problem));
        if let Some(test) = problem.touches.get(pin.test as usize) {
            self.by_key.entry(test.key).or_default().push(pin);
        }
    }

    /// The pins of the steps before its own that touch its key. They were guessed without knowing of this one.
    pub fn rivals(&self, pin: Pin, problem: &Problem) -> Vec<Pin> {
        let Some(test) = problem.touches.get(pin.test as usize) else { return Vec::new() };
        let (all, step_of) = (&self.touches[test.key as usize], |at: u32| problem.touches[at as usize].step);
        let earlier = all[..all.partition_point(|&at| step_of(at) < test.step)].iter().rev().take(SCANNED);
        let touches =
            earlier.map(|&at| step_of(at)).dedup().flat_map(|step| problem.step(step).touches.clone());
        let pins_of = |at: u32| {
            let of_key = self.by_key.get(&problem.touches[at as usize].key);
            of_key.into_iter().flatten().filter(move |other| other.test == at)
        };
        touches.flat_map(pins_of).copied().collect()
    }

    pub fn remove(&mut self, pin: Pin, problem: &Problem) {
        self.sources.remove(&pin.entry(problem));
        if let Some(test) = problem.touches.get(pin.test as usize) {
            self.by_key.entry(test.key).or_default().retain(|other| *other != pin);
        }
    }

    /// The steps to do now, unless something is in their way.
    pub fn urgent(&self, position: &Position) -> Vec<u32> {
        let started = &self.seen[..self.seen.partition_point(|&step| position.has_started(step))];
        let sources = self.sources.range((position.now(), 0)..).map(|&(_, source)| source);
        (started.iter().copied().rev().take(URGENT).chain(sources))
            .filter(|&step| position.has_started(step) && position.is_next_of_its_class(step))
            .collect()
    }

    /// A step that some pin wants before `step`.
    pub fn blocker(&self, position: &Position, step: u32) -> Option<u32> {
        let problem = position.problem;
        let writes = problem.step(step).touches.clone().zip(problem.touches_of(step));
        writes.filter(|(_, write)| write.writes() && !self.by_key.is_empty()).find_map(|(at, write)| {
            self.by_key.get(&write.key)?.iter().find_map(|pin| {
                let test = &pin.wish(problem);
                if position.done[test.step as usize] || test.step == step {
                    None
                } else if pin.source == step {
                    let (start, after) = (problem.step(test.step).start, position.after(at));
                    let is_earlier =
                        |other: &&Touch| other.step != step && problem.step(other.step).end < start;
                    let mut earlier =
                        position.ahead(write.key).take(SCANNED).map(|(_, other)| other).filter(is_earlier);
                    earlier
                        .find(|other| other.writes() || !position.can_pass(&after, other))
                        .map(|other| other.step)
                } else {
                    let is_in_place = position.done.get(pin.source as usize).is_none_or(|&done| done);
                    (is_in_place && !could_satisfy(problem, at, test)).then_some(test.step)
                }
            })
        })
    }

    /// Pins that might have freed the `stuck` steps, the likeliest first.
    pub fn propose(&mut self, position: &Position, stuck: &[u32]) -> Vec<Pin> {
        let problem = position.problem;
        if self.touches.is_empty() {
            self.touches = vec![Vec::new(); problem.keys.len()];
            (0..).zip(&problem.touches).for_each(|(at, touch)| self.touches[touch.key as usize].push(at));
        }
        let (mut pins, mut early) = (Vec::new(), Vec::new());
        for &step in stuck.iter().filter(|&&step| !problem.is_optional(step)) {
            let (info, shortfall, first) = (problem.step(step), position.shortfall(step), pins.len());
            for (at, test) in info.touches.clone().zip(problem.touches_of(step)) {
                let is_absent = position.states[test.key as usize].slot == absent_slot(test.key);
                let is_unmet = match position.judge(test) {
                    _ if test.writes() => false,
                    _ if shortfall != 0 => is_absent == (shortfall > 0),
                    truth => truth == if info.negated { Truth::Holds } else { Truth::Fails },
                };
                let is_pinned =
                    || self.by_key.get(&test.key).is_some_and(|pins| pins.iter().any(|pin| pin.test == at));
                if is_unmet && !is_pinned() {
                    pins.extend(self.sources_of(
                        position,
                        Pin { source: NONE, test: at, is_present: is_absent, since: 0 },
                    ));
                }
            }
            pins[first..].sort_by_key(|pin| std::cmp::Reverse(pin.since));
            let pin = Pin { source: step, test: NONE, is_present: false, since: step };
            early.extend(
                (info.writes && info.tied && !self.sources.contains(&pin.entry(problem))).then_some(pin),
            );
        }
        early.sort_by_key(|pin| pin.since);
        pins.extend(early);
        pins
    }

    /// The writes that a test could see: certain ones that are spent, or optional ones. None if one is still to come.
    fn sources_of(&self, position: &Position, blank: Pin) -> Vec<Pin> {
        let problem = position.problem;
        let test = &blank.wish(problem);
        let step_of = |at: u32| problem.step(problem.touches[at as usize].step);
        let (all, reader) = (&self.touches[test.key as usize], problem.step(test.step));
        let begun = &all[..all.partition_point(|&at| step_of(at).start <= reader.end)];
        // The last write to start of those that were over before the test began. The source is no earlier.
        let (mut barrier, mut certain, mut optional) = (None, Vec::new(), Vec::new());
        for &at in begun.iter().rev().take(SCANNED) {
            let (touch, step) = (&problem.touches[at as usize], step_of(at));
            if !touch.writes() || touch.step == test.step {
                continue;
            }
            let pin = Pin { source: touch.step, since: touch.step, ..blank };
            let is_hidden = barrier.is_some_and(|barrier| step.end < problem.step(barrier).start);
            match (could_satisfy(problem, at, test) && !is_hidden, step.optional) {
                (true, true) if is_stillborn(problem, touch.step) => {}
                (true, true) if step.tied => {
                    optional.push(Pin { since: barrier.unwrap_or(touch.step), ..pin })
                }
                // On one key it can wait until it is needed.
                (true, true) => optional.extend(position.stand_in(touch.step).map(|source| Pin {
                    source,
                    since: test.step,
                    ..blank
                })),
                (true, false) if !position.done[touch.step as usize] => return Vec::new(),
                (true, false) => certain.push(pin),
                _ => {}
            }
            if step.end < reader.start {
                barrier = barrier.or(Some(touch.step));
            }
        }
        if barrier.is_none() && begun.len() <= SCANNED && test.slot == problem.keys[test.key as usize].initial
        {
            certain.push(Pin { since: problem.touches[all[0] as usize].step, ..blank });
        }
        certain.truncate(SOURCES / 2);
        certain.into_iter().chain(optional).dedup().take(SOURCES).collect()
    }
}

/// Whether a test could do its part after a write, or after that had expired.
fn could_satisfy(problem: &Problem, write_at: u32, test: &Touch) -> bool {
    let write = &problem.touches[write_at as usize];
    let (absent, may_expire) = (absent_slot(write.key), problem.accesses[write_at as usize].sets_lifetime());
    let fits = match test.role {
        Role::Equals => write.slot == test.slot,
        Role::Present => write.slot != absent,
        _ => return true,
    };
    if problem.step(test.step).negated {
        !fits || test.rank != UNVERSIONED && test.rank != write.rank || may_expire
    } else {
        let version_fits = test.rank == UNVERSIONED || [UNVERSIONED, test.rank].contains(&write.rank);
        fits && version_fits || may_expire && test.slot == absent
    }
}

/// Whether a step tests a version that was overwritten before it began.
fn is_stillborn(problem: &Problem, step: u32) -> bool {
    problem.touches_of(step).iter().filter(|test| !test.writes() && test.rank != UNVERSIONED).any(|test| {
        let chain = &problem.keys[test.key as usize].chain;
        let next = chain.get(chain.partition_point(|&(rank, _)| rank <= test.rank));
        next.is_some_and(|&(_, next)| problem.step(next).end < problem.step(step).start)
    })
}
