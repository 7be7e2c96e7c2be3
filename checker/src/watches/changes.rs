//! Every change of each key whose version some record names: a write, a read or an event.

use crate::history::access::{Access, Register, Role};
use crate::history::watch::{Change, Shard};
use crate::history::{EARLIEST, KeyId, UNNAMED, ValueId};

#[derive(Clone, Copy)]
pub struct Known {
    pub version: u64,
    pub value: ValueId,
    /// The record that names it.
    pub record: u32,
    /// The start and end of its write, if that was acknowledged.
    pub written: Option<(i64, i64)>,
}

#[derive(Default)]
pub struct KeyChanges {
    /// By version.
    all: Vec<Known>,
    writes: Vec<Known>,
    pub shard: Option<Shard>,
}

/// By key.
pub struct Changes(pub Vec<KeyChanges>);

/// Whether it shows for certain that its key had its version.
pub fn shows_version(access: &&Access) -> bool {
    access.has_version && !access.optional && !access.negated
}

impl Known {
    pub fn start(&self) -> i64 {
        self.written.map_or(EARLIEST, |(start, _)| start)
    }
}

impl KeyChanges {
    pub fn of(register: &Register) -> Self {
        let known = |access: &Access| Known {
            version: access.version,
            value: if access.role == Role::Append { UNNAMED } else { access.value },
            record: access.operation,
            written: access.writes().then_some((access.start, access.end)),
        };
        let mut changes = Self {
            all: register.accesses.iter().filter(shows_version).map(known).collect(),
            ..Self::default()
        };
        changes.sort();
        changes.writes = changes.all.iter().filter(|known| known.written.is_some()).copied().collect();
        changes
    }

    /// They are out of order until [`sort`](Self::sort) is called.
    pub fn add_event(&mut self, &Change { version, value, .. }: &Change, record: u32) {
        self.all.push(Known { version, value, record, written: None });
    }

    pub fn sort(&mut self) {
        self.all.sort_by_key(|known| (known.version, known.written.is_none()));
        self.all.dedup_by_key(|known| known.version);
        self.all.shrink_to_fit();
    }

    /// Those up to `version`, and those above it.
    pub fn split(&self, version: u64) -> (&[Known], &[Known]) {
        split(&self.all, version)
    }

    /// The last acknowledged write up to `version`, and the first above it.
    pub fn writes_around(&self, version: u64) -> (Option<&Known>, Option<&Known>) {
        let (before, after) = split(&self.writes, version);
        (before.last(), after.first())
    }

    /// The key was not yet at `version` before this time. A read that begins there is not pending for long.
    pub fn written_from(&self, version: u64) -> i64 {
        self.writes_around(version).0.map_or(EARLIEST, Known::start)
    }

    pub fn write_of(&self, version: u64) -> Option<&Known> {
        self.writes_around(version).0.filter(|write| write.version == version)
    }
}

fn split(changes: &[Known], version: u64) -> (&[Known], &[Known]) {
    changes.split_at(changes.partition_point(|known| known.version <= version))
}

impl std::ops::Index<KeyId> for Changes {
    type Output = KeyChanges;

    fn index(&self, key: KeyId) -> &KeyChanges {
        &self.0[key as usize]
    }
}
