//! Linearizability read straight from its definition: try every order.

use std::collections::{BTreeMap, HashSet};

#[derive(Clone, Debug)]
pub enum Test {
    Value(Option<String>, Option<u64>),
    Version(u64),
}

#[derive(Clone, Debug)]
pub enum Change {
    Put(Option<String>),
    /// An amount, and the sum if it was told.
    Add(i64, Option<i64>),
}

/// What a call reported of the keys that it counted or removed.
#[derive(Clone, Copy, Debug)]
pub struct Total {
    pub keys: usize,
    pub at_least: bool,
}

/// A part of a count or a range delete. Those that have several parts name their call by a number.
#[derive(Clone, Debug)]
pub enum Part {
    Snapshot(Vec<usize>, Total),
    Count {
        call: u64,
        key: usize,
    },
    /// It learns the version, and later removes the key unless that was written in between.
    Learn {
        call: u64,
        key: usize,
    },
    Remove {
        call: u64,
        key: usize,
    },
    /// Of unknown outcome: it removes the key unless a write that began after `end` has taken effect.
    RemoveLate {
        end: i64,
        key: usize,
    },
    Report {
        call: u64,
        total: Total,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Step {
    pub start: i64,
    /// `None` if the outcome is unknown.
    pub end: Option<i64>,
    pub tests: Vec<(usize, Test)>,
    pub negated: bool,
    pub writes: Vec<(usize, Option<String>)>,
    pub appends: bool,
    pub version: Option<u64>,
    /// In place of `writes`, for a batch that adds.
    pub changes: Vec<(usize, Change)>,
    pub part: Option<Part>,
}

#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Cell {
    pub value: Option<String>,
    pub version: Option<u64>,
    highest: Option<u64>,
    newest_start: Option<i64>,
    /// Sets of calls, as bits: the range deletes that have learned its version, and those of them since its last write.
    learned: u64,
    doomed: u64,
    /// The calls that counted it or removed it.
    tallied: u64,
}

pub type Store = BTreeMap<usize, Cell>;
type Values = BTreeMap<usize, Option<String>>;

impl Test {
    fn version(&self) -> Option<u64> {
        match *self {
            Test::Value(_, version) => version,
            Test::Version(version) => Some(version),
        }
    }

    pub fn holds(&self, cell: &Cell) -> bool {
        let value_fits = match self {
            Test::Value(value, _) => *value == cell.value,
            Test::Version(_) => cell.value.is_some(),
        };
        value_fits && self.version().is_none_or(|version| cell.version == Some(version))
    }
}

impl Step {
    pub fn tests_hold(&self, store: &Store) -> bool {
        self.tests.iter().all(|(key, test)| test.holds(&store.get(key).cloned().unwrap_or_default()))
    }

    pub fn write(&self, cell: &mut Cell, value: &Option<String>, version: Option<u64>) {
        let head = cell.value.take().filter(|_| self.appends).unwrap_or_default();
        cell.value = value.as_ref().map(|tail| head + tail);
        (cell.version, cell.highest) = (version, cell.highest.max(version));
        cell.newest_start = cell.newest_start.max(Some(self.start));
        cell.doomed = 0;
    }

