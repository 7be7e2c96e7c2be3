//! Makes moves in a position, and undoes them.

use xxhash_rust::xxh3::xxh3_128;

use super::{Position, State, Truth};
use crate::history::NEVER;
use crate::history::access::Role;
use crate::search::prefixes::Prefix;
use crate::search::problem::{NONE, Step, Touch, UNVERSIONED};

/// A step to do. For a failed condition, `failing` is the open test that is taken to be false. For a
/// `Clear`, it is its own touch if it spares the key. An expiry has no step, and has its key there.
#[derive(Clone, Copy, PartialEq)]
pub struct Move {
    pub step: u32,
    pub failing: u32,
}

impl Move {
    pub fn expiry(key: u32) -> Self {
        Self { step: NONE, failing: key }
    }

    pub fn is_expiry(self) -> bool {
        self.step == NONE
    }
}

/// A step of a linearization, and whether it is a `Clear` that spared its key.
#[derive(Clone, Copy)]
pub struct Done {
    pub step: u32,
    pub spared: bool,
}

pub(super) enum Change {
    Done(Done),
    State(u32, State),
    Expiry(u32),
}

#[derive(Clone, Copy, Default)]
pub struct Mark {
    changes: usize,
    pub due: u32,
    pub admitted: u32,
}

/// How a position of one key differs from an earlier mark.
pub struct Snapshot {
    done: Vec<Done>,
    state: State,
    pub due: u32,
    admitted: u32,
}

