//! Finds which write each test of one key saw: by its version, or by a value that only one write has.

use hashbrown::HashMap;

use super::NONE;
use super::dirty::Unwritten;
use crate::history::access::{Access, Register, Role};
use crate::history::{ABSENT, History};

/// What a key holds from one write to the next. Accesses are named by their places in the key's register.
#[derive(Clone, Copy)]
pub struct State {
    /// The initial state has none, nor has one that is known only by its version.
    pub write: u32,
    /// A read that shows that the write took effect, and at which version.
    pub shown_by: u32,
    pub version: Option<u64>,
}

pub const INITIAL: u32 = 0;

pub struct States {
    pub all: Vec<State>,
    /// For each access, the state that it makes or that it saw, if that is known.
    pub of: Vec<u32>,
    /// For a list, the state that its longest read saw. Places in that read serve as versions.
    pub longest: Option<u32>,
}

pub fn is_certain_read(access: &Access) -> bool {
    access.role == Role::Equals && !access.optional && !access.negated
}

impl States {
    /// The initial state and one for each write, with no test placed.
    pub fn of_writes(accesses: &[Access]) -> Self {
        let mut all = vec![State { write: NONE, shown_by: NONE, version: None }];
        let state_of = |(write, access): (u32, &Access)| {
            if !access.writes() || access.role.clears() {
                return NONE;
            }
            all.push(State { write, shown_by: NONE, version: access.version() });
            all.len() as u32 - 1
        };
        let of = (0..).zip(accesses).map(state_of).collect();
        all.shrink_to_fit();
        Self { all, of, longest: None }
    }

    pub fn of_register<'a>(
        register: &Register,
        history: &'a History,
        unwritten: &mut Vec<Unwritten<'a>>,
    ) -> Self {
        let accesses = &register.accesses[..];
        let mut states = Self::of_writes(accesses);
        let by_value = states.by_value(register);
        let sole_writer = |test: &Access| {
            by_value
                .as_ref()?
                .get(&test.value)
                .copied()
                .filter(|&state| state != NONE && test.role == Role::Equals)
        };
        let versioned = (0..).zip(&states.all).filter_map(|(state, known)| Some((known.version?, state)));
        let mut by_version: HashMap<_, _> = versioned.collect();
        for (at, read) in (0..).zip(accesses).filter(|(_, access)| is_certain_read(access)) {
            if read.value != ABSENT && by_value.as_ref().is_some_and(|known| !known.contains_key(&read.value))
            {
                unwritten.push(Unwritten { read: *read, bytes: history.value(read.value), is_cut: false });
            }
            if let Some((state, version)) = sole_writer(read).zip(read.version())
                && state != INITIAL
                && states.all[state as usize].version.is_none()
                && by_version.try_insert(version, state).is_ok()
            {
                let state = &mut states.all[state as usize];
                (state.version, state.shown_by) = (Some(version), at);
            }
        }
        let tests = accesses.iter().enumerate().filter(|(_, test)| !test.writes() && !test.negated);
        for (at, test) in tests {
            states.of[at] = match (test.version(), sole_writer(test)) {
                (None, state) => state.unwrap_or(NONE),
                (Some(version), None) => *by_version.entry(version).or_insert_with(|| {
                    states.all.push(State { write: NONE, shown_by: NONE, version: Some(version) });
                    states.all.len() as u32 - 1
                }),
                // If the two differ the history is wrong, but in a way that has no name here.
                (version, Some(state))
                    if state == INITIAL || version == states.all[state as usize].version =>
                {
                    state
                }
                _ => NONE,
            };
        }
        states
    }

    /// The state that has each value, or `NONE` if several may. Adds and appends make values that no write names.
    fn by_value(&self, register: &Register) -> Option<HashMap<u32, u32>> {
        let mut by_value = HashMap::with_capacity(self.all.len());
        by_value.insert(register.initial, INITIAL);
        for (write, &state) in register.accesses.iter().zip(&self.of).filter(|(access, _)| access.writes()) {
            if matches!(write.role, Role::Add | Role::Append) {
                return None;
            }
            by_value.entry(write.value).and_modify(|state| *state = NONE).or_insert(state);
        }
        if register.may_expire() {
            by_value.insert(ABSENT, NONE);
        }
        Some(by_value)
    }
}
