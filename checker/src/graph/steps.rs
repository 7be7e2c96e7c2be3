//! The nodes of the graph: the steps on some keys, and which of them certainly took effect.

use hashbrown::HashMap;
use rayon::prelude::*;

use super::dirty::Unwritten;
use super::states::States;
use super::{NONE, lists};
use crate::budget::Spent;
use crate::history::KeyId;
use crate::history::access::{Access, Register};
use crate::search::Context;

/// An access: the place of its key among the graph's, and its own in that key's register.
#[derive(Clone, Copy, Default)]
pub struct Touch {
    pub key: u32,
    pub at: u32,
}

pub struct Step {
    pub start: i64,
    pub end: i64,
    /// Where its touches end. They begin where those of the step before end.
    touches_end: u32,
    pub writes: bool,
    pub negated: bool,
    /// It was acknowledged, or one of its writes was seen.
    pub is_certain: bool,
}

pub struct Key<'a> {
    pub id: KeyId,
    pub register: &'a Register,
    pub states: States,
    /// The step of each access.
    pub steps: Vec<u32>,
}

pub struct Steps<'a> {
    pub all: Vec<Step>,
    pub keys: Vec<Key<'a>>,
    touches: Vec<Touch>,
    /// For a step of unknown outcome that is certain, a test that saw it.
    pub seen_by: HashMap<u32, Touch>,
}

impl<'a> Steps<'a> {
    pub fn new(keys: &[KeyId], context: Context<'a>) -> Result<(Self, Vec<Unwritten<'a>>), Spent> {
        let Context { history, registers, budget } = context;
        let key = |&id: &KeyId| {
            let (register, mut unwritten) = (&registers[id as usize], Vec::new());
            let states = lists::states(register, history, &mut unwritten)
                .unwrap_or_else(|| States::of_register(register, history, &mut unwritten));
            (Key { id, register, states, steps: Vec::new() }, unwritten)
        };
        let (keys, unwritten): (_, Vec<_>) = keys.par_iter().map(key).unzip();
        let mut steps = Self { all: Vec::new(), keys, touches: Vec::new(), seen_by: HashMap::new() };
        budget.check()?;
        steps.number();
        budget.check()?;
        steps.find_certain();
        Ok((steps, unwritten.into_iter().flatten().collect()))
    }

    /// By key, and in each key the tests first.
    pub fn touches(&self, step: u32) -> &[Touch] {
        let first = step.checked_sub(1).map_or(0, |before| self.all[before as usize].touches_end);
        &self.touches[first as usize..self.all[step as usize].touches_end as usize]
    }

    pub fn access(&self, Touch { key, at }: Touch) -> &'a Access {
        &self.keys[key as usize].register.accesses[at as usize]
    }

    pub fn state(&self, Touch { key, at }: Touch) -> u32 {
        self.keys[key as usize].states.of[at as usize]
    }

    /// The write that a test saw.
    pub fn source(&self, test: Touch) -> Option<Touch> {
        let state = self.keys[test.key as usize].states.all.get(self.state(test) as usize)?;
        Some(Touch { at: state.write, ..test }).filter(|write| write.at != NONE)
    }

    pub fn step_of(&self, Touch { key, at }: Touch) -> u32 {
        self.keys[key as usize].steps[at as usize]
    }

    pub fn certain(&self) -> impl Iterator<Item = u32> {
        (0..).zip(&self.all).filter(|(_, step)| step.is_certain).map(|(number, _)| number)
    }

    fn number(&mut self) {
        let mut tied_steps = HashMap::new();
        for key in &mut self.keys {
            key.steps.reserve_exact(key.register.accesses.len());
            for part in key.register.accesses.chunk_by(Access::same_step) {
                let (Access { start, end, negated, optional, operation, tied, .. }, new) =
                    (part[0], self.all.len() as u32);
                let number = if tied { *tied_steps.entry(operation).or_insert(new) } else { new };
                if number == new {
                    self.all.push(Step {
                        start,
                        end,
                        touches_end: 0,
                        writes: false,
                        negated,
                        is_certain: !optional,
                    });
                }
                let step = &mut self.all[number as usize];
                step.writes |= part.iter().any(Access::writes);
                step.touches_end += part.len() as u32;
                key.steps.extend(part.iter().map(|_| number));
            }
        }
        let mut total = 0;
        for step in &mut self.all {
            total += std::mem::replace(&mut step.touches_end, total);
        }
        self.touches = vec![Touch::default(); total as usize];
        for (key, Key { steps, .. }) in (0..).zip(&self.keys) {
            for (at, &step) in (0..).zip(steps) {
                let end = &mut self.all[step as usize].touches_end;
                self.touches[*end as usize] = Touch { key, at };
                *end += 1;
            }
        }
    }

    /// A step that a certain one saw took effect, so its own conditions held too.
    fn find_certain(&mut self) {
        let mut seen = Vec::new();
        for (key, Key { register, states, .. }) in (0..).zip(&self.keys) {
            let is_open = |write: &Touch| self.access(*write).optional;
            let tests = (0..).zip(&register.accesses).filter(|(_, test)| !test.writes() && !test.optional);
            let tests = tests.map(|(at, _)| Touch { key, at });
            seen.extend(tests.filter_map(|test| Some((self.source(test).filter(is_open)?, test))));
            let shown = states.all.iter().filter(|state| state.shown_by != NONE);
            let shown =
                shown.map(|state| (Touch { key, at: state.write }, Touch { key, at: state.shown_by }));
            seen.extend(shown.filter(|(write, _)| is_open(write)));
        }
        while let Some((write, test)) = seen.pop() {
            let step = self.step_of(write);
            if !std::mem::replace(&mut self.all[step as usize].is_certain, true) {
                self.seen_by.insert(step, test);
                let tests = self.touches(step).iter().filter(|&&test| !self.access(test).writes());
                seen.extend(tests.filter_map(|&test| Some((self.source(test)?, test))));
            }
        }
    }
}
