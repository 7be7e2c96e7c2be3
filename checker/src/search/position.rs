//! A partial linearization: which steps are done, and what each key holds. Every change can be undone.
//!
//! The *due* step is the undone one that ends first. A step is *pending* if it is undone and starts no later than
//! that: only pending steps can come next. A pending step that changes nothing and whose tests hold is done at
//! once, since no linearization is lost by that.
//!
//! An *expiry* is a move with no step. It removes a key whose lifetime is over by the end of the due step.

use hashbrown::HashMap;
use xxhash_rust::xxh3::xxh3_128;

use super::pins::Pins;
use super::prefixes::{EMPTY, Prefix};
use super::problem::{NONE, Problem, Touch, UNVERSIONED, absent_slot, untested_slot};
use crate::history::access::Role;
use crate::history::{NEVER, UNNAMED, counter};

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

#[derive(Clone, Copy, PartialEq)]
pub enum Truth {
    Holds,
    Fails,
    /// The value's version is not known, and could be the one tested.
    Open,
}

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

enum Change {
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

    /// Whether a test names a version that has been overwritten, and so can never hold.
    pub fn has_passed(&self, test: &Touch) -> bool {
        let state = &self.states[test.key as usize];
        test.rank != UNVERSIONED && test.rank + u32::from(state.bound) <= state.floor
    }

    pub fn judge(&self, test: &Touch) -> Truth {
        self.judge_in(&self.states[test.key as usize], test)
    }

    /// Whether a test could do its part for its step in `state`: hold, or for a failed condition, be false.
    pub fn can_pass(&self, state: &State, test: &Touch) -> bool {
        let against = if self.problem.step(test.step).negated { Truth::Holds } else { Truth::Fails };
        self.judge_in(state, test) != against
    }

    fn judge_in(&self, state: &State, test: &Touch) -> Truth {
        let fits = match test.role {
            Role::Equals => state.slot == test.slot,
            Role::Number => self.number(state, test.key).is_some_and(|n| Some(n) == self.wanted_number(test)),
            // No key decides it alone. See `shortfall`.
            Role::Counted => true,
            Role::Overdue => self.is_overdue(state),
            _ => state.slot != absent_slot(test.key),
        };
        let excluded = std::iter::successors(self.exclusions.get(state.excluded as usize), |&&(rest, _)| {
            self.exclusions.get(rest as usize)
        });
        if fits && (test.rank == UNVERSIONED || state.bound && state.floor == test.rank) {
            Truth::Holds
        } else if fits
            && !state.bound
            && self.problem.is_unwritten(test.rank)
            && (state.floor + 1..self.next_in_chain(test.key).0).contains(&test.rank)
            && { excluded }.all(|&(_, rank)| rank != test.rank)
        {
            Truth::Open
        } else {
            Truth::Fails
        }
    }

    pub fn is_overdue(&self, state: &State) -> bool {
        state.expiry != NEVER && state.expiry <= self.now()
    }

    /// What a key in `state` would hold once it had expired.
    pub fn after_expiry(&self, state: &State, key: u32) -> State {
        let prefix = self.problem.keys[key as usize].prefixes.as_ref().map(|_| EMPTY);
        State {
            slot: absent_slot(key),
            bound: false,
            excluded: NONE,
            prefix,
            text: NONE,
            expiry: NEVER,
            ..*state
        }
    }

    /// When a value may expire, once it is known to have the version of `rank`.
    fn renewed(&self, expiry: i64, rank: u32) -> i64 {
        if expiry == NEVER {
            expiry
        } else {
            self.problem.renewals.get(&rank).map_or(expiry, |&until| until.max(expiry))
        }
    }

    /// What an add would find in a key.
    pub fn number(&self, state: &State, key: u32) -> Option<i64> {
        if state.slot == absent_slot(key) { Some(0) } else { self.problem.counters.number(state.text) }
    }

    /// The counter that a `Number` or an `Equals` names.
    pub fn wanted_number(&self, test: &Touch) -> Option<i64> {
        self.problem.counters.number(test.operand)
    }

