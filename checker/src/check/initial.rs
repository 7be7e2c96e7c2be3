//! Makes sense of a key whose trace starts mid-life (Lu et al., §3.2).
//!
//! A test is *leading* if no write had ended when it began. What it saw may come from before the trace, so it
//! gets what the paper calls a *ghost write*: one that the checker adds.
//! A later test of something that nobody wrote has a missing write, and is set aside.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::{HashMap, HashSet};

use crate::history::access::{Access, FIRST_ADDED, Life, Register, Role};
use crate::history::{ABSENT, EARLIEST, History, NEVER, UNNAMED, ValueId};
use crate::zones;

/// What keys held before the history began.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Initial {
    /// Nothing. A read of a value that nobody wrote is a violation.
    #[default]
    Absent,
    /// Anything. The first reads of a key show it, and later reads of a value that nobody wrote are set aside.
    Unknown,
}

/// Gives a sorted register its ghost writes. Returns the number of tests that were set aside.
pub fn add_ghost_writes(register: &mut Register, history: &History) -> u64 {
    let before = register.accesses.len();
    register.initial = UNNAMED;
    if register.accesses.iter().any(|access| access.role.is_of_add()) {
        return for_counters(register, history);
    }
    let has_appends = register.accesses.iter().any(|access| access.role == Role::Append);
    let mut ghosts = if has_appends { for_appends(register, history) } else { for_values(register) };
    let missing = before - register.accesses.len();
    ghosts.append(&mut register.accesses);
    register.accesses = ghosts;
    missing as u64
}

fn is_evidence(access: &Access) -> bool {
    !access.writes() && !access.negated && !access.optional
}

fn first_end(register: &Register, counts: impl Fn(&Access) -> bool) -> i64 {
    register.accesses.iter().filter(|access| counts(access)).map(|access| access.end).min().unwrap_or(NEVER)
}

/// Steps that each turn the unnamed initial value into one of `values`, so that at most one takes effect.
fn alternatives(register: &Register, values: impl IntoIterator<Item = (ValueId, u32)>) -> Vec<Access> {
    let Some(key) = register.accesses.first().map(|access| access.key) else { return Vec::new() };
    let step = |(number, (value, length))| {
        let ghost = Access { optional: true, life: Life::Kept, ..Access::new(number, key, Role::Put, value) };
        [Access { role: Role::Equals, value: UNNAMED, condition: true, ..ghost }, Access { length, ..ghost }]
    };
    (FIRST_ADDED..).zip(values).flat_map(step).collect()
}

fn for_values(register: &mut Register) -> Vec<Access> {
    let lead = first_end(register, Access::writes);
    let mut first_writes = HashMap::new();
    for write in register.accesses.iter().filter(|access| access.writes()) {
        first_writes.entry(write.value).or_insert(write.start);
    }
    if register.may_expire() {
        first_writes.insert(ABSENT, EARLIEST);
    }
    let named = |access: &&Access| access.role != Role::Present;
    let mut versions: HashSet<_> =
        register.accesses.iter().filter(named).filter_map(Access::version).collect();
    let unversioned = register.accesses.iter().any(|access| access.writes() && access.version().is_none());

    // What must have a ghost, by value or else by version, and when it was first seen.
    let mut needed = BTreeMap::new();
    for test in register.accesses.iter().filter(|access| is_evidence(access) && access.start <= lead) {
        let name = match (test.role, test.version()) {
            (Role::Equals, _) if first_writes.get(&test.value).is_none_or(|&start| test.end < start) => None,
            (Role::Present, Some(version)) if !versions.contains(&version) && !unversioned => Some(version),
            _ => continue,
        };
        let end = needed.entry((test.value, name)).or_insert(NEVER);
        *end = test.end.min(*end);
    }
    versions.extend(needed.keys().filter_map(|&(_, version)| version));
    register.accesses.retain(|test| match (is_evidence(test), test.role) {
        (false, _) => true,
        (_, Role::Equals) => {
            first_writes.contains_key(&test.value) || needed.contains_key(&(test.value, None))
        }
        _ => unversioned || test.version().is_none_or(|version| versions.contains(&version)),
    });

    match needed.first_key_value() {
        None if is_settled_without_ghosts(register, lead) => Vec::new(),
        None => {
            let leading = |access: &&Access| access.role == Role::Equals && access.start <= lead;
            let values = register.accesses.iter().filter(leading).map(|test| test.value).chain([ABSENT]);
            alternatives(register, values.map(|value| (value, u32::MAX)).collect::<BTreeSet<_>>())
        }
        Some((&(value, _), _)) if needed.len() == 1 => {
            register.initial = value;
            Vec::new()
        }
        // Several values were in flight when the trace began.
        Some(_) => {
            let key = register.accesses[0].key;
            let ghost = |(number, ((value, _), end))| {
                let ghost = Access { end, ..Access::new(number, key, Role::Put, value) };
                if register.expiry == NEVER { ghost } else { ghost.with_lifetime(0) }
            };
            (FIRST_ADDED..).zip(needed).map(ghost).collect()
        }
    }
}

