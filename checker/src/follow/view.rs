//! Some entries of some keys, numbered for the search.
//!
//! Leaving out a test, or the condition of a write, can only make a history easier to linearize.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};

use super::key::{Entry, Key, Record, Slot};
use super::keys::Keys;
use super::state::{State, Value};
use crate::budget::Budget;
use crate::check::initial::{Initial, add_ghost_writes};
use crate::history::access::{Access, FIRST_ADDED, Register, Role};
use crate::history::{ABSENT, History, KeyId, NEVER, UNNAMED};
use crate::limits::FOLLOW_EFFORT;
use crate::search::{self, Context, Decision};

pub struct View {
    /// Holds only the values.
    pub history: History,
    /// Holds only each key's initial value.
    registers: Vec<Register>,
    /// In [`Access::order`].
    pub accesses: Vec<Access>,
    /// By operation. Added steps have none.
    pub records: Vec<Arc<Record>>,
    /// By key.
    pub slots: Vec<Slot>,
}

/// A linearization.
pub struct Order<'a> {
    pub steps: Vec<&'a [Access]>,
    /// The operation and key of each `Clear` that spared its key.
    pub spared: HashSet<(u32, KeyId)>,
    /// Each with the number of steps before it.
    pub expiries: Vec<(usize, KeyId)>,
}

/// Whether an entry takes part in judging what ended before `horizon`.
pub fn is_before_horizon(entry: &Entry, horizon: i64) -> bool {
    if entry.access.writes() { entry.access.start < horizon } else { entry.due() < horizon }
}

impl View {
    /// What is not yet committed, after each key's certified state.
    pub fn uncommitted(keys: &Keys, slots: &[Slot], horizon: i64) -> Self {
        let mut view = Self::gather(keys, slots, true, |at, entry| {
            !entry.committed
                && is_before_horizon(entry, horizon)
                && !keys[slots[at]].state.has_outlived(&entry.access)
        });
        for (key, &slot) in (0..).zip(slots) {
            let (state, register) = (&keys[slot].state, &mut view.registers[key as usize]);
            register.initial = state.replay(key, &mut view.history, &mut view.accesses);
            register.expiry = state.expiry;
        }
        view.sorted()
    }

    /// All the evidence, and how many tests were set aside for want of a write from before the traces.
    pub fn evidence(keys: &Keys, slots: &[Slot], horizon: i64, initial: Initial) -> (Self, u64) {
        let mut view =
            Self::gather(keys, slots, false, |at, entry| is_evidence(&keys[slots[at]], entry, horizon));
        let mut missing = 0;
        if initial == Initial::Unknown {
            for access in view.accesses.drain(..) {
                view.registers[access.key as usize].accesses.push(access);
            }
            for register in &mut view.registers {
                missing += add_ghost_writes(register, &view.history);
                view.accesses.append(&mut register.accesses);
            }
        }
        (view.sorted(), missing)
    }

    /// The evidence without the tests that an unseen write of a value of its own would explain.
    pub fn written(keys: &Keys, slots: &[Slot], horizon: i64, initial: Initial) -> Self {
        let kept: Vec<_> = slots.iter().map(|&slot| KeptWrites::of(&keys[slot], initial)).collect();
        Self::gather(keys, slots, false, |at, entry| {
            let key = &keys[slots[at]];
            is_evidence(key, entry, horizon) && (entry.access.writes() || kept[at].covers(entry, key, keys))
        })
    }

    /// Only what has a version, with an added put for each version whose write is not here. Versions are never reused,
    /// so a violation in this view stands whatever is missing from it.
    pub fn versions(keys: &Keys, slots: &[Slot]) -> Self {
        let mut view = Self::gather(keys, slots, false, |_, entry| {
            entry.access.has_version && !entry.access.optional && !entry.access.negated
        });
        let mut unwritten = BTreeMap::new();
        for access in &mut view.accesses {
            // What an append makes depends on writes that may be missing.
            if keys[slots[access.key as usize]].appended {
                (access.role, access.value) =
                    (if access.writes() { Role::Put } else { Role::Present }, UNNAMED);
            }
            let put = Access { role: Role::Put, condition: false, tied: false, ..*access };
            match unwritten.entry((access.key, access.version)).or_insert(Some(put)) {
                known if access.writes() => *known = None,
                Some(put) => {
                    (put.start, put.end) = (put.start.min(access.start), put.end.min(access.end));
                    put.value = put.value.min(access.value);
                }
                None => {}
            }
        }
        let puts = (FIRST_ADDED..).zip(unwritten.into_values().flatten());
        view.accesses.extend(puts.map(|(operation, put)| Access { operation, ..put }));
        view.sorted()
    }

