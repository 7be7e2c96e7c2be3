//! What a test would find, and what a write would leave, in a position. Nothing here changes one.

use super::{Position, State};
use crate::history::access::Role;
use crate::history::{NEVER, counter};
use crate::search::prefixes::EMPTY;
use crate::search::problem::{NONE, Touch, UNVERSIONED, absent_slot, untested_slot};

#[derive(Clone, Copy, PartialEq)]
pub enum Truth {
    Holds,
    Fails,
    /// The value's version is not known, and could be the one tested.
    Open,
}

impl Position<'_> {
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

    pub(super) fn judge_in(&self, state: &State, test: &Touch) -> Truth {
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
    pub(super) fn renewed(&self, expiry: i64, rank: u32) -> i64 {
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
}