    /// What it leaves in each key, and the sums of its adds. `None` if an add is refused.
    pub fn net(&self, store: &Store) -> Option<(Values, Vec<i64>)> {
        let (mut net, mut sums) = (BTreeMap::from_iter(self.writes.clone()), Vec::new());
        for (key, change) in &self.changes {
            let value = net.entry(*key).or_insert_with(|| store.get(key).and_then(|cell| cell.value.clone()));
            *value = match change {
                Change::Put(value) => value.clone(),
                Change::Add(amount, told) => {
                    let old: i64 = value.as_deref().unwrap_or("0").parse().ok()?;
                    let sum = old.checked_add(*amount).filter(|&sum| told.is_none_or(|told| told == sum))?;
                    sums.push(sum);
                    Some(sum.to_string())
                }
            };
        }
        Some((net, sums))
    }
}

fn take(calls: &mut u64, call: u64) -> bool {
    std::mem::replace(calls, *calls & !(1 << call)) >> call & 1 == 1
}

impl Total {
    fn fits(self, keys: usize) -> bool {
        keys == self.keys || self.at_least && keys > self.keys
    }
}

impl Cell {
    pub fn remove(&mut self) -> bool {
        self.version = None;
        self.value.take().is_some()
    }
}

impl Part {
    fn after(&self, mut store: Store) -> Option<Store> {
        let is_possible = match *self {
            Part::Snapshot(ref keys, total) => total
                .fits(store.iter().filter(|(key, cell)| keys.contains(key) && cell.value.is_some()).count()),
            Part::Count { call, key } => {
                let cell = store.entry(key).or_default();
                cell.tallied |= u64::from(cell.value.is_some()) << call;
                true
            }
            Part::Learn { call, key } => {
                let cell = store.entry(key).or_default();
                (cell.learned, cell.doomed) = (cell.learned | 1 << call, cell.doomed | 1 << call);
                true
            }
            Part::Remove { call, key } => {
                let cell = store.entry(key).or_default();
                if take(&mut cell.doomed, call) && cell.remove() {
                    cell.tallied |= 1 << call;
                }
                take(&mut cell.learned, call)
            }
            Part::RemoveLate { end, key } => {
                let cell = store.entry(key).or_default();
                cell.newest_start <= Some(end) && cell.remove()
            }
            Part::Report { call, total } => {
                total.fits(store.values_mut().map(|cell| usize::from(take(&mut cell.tallied, call))).sum())
            }
        };
        is_possible.then_some(store)
    }
}

pub fn is_linearizable(steps: &[Step]) -> bool {
    extends(steps, &mut vec![false; steps.len()], &Store::new(), &mut HashSet::new())
}

fn extends(
    steps: &[Step],
    done: &mut [bool],
    store: &Store,
    tried: &mut HashSet<(Vec<bool>, Store)>,
) -> bool {
    let Some(deadline) = (0..steps.len()).filter(|&at| !done[at]).filter_map(|at| steps[at].end).min() else {
        return true;
    };
    // Only the parts of ranges make so many steps that orders must be remembered.
    (steps.len() <= 8 || tried.insert((done.to_vec(), store.clone())))
        && (0..steps.len()).any(|at| {
            let step = &steps[at];
            if done[at] || step.start > deadline || step.tests_hold(store) == step.negated {
                return false;
            }
            done[at] = true;
            let found = outcomes(steps, step, store).iter().any(|next| extends(steps, done, next, tried));
            done[at] = false;
            found
        })
}

/// A write that reports no version may have made any that was seen, or one that was not.
fn outcomes(steps: &[Step], step: &Step, store: &Store) -> Vec<Store> {
    if let Some(part) = &step.part {
        return Vec::from_iter(part.after(store.clone()));
    }
    let mut stores = vec![store.clone()];
    if step.negated {
        return stores;
    }
    let Some((net, _)) = step.net(store) else { return Vec::new() };
    for (key, value) in &net {
        let tests = steps.iter().flat_map(|step| &step.tests).filter(|(tested, _)| tested == key);
        let mut versions = vec![step.version];
        if step.version.is_none() {
            versions.extend(tests.map(|(_, test)| test.version()));
            versions.sort();
            versions.dedup();
        }
        let highest = store.get(key).and_then(|cell| cell.highest);
        versions.retain(|&version| version.is_none() || version > highest);
        let written = |store: &Store, version| {
            let mut store = store.clone();
            step.write(store.entry(*key).or_default(), value, version);
            store
        };
        stores =
            stores.iter().flat_map(|store| versions.iter().map(|&version| written(store, version))).collect();
    }
    stores
}
