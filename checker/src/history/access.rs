//! An access is one test or one write of one key. Every algorithm works on these.

use super::*;
use crate::limits::NANOS_PER_LIFETIME_MS;

/// Operation numbers from here on are for steps that the checker adds, which are in no file.
pub const FIRST_ADDED: u32 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// Tests that the key holds the value.
    Equals,
    /// Tests that the key is not absent.
    Present,
    /// Tests that an add would find in the key the counter that the value is.
    Number,
    /// Tests, with the other accesses of its step, how many of their keys are present.
    Counted,
    /// Tests that the key is present, and past its lifetime.
    Overdue,
    Put,
    Append,
    /// An add whose sum is not known. Where it would be refused, it writes the key's value again.
    Add,
    /// A range delete that ended well. It deletes the key, but may spare a value that was written while it ran.
    Clear,
    /// One of unknown outcome. It may delete the key until a write that began after its end has taken effect.
    LateClear,
}

impl Role {
    pub fn writes(self) -> bool {
        matches!(self, Self::Put | Self::Append | Self::Add | Self::Clear | Self::LateClear)
    }

    pub fn clears(self) -> bool {
        matches!(self, Self::Clear | Self::LateClear)
    }

    pub fn is_of_add(self) -> bool {
        matches!(self, Self::Number | Self::Add)
    }
}

/// What an access does to its key's lifetime.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Life {
    /// A write leaves the key with none.
    Endless,
    Kept,
    /// A write sets it, and a test of a version renews it.
    Timed,
}

/// The accesses of an operation that take effect at one moment form a *step*, tests first.
#[derive(Clone, Copy, Debug)]
pub struct Access {
    pub start: i64,
    pub end: i64,
    /// Kept apart from `has_version` because an `Option` would make every access 8 bytes larger. For the same
    /// reason, roles that have no version keep their [operand](Self::operand) here.
    pub version: u64,
    pub has_version: bool,
    pub operation: u32,
    pub key: KeyId,
    pub value: ValueId,
    /// A ghost write may write only the first bytes of `value`. A `Timed` access has its milliseconds here.
    pub length: u32,
    pub life: Life,
    pub role: Role,
    /// The test is the condition of a write, not a read.
    pub condition: bool,
    /// At least one test of the step is false.
    pub negated: bool,
    /// The step may never take effect.
    pub optional: bool,
    /// The step spans keys.
    pub tied: bool,
    /// More keys than were counted may be present.
    pub at_least: bool,
}

impl Access {
    pub fn new(operation: u32, key: KeyId, role: Role, value: ValueId) -> Self {
        Self {
            start: EARLIEST,
            end: NEVER,
            version: 0,
            has_version: false,
            operation,
            key,
            value,
            length: u32::MAX,
            life: Life::Endless,
            role,
            condition: false,
            negated: false,
            optional: false,
            tied: false,
            at_least: false,
        }
    }

    pub fn version(&self) -> Option<u64> {
        self.has_version.then_some(self.version)
    }

    pub fn with_version(self, version: Option<u64>) -> Self {
        Self { version: version.unwrap_or(0), has_version: version.is_some(), ..self }
    }

    pub fn writes(&self) -> bool {
        self.role.writes()
    }

    /// A lifetime that is too long to hold counts as a shorter one, which can only excuse more.
    pub fn with_lifetime(self, millis: u64) -> Self {
        Self { life: Life::Timed, length: u32::try_from(millis).unwrap_or(u32::MAX), ..self }
    }

    /// When the lifetime that it sets or renews may end.
    pub fn expiry(&self) -> Option<i64> {
        (self.life == Life::Timed)
            .then(|| self.start.saturating_add(i64::from(self.length) * NANOS_PER_LIFETIME_MS))
    }

    /// When its key may expire after this write, if it could from `before`.
    pub fn expiry_after(&self, before: i64) -> i64 {
        if self.life == Life::Kept { before } else { self.expiry().unwrap_or(NEVER) }
    }

    pub fn sets_lifetime(&self) -> bool {
        self.life == Life::Timed && self.writes()
    }

    /// The number of a `Counted`, the amount that was added to a `Number`, or when the call of a clear ended.
    pub fn operand(&self) -> i64 {
        self.version.cast_signed()
    }

