//! A partial linearization: which steps are done, and what each key holds. Every change can be undone.
//!
//! The *due* step is the undone one that ends first. A step is *pending* if it is undone and starts no later than
//! that: only pending steps can come next. A pending step that changes nothing and whose tests hold is done at
//! once, since no linearization is lost by that.
//!
//! An *expiry* is a move with no step. It removes a key whose lifetime is over by the end of the due step.

mod judge;
mod play;

use hashbrown::HashMap;

pub use self::judge::Truth;
use self::play::Change;
pub use self::play::{Done, Mark, Move, Snapshot};
use super::pins::Pins;
use super::prefixes::{EMPTY, Prefix};
use super::problem::{NONE, Problem, Touch, UNVERSIONED, absent_slot};
use crate::history::{NEVER, UNNAMED};

/// The optional steps that count as recent.
const RECENT: Latest = Latest { count: 48, steps: u32::MAX };

/// The last `count` optional steps of each key to have started, among the last `steps` of all keys.
#[derive(Clone, Copy)]
pub struct Latest {
    pub count: usize,
    pub steps: u32,
}

#[derive(Clone, Copy, PartialEq)]
pub struct State {
    pub slot: u32,
    /// The rank of the highest version so far.
    pub floor: u32,
    /// Whether `floor` is the version of the present value.
    pub bound: bool,
    /// Names the set of versions that a failed condition says this value does not have.
    excluded: u32,
    pub prefix: Option<Prefix>,
    /// Of a [counter](super::counters).
    text: u32,
    /// The `Clear`s whose steps are below this had started when the value was written, and so may spare it.
    spared_below: u32,
    /// How many of the key's `limits` some write began after. Those `LateClear`s can no longer take effect.
    expired: u32,
    /// When the value may expire.
    expiry: i64,
}

pub struct Position<'a> {
    pub problem: &'a Problem<'a>,
    /// If set, no other optional steps may take effect, unless they are pinned.
    pub latest: Option<Latest>,
    pub pins: Pins,
    pub done: Vec<bool>,
    pub states: Vec<State>,
    /// What is left of the readers and writers of each slot, and of the readers of each rank.
    pub slot_readers: Vec<u32>,
    pub slot_writers: Vec<u32>,
    pub rank_readers: Vec<u32>,
    chain_done: Vec<u32>,
    class_done: Vec<u32>,
    /// A ring for each key through its undone, certain touches, as (previous, next). The heads come last.
    links: Vec<(u32, u32)>,
    /// An index into the problem's deadlines.
    due: u32,
    /// The steps below this one have started.
    admitted: u32,
    /// Covers the states and the certain steps that are done.
    pub hash: u128,
    changes: Vec<Change>,
    exclusions: Vec<(u32, u32)>,
    exclusion_ids: HashMap<(u32, u32), u32>,
}

impl<'a> Position<'a> {
    pub fn new(problem: &'a Problem<'a>) -> Self {
        let heads = problem.touches.len() as u32;
        let mut links: Vec<_> = (0..heads + problem.keys.len() as u32).map(|at| (at, at)).collect();
        for (at, touch) in (0..).zip(&problem.touches).filter(|(_, touch)| !problem.step(touch.step).optional)
        {
            let head = heads + touch.key;
            let last = std::mem::replace(&mut links[head as usize].0, at);
            links[last as usize].1 = at;
            links[at as usize] = (last, head);
        }
        let initial = |(key, info): (u32, &super::problem::Key)| {
            let prefix = (info.prefixes.is_some() && info.initial == absent_slot(key)).then_some(EMPTY);
            let text = match info.is_counter && info.initial_value < UNNAMED {
                true => problem.counters.text(problem.context.history.value(info.initial_value)),
                false => NONE,
            };
            let (slot, floor, excluded) = (info.initial, UNVERSIONED, NONE);
            let expiry = info.initial_expiry;
            State { slot, floor, bound: false, excluded, prefix, text, spared_below: 0, expired: 0, expiry }
        };
        let mut position = Self {
            problem,
            latest: None,
            pins: Pins::default(),
            done: vec![false; problem.steps.len()],
            states: (0..).zip(&problem.keys).map(initial).collect(),
            slot_readers: problem.slots.iter().map(|slot| slot.readers).collect(),
            slot_writers: problem.slots.iter().map(|slot| slot.writers).collect(),
            rank_readers: problem.ranks.iter().map(|rank| rank.readers).collect(),
            chain_done: vec![0; problem.keys.len()],
            class_done: vec![0; problem.classes.len()],
            links,
            due: 0,
            admitted: 0,
            hash: 0,
            changes: Vec::new(),
            exclusions: Vec::new(),
            exclusion_ids: HashMap::new(),
        };
        position.advance();
        position
    }

