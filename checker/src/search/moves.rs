//! Chooses the moves that are worth trying from a position.
//!
//! They are the playable members of a stubborn set (Valmari). It holds the due step; for each member that is
//! blocked, steps of which one must come before it; and for each that is playable, every step that could be the
//! first to interfere with it. Any linearization can be reordered to begin with one of them. Where versions fix
//! the order of writes there is usually just one, however many clients and keys there are.
//!
//! An optional step joins only if it is [relevant](super::relevance). A `Clear` joins only if it is due, or some
//! step wants its key absent: to remove a value that nobody misses is no better than to spare the next one. So it is
//! with an expiry, which can always be put off.

use super::lookahead::strands_read;
use super::position::{Move, Position, Truth};
use super::problem::{NONE, Problem, Touch, UNVERSIONED, absent_slot};
use super::relevance::Relevance;
use crate::history::access::Role;

/// Which optional steps to consider.
#[derive(Clone, Copy, PartialEq)]
pub enum Optional {
    None,
    Relevant,
    /// Also all that span keys. Such a step may be relevant only later, on another key, so only this misses nothing.
    Thorough,
}

enum Task {
    Visit(u32),
    Offer(Move),
}

pub struct Chooser {
    tasks: Vec<Task>,
    /// Each holds the last round in which a step was visited, or the writers or readers of a key, or the
    /// writers of a slot.
    visited: Vec<u64>,
    writers_visited: Vec<u64>,
    readers_visited: Vec<u64>,
    value_writers_visited: Vec<u64>,
    round: u64,
    relevance: Relevance,
    /// Steps that blocked a move but have not started.
    pub blockers: Vec<u32>,
    /// Steps that have started, and are blocked.
    pub stuck: Vec<u32>,
}

impl Chooser {
    pub fn new(problem: &Problem) -> Self {
        let keys = problem.keys.len();
        Self {
            tasks: Vec::new(),
            visited: vec![0; problem.steps.len()],
            writers_visited: vec![0; keys],
            readers_visited: vec![0; keys],
            value_writers_visited: vec![0; problem.slots.len()],
            round: 0,
            relevance: Relevance::new(keys),
            blockers: Vec::new(),
            stuck: Vec::new(),
        }
    }

    /// Appends the moves to `moves`, the most promising first.
    pub fn choose(&mut self, position: &Position, optional: Optional, moves: &mut Vec<Move>) {
        self.round += 1;
        self.blockers.clear();
        self.stuck.clear();
        self.relevance.forget();
        self.tasks.extend(position.due_step().map(Task::Visit));
        self.tasks.extend(position.pins.urgent(position).into_iter().map(Task::Visit));
        while let Some(task) = self.tasks.pop() {
            match task {
                Task::Offer(found) => moves.push(found),
                Task::Visit(step) if !position.has_started(step) => self.blockers.push(step),
                Task::Visit(step) if !first_time(&mut self.visited[step as usize], self.round) => {}
                Task::Visit(step) if self.unblock(position, step, optional) => self.stuck.push(step),
                Task::Visit(step) => self.offer(position, step, optional),
            }
        }
    }

