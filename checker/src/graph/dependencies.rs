//! Draws the edges that each key's order of states puts between certain steps.
//!
//! Three things give that order: versions; that a step which tests a key and writes it follows what it saw at once;
//! and that the initial state, or all that a list's longest read holds, comes before every other write.

use itertools::Itertools;

use super::NONE;
use super::edges::{Edge, Edges};
use super::states::INITIAL;
use super::steps::{Key, Steps};
use crate::budget::{Budget, Spent};
use crate::report::Dependency::{self, ReadWrite, WriteRead, WriteWrite};

/// The edges of one key.
struct Drawing<'a> {
    steps: &'a Steps<'a>,
    key: &'a Key<'a>,
    place: u32,
    /// Each state, with a step that saw it. Sorted.
    readers: Vec<(u32, u32)>,
    /// Each state, with one that a step made of it. Sorted.
    successors: Vec<(u32, u32)>,
    edges: &'a mut Vec<Edge>,
}

pub fn draw(steps: &Steps, budget: &Budget) -> Result<Edges, Spent> {
    let (mut edges, junctions) = (Vec::new(), steps.all.len() as u32);
    for (place, key) in (0..).zip(&steps.keys) {
        budget.check()?;
        let (readers, successors) = Default::default();
        let mut drawing = Drawing { steps, key, place, readers, successors, edges: &mut edges };
        let blind = drawing.gather();
        drawing.draw_reads();
        drawing.draw_successors();
        drawing.draw_versions();
        drawing.draw_blind(&blind, junctions + place);
    }
    Ok(Edges::new(edges, junctions + steps.keys.len() as u32))
}

/// The second halves of the sorted `pairs` that begin with `state`.
fn of(pairs: &[(u32, u32)], state: u32) -> impl Iterator<Item = u32> {
    let rest = &pairs[pairs.partition_point(|pair| pair.0 < state)..];
    rest.iter().take_while(move |pair| pair.0 == state).map(|pair| pair.1)
}

impl Drawing<'_> {
    /// Notes the readers and successors, and returns the states that are known to follow none at once.
    fn gather(&mut self) -> Vec<u32> {
        let (Key { register, states, steps, .. }, mut blind) = (self.key, Vec::new());
        // The last step that saw a state, and the first state that it saw.
        let mut last = (NONE, NONE);
        for ((access, &state), &step) in register.accesses.iter().zip(&states.of).zip(steps) {
            if state == NONE || !self.steps.all[step as usize].is_certain {
                continue;
            } else if !access.writes() {
                self.readers.push((state, step));
                // A list's longest read says better what followed each earlier state.
                if last.0 != step && states.longest.is_none_or(|longest| longest == state) {
                    last = (step, state);
                }
            } else if last.0 == step {
                self.successors.push((last.1, state));
            } else if states.longest.is_none() || self.version(state).is_none() {
                blind.push(state);
            }
        }
        self.readers.sort_unstable();
        self.readers.dedup();
        self.successors.sort_unstable();
        blind
    }

    fn version(&self, state: u32) -> Option<u64> {
        self.key.states.all[state as usize].version
    }

    fn writer(&self, state: u32) -> Option<u32> {
        self.key.steps.get(self.key.states.all[state as usize].write as usize).copied()
    }

    /// The last of the states with no version that follow `state` one after another.
    fn tail(&self, mut state: u32) -> u32 {
        while let Some(next) = of(&self.successors, state).next().filter(|&next| self.version(next).is_none())
        {
            state = next;
        }
        state
    }

    fn edge(&self, from: u32, to: u32, dependency: Dependency) -> Option<Edge> {
        (from != to).then_some(Edge { from, to, key: self.place, dependency: Some(dependency) })
    }

    /// Puts a state, and all who saw it, before a node.
    fn precede(&mut self, state: u32, to: u32) {
        let write = self.writer(state).map(|writer| (writer, WriteWrite));
        for (from, dependency) in of(&self.readers, state).map(|reader| (reader, ReadWrite)).chain(write) {
            self.edges.extend(self.edge(from, to, dependency));
        }
    }

    fn draw_reads(&mut self) {
        for &(state, reader) in &self.readers {
            self.edges.extend(self.writer(state).and_then(|writer| self.edge(writer, reader, WriteRead)));
        }
    }

    fn draw_successors(&mut self) {
        // Two successors of one state make a cycle already.
        let firsts = self.successors.chunk_by(|a, b| a.0 == b.0).flat_map(|same| same.iter().take(2));
        for (state, writer) in
            firsts.filter_map(|&(state, next)| Some((state, self.writer(next)?))).collect_vec()
        {
            self.precede(state, writer);
        }
    }

    fn draw_versions(&mut self) {
        let existed = |&state: &u32| {
            state == INITIAL || self.writer(state).is_some() || of(&self.readers, state).next().is_some()
        };
        let states = (0..self.key.states.all.len() as u32).filter(existed);
        let order = states.filter_map(|state| Some((self.version(state)?, state))).sorted_unstable();
        for ((version, state), (next_version, next)) in order.tuple_windows() {
            let tail = self.tail(state);
            match self.writer(next) {
                _ if version == next_version || of(&self.successors, tail).next() == Some(next) => {}
                Some(writer) => self.precede(tail, writer),
                // Nobody is known to have made `next`, but it is no earlier than what was made of `state`.
                None => {
                    let successor = of(&self.successors, state).next().filter(|_| tail != state);
                    if let Some(writer) = successor.and_then(|successor| self.writer(successor)) {
                        for reader in of(&self.readers, next) {
                            self.edges.extend(self.edge(writer, reader, WriteRead));
                        }
                    }
                }
            }
        }
    }

    /// No `blind` writer saw the state that enters the junction, so no step reaches itself through it.
    fn draw_blind(&mut self, blind: &[u32], junction: u32) {
        self.precede(self.tail(self.key.states.longest.unwrap_or(INITIAL)), junction);
        for &state in blind {
            let edge = |to| Edge { from: junction, to, key: self.place, dependency: None };
            self.edges.extend(self.writer(state).map(edge));
        }
    }
}