/// A leading read of a written value may have seen an equal, older one. Allowing for that costs the key its
/// metrics, so it is done only where it could change the verdict.
fn is_settled_without_ghosts(register: &Register, lead: i64) -> bool {
    let fails_anyway = || {
        let rest = register.accesses.iter().filter(|access| access.writes() || access.start > lead);
        zones::decide(&Register::new(UNNAMED, rest.copied().collect())) == Some(false)
    };
    zones::decide(register).is_some_and(|linearizable| match linearizable {
        true => register.accesses.iter().all(|access| !access.tied),
        false => fails_anyway(),
    })
}

/// An add hides the value that it began from, so a counter has no ghosts. Its tests count from its first known value.
fn for_counters(register: &mut Register, history: &History) -> u64 {
    let lead = first_end(register, |access| access.role == Role::Put);
    let puts = register.accesses.iter().filter(|access| access.role == Role::Put);
    let recorded: HashSet<_> = puts.filter_map(Access::version).collect();
    let is_pinned = |test: &Access| test.version().is_some_and(|version| recorded.contains(&version));
    register.accesses.retain(|test| test.writes() || test.negated || test.start > lead || is_pinned(test));
    let before = register.accesses.len();
    let expired = register.may_expire().then_some(ABSENT);
    let written = || {
        register
            .accesses
            .iter()
            .filter(|a| a.role == Role::Put || a.role.clears())
            .map(|a| a.value)
            .chain(expired)
    };
    let values: HashSet<_> = written().collect();
    let numbers: HashSet<_> = written().map(|value| history.counter(value)).collect();
    let versions: HashSet<_> = register.accesses.iter().filter(|a| a.writes()).map(Access::version).collect();
    register.accesses.retain(|test| match test.role {
        _ if !is_evidence(test) || is_pinned(test) => true,
        Role::Number => numbers.contains(&history.counter(test.value)),
        Role::Equals => values.contains(&test.value),
        _ => versions.contains(&None) || !test.has_version || versions.contains(&test.version()),
    });
    (before - register.accesses.len()) as u64
}

/// A read shows the initial value only with appends after it, so every stem of a leading read is a candidate.
fn for_appends(register: &mut Register, history: &History) -> Vec<Access> {
    let written = |role| register.accesses.iter().filter(move |a| a.role == role).map(|a| a.bytes(history));
    let suffixes: HashSet<_> = written(Role::Append).collect();
    let lengths: BTreeSet<_> =
        suffixes.iter().map(|suffix| suffix.len()).filter(|&length| length > 0).collect();
    let stems = |value: ValueId| {
        let bytes = history.value(value);
        let (mut open, mut stems) = (BTreeSet::from([bytes.len()]), Vec::new());
        while let Some(end) = open.pop_last() {
            stems.push(&bytes[..end]);
            let starts = lengths.iter().filter_map(|&length| end.checked_sub(length));
            open.extend(starts.filter(|&start| suffixes.contains(&bytes[start..end])));
        }
        stems
    };
    let lead = first_end(register, |access| {
        access.role == Role::Put || access.role == Role::Equals && is_evidence(access)
    });
    let mut bases: HashSet<_> = written(Role::Put).chain([&[][..]]).collect();
    let mut candidates = BTreeSet::from([(ABSENT, u32::MAX)]);
    for test in register.accesses.iter().filter(|access| access.role == Role::Equals && access.start <= lead)
    {
        for stem in stems(test.value) {
            bases.insert(stem);
            candidates.insert((test.value, stem.len() as u32));
        }
    }
    let explained = |test: &Access| stems(test.value).iter().any(|stem| bases.contains(stem));
    register.accesses.retain(|test| !is_evidence(test) || test.role != Role::Equals || explained(test));
    alternatives(register, candidates)
}
