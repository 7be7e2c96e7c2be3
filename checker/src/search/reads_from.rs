//! Finds the writes that a test could have seen.
//!
//! A part of a history proves a violation only if it keeps, for each of its tests, every such write. Then any
//! linearization of the whole would also linearize the part.

use hashbrown::{HashMap, HashSet};
use itertools::Itertools;

use super::problem::Context;
use crate::history::access::{Access, Life, Role};
use crate::history::{ABSENT, EARLIEST, KeyId};

#[derive(Default)]
struct Writes {
    /// By start, each with the latest end so far.
    certain: Vec<(u32, i64)>,
    optional: Vec<u32>,
    by_version: HashMap<u64, u32>,
    appends: bool,
    /// Whether some add has no known sum, so that any write may have a part in any value.
    adds: bool,
    /// By operation: for an add with a version, the write with the version before it, if there is one.
    previous: HashMap<u32, Option<u32>>,
}

impl Writes {
    fn push(&mut self, at: u32, write: &Access) {
        if write.optional {
            self.optional.push(at);
        } else {
            let latest_end = self.certain.last().map_or(EARLIEST, |last| last.1).max(write.end);
            self.certain.push((at, latest_end));
        }
    }
}

pub struct ReadsFrom<'a> {
    accesses: &'a [Access],
    context: Context<'a>,
    keys: HashMap<KeyId, Writes>,
    /// For each key that is given a lifetime, the puts that set or clear one.
    setters: HashMap<KeyId, Writes>,
}

impl<'a> ReadsFrom<'a> {
    pub fn new(accesses: &'a [Access], context: Context<'a>) -> Self {
        let mut keys = HashMap::<_, Writes>::new();
        for (at, write) in (0..).zip(accesses).filter(|(_, access)| access.writes()) {
            let writes = keys.entry(write.key).or_default();
            writes.appends |= write.role == Role::Append;
            writes.adds |= write.role == Role::Add;
            writes.by_version.extend(write.version().map(|version| (version, at)));
            writes.push(at, write);
        }
        let timed = accesses.iter().filter(|access| access.sets_lifetime());
        let mut setters: HashMap<_, _> = timed.map(|put| (put.key, Writes::default())).collect();
        for (at, put) in
            (0..).zip(accesses).filter(|(_, put)| put.role == Role::Put && put.life != Life::Kept)
        {
            setters.get_mut(&put.key).into_iter().for_each(|setters| setters.push(at, put));
        }
        let adds = accesses.iter().filter(|access| access.role == Role::Number);
        let adds: HashSet<_> = adds.map(|add| (add.key, add.operation)).collect();
        if !adds.is_empty() {
            let versioned = (0..).zip(accesses).filter(|(_, access)| access.writes() && access.has_version);
            let mut last = None;
            for (at, write) in versioned.sorted_unstable_by_key(|(_, write)| (write.key, write.version)) {
                let previous = last.replace(at).filter(|&at| accesses[at as usize].key == write.key);
                if adds.contains(&(write.key, write.operation)) {
                    keys.entry(write.key).or_default().previous.insert(write.operation, previous);
                }
            }
        }
        Self { accesses, context, keys, setters }
    }

