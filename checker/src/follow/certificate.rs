//! Commits the start of a linearization, so that only the state after it need be remembered.

use hashbrown::HashSet;

use super::key::{Slot, Value};
use super::keys::Keys;
use super::view::View;
use crate::access::{Access, FIRST_GHOST, Role};
use crate::history::{ABSENT, DAWN, History, KeyId, UNNAMED, ValueId};

/// The most steps that stay uncommitted because a later read might want them in another order.
const OPEN_STEPS: usize = 256;

/// All that a key's past means to its future.
pub struct State {
    value: Value,
    /// The highest version so far.
    floor: Option<u64>,
    /// Whether that is the version of `value`.
    bound: bool,
    /// Otherwise, versions that failed conditions say it does not have.
    excluded: Vec<u64>,
}

impl State {
    pub fn new(value: Value) -> Self {
        Self { value, floor: None, bound: false, excluded: Vec::new() }
    }

    pub fn bytes(&self) -> usize {
        self.value.bytes().len() + self.excluded.len() * size_of::<Access>()
    }

    /// Adds ghosts that lead to this state before anything else begins, and returns the value before them.
    pub fn replay(&self, key: KeyId, history: &mut History, to: &mut Vec<Access>) -> ValueId {
        let mut turn = 0;
        let mut ghost = |role, value, version: Option<u64>| {
            let (start, negated) = (DAWN + i64::from(turn), role == Role::Present);
            let (version, has_version) = (version.unwrap_or(0), version.is_some());
            let plain = Access::new(FIRST_GHOST + turn, key, role, value);
            to.push(Access { start, end: start, version, has_version, negated, ..plain });
            turn += 1;
        };
        let value = self.value.intern(history);
        if self.floor.is_some() && !self.bound {
            ghost(Role::Put, UNNAMED, self.floor);
        }
        let needs_ghost = self.floor.is_some() || value < UNNAMED;
        if needs_ghost {
            ghost(Role::Put, value, self.floor.filter(|_| self.bound));
        }
        self.excluded.iter().for_each(|&version| ghost(Role::Present, UNNAMED, Some(version)));
        if needs_ghost { ABSENT } else { value }
    }

    fn apply(&mut self, access: &Access, value: impl FnOnce() -> Value) {
        let version = access.version();
        if access.negated {
            let matters = |version: &u64| {
                !self.bound && self.value != Value::Absent && !self.excluded.contains(version)
            };
            self.excluded.extend(version.filter(matters));
            return;
        }
        match (access.role, &self.value) {
            (Role::Put, _) | (Role::Equals, Value::Unnamed) => self.value = value(),
            (Role::Append, Value::Absent | Value::Bytes(_)) => {
                self.value = Value::Bytes([self.value.bytes(), value().bytes()].concat().into());
            }
            _ => {}
        }
        if access.writes() || version.is_some() {
            (self.floor, self.bound) = (self.floor.max(version), version.is_some());
            self.excluded.clear();
        }
    }
}

/// Commits as much of `order` as is settled. No test that is still to be judged began before `limit`.
pub fn commit(keys: &mut Keys, view: &View, order: &[&[Access]], limit: i64) {
    let mut states: Vec<_> = (0..view.slots.len()).map(|key| State::new(view.initial(key))).collect();
    let mut committed = HashSet::new();
    for access in order[..settled(view, order, limit)].iter().copied().flatten() {
        states[access.key as usize].apply(access, || Value::of(access, &view.history));
        committed.extend(view.records.get(access.operation as usize).map(|record| (access.key, record.id)));
    }
    for ((key, &slot), state) in (0..).zip(&view.slots).zip(states) {
        keys[slot].state = state;
        for entry in &mut keys[slot].entries {
            entry.committed |= committed.contains(&(key, entry.record.id));
        }
    }
}

/// How many steps to commit. A write is settled once something later has shown or replaced its key's value.
fn settled(view: &View, order: &[&[Access]], limit: i64) -> usize {
    let mut shown_from = vec![DAWN; view.slots.len()];
    let shows = |access: &&Access| matches!(access.role, Role::Put | Role::Equals) && !access.negated;
    for access in view.accesses.iter().filter(shows).filter(|access| access.end < limit) {
        shown_from[access.key as usize] = access.start.max(shown_from[access.key as usize]);
    }
    let is_ghost = |step: &[Access]| step[0].operation >= FIRST_GHOST;
    let over =
        order.iter().take_while(|step| is_ghost(step) || step[0].optional || step[0].end < limit).count();
    let is_open = |access: &Access| {
        access.writes() && !access.optional && access.end >= shown_from[access.key as usize]
    };
    let first_open =
        order.iter().position(|step| !is_ghost(step) && step.iter().any(is_open)).unwrap_or(over);
    let count = first_open.clamp(over.saturating_sub(OPEN_STEPS), over);
    // An unknown write is spent only with the step that needed it.
    order[..count].iter().rposition(|step| !step[0].optional).map_or(0, |last| last + 1)
}

/// Gives up on the tests that ended before `horizon`, and guesses the state after the writes that did.
pub fn restart(keys: &mut Keys, slots: &[Slot], horizon: i64) {
    for &slot in slots {
        let key = &mut keys[slot];
        key.whole = false;
        key.entries.retain(|entry| !entry.is_certain_test() || entry.access.end >= horizon);
        let mut over: Vec<_> =
            key.entries.iter_mut().filter(|entry| !entry.committed && entry.access.end < horizon).collect();
        over.sort_by_key(|write| (write.access.version(), write.access.end));
        for write in over {
            key.state.apply(&write.access, || write.value.clone());
            write.committed = true;
        }
    }
}