    /// `None` once the linearization is complete.
    pub fn due_step(&self) -> Option<u32> {
        self.problem.deadlines.get(self.due as usize).copied()
    }

    pub fn now(&self) -> i64 {
        self.due_step().map_or(NEVER, |step| self.problem.step(step).end)
    }

    pub fn has_started(&self, step: u32) -> bool {
        step < self.admitted
    }

    /// The undone, certain touches of a key, in the order of their starts.
    pub fn ahead(&self, key: u32) -> impl Iterator<Item = (u32, &'a Touch)> + use<'a, '_> {
        let head = self.problem.touches.len() as u32 + key;
        let next = |&at: &u32| Some(self.links[at as usize].1);
        std::iter::successors(next(&head), next)
            .map_while(|at| Some((at, self.problem.touches.get(at as usize)?)))
    }

    pub fn pending(&self, key: u32) -> impl Iterator<Item = &'a Touch> + use<'a, '_> {
        self.ahead(key).map(|(_, touch)| touch).take_while(|touch| self.has_started(touch.step))
    }

    /// The first unused step of each class of optional steps that touches a key and starts by `time`.
    pub fn optional(&self, key: u32, time: i64) -> impl Iterator<Item = u32> + use<'a, '_> {
        let in_time = move |step: &u32| self.problem.step(*step).start <= time;
        (self.problem.keys[key as usize].classes.iter())
            .map(|&class| (&self.problem.classes[class as usize], self.class_done[class as usize]))
            .take_while(move |(steps, _)| in_time(&steps[0]))
            .filter_map(move |(steps, used)| steps.get(used as usize).copied().filter(in_time))
    }

    /// The optional steps on a key that could come next, perhaps more than once. A search that can miss
    /// linearizations anyway passes over old ones, which pile up and seldom matter.
    pub fn candidates(&self, key: u32, thorough: bool) -> impl Iterator<Item = u32> + use<'a, '_> {
        let info = &self.problem.keys[key as usize];
        let (classes, steps) = match self.latest {
            Some(latest) => (&[][..], self.latest_optional(key, latest)),
            None if thorough || !self.problem.has_tied_optional => (&info.classes[..], &[][..]),
            None => (&info.plain_classes[..], self.latest_optional(key, RECENT)),
        };
        let members = |class: u32| &self.problem.classes[class as usize];
        (classes.iter().copied().take_while(move |&class| self.has_started(members(class)[0])))
            .chain(steps.iter().map(|&step| self.problem.step(step).class))
            .filter_map(move |class| members(class).get(self.class_done[class as usize] as usize).copied())
            .filter(|&step| self.has_started(step))
    }

    /// Whether a step is undone, and no earlier one that is unused could stand in for it.
    pub fn is_next_of_its_class(&self, step: u32) -> bool {
        !self.done[step as usize] && (!self.problem.is_optional(step) || self.stand_in(step) == Some(step))
    }

    /// The first unused one of an optional step's class.
    pub fn stand_in(&self, step: u32) -> Option<u32> {
        let class = self.problem.step(step).class as usize;
        self.problem.classes[class].get(self.class_done[class] as usize).copied()
    }

    fn latest_optional(&self, key: u32, latest: Latest) -> &'a [u32] {
        let steps = &self.problem.keys[key as usize].optional_steps;
        let started = steps.partition_point(|&step| self.has_started(step));
        let steps = &steps[started.saturating_sub(latest.count)..started];
        &steps[steps.partition_point(|&step| self.admitted - step > latest.steps)..]
    }

    /// The rank and step of the next write with a version.
    pub fn next_in_chain(&self, key: u32) -> (u32, u32) {
        let chain = &self.problem.keys[key as usize].chain;
        chain.get(self.chain_done[key as usize] as usize).copied().unwrap_or((NONE, NONE))
    }
}
