//! Linearizability read straight from its definition: try every order.

use std::collections::BTreeMap;

#[derive(Clone, Debug)]
pub enum Test {
    Value(Option<String>, Option<u64>),
    Version(u64),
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
}

#[derive(Clone, Default)]
pub struct Cell {
    pub value: Option<String>,
    pub version: Option<u64>,
    highest: Option<u64>,
}

pub type Store = BTreeMap<usize, Cell>;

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
    }
}

pub fn is_linearizable(steps: &[Step]) -> bool {
    extends(steps, &mut vec![false; steps.len()], &Store::new())
}

fn extends(steps: &[Step], done: &mut [bool], store: &Store) -> bool {
    let Some(deadline) = (0..steps.len()).filter(|&at| !done[at]).filter_map(|at| steps[at].end).min() else {
        return true;
    };
    (0..steps.len()).any(|at| {
        let step = &steps[at];
        if done[at] || step.start > deadline || step.tests_hold(store) == step.negated {
            return false;
        }
        done[at] = true;
        let found = outcomes(steps, step, store).iter().any(|next| extends(steps, done, next));
        done[at] = false;
        found
    })
}

/// A write that reports no version may have made any that was seen, or one that was not.
fn outcomes(steps: &[Step], step: &Step, store: &Store) -> Vec<Store> {
    let mut stores = vec![store.clone()];
    for (key, value) in step.writes.iter().filter(|_| !step.negated) {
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
