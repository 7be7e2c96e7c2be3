//! Snapshots, and events that no acknowledged write made, as accesses for the search.

use std::collections::BTreeMap;

use super::txns::VersionSources;
use crate::history::access::{Access, Register, Role};
use crate::history::{EARLIEST, History, KeyId, UNNAMED};
use crate::report::{Kind, Violation};

struct Read {
    access: Access,
    /// What it is called if no order explains it.
    kind: Kind,
    /// A write that shows by when it had happened.
    bound: Option<u32>,
}

pub struct Reads {
    /// No operation began before this.
    pub origin: i64,
    all: Vec<Read>,
}

/// What the check of watches added to the registers.
#[derive(Default)]
pub struct Added {
    /// The kind and the bound of each read, by its record, key and start.
    reads: BTreeMap<(u32, KeyId, i64), (Kind, Option<u32>)>,
    versions: VersionSources,
}

impl Reads {
    pub fn new(origin: i64) -> Self {
        Self { origin, all: Vec::new() }
    }

    pub fn add_snapshot(&mut self, access: Access) {
        self.all.push(Read { access, kind: Kind::WrongSnapshot, bound: None });
    }

    pub fn add_event(&mut self, access: Access, expired: bool, bound: Option<u32>) {
        let kind = if expired { Kind::CameBack } else { Kind::InventedEvent };
        self.all.push(Read { access, kind, bound });
    }

    pub fn file(mut self, registers: &mut [Register], versions: VersionSources) -> Added {
        let place = |read: &Read| (read.access.operation, read.access.key);
        self.all.sort_unstable_by_key(|read| (place(read), std::cmp::Reverse(read.access.start)));
        let mut added = Added { reads: BTreeMap::new(), versions };
        for reads in self.all.chunk_by(|a, b| place(a) == place(b)) {
            let mut start = i64::MAX;
            for &Read { access, kind, bound } in reads {
                // With one start they would be one step. To begin earlier only makes a read easier to explain.
                start = access.start.min(start - 1).max(EARLIEST + 1);
                added.reads.insert((access.operation, access.key, start), (kind, bound));
                let (access, to) = (Access { start, ..access }, &mut registers[access.key as usize].accesses);
                if kind == Kind::CameBack {
                    let overdue = Access { role: Role::Overdue, value: UNNAMED, condition: true, ..access };
                    to.extend([overdue.with_version(None), Access { role: Role::Put, ..access }]);
                } else {
                    to.push(access);
                }
            }
        }
        added
    }
}

impl Added {
    /// The records that the times and versions of these accesses rest on.
    pub fn bounds<'a>(&'a self, part: &'a [Access]) -> impl Iterator<Item = u32> + 'a {
        part.iter().filter_map(|&Access { operation, key, start, .. }| {
            self.versions
                .get(&(operation, key))
                .copied()
                .or_else(|| self.reads.get(&(operation, key, start))?.1)
        })
    }

    /// Names a violation whose witness has the record of a watch.
    pub fn name(&self, violation: Violation, history: &History) -> Violation {
        let records = violation.witness.iter().map(|entry| entry.number);
        let records = records.filter(|&number| !history.operations[number as usize].is_call());
        let kinds: Vec<_> = itertools::iproduct!(records, &violation.key_ids)
            .flat_map(|(record, &key)| self.reads.range((record, key, EARLIEST)..=(record, key, i64::MAX)))
            .map(|(_, &(kind, _))| kind)
            .collect();
        let details = [
            (Kind::InventedEvent, "it tells of a write that failed, was lost or was never made"),
            (Kind::WrongSnapshot, "the key was not so at any moment after the watch was called"),
            (Kind::CameBack, "the key was there again after it had expired"),
        ];
        match details.into_iter().find(|(kind, _)| violation.kind.is_none() && kinds.contains(kind)) {
            Some((kind, detail)) => violation.named(kind, detail),
            None => violation,
        }
    }
}