impl Position<'_> {
    pub fn mark(&self) -> Mark {
        Mark { changes: self.changes.len(), due: self.due, admitted: self.admitted }
    }

    pub fn undo(&mut self, mark: Mark) {
        while self.changes.len() > mark.changes {
            match self.changes.pop() {
                Some(Change::Done(done)) => self.flip(done.step, false),
                Some(Change::State(key, state)) => self.set_state(key, state),
                Some(Change::Expiry(_)) | None => {}
            }
        }
        (self.due, self.admitted) = (mark.due, mark.admitted);
    }

    /// The steps that were done, in the order in which they take effect.
    pub fn done_since(&self, since: Mark) -> Vec<Done> {
        let step = |change: &Change| if let Change::Done(done) = *change { Some(done) } else { None };
        self.changes[since.changes..].iter().filter_map(step).collect()
    }

    /// Each expiry so far: how many steps came before it, and its key.
    pub fn expiries(&self) -> Vec<(usize, u32)> {
        let (mut steps, mut expiries) = (0, Vec::new());
        for change in &self.changes {
            match *change {
                Change::Done(_) => steps += 1,
                Change::Expiry(key) => expiries.push((steps, key)),
                Change::State(..) => {}
            }
        }
        expiries
    }

    pub fn snapshot(&self, since: Mark) -> Snapshot {
        let Self { due, admitted, .. } = *self;
        Snapshot { done: self.done_since(since), state: self.states[0], due, admitted }
    }

    /// Does the steps that every position at `due` has done, untested, as a base for restoring snapshots.
    pub fn settle(&mut self, due: u32) -> Mark {
        let problem = self.problem;
        problem.deadlines[self.due as usize..due as usize].iter().for_each(|&step| self.finish(step));
        self.due = due;
        self.mark()
    }

    pub fn restore(&mut self, snapshot: &Snapshot) {
        for &Done { step, .. } in &snapshot.done {
            if !self.done[step as usize] {
                self.finish(step);
            }
        }
        self.changes.push(Change::State(0, self.states[0]));
        self.set_state(0, snapshot.state);
        (self.due, self.admitted) = (snapshot.due, snapshot.admitted);
    }

    /// Does a step, and all that follows from it. After a `false` the caller must undo.
    pub fn play(&mut self, next @ Move { step, failing }: Move) -> bool {
        if next.is_expiry() {
            self.expire(failing);
            return true;
        }
        let problem = self.problem;
        let first_change = self.changes.len();
        match problem.touches_of(step) {
            [write @ Touch { role: Role::Put, .. }] => self.hide_behind(write),
            [Touch { role: Role::Clear, .. }] if failing != NONE => {
                self.flip(step, true);
                self.changes.push(Change::Done(Done { step, spared: true }));
                self.advance();
                return true;
            }
            _ => {}
        }
        for (at, touch) in problem.step(step).touches.clone().zip(problem.touches_of(step)) {
            let old = self.states[touch.key as usize];
            let new = match self.judge_in(&old, touch) {
                _ if touch.writes() => self.after(at),
                _ if at == failing => State { excluded: self.exclude(old.excluded, touch.rank), ..old },
                _ if failing != NONE => continue,
                Truth::Holds => continue,
                Truth::Open => {
                    let expiry = self.renewed(old.expiry, touch.rank);
                    State { floor: touch.rank, bound: true, excluded: NONE, expiry, ..old }
                }
                Truth::Fails => return false,
            };
            self.set_state(touch.key, new);
            self.changes.push(Change::State(touch.key, old));
        }
        self.finish(step);
        for change in first_change..self.changes.len() {
            if let Change::State(key, _) = self.changes[change] {
                self.finish_reads_of(key);
            }
        }
        self.advance();
        true
    }

    fn expire(&mut self, key: u32) {
        let old = self.states[key as usize];
        self.set_state(key, self.after_expiry(&old, key));
        self.changes.extend([Change::State(key, old), Change::Expiry(key)]);
        self.finish_reads_of(key);
        self.advance();
    }

    /// Just before a blind write, does every other pending one whose readers are all pending too. They leave no
    /// trace there, so nothing is gained by trying them anywhere else.
    fn hide_behind(&mut self, write: &Touch) {
        let (problem, key) = (self.problem, &self.problem.keys[write.key as usize]);
        if key.has_vague_tests || key.prefixes.is_some() || problem.ranks.len() > 1 {
            return;
        }
        let alone = |touch: &Touch| problem.step(touch.step).touches.len() == 1;
        let hidden = |other: &&Touch| {
            let demand = &problem.slots[other.slot as usize];
            let readers_started = demand.readers == 0 || self.has_started(demand.last_reader);
            other.writes() && other.step != write.step && alone(other) && !demand.guards && readers_started
        };
        for other in self.pending(write.key).filter(hidden).collect::<Vec<_>>() {
            let wanted = self.slot_readers[other.slot as usize] as usize;
            let reads = |test: &&Touch| !test.writes() && test.slot == other.slot && alone(test);
            let readers: Vec<_> = self.pending(write.key).filter(reads).take(wanted).collect();
            if readers.len() == wanted {
                [other].into_iter().chain(readers).for_each(|touch| self.finish(touch.step));
            }
        }
    }

    fn finish_reads_of(&mut self, key: u32) {
        let mut at = self.links[self.problem.touches.len() + key as usize].1;
        while let Some(touch) =
            self.problem.touches.get(at as usize).filter(|touch| self.has_started(touch.step))
        {
            let hopeless = self.judge(touch) == Truth::Fails && !self.problem.step(touch.step).negated;
            if !touch.writes() && !hopeless {
                self.finish_if_idle(touch.step);
            }
            at = self.links[at as usize].1;
        }
    }

    fn finish_if_idle(&mut self, step: u32) {
        let info = self.problem.step(step);
        let mut truths = self.problem.touches_of(step).iter().map(|test| self.judge(test));
        let mut passes = || match info.negated {
            true => truths.any(|truth| truth == Truth::Fails),
            false => truths.all(|truth| truth == Truth::Holds) && self.shortfall(step) == 0,
        };
        if !info.writes && !info.optional && !self.done[step as usize] && passes() {
            self.finish(step);
        }
    }

    pub(super) fn advance(&mut self) {
        while let Some(due) = self.due_step() {
            let starts_in_time = |next: &Step| next.start <= self.problem.step(due).end;
            if self.done[due as usize] {
                self.due += 1;
            } else if self.problem.steps.get(self.admitted as usize).is_some_and(starts_in_time) {
                self.admitted += 1;
                self.finish_if_idle(self.admitted - 1);
            } else {
                return;
            }
        }
    }

    fn finish(&mut self, step: u32) {
        self.flip(step, true);
        self.changes.push(Change::Done(Done { step, spared: false }));
    }

    /// Marks a step done or undone. Undoing must go in the reverse order of doing, for the rings' sake.
    fn flip(&mut self, step: u32, done: bool) {
        let info = self.problem.step(step);
        let (gain, loss) = if done { (1, -1) } else { (-1, 1) };
        let add = |count: &mut u32, change| *count = count.wrapping_add_signed(change);
        self.done[step as usize] = done;
        if info.optional {
            add(&mut self.class_done[info.class as usize], gain);
        } else {
            self.hash ^= xxh3_128(&step.to_le_bytes());
        }
        for offset in 0..info.touches.len() as u32 {
            let at = if done { info.touches.start + offset } else { info.touches.end - 1 - offset };
            let touch = &self.problem.touches[at as usize];
            let versioned = i32::from(touch.rank != UNVERSIONED);
            if touch.writes() {
                add(&mut self.slot_writers[touch.slot as usize], loss);
                add(&mut self.chain_done[touch.key as usize], gain * versioned);
            } else if !info.optional && !info.negated {
                let names_value = i32::from(touch.role == Role::Equals);
                add(&mut self.slot_readers[touch.slot as usize], loss * names_value);
                add(&mut self.rank_readers[touch.rank as usize], loss * versioned);
            }
            if !info.optional {
                let (previous, next) = self.links[at as usize];
                self.links[previous as usize].1 = if done { next } else { at };
                self.links[next as usize].0 = if done { previous } else { at };
            }
        }
    }

    fn set_state(&mut self, key: u32, new: State) {
        let old = std::mem::replace(&mut self.states[key as usize], new);
        for state in [old, new] {
            let Prefix { first, length } = state.prefix.unwrap_or(Prefix { first: NONE, length: NONE });
            let State { slot, floor, bound, excluded, text, spared_below, expired, .. } = state;
            let words =
                [key, slot, floor, bound.into(), excluded, first, length, text, spared_below, expired];
            // Most keys have no use for the last three, and up to 32 bytes hash faster.
            let used = if (text, spared_below, expired) == (NONE, 0, 0) { 7 } else { words.len() };
            self.hash ^= xxh3_128(words.map(u32::to_le_bytes)[..used].as_flattened());
            if state.expiry != NEVER {
                self.hash ^= xxh3_128([key.into(), state.expiry].map(i64::to_le_bytes).as_flattened());
            }
        }
    }

    fn exclude(&mut self, set: u32, rank: u32) -> u32 {
        *self.exclusion_ids.entry((set, rank)).or_insert_with(|| {
            self.exclusions.push((set, rank));
            self.exclusions.len() as u32 - 1
        })
    }
}