    /// If `step` is blocked, visits steps of which one must come first, and returns true.
    fn unblock(&mut self, position: &Position, step: u32, optional: Optional) -> bool {
        let problem = position.problem;
        let touches = problem.touches_of(step);
        if problem.step(step).negated {
            let blocked = touches.iter().all(|test| position.judge(test) == Truth::Holds);
            if blocked {
                touches.iter().for_each(|test| self.visit_writers(position, test.key, optional));
            }
            return blocked;
        }
        if position.shortfall(step) != 0 {
            touches.iter().for_each(|test| self.visit_writers(position, test.key, optional));
            return true;
        }
        match touches {
            [clear] if position.has_expired(clear) => return true,
            _ if position.may_spare_now(step) => return false,
            _ => {}
        }
        let failing = || touches.iter().filter(|test| !test.writes() && position.judge(test) == Truth::Fails);
        let written = |test: &&Touch| test.rank != UNVERSIONED && !problem.is_unwritten(test.rank);
        // A version that has been reached does not come again, whatever value it had.
        let floor = |test: &Touch| position.states[test.key as usize].floor;
        if failing().any(|test| test.rank != UNVERSIONED && test.rank <= floor(test)) {
            return true;
        }
        if let Some(test) = failing().find(written) {
            self.tasks.push(Task::Visit(position.next_in_chain(test.key).1));
            return true;
        }
        for write in touches.iter().filter(|touch| touch.writes() && touch.rank != UNVERSIONED) {
            let (rank, next) = position.next_in_chain(write.key);
            if next != step || rank <= position.states[write.key as usize].floor {
                self.tasks.push(Task::Visit(next));
                return true;
            }
        }
        if let Some(test) = failing().next() {
            self.visit_value_writers(position, test, optional);
            return true;
        }
        let reader = touches
            .iter()
            .filter(|touch| touch.writes())
            .find_map(|write| last_chance(position, write.key, step))
            .or_else(|| position.pins.blocker(position, step));
        self.tasks.extend(reader.map(Task::Visit));
        reader.is_some()
    }

    /// Offers a playable step, after the readers that it would spoil and before the writers that it races.
    fn offer(&mut self, position: &Position, step: u32, optional: Optional) {
        let (info, touches) = (position.problem.step(step), position.problem.touches_of(step));
        touches.iter().for_each(|touch| self.visit_writers(position, touch.key, optional));
        let is_open = |touch: &Touch| !touch.writes() && position.judge(touch) == Truth::Open;
        if info.negated {
            let open = info.touches.clone().zip(touches).filter(|(_, test)| is_open(test));
            self.tasks.extend(open.map(|(failing, _)| Task::Offer(Move { step, failing })));
        } else if let [clear @ Touch { role: Role::Clear, .. }] = touches {
            let spares = position.may_spare_now(step).then_some(info.touches.start);
            let deletes = last_chance(position, clear.key, step).is_none().then_some(NONE);
            let is_promising = |&failing: &u32| {
                optional != Optional::None || !strands_read(position, clear, failing == NONE)
            };
            let ways = spares.into_iter().chain(deletes).filter(is_promising);
            self.tasks.extend(ways.map(|failing| Task::Offer(Move { step, failing })));
        } else {
            self.tasks.push(Task::Offer(Move { step, failing: NONE }));
        }
        for touch in touches.iter().filter(|touch| touch.writes() || is_open(touch)) {
            self.visit_readers(position, touch.key);
        }
    }

    /// Visits the steps that a change of the key would spoil.
    fn visit_readers(&mut self, position: &Position, key: u32) {
        if first_time(&mut self.readers_visited[key as usize], self.round) {
            let state = &position.states[key as usize];
            let readers =
                position.pending(key).filter(|test| !test.writes() && position.can_pass(state, test));
            self.tasks.extend(readers.map(|test| Task::Visit(test.step)));
        }
    }

    /// Visits the steps that could be the next to write a key, and the optional ones that touch it.
    fn visit_writers(&mut self, position: &Position, key: u32, optional: Optional) {
        if !first_time(&mut self.writers_visited[key as usize], self.round) {
            return;
        }
        if position.is_overdue(&position.states[key as usize]) && wants_absence(position, key, optional) {
            self.tasks
                .push(last_chance(position, key, NONE).map_or(Task::Offer(Move::expiry(key)), Task::Visit));
            self.visit_readers(position, key);
        }
        if optional != Optional::None {
            let thorough = optional == Optional::Thorough;
            let relevant = position
                .candidates(key, thorough)
                .filter(|&step| self.relevance.includes(position, step, thorough));
            self.tasks.extend(relevant.map(Task::Visit));
        }
        let next = position.next_in_chain(key).1;
        let skips_clears =
            !position.problem.keys[key as usize].clears.is_empty() && !wants_absence(position, key, optional);
        self.visit_by_deadline(position, key, |touch| {
            touch.writes()
                && !(skips_clears && touch.role == Role::Clear)
                && (touch.rank == UNVERSIONED || touch.step == next)
        });
    }