    /// A failed condition or a count is left out unless all of it is here, and so is an unknown write if `exact`.
    fn gather(keys: &Keys, slots: &[Slot], exact: bool, keep: impl Fn(usize, &Entry) -> bool) -> Self {
        let mut entries = Vec::new();
        for (at, &slot) in slots.iter().enumerate() {
            let kept = keys[slot].entries.iter().filter(|entry| keep(at, entry));
            entries.extend(kept.map(|entry| (at as KeyId, entry)));
        }
        entries.sort_by_key(|(_, entry)| (entry.access.start, entry.record.id));
        let (mut history, mut accesses, mut records) = (History::new(), Vec::new(), Vec::new());
        for parts in entries.chunk_by(|a, b| a.1.record.id == b.1.record.id) {
            let Entry { access, record, .. } = parts[0].1;
            let whole = match access.role {
                Role::Clear | Role::LateClear => parts.len(),
                Role::Counted => record.tied.get().map_or(0, |slots| slots.len()),
                _ => record.accesses,
            };
            if parts.len() == whole || !(access.needs_whole_step() || exact && access.optional) {
                for &(key, entry) in parts {
                    let (operation, value) = (records.len() as u32, entry.value.intern(&mut history));
                    accesses.push(Access { operation, key, value, ..entry.access });
                }
                records.push(record.clone());
            }
        }
        let register = |&slot: &Slot| match keys.first_expiry(slot) {
            NEVER => Register::new(ABSENT, Vec::new()),
            expiry => Register { expiry, ..Register::new(UNNAMED, Vec::new()) },
        };
        let registers = slots.iter().map(register).collect();
        Self { history, registers, accesses, records, slots: slots.into() }.sorted()
    }

    fn sorted(mut self) -> Self {
        self.accesses.sort_by_key(Access::order);
        self
    }

    pub fn initial(&self, key: usize) -> State {
        let Register { initial, expiry, .. } = self.registers[key];
        State::new(Value::of(&Access::new(0, 0, Role::Put, initial), &self.history), expiry)
    }

    /// The steps of a linearization, if one is found.
    pub fn linearize(&self) -> Option<Order<'_>> {
        let budget = Budget::unlimited();
        let order = search::linearize(&self.accesses, FOLLOW_EFFORT, self.context(&budget)).ok()??;
        let steps: Vec<_> = self.accesses.chunk_by(Access::same_step).collect();
        let spared = order.steps.iter().filter(|done| done.spared).map(|done| steps[done.step as usize][0]);
        Some(Order {
            spared: spared.map(|clear| (clear.operation, clear.key)).collect(),
            steps: order.steps.iter().map(|done| steps[done.step as usize]).collect(),
            expiries: order.expiries,
        })
    }

    /// Accesses that conflict by themselves, if some are found.
    pub fn refute(&self) -> Option<Vec<Access>> {
        let budget = Budget::unlimited();
        let context = self.context(&budget);
        let Ok(Decision::Violation(found)) = search::decide(&self.accesses, FOLLOW_EFFORT, context) else {
            return None;
        };
        Some(search::witness(&self.accesses, &found, context))
    }

    fn context<'a>(&'a self, budget: &'a Budget) -> Context<'a> {
        Context { history: &self.history, registers: &self.registers, budget }
    }
}

fn is_evidence(key: &Key, entry: &Entry, horizon: i64) -> bool {
    is_before_horizon(entry, horizon) && (entry.access.writes() || entry.access.start > key.cut)
}

/// What a key's recorded writes could have shown to a test.
struct KeptWrites<'a> {
    /// The first start of a write of each value.
    values: HashMap<&'a Value, i64>,
    /// If the key may have held anything at first, the time until which that could be seen.
    open_until: Option<i64>,
}

impl<'a> KeptWrites<'a> {
    fn of(key: &'a Key, initial: Initial) -> Self {
        let mut values = HashMap::new();
        for write in key.entries.iter().filter(|entry| entry.names_written_value()) {
            let first = values.entry(&write.value).or_insert(NEVER);
            *first = write.access.start.min(*first);
        }
        Self { values, open_until: (initial == Initial::Unknown).then(|| key.first_put_end()) }
    }

    fn covers(&self, test: &Entry, key: &Key, keys: &Keys) -> bool {
        let in_time = |start: &i64| *start <= test.access.end;
        let suffix =
            |(value, start): (&&Value, &i64)| test.value.bytes().ends_with(value.bytes()) && in_time(start);
        match &test.value {
            _ if test.access.optional || self.open_until.is_some_and(|end| test.access.start <= end) => false,
            _ if test.access.negated => true,
            Value::Unnamed => false,
            Value::Absent if self.open_until.is_none() || key.timed => true,
            Value::Bytes(_) if key.appended => self.open_until.is_none() && self.values.iter().any(suffix),
            value => self.values.get(value).is_some_and(in_time) || keys.was_overwritten(key, value),
        }
    }
}
