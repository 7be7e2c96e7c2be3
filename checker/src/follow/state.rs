//! What a key holds after its committed past.

use crate::history::access::{Access, FIRST_ADDED, Life, Role};
use crate::history::{ABSENT, EARLIEST, History, KeyId, NEVER, UNNAMED, ValueId, counter};

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Value {
    Absent,
    Unnamed,
    Bytes(Box<[u8]>),
}

impl Value {
    pub fn of(access: &Access, history: &History) -> Self {
        match access.value {
            ABSENT => Self::Absent,
            UNNAMED => Self::Unnamed,
            _ => Self::Bytes(access.bytes(history).into()),
        }
    }

    pub fn intern(&self, history: &mut History) -> ValueId {
        match self {
            Self::Absent => ABSENT,
            Self::Unnamed => UNNAMED,
            Self::Bytes(bytes) => history.intern_value(bytes),
        }
    }

    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(bytes) = self { bytes } else { &[] }
    }
}

/// All that a key's past means to its future.
pub struct State {
    value: Value,
    /// The highest version so far.
    floor: Option<u64>,
    /// Whether that is the version of `value`.
    bound: bool,
    /// Otherwise, versions that failed conditions say it does not have.
    excluded: Vec<u64>,
    /// The latest start of a write, other than a range delete.
    newest: i64,
    /// When the value may expire.
    pub expiry: i64,
}

impl State {
    pub fn new(value: Value, expiry: i64) -> Self {
        let expiry = if value == Value::Absent { NEVER } else { expiry };
        Self { value, floor: None, bound: false, excluded: Vec::new(), newest: EARLIEST, expiry }
    }

    /// Whether an access is of a range delete that can no longer take effect.
    pub fn has_outlived(&self, access: &Access) -> bool {
        access.role == Role::LateClear && access.operand() < self.newest
    }

    pub fn bytes(&self) -> usize {
        self.value.bytes().len() + self.excluded.len() * size_of::<Access>()
    }

    /// Adds steps that lead to this state before anything else begins, and returns the value before them.
    pub fn replay(&self, key: KeyId, history: &mut History, to: &mut Vec<Access>) -> ValueId {
        let mut turn = 0;
        let mut add = |role, value, version: Option<u64>| {
            let (start, negated) = (EARLIEST + i64::from(turn), role == Role::Present);
            let plain = Access::new(FIRST_ADDED + turn, key, role, value).with_version(version);
            to.push(Access { start, end: start, negated, life: Life::Kept, ..plain });
            turn += 1;
        };
        let value = self.value.intern(history);
        if self.floor.is_some() && !self.bound {
            add(Role::Put, UNNAMED, self.floor);
        }
        let needs_put = self.floor.is_some() || value < UNNAMED;
        if needs_put {
            add(Role::Put, value, self.floor.filter(|_| self.bound));
        }
        self.excluded.iter().for_each(|&version| add(Role::Present, UNNAMED, Some(version)));
        match (needs_put, self.expiry) {
            (false, _) => value,
            (true, NEVER) => ABSENT,
            // Only a key that is present has a lifetime for the puts to keep.
            (true, _) => UNNAMED,
        }
    }

    pub fn expire(&mut self) {
        (self.value, self.bound, self.expiry) = (Value::Absent, false, NEVER);
        self.excluded.clear();
    }

    pub fn apply(&mut self, access: &Access, value: impl FnOnce() -> Value) {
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
            (Role::Clear | Role::LateClear, _) => self.value = Value::Absent,
            (Role::Add, old) => {
                let number = if *old == Value::Absent { Some(0) } else { counter::parse(old.bytes()) };
                if let Some(sum) = number.and_then(|n| counter::sum(n, counter::amount(value().bytes()))) {
                    self.value = Value::Bytes(sum.to_string().into_bytes().into());
                }
            }
            _ => {}
        }
        self.expiry = match access.expiry() {
            _ if access.writes() => access.expiry_after(self.expiry),
            Some(renewed) if version.is_some() => self.expiry.max(renewed),
            _ => self.expiry,
        };
        if access.writes() && !access.role.clears() {
            self.newest = self.newest.max(access.start);
        }
        if access.writes() || version.is_some() {
            (self.floor, self.bound) = (self.floor.max(version), version.is_some());
            self.excluded.clear();
        }
    }
}
