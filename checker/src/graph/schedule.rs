//! Looks for a linearization with no backtracking: it does the steps in an order that the edges and real time allow.
//!
//! The edges only guide it. Each step is tested against what the keys hold, so an order that it completes is one.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use itertools::Itertools;
use rayon::prelude::*;

use super::NONE;
use super::edges::Edges;
use super::states::INITIAL;
use super::steps::{Key, Step, Steps, Touch};
use crate::budget::Spent;
use crate::history::access::{Access, FIRST_ADDED, Role};
use crate::history::{ABSENT, History, UNNAMED, ValueId};
use crate::search::Context;

/// The latest steps of unknown outcome on a key, of which one may end an impasse.
const RESCUERS: usize = 16;

/// What a key holds.
struct Cell {
    value: ValueId,
    /// In place of `value`, after an append.
    appended: Option<Vec<u8>>,
    /// The highest version so far, and whether the value has it, has none, or may yet be seen with a higher one.
    floor: Option<u64>,
    version: Version,
    state: u32,
    /// For each state, the tests that have yet to see it.
    readers: Vec<u32>,
    /// Steps that wait for the key to change.
    parked: Vec<u32>,
    /// Steps that need not take effect, by their starts.
    optional: Vec<u32>,
}

#[derive(Clone, Copy, PartialEq)]
enum Version {
    None,
    Floor,
    Open,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Waiting,
    Parked,
    Done,
}

struct Schedule<'a> {
    steps: &'a Steps<'a>,
    edges: &'a Edges,
    history: &'a History,
    cells: Vec<Cell>,
    /// For each node, the edges that still hold it back, and 1 more for a step that has not started.
    waits: Vec<u32>,
    phases: Vec<Phase>,
    /// Those that only test come first, and then those that end first.
    ready: BinaryHeap<Reverse<(bool, i64, u32)>>,
    /// The keys that have parked steps.
    blocked: Vec<u32>,
}

/// `false` proves nothing.
pub fn exists(steps: &Steps, edges: &Edges, Context { history, budget, .. }: Context) -> Result<bool, Spent> {
    let by = |time: fn(&Step) -> i64| {
        let mut sorted = steps.certain().map(|step| (time(&steps.all[step as usize]), step)).collect_vec();
        sorted.par_sort_unstable();
        sorted.into_iter().peekable()
    };
    let (mut starts, mut ends) = (by(|step| step.start), by(|step| step.end));
    let mut schedule = Schedule::new(steps, edges, history);
    for turn in 0u64.. {
        if turn % 1024 == 0 {
            budget.check()?;
        }
        while ends.next_if(|&(_, step)| schedule.phases[step as usize] == Phase::Done).is_some() {}
        let Some(&(now, _)) = ends.peek() else { return Ok(true) };
        while let Some((_, step)) = starts.next_if(|&(start, _)| start <= now) {
            schedule.release(step);
        }
        match schedule.ready.pop() {
            Some(Reverse((.., step))) if schedule.can_do(step) => schedule.perform(step),
            Some(Reverse((.., step))) => schedule.park(step),
            None if schedule.rescue(now) => {}
            None => break,
        }
    }
    Ok(false)
}

impl<'a> Schedule<'a> {
    fn new(steps: &'a Steps, edges: &'a Edges, history: &'a History) -> Self {
        let mut waits = vec![1; edges.nodes() as usize];
        edges.all.iter().for_each(|edge| waits[edge.to as usize] += 1);
        let cells = steps.keys.iter().map(|key| Cell::new(key, steps)).collect();
        let (phases, (ready, blocked)) = (vec![Phase::Waiting; steps.all.len()], Default::default());
        let mut schedule = Self { steps, edges, history, cells, waits, phases, ready, blocked };
        (steps.all.len() as u32..edges.nodes()).for_each(|junction| schedule.release(junction));
        schedule
    }

    fn release(&mut self, node: u32) {
        self.waits[node as usize] -= 1;
        match self.waits[node as usize] {
            0 if (node as usize) < self.steps.all.len() => self.enqueue(node),
            0 => self.edges.leaving(node).iter().for_each(|edge| self.release(edge.to)),
            _ => {}
        }
    }

    fn enqueue(&mut self, step: u32) {
        let info = &self.steps.all[step as usize];
        self.phases[step as usize] = Phase::Waiting;
        self.ready.push(Reverse((info.writes, info.end, step)));
    }

    fn park(&mut self, step: u32) {
        self.phases[step as usize] = Phase::Parked;
        for key in self.steps.touches(step).iter().map(|touch| touch.key).dedup() {
            let parked = &mut self.cells[key as usize].parked;
            self.blocked.extend(parked.is_empty().then_some(key));
            parked.push(step);
        }
    }

