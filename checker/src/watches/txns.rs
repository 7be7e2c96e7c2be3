//! Places the writes of transactions, which are not told their versions, among a key's changes.
//!
//! A shard may give such a write its version after the caller is answered. So only the order within one key
//! follows from the times of calls, and not the order within a shard.

use hashbrown::HashMap;
use rayon::prelude::*;

use super::changes::{Changes, KeyChanges, shows_version};
use super::removals::rank;
use crate::history::access::{Access, Register, Role, is_ignored};
use crate::history::{ABSENT, History, KeyId, UNNAMED};
use crate::latest::Latest;

/// By transaction and key: the record that shows the version of the write.
pub type VersionSources = HashMap<(u32, KeyId), u32>;

pub fn lacks_version(history: &History, write: &Access) -> bool {
    write.role == Role::Put && !write.optional && !write.has_version && history.is_txn(write.operation)
}

/// Gives an acknowledged write the version at which its value was seen, if nothing else can have left that value.
pub fn learn_versions(history: &History, registers: &mut [Register]) -> VersionSources {
    let (mut places, mut sources) = (HashMap::new(), HashMap::new());
    for Register { accesses, .. } in &*registers {
        if accesses.iter().any(|write| lacks_version(history, write))
            && !accesses.iter().any(|write| matches!(write.role, Role::Add | Role::Append))
        {
            for (at, write) in accesses.iter().enumerate().filter(|(_, a)| a.writes() && a.value != ABSENT) {
                let place = lacks_version(history, write).then_some(at);
                places.entry((write.key, write.value)).and_modify(|place| *place = None).or_insert(place);
            }
        }
    }
    let reads = registers.iter().flat_map(|register| &register.accesses);
    let reads = reads.filter(shows_version).filter(|read| read.role == Role::Equals);
    let records = (0..).zip(&history.operations).filter(|(_, record)| !is_ignored(history, record));
    let watches = records.filter_map(|(number, record)| Some((number, history.watch_of(record)?)));
    let events = watches.flat_map(|(number, watch)| watch.changes().map(move |event| (number, event)));
    let learnt: Vec<_> = (reads.map(|read| (read.key, read.value, read.version, read.operation)))
        .chain(events.map(|(number, event)| (event.key, event.value, event.version, number)))
        .filter_map(|(key, value, version, record)| {
            Some((key, places.remove(&(key, value))??, version, record))
        })
        .collect();
    for (key, at, version, record) in learnt {
        let write = &mut registers[key as usize].accesses[at];
        *write = write.with_version(Some(version));
        sources.insert((write.operation, key), record);
    }
    sources
}

/// The acknowledged writes of a key that match no event. Each has the highest version that it can have, its record,
/// and the record that shows that version. Times and versions are inverted, to find the lowest after a time.
pub struct Undelivered(Latest<(u64, [u32; 2])>);

impl Undelivered {
    /// The records of one that was called after `time`, and whose version is at most `through`.
    pub fn between(&self, time: i64, through: u64) -> Option<[u32; 2]> {
        let (_, (version, records)) = self.0.by((!time).checked_sub(1)?)?;
        (version <= through).then_some(records)
    }

    fn of(history: &History, register: &Register, changes: &KeyChanges) -> Self {
        let writes: Vec<_> = register.accesses.iter().filter(|write| lacks_version(history, write)).collect();
        let shown = || register.accesses.iter().take_while(|_| !writes.is_empty()).filter(shows_version);
        let earlier = Latest::new(shown().map(|access| (access.end, rank(access.version), access.version)));
        let later = Latest::new(shown().map(|access| (!access.start, !rank(access.version), access)));
        let bound = |write: &&Access| {
            let (_, next) = later.by((!write.end).checked_sub(1)?)?;
            let above = earlier.by(write.start - 1).map_or(0, |(_, version)| version);
            let mut between = changes.split(next.version).0.iter().rev().take_while(|k| k.version >= above);
            let is_known = between.any(|k| k.written.is_none() && [write.value, UNNAMED].contains(&k.value));
            let records = [write.operation, next.operation];
            (!is_known).then_some((!write.start, !rank(next.version), (next.version, records)))
        };
        Self(Latest::new(writes.iter().filter_map(bound)))
    }
}

/// For each key.
pub fn undelivered(history: &History, registers: &[Register], changes: &Changes) -> Vec<Undelivered> {
    let of_key = |(register, changes)| Undelivered::of(history, register, changes);
    registers.par_iter().zip(&changes.0).map(of_key).collect()
}
