//! Chooses the moves that are worth trying from a position.
//!
//! They are the playable members of a stubborn set (Valmari). It holds the due step; for each member that is
//! blocked, steps of which one must come before it; and for each that is playable, every step that could be the
//! first to interfere with it. Any linearization can be reordered to begin with one of them. Where versions fix
//! the order of writes there is usually just one, however many clients and keys there are.
//!
//! An optional step joins only if it is *wanted*: if it would satisfy a test that is not satisfied now.

use super::position::{Move, Position, Truth};
use super::problem::{NONE, Touch, UNVERSIONED, absent_slot};
use crate::access::Role;
use crate::history::NEVER;

/// How many undone touches of a key are examined when looking past the pending ones.
const LOOKAHEAD: usize = 256;

/// Which optional steps to consider.
#[derive(Clone, Copy)]
pub enum Optional<'a> {
    None,
    /// Those that are wanted, and those that span keys and whose class is urgent until the given time.
    Wanted(&'a [i64]),
    /// Also all that span keys. Such a step may be wanted only later, on another key, so only this misses nothing.
    Thorough,
}

enum Task {
    Visit(u32),
    Offer(Move),
}

pub struct Chooser {
    tasks: Vec<Task>,
    /// Each holds the last round in which a step was visited, or the writers or readers of a key were.
    visited: Vec<u64>,
    writers_visited: Vec<u64>,
    readers_visited: Vec<u64>,
    round: u64,
    /// Steps that blocked a move but have not started.
    pub obstacles: Vec<u32>,
}

impl Chooser {
    pub fn new(steps: usize, keys: usize) -> Self {
        let (visited, writers_visited, readers_visited) = (vec![0; steps], vec![0; keys], vec![0; keys]);
        Self { tasks: Vec::new(), visited, writers_visited, readers_visited, round: 0, obstacles: Vec::new() }
    }

    /// Appends the moves to `moves`, the most promising first.
    pub fn choose(&mut self, position: &Position, optional: Optional, moves: &mut Vec<Move>) {
        self.round += 1;
        self.obstacles.clear();
        self.tasks.extend(position.due_step().map(Task::Visit));
        while let Some(task) = self.tasks.pop() {
            match task {
                Task::Offer(found) => moves.push(found),
                Task::Visit(step) if !position.has_started(step) => self.obstacles.push(step),
                Task::Visit(step) => {
                    if first_time(&mut self.visited[step as usize], self.round)
                        && !self.unblock(position, step, optional)
                    {
                        self.offer(position, step, optional);
                    }
                }
            }
        }
    }

    /// If `step` is blocked, visits steps of which one must come first, and returns true.
    fn unblock(&mut self, position: &Position, step: u32, optional: Optional) -> bool {
        let problem = position.problem;
        let touches = problem.touches_of(step);
        if problem.step(step).negated {
            let blocked = touches.iter().all(|test| position.judge(test) == Truth::Holds);
            touches
                .iter()
                .filter(|_| blocked)
                .for_each(|test| self.visit_writers(position, test.key, optional));
            return blocked;
        }
        let failing = || touches.iter().filter(|test| !test.writes() && position.judge(test) == Truth::Fails);
        let written = |test: &&Touch| test.rank != UNVERSIONED && !problem.is_orphan(test.rank);
        if failing()
            .any(|test| test.rank != UNVERSIONED && test.rank <= position.states[test.key as usize].floor)
        {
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
            self.visit_suppliers(position, test, optional);
            return true;
        }
        let reader =
            touches.iter().filter(|touch| touch.writes()).find_map(|write| last_chance(position, write));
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
        } else {
            self.tasks.push(Task::Offer(Move { step, failing: NONE }));
        }
        for touch in touches.iter().filter(|touch| touch.writes() || is_open(touch)) {
            if first_time(&mut self.readers_visited[touch.key as usize], self.round) {
                let readers = position
                    .pending(touch.key)
                    .filter(|(_, test)| !test.writes() && can_pass(position, test));
                self.tasks.extend(readers.map(|(_, test)| Task::Visit(test.step)));
            }
        }
    }

    /// Visits the steps that could be the next to write a key, and the optional ones that touch it.
    fn visit_writers(&mut self, position: &Position, key: u32, optional: Optional) {
        if !first_time(&mut self.writers_visited[key as usize], self.round) {
            return;
        }
        if !matches!(optional, Optional::None) {
            let wanted =
                position.optional(key, position.now()).filter(|&step| is_wanted(position, step, optional));
            self.tasks.extend(wanted.map(Task::Visit));
        }
        let next = position.next_in_chain(key).1;
        self.visit_by_deadline(position, key, |touch| {
            touch.writes() && (touch.rank == UNVERSIONED || touch.step == next)
        });
    }

    /// Visits the steps that could make a failing test hold.
    fn visit_suppliers(&mut self, position: &Position, test: &Touch, optional: Optional) {
        let problem = position.problem;
        if test.role != Role::Equals || problem.keys[test.key as usize].prefixes.is_some() {
            return self.visit_writers(position, test.key, optional);
        }
        let supplies = |touch: &Touch| touch.writes() && touch.slot == test.slot;
        if !matches!(optional, Optional::None) {
            let steps = position.optional(test.key, position.now());
            self.tasks
                .extend(steps.filter(|&step| problem.touches_of(step).iter().any(supplies)).map(Task::Visit));
        }
        self.visit_by_deadline(position, test.key, supplies);
    }

    fn visit_by_deadline(&mut self, position: &Position, key: u32, chosen: impl Fn(&Touch) -> bool) {
        let first = self.tasks.len();
        self.tasks.extend(
            position
                .pending(key)
                .filter(|(_, touch)| chosen(touch))
                .map(|(_, touch)| Task::Visit(touch.step)),
        );
        self.tasks[first..].sort_unstable_by_key(|task| {
            let (Task::Visit(step) | Task::Offer(Move { step, .. })) = *task;
            std::cmp::Reverse(position.problem.step(step).end)
        });
    }
}