    /// The least and the most that the unused optional steps that have started could add to a key.
    pub fn reach(&self, key: u32) -> (i128, i128) {
        let (problem, mut reach) = (self.problem, (0, 0));
        let mut include = |step: u32, times: usize| {
            for add in problem.touches_of(step).iter().filter(|t| t.role == Role::Add && t.key == key) {
                let total = problem.counters.amount(add.operand).saturating_mul(times as i128);
                let side: &mut i128 = if total < 0 { &mut reach.0 } else { &mut reach.1 };
                *side = side.saturating_add(total);
            }
        };
        if self.latest.is_some() {
            self.candidates(key, false).for_each(|step| include(step, 1));
            return reach;
        }
        for &class in &problem.keys[key as usize].classes {
            let steps = &problem.classes[class as usize];
            let started = steps.partition_point(|&step| self.has_started(step));
            if started == 0 {
                break;
            }
            include(steps[0], started.saturating_sub(self.class_done[class as usize] as usize));
        }
        reach
    }

    /// For a count, how many more of its keys must be present, which may be fewer than none. Otherwise 0.
    pub fn shortfall(&self, step: u32) -> i64 {
        let touches = self.problem.touches_of(step);
        if touches[0].role != Role::Counted {
            return 0;
        }
        let present =
            touches.iter().filter(|test| self.states[test.key as usize].slot != absent_slot(test.key));
        let shortfall = i64::from(touches[0].operand) - present.count() as i64;
        let at_least = self.problem.accesses[self.problem.step(step).touches.start as usize].at_least;
        if at_least { shortfall.max(0) } else { shortfall }
    }

    /// Whether a `Clear` may leave the present value in its key.
    pub fn may_spare(&self, clear: &Touch) -> bool {
        let state = &self.states[clear.key as usize];
        clear.step < state.spared_below && state.slot != absent_slot(clear.key)
    }

    /// The same for a step that is due. Until then nothing is gained by sparing.
    pub fn may_spare_now(&self, step: u32) -> bool {
        let first = &self.problem.touches_of(step)[0];
        first.role == Role::Clear && self.due_step() == Some(step) && self.may_spare(first)
    }

    /// Whether a write is a `LateClear` that can no longer take effect.
    pub fn has_expired(&self, write: &Touch) -> bool {
        write.role == Role::LateClear && write.operand < self.states[write.key as usize].expired
    }

    /// What a key would hold after a write.
    pub fn after(&self, write: u32) -> State {
        let problem = self.problem;
        let Touch { step, key, slot, rank, role, operand } = problem.touches[write as usize];
        let (info, old) = (&problem.keys[key as usize], self.states[key as usize]);
        let mut new = State { floor: old.floor.max(rank), bound: rank != UNVERSIONED, excluded: NONE, ..old };
        if info.may_expire {
            new.expiry = self.renewed(problem.accesses[write as usize].expiry_after(old.expiry), rank);
        }
        if !role.clears() {
            let started = &info.clears[..info.clears.partition_point(|&clear| self.has_started(clear))];
            new.spared_below = started.last().map_or(0, |last| last + 1);
            let passed = info.limits.partition_point(|&limit| limit < problem.step(step).start);
            new.expired = old.expired.max(passed as u32);
        }
        let sum;
        let bytes = if role == Role::Add {
            let amount = problem.counters.amount(operand);
            let Some(number) = self.number(&old, key).and_then(|n| counter::sum(n, amount)) else {
                return new;
            };
            sum = number.to_string();
            new.text = problem.counters.text(sum.as_bytes());
            new.slot = problem.counters.slots.get(&(key, new.text)).copied().unwrap_or(untested_slot(key));
            sum.as_bytes()
        } else {
            (new.slot, new.text) = (slot, if role.clears() { NONE } else { operand });
            if info.prefixes.is_none() {
                return new;
            }
            problem.bytes(write)
        };
        if role == Role::Append && old.slot != absent_slot(key) {
            new.text = problem.counters.appended(old.text, bytes);
        }
        if let Some(prefixes) = &info.prefixes {
            new.prefix = if role == Role::Append { old.prefix } else { Some(EMPTY) };
            if slot != absent_slot(key) {
                let found = new.prefix.and_then(|prefix| prefixes.extend(prefix, bytes));
                new.prefix = found.map(|(prefix, _)| prefix);
                new.slot = found.and_then(|(_, slot)| slot).unwrap_or(untested_slot(key));
            }
        }
        new
    }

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

    fn advance(&mut self) {
        while let Some(due) = self.due_step() {
            let starts_in_time = |next: &super::problem::Step| next.start <= self.problem.step(due).end;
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
