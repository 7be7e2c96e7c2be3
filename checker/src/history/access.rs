//! Breaks operations into accesses: one test or one write of one key. Every algorithm works on these.

use itertools::Itertools;

use super::*;
use crate::budget::{Budget, Spent};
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

    fn with_operand(self, role: Role, value: ValueId, operand: i64) -> Self {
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

    fn test(self, observation: Observation) -> Self {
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

/// What is known of a key before ranges are split.
#[derive(Clone)]
struct Census {
    accesses: usize,
    /// It is absent before this time, and nothing writes it after the next.
    first_write: i64,
    last_write: i64,
    /// By this time a range delete has removed it for good.
    gone_by: i64,
}

pub struct Splitter<'h> {
    history: &'h History,
    pub skew: i64,
    /// All keys in order, if there are ranges or watches.
    sorted_keys: Vec<KeyId>,
}

impl<'h> Splitter<'h> {
    pub fn new(history: &'h History, skew: i64) -> Self {
        let count =
            if history.ranges.is_empty() && history.watches.is_empty() { 0 } else { history.key_count() };
        let sorted_keys = (0..count as KeyId).sorted_unstable_by_key(|&key| history.key(key)).collect();
        Self { history, skew, sorted_keys }
    }

    /// One register for each key, and the number of reads. If keys start absent, a range that misses a key
    /// before anything could have written it is counted but not kept: loading a store makes very many. Nor is a
    /// range delete kept for a key that is not yet written, or gone for good: a queue makes very many.
    pub fn split(&self, start_absent: bool, budget: &Budget) -> Result<(Vec<Register>, u64), Spent> {
        let keys = self.history.key_count();
        budget.check_before(keys * (size_of::<Register>() + size_of::<Census>()))?;
        let (first_write, last_write) = if start_absent { (NEVER, EARLIEST) } else { (EARLIEST, NEVER) };
        let mut census = vec![Census { accesses: 0, first_write, last_write, gone_by: NEVER }; keys];
        self.each_access(
            |_| false,
            budget,
            |access| {
                let key = &mut census[access.key as usize];
                key.accesses += 1;
                if access.writes() {
                    (key.first_write, key.last_write) =
                        (access.start.min(key.first_write), access.end.max(key.last_write));
                }
            },
        )?;
        let empty = |key: &Census| Register::new(ABSENT, Vec::with_capacity(key.accesses));
        let (mut registers, mut reads): (Vec<_>, _) = (census.iter().map(empty).collect(), 0);
        // Keys that the history never names may have been counted, unless all start absent.
        self.each_access(
            |range| start_absent || range.kind != RangeKind::Count,
            budget,
            |access| {
                reads += u64::from(!access.writes() && !access.condition);
                let is_range =
                    matches!(self.history.operations[access.operation as usize].action, Action::Range(_));
                let key = &mut census[access.key as usize];
                let is_needless = match access.role {
                    Role::Clear | Role::LateClear => {
                        access.operand() < key.first_write || access.start > key.gone_by
                    }
                    _ => is_range && access.value == ABSENT && access.end < key.first_write,
                };
                if access.role == Role::Clear && access.start > key.last_write {
                    key.gone_by = key.gone_by.min(access.end);
                }
                if !is_needless {
                    registers[access.key as usize].accesses.push(access);
                }
            },
        )?;
        Ok((registers, reads))
    }

    fn each_access(
        &self,
        takes: impl Fn(&Range) -> bool,
        budget: &Budget,
        mut emit: impl FnMut(Access),
    ) -> Result<(), Spent> {
        let sources = &self.history.sources;
        let ends = sources.iter().skip(1).map(|source| source.first_operation).chain([self.history.len()]);
        for (source, end) in sources.iter().zip(ends) {
            for number in source.first_operation..end {
                let operation = &self.history.operations[number];
                let range = self.history.range_of(operation);
                if number % 1024 == 0 || range.is_some() {
                    budget.check()?;
                }
                if !is_ignored(self.history, operation) && range.is_none_or(&takes) {
                    self.accesses(number as u32, if source.clocked { self.skew } else { 0 }, &mut emit);
                }
            }
        }
        Ok(())
    }

    pub fn accesses(&self, number: u32, skew: i64, emit: &mut impl FnMut(Access)) {
        let operation = &self.history.operations[number as usize];
        let base = Access::of(number, operation, skew);
        let version = operation.version;
        let write = base.with_version(version);
        match operation.action {
            Action::Get(key, value) => emit(base.test(Observation { key, value: Some(value), version })),
            Action::Put(key, value) => emit(Access { key, value, ..write }),
            Action::Append(key, value) => {
                emit(Access { key, value, role: Role::Append, life: Life::Kept, ..write })
            }
            Action::Watch(_) | Action::Lock(_) => {}
            Action::Batch(at) => {
                let batch = &self.history.batches[at as usize];
                let negated = operation.status == Status::ConditionFailed;
                let mut writes: Vec<_> = batch.writes.iter().rev().filter(|_| !negated).copied().collect();
                writes.sort_by_key(|&(key, _)| key);
                writes.dedup_by_key(|&mut (key, _)| key);
                let tested = batch.conditions.iter().chain(&batch.reads).map(|observation| observation.key);
                let adds = || batch.adds.iter().filter(|_| !negated);
                let written = writes.iter().map(|write| write.0).chain(adds().map(|add| add.key));
                let tied = !tested.chain(written).all_equal();
                let renewal = batch.renewal().filter(|_| !negated);
                let tester = renewal.map_or(base, |(_, millis)| base.with_lifetime(millis));
                for &observation in &batch.conditions {
                    emit(Access { condition: true, negated, tied, ..tester }.test(observation));
                }
                batch.reads.iter().for_each(|&read| emit(Access { tied, ..base }.test(read)));
                for &Add { key, amount, before, .. } in adds() {
                    if let Some(before) = before {
                        let test = Access { key, condition: true, tied, ..base };
                        let amount = counter::amount(self.history.value(amount)) as i64;
                        emit(test.with_operand(Role::Number, before, amount));
                    } else if writes.binary_search_by_key(&key, |write| write.0).is_err() {
                        emit(Access { key, value: amount, role: Role::Add, life: Life::Kept, tied, ..base });
                    }
                }
                let write = match batch.form {
                    Form::Lists => Access { role: Role::Append, life: Life::Kept, ..write },
                    _ => write,
                };
                let kept = adds()
                    .filter(|add| add.is_last)
                    .map(|add| (add.key, Access { life: Life::Kept, ..write }));
                let timed = batch.lifetimes.iter().map(|&(key, millis)| (key, write.with_lifetime(millis)));
                let lives = kept.chain(timed).sorted_unstable_by_key(|life| life.0).collect_vec();
                for (key, value) in writes {
                    let write =
                        lives.binary_search_by_key(&key, |life| life.0).map_or(write, |at| lives[at].1);
                    emit(Access {
                        key,
                        value,
                        tied,
                        ..write.with_version(batch.version_of(key).or(version))
                    });
                }
            }
            Action::Range(at) => {
                let range = &self.history.ranges[at as usize];
                let each = match range.kind {
                    RangeKind::List => return self.list(range, base, emit),
                    RangeKind::Count => base.count(range, self.covered_by(range).count()),
                    RangeKind::Delete => Some(Access::clear(number, operation, skew)),
                };
                if let Some(each) = each {
                    self.covered_by(range).for_each(|key| emit(Access { key, ..each }));
                }
            }
        }
    }

    fn list(&self, range: &Range, base: Access, emit: &mut impl FnMut(Access)) {
        let base = Access { tied: range.snapshot, ..base };
        range.entries.iter().for_each(|&observation| emit(base.test(observation)));
        let listed = range.entries.iter().map(|entry| entry.key).sorted_unstable().collect_vec();
        for key in self.covered_by(range).filter(|key| listed.binary_search(key).is_err()) {
            emit(base.test(Observation { key, value: Some(ABSENT), version: None }));
        }
    }

    pub fn covered_by(&self, range: &Range) -> impl Iterator<Item = KeyId> {
        let from = (range.namespace, range.lowest());
        let first = self.sorted_keys.partition_point(|&key| self.history.key(key) < from);
        (self.sorted_keys[first..].iter().map(|&key| (key, self.history.key(key))))
            .take_while(|&(_, (namespace, bytes))| namespace == range.namespace && !range.ends_before(bytes))
            .filter(|&(_, (_, bytes))| range.covers(bytes))
            .map(|(key, _)| key)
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