    /// Visits the steps that could make a failing test hold.
    fn visit_value_writers(&mut self, position: &Position, test: &Touch, optional: Optional) {
        let problem = position.problem;
        if test.role != Role::Equals || problem.is_derived(test.key, test.slot) {
            return self.visit_writers(position, test.key, optional);
        }
        if !first_time(&mut self.value_writers_visited[test.slot as usize], self.round) {
            return;
        }
        let writes_it = |touch: &Touch| touch.writes() && touch.slot == test.slot;
        if optional != Optional::None {
            let steps = position.candidates(test.key, optional == Optional::Thorough);
            self.tasks.extend(
                steps.filter(|&step| problem.touches_of(step).iter().any(writes_it)).map(Task::Visit),
            );
        }
        self.visit_by_deadline(position, test.key, writes_it);
    }

    fn visit_by_deadline(&mut self, position: &Position, key: u32, chosen: impl Fn(&Touch) -> bool) {
        let first = self.tasks.len();
        let touches = position.pending(key).filter(|touch| chosen(touch));
        self.tasks.extend(touches.map(|touch| Task::Visit(touch.step)));
        self.tasks[first..].sort_unstable_by_key(|task| {
            let (Task::Visit(step) | Task::Offer(Move { step, .. })) = *task;
            std::cmp::Reverse(position.problem.step(step).end)
        });
    }
}

/// Whether some step that could come next might gain if the key were removed first.
fn wants_absence(position: &Position, key: u32, optional: Optional) -> bool {
    let problem = position.problem;
    let gains = |touch: &Touch| match touch.role {
        Role::Put | Role::Clear | Role::LateClear => false,
        Role::Append | Role::Add | Role::Counted => true,
        _ if problem.step(touch.step).negated => position.judge(touch) != Truth::Fails,
        Role::Number => position.wanted_number(touch) == Some(0),
        _ => touch.role == Role::Equals && touch.slot == absent_slot(key),
    };
    let steps = position.candidates(key, optional == Optional::Thorough);
    position.pending(key).any(gains)
        || optional != Optional::None
            && steps.flat_map(|step| problem.touches_of(step)).any(|touch| touch.key == key && gains(touch))
}

fn first_time(stamp: &mut u64, round: u64) -> bool {
    std::mem::replace(stamp, round) != round
}

/// A step that must see what `writer` is about to overwrite in a key, because nothing could bring it back.
fn last_chance(position: &Position, key: u32, writer: u32) -> Option<u32> {
    let (problem, state) = (position.problem, position.states[key as usize]);
    let find = |last_reader: u32, reads: &dyn Fn(&Touch) -> bool| {
        if !position.has_started(last_reader) {
            return Some(last_reader);
        }
        let other = |test: &&Touch| !test.writes() && test.step != writer && !problem.step(test.step).negated;
        position.pending(key).filter(other).find(|test| reads(test)).map(|test| test.step)
    };
    let (slot, rank) = (state.slot as usize, state.floor as usize);
    let by_version = || find(problem.ranks[rank].last_reader, &|test| test.rank == state.floor);
    let by_value = || {
        find(problem.slots[slot].last_reader, &|test| test.role == Role::Equals && test.slot == state.slot)
    };
    let for_good = position.slot_writers[slot] == 0 && !problem.is_derived(key, state.slot);
    ((state.bound && position.rank_readers[rank] > 0).then(by_version).flatten())
        .or_else(|| (for_good && position.slot_readers[slot] > 0).then(by_value).flatten())
}