    /// Adds the writes that `test` could have seen, and the *barrier*: the last put that was over before it began,
    /// which shows that it could have seen nothing older.
    pub fn add(&self, test: &Access, found: &mut Vec<u32>) {
        let Some(writes) = self.keys.get(&test.key) else { return };
        let access = |at: u32| &self.accesses[at as usize];
        let (begun, later) = writes.certain.split_at(self.begun(writes, test).len());
        let newest_first = || begun.iter().rev().map(|&(at, _)| at);
        let barrier = self.barrier(writes, test);

        let pinned = test.version().filter(|_| !test.negated && !writes.appends);
        if let Some(&write) = pinned.and_then(|version| writes.by_version.get(&version)) {
            found.extend(barrier.into_iter().chain([write]));
            return;
        }
        if let Some(setters) = self.setters.get(&test.key)
            && (writes.adds || writes.appends || self.may_need_expiry(test))
        {
            let barrier = self.barrier(setters, test);
            found.extend(
                self.recent(setters, test, barrier).filter(|&at| access(at).sets_lifetime()).chain(barrier),
            );
        }
        // An add with a version saw the version before it, or a write that has none.
        let previous =
            writes.previous.get(&test.operation).filter(|_| test.role == Role::Number && !writes.appends);
        if let Some(&previous) = previous {
            let shown = previous.into_iter().chain(barrier.filter(|&at| !access(at).has_version));
            let since = shown.clone().map(|at| access(at).start).max().unwrap_or(EARLIEST);
            let recent = begun.iter().rev().take_while(|w| w.1 >= since).map(|w| w.0);
            let may_be_seen =
                |write: &Access| !write.has_version && write.start <= test.end && write.end >= since;
            found.extend(recent.chain(writes.optional.iter().copied()).filter(|&at| may_be_seen(access(at))));
            found.extend(shown);
            return;
        }
        let fits = |&at: &u32| writes.adds || self.could_satisfy(access(at), test, writes.appends);
        let before = found.len();
        found.extend(self.recent(writes, test, barrier).filter(fits));
        if found.len() == before {
            // It explains nothing, but a reader wants to see where the value came from.
            let certain = newest_first().chain(later.iter().map(|w| w.0));
            found.extend(certain.chain(writes.optional.iter().copied()).find(fits));
        }
        let initial = self.context.registers[test.key as usize].initial;
        let unwritten =
            found.len() == before && test.role == Role::Equals && !test.negated && test.value != initial;
        found.extend(barrier.filter(|_| !unwritten));
    }

    /// The certain writes that began before a test ended.
    fn begun<'w>(&self, writes: &'w Writes, test: &Access) -> &'w [(u32, i64)] {
        &writes.certain[..writes.certain.partition_point(|w| self.accesses[w.0 as usize].start <= test.end)]
    }

    fn barrier(&self, writes: &Writes, test: &Access) -> Option<u32> {
        let is_barrier = |write: &Access| write.role == Role::Put && write.end < test.start;
        self.begun(writes, test).iter().rev().map(|w| w.0).find(|&at| is_barrier(&self.accesses[at as usize]))
    }

    /// The writes that may have come between a test and its barrier, and the barrier too.
    fn recent(&self, writes: &Writes, test: &Access, barrier: Option<u32>) -> impl Iterator<Item = u32> {
        let access = |at: u32| &self.accesses[at as usize];
        let since = barrier.map_or(EARLIEST, |at| access(at).start);
        let may_reach = self.begun(writes, test).iter().rev().take_while(move |w| w.1 >= since).map(|w| w.0);
        let open = writes.optional.iter().copied().take_while(move |&at| access(at).start <= test.end);
        may_reach.filter(move |&at| access(at).end >= since).chain(open)
    }

    fn may_need_expiry(&self, test: &Access) -> bool {
        match test.role {
            Role::Counted | Role::Overdue => true,
            Role::Number => self.context.history.counter(test.value) == Some(0),
            _ => test.negated || test.value == ABSENT,
        }
    }

    fn could_satisfy(&self, write: &Access, test: &Access, appends: bool) -> bool {
        let history = self.context.history;
        match test.role {
            Role::Counted => return true,
            Role::Number => return appends || history.counter(write.value) == history.counter(test.value),
            _ => {}
        }
        if appends {
            let (whole, part) = (test.bytes(history), write.bytes(history));
            return match write.role {
                _ if test.negated || test.role == Role::Present => true,
                Role::Append => part.is_empty() || whole.windows(part.len()).any(|window| window == part),
                _ => whole.starts_with(part),
            };
        }
        let value_fits =
            if test.role == Role::Equals { write.value == test.value } else { write.value != ABSENT };
        match (test.version(), write.version()) {
            (Some(_), None) => value_fits || test.negated,
            (tested, written) => (value_fits && (tested.is_none() || tested == written)) != test.negated,
        }
    }
}