    pub(super) fn with_operand(self, role: Role, value: ValueId, operand: i64) -> Self {
        Self { role, value, version: operand.cast_unsigned(), has_version: false, ..self }
    }

    /// Whether it says nothing without the other accesses of its step.
    pub fn needs_whole_step(&self) -> bool {
        self.negated || self.role == Role::Counted
    }

    /// An operation's times and outcome, for its accesses to start from.
    pub fn of(number: u32, operation: &Operation, skew: i64) -> Self {
        let optional = operation.status == Status::Unknown;
        let (start, end) = widen(operation.start, if optional { NEVER } else { operation.end }, skew);
        Self { start, end, optional, ..Self::new(number, 0, Role::Put, ABSENT) }
    }

    /// What a range delete does to each key that it covers.
    pub fn clear(number: u32, operation: &Operation, skew: i64) -> Self {
        let base = Self::of(number, operation, skew);
        let role = if base.optional { Role::LateClear } else { Role::Clear };
        base.with_operand(role, ABSENT, widen(operation.start, operation.end, skew).1.max(base.start))
    }

    /// What a count says of each key, where only `covered` keys can have been there.
    pub fn count(self, range: &Range, covered: usize) -> Option<Self> {
        let Count { keys, at_least } = range.count?;
        let base = Self { tied: range.snapshot, at_least, ..self };
        match keys {
            0 => Some(Self { role: Role::Equals, value: ABSENT, ..base }),
            _ if keys == covered as u64 => Some(Self { role: Role::Present, value: UNNAMED, ..base }),
            _ if keys > covered as u64 || !range.snapshot => None,
            _ => Some(base.with_operand(Role::Counted, UNNAMED, keys.cast_signed())),
        }
    }

    pub fn bytes<'h>(&self, history: &'h History) -> &'h [u8] {
        let bytes = history.value(self.value);
        bytes.get(..self.length as usize).filter(|_| self.life != Life::Timed).unwrap_or(bytes)
    }

    /// Sorts by start, and keeps each step together.
    pub fn order(&self) -> (i64, u32, KeyId, bool) {
        (self.start, self.operation, self.step_key(), self.writes())
    }

    pub fn same_step(&self, other: &Self) -> bool {
        self.operation == other.operation && self.step_key() == other.step_key() && self.start == other.start
    }

    fn step_key(&self) -> KeyId {
        if self.tied { KeyId::MAX } else { self.key }
    }

    pub(super) fn test(self, observation: Observation) -> Self {
        let role = if observation.value.is_some() { Role::Equals } else { Role::Present };
        let value = observation.value.unwrap_or(UNNAMED);
        let version = observation.version.filter(|_| value != ABSENT);
        Self { key: observation.key, role, value, ..self.with_version(version) }
    }
}

/// Everything that happened to one key, in [`Access::order`] once sorted.
pub struct Register {
    pub initial: ValueId,
    /// When the initial value may expire.
    pub expiry: i64,
    pub accesses: Vec<Access>,
}

impl Register {
    pub fn new(initial: ValueId, accesses: Vec<Access>) -> Self {
        Self { initial, expiry: NEVER, accesses }
    }

    pub fn may_expire(&self) -> bool {
        self.expiry != NEVER || self.accesses.iter().any(Access::sets_lifetime)
    }
}

/// Whether an operation says nothing about the store: it failed, or it only read and got no answer.
pub fn is_ignored(history: &History, operation: &Operation) -> bool {
    match (operation.status, operation.action) {
        (Status::Fail, _) | (Status::Unknown, Action::Get(..) | Action::Watch(_) | Action::Lock(_)) => true,
        (Status::Unknown, Action::Range(at)) => history.ranges[at as usize].kind != RangeKind::Delete,
        (Status::Unknown, Action::Batch(at)) => {
            let Batch { writes, adds, .. } = &history.batches[at as usize];
            writes.is_empty() && adds.is_empty()
        }
        _ => false,
    }
}

/// An operation that is narrowed too far shrinks to its middle.
pub fn widen(start: i64, end: i64, skew: i64) -> (i64, i64) {
    let wide_end = if end == NEVER { end } else { end.saturating_add(skew) };
    let wide = (start.saturating_sub(skew).max(EARLIEST + 1), wide_end);
    if wide.0 <= wide.1 { wide } else { (start.midpoint(end), start.midpoint(end)) }
}