    fn can_do(&self, step: u32) -> bool {
        let touches = self.steps.touches(step);
        if self.steps.all[step as usize].negated {
            return touches
                .iter()
                .any(|&test| self.cells[test.key as usize].refutes(self.steps.access(test), self.history));
        }
        touches.chunk_by(|a, b| a.key == b.key).all(|touches| self.allows(step, touches))
    }

    /// Whether a key lets a step do its part there.
    fn allows(&self, step: u32, touches: &[Touch]) -> bool {
        let cell = &self.cells[touches[0].key as usize];
        let (mut floor, mut version, mut own_reads) = (cell.floor, cell.version, 0);
        touches.iter().all(|&touch| {
            let access = self.steps.access(touch);
            if access.writes() {
                let is_known =
                    access.role == Role::Put || access.role == Role::Append && cell.value != UNNAMED;
                let strands_none = cell.readers[cell.state as usize] <= own_reads;
                return is_known && strands_none && (!access.has_version || access.version() > floor);
            }
            own_reads +=
                u32::from(self.steps.state(touch) == cell.state && self.steps.all[step as usize].is_certain);
            if version == Version::Open && access.version() > floor {
                (floor, version) = (access.version(), Version::Floor);
            }
            cell.fits(access, self.history) == Some(true)
                && (!access.has_version || version == Version::Floor && access.version() == floor)
        })
    }

    fn perform(&mut self, step: u32) {
        let info = &self.steps.all[step as usize];
        self.phases[step as usize] = Phase::Done;
        for &touch in self.steps.touches(step).iter().filter(|_| !info.negated) {
            let (cell, state) = (&mut self.cells[touch.key as usize], self.steps.state(touch));
            let access = self.steps.access(touch);
            if access.writes() {
                cell.write(access, self.history);
            } else if state != NONE && info.is_certain {
                cell.readers[state as usize] -= 1;
            }
            if access.has_version {
                (cell.floor, cell.version) = (access.version(), Version::Floor);
            }
            if state != NONE {
                cell.state = state;
            }
            for parked in std::mem::take(&mut cell.parked) {
                if self.phases[parked as usize] == Phase::Parked {
                    self.enqueue(parked);
                }
            }
        }
        self.edges.leaving(step).iter().for_each(|edge| self.release(edge.to));
    }

    /// Does a step of unknown outcome that nobody saw. It may be why a condition failed, or a version is new.
    fn rescue(&mut self, now: i64) -> bool {
        self.blocked.sort_unstable();
        self.blocked.dedup();
        let is_parked = |&step: &u32| self.phases[step as usize] == Phase::Parked;
        self.blocked.retain(|&key| self.cells[key as usize].parked.iter().any(is_parked));
        let latest = self.blocked.iter().flat_map(|&key| {
            let optional = &self.cells[key as usize].optional;
            let started = optional.partition_point(|&step| self.steps.all[step as usize].start <= now);
            optional[..started].iter().rev().take(RESCUERS).copied()
        });
        let found = { latest }.find(|&step| self.phases[step as usize] != Phase::Done && self.can_do(step));
        found.map(|step| self.perform(step)).is_some()
    }
}

impl Cell {
    fn new(key: &Key, steps: &Steps) -> Self {
        let (mut readers, mut optional) = (vec![0; key.states.all.len()], Vec::new());
        for ((access, &state), &step) in key.register.accesses.iter().zip(&key.states.of).zip(&key.steps) {
            match (steps.all[step as usize].is_certain, access.writes()) {
                (true, false) if state != NONE => readers[state as usize] += 1,
                (false, true) if access.operation < FIRST_ADDED => optional.push(step),
                _ => {}
            }
        }
        let (value, version, parked) = (key.register.initial, Version::None, Vec::new());
        Self { value, appended: None, floor: None, version, state: INITIAL, readers, parked, optional }
    }

    /// Whether the value is as a test wants it. `None` for the tests that only the search judges.
    fn fits(&self, test: &Access, history: &History) -> Option<bool> {
        match (test.role, &self.appended) {
            (Role::Present, _) => Some(self.value != ABSENT),
            (Role::Equals, None) => Some(self.value == test.value),
            (Role::Equals, Some(bytes)) => Some(test.value < UNNAMED && bytes == test.bytes(history)),
            (Role::Number, None) => Some(history.counter(self.value)? == history.counter(test.value)?),
            _ => None,
        }
    }

    /// Whether a test is false, whatever version the value turns out to have.
    fn refutes(&self, test: &Access, history: &History) -> bool {
        let has_other_version = match self.version {
            Version::None => true,
            Version::Floor => test.version() != self.floor,
            Version::Open => test.version() <= self.floor,
        };
        self.fits(test, history) == Some(false) || test.has_version && has_other_version
    }

    fn write(&mut self, write: &Access, history: &History) {
        if write.role == Role::Append {
            let bytes = self.appended.get_or_insert_with(|| history.value(self.value).into());
            bytes.extend_from_slice(write.bytes(history));
        } else {
            self.appended = None;
        }
        (self.value, self.version) = (write.value, Version::Open);
    }
}