fn first_time(stamp: &mut u64, round: u64) -> bool {
    std::mem::replace(stamp, round) != round
}

/// Whether a test could do its part for its step now: hold, or for a failed condition, be false.
fn can_pass(position: &Position, test: &Touch) -> bool {
    position.judge(test) != if position.problem.step(test.step).negated { Truth::Holds } else { Truth::Fails }
}

/// A step that must see what `write` is about to overwrite, because nothing could bring it back.
fn last_chance(position: &Position, write: &Touch) -> Option<u32> {
    let (problem, state) = (position.problem, position.states[write.key as usize]);
    let find = |last_reader: u32, reads: &dyn Fn(&Touch) -> bool| {
        if !position.has_started(last_reader) {
            return Some(last_reader);
        }
        let other =
            |test: &&Touch| !test.writes() && test.step != write.step && !problem.step(test.step).negated;
        position
            .pending(write.key)
            .map(|(_, test)| test)
            .filter(other)
            .find(|test| reads(test))
            .map(|test| test.step)
    };
    let (slot, rank) = (state.slot as usize, state.floor as usize);
    let by_version = || find(problem.ranks[rank].last_reader, &|test| test.rank == state.floor);
    let by_value = || {
        find(problem.slots[slot].last_reader, &|test| test.role == Role::Equals && test.slot == state.slot)
    };
    let for_good = position.slot_writers[slot] == 0 && problem.keys[write.key as usize].prefixes.is_none();
    ((state.bound && position.rank_readers[rank] > 0).then(by_version).flatten())
        .or_else(|| (for_good && position.slot_readers[slot] > 0).then(by_value).flatten())
}

fn is_wanted(position: &Position, step: u32, optional: Optional) -> bool {
    let (problem, info) = (position.problem, position.problem.step(step));
    let thorough = matches!(optional, Optional::Thorough);
    if info.tied
        && (thorough
            || matches!(optional, Optional::Wanted(urgent) if urgent[info.class as usize] >= position.now()))
    {
        return true;
    }
    let writes = info.touches.clone().zip(problem.touches_of(step)).filter(|(_, touch)| touch.writes());
    { writes }.any(|(at, write)| {
        if problem.keys[write.key as usize].prefixes.is_some() {
            return true;
        }
        let after = position.after(at);
        // What each test needs of the key, and what would leave it out of reach.
        let goal = |test: &Touch| match problem.step(test.step).negated {
            true => (Truth::Fails, Truth::Holds),
            false => (Truth::Holds, Truth::Fails),
        };
        let unmet =
            |test: &Touch| test.key == write.key && !test.writes() && position.judge(test) != goal(test).0;
        let helped = |test: &Touch| position.judge_in(&after, test) != goal(test).1;
        // A step on one key can wait until it is wanted. One on several may have to go early.
        let mut horizon = if info.tied { NEVER } else { position.now() };
        let mut needy = thorough && problem.has_tied_optional;
        for (_, touch) in position.ahead(write.key) {
            let other = problem.step(touch.step);
            if other.start > horizon {
                break;
            } else if touch.writes() {
                horizon = horizon.min(other.end);
            } else if unmet(touch) && helped(touch) {
                return true;
            } else if unmet(touch) {
                needy |= other.negated || touch.rank == UNVERSIONED || problem.is_orphan(touch.rank);
            }
        }
        // It may also begin a chain of optional steps that ends by helping.
        let enables = |next| problem.touches_of(next).iter().any(|test| unmet(test) && helped(test));
        needy && position.optional(write.key, position.now()).any(enables)
    })
}

/// A read of an appended key that its present value can no longer grow into, and that no put can rescue.
pub fn stranded(position: &Position, key: u32) -> Option<u32> {
    let problem = position.problem;
    let prefixes = problem.keys[key as usize].prefixes.as_ref()?;
    let state = position.states[key as usize];
    let is_read = |(_, test): &(u32, &Touch)| test.role == Role::Equals && !problem.step(test.step).negated;
    let (_, read) = position.ahead(key).take(LOOKAHEAD).filter(is_read).find(|&(at, read)| {
        let (wanted, end) = (problem.bytes(at), problem.step(read.step).end);
        let grows = state.prefix.is_some_and(|prefix| wanted.starts_with(prefixes.bytes(prefix)));
        if state.slot == read.slot || grows && read.slot != absent_slot(key) {
            return false;
        }
        let certain =
            position.ahead(key).take_while(|(_, put)| problem.step(put.step).start <= end).map(|(at, _)| at);
        let optional = position.optional(key, end).flat_map(|step| problem.step(step).touches.clone());
        !certain.chain(optional).any(|at| {
            let put = &problem.touches[at as usize];
            put.role == Role::Put && put.key == key && wanted.starts_with(problem.bytes(at))
        })
    })?;
    Some(read.step)
}
