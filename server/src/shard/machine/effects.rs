//! From a durable entry to the writes for the engine. History and past values follow from it, and are not logged.

use std::collections::{BTreeMap, HashSet};

use disco_proto::ids::Version;
use disco_storage::history::{Changes, History, Phase};
use disco_storage::keys;
use disco_storage::log::{Entry, Write};
use disco_storage::revisions::Revised;

pub struct Effects {
    /// Stored keys, each once, and stored values.
    pub writes: Vec<Write>,
    /// So many of them, from the first on, are changes that watches see.
    pub changes: usize,
    /// Those are expiries.
    pub expired: bool,
    /// Of the deadline rows that it makes.
    pub earliest_deadline: Option<u64>,
    /// What those changes are to a namespace in mode etcd.
    pub revised: Option<Box<Revised>>,
}

impl Effects {
    /// It takes the entry's writes, of which those to users' keys come first.
    pub(super) fn of(entry: &mut Entry, version: Version, histories: &BTreeMap<u32, History>) -> Self {
        for index in 0..entry.writes.len() {
            entry.writes[index].value = entry.record(index, version).map(|record| record.encode());
        }
        let mut writes = std::mem::take(&mut entry.writes);
        let mut own = writes.split_off(writes.partition_point(|write| !keys::is_internal(&write.key)));
        keep_last_of_each_key(&mut writes);
        keep_last_of_each_key(&mut own);
        let deadlines =
            own.iter().filter(|write| write.value.is_some()).filter_map(|row| keys::parse_deadline(&row.key));
        let earliest_deadline = deadlines.map(|(deadline, _)| deadline).min();
        let changes = if entry.renews.is_some() { 0 } else { writes.len() };
        let revised = entry.revised.take();
        if let Some(revised) = &revised {
            assert_eq!(revised.keys.len(), changes, "I17: a revision changes a key twice");
            own.append(&mut revised.rows(&writes, version, entry.time));
        }
        writes.append(&mut own);
        let mut effects = Self { writes, changes, expired: entry.by_owner, earliest_deadline, revised };
        if !histories.is_empty() {
            effects.add_history(version, entry.time, histories);
        }
        effects
    }

    /// One row for each namespace. Only an expiry has keys of several.
    fn add_history(&mut self, version: Version, time: u64, histories: &BTreeMap<u32, History>) {
        let mut by_namespace = BTreeMap::<_, Vec<_>>::new();
        for write in &self.writes[..self.changes] {
            let history = keys::namespace_of(&write.key).and_then(|id| histories.get(&id));
            if let Some(history) = history.filter(|history| history.phase() == Phase::On) {
                by_namespace.entry(history.namespace_id).or_default().push(write.clone());
            }
        }
        self.writes.extend(by_namespace.into_iter().map(|(id, writes)| Write {
            key: keys::history(id, version),
            value: Some(Changes { time, expired: self.expired, writes }.to_stored(version)),
        }));
    }
}

/// Nobody can read what a batch overwrites itself, so no watch may see it.
fn keep_last_of_each_key(writes: &mut Vec<Write>) {
    if writes.is_sorted_by(|a, b| a.key < b.key) {
        return;
    }
    let mut seen = HashSet::with_capacity(writes.len());
    let mut is_last: Vec<_> = writes.iter().rev().map(|write| seen.insert(&write.key[..])).collect();
    writes.retain(|_| is_last.pop() == Some(true));
}
