//! What is kept of one key, and what may be forgotten.

use std::sync::{Arc, OnceLock};

use hashbrown::HashMap;

use super::state::{State, Value};
use crate::history::access::{Access, Role};
use crate::history::{EARLIEST, NEVER, Operation, Range};

/// An index into the table of keys.
pub type Slot = usize;

/// Unknown writes that a key keeps however short memory is.
const UNKNOWN_WRITES: usize = 16;
/// Writes that a key keeps besides its share, when nothing shows them to be overwritten.
const LIVE_WRITES: usize = 256;

/// What the accesses of one operation share.
pub struct Record {
    pub id: u64,
    pub file: Arc<str>,
    pub client: Arc<[u8]>,
    /// For its times, status, version and line. Its numbers are those of a history that is gone.
    pub operation: Operation,
    /// Without its entries.
    pub range: Option<Arc<Range>>,
    pub accesses: usize,
    pub is_txn: bool,
    /// The keys that it ties together. One that was evicted since may now be another, which does no harm.
    pub tied: OnceLock<Box<[Slot]>>,
}

pub struct Entry {
    /// Its operation, key and value are numbered afresh in each view.
    pub access: Access,
    pub value: Value,
    pub record: Arc<Record>,
    /// Whether the certificate has taken it in, so that it is only evidence now.
    pub committed: bool,
}

impl Entry {
    /// About what an entry takes, with its record and the slack of its list.
    pub const BYTES: usize = 2 * size_of::<Self>() + size_of::<Record>();

    pub fn new(access: Access, value: Value, record: &Arc<Record>) -> Self {
        Self { access, value, record: record.clone(), committed: false }
    }

    pub fn bytes(&self) -> usize {
        Self::BYTES + self.value.bytes().len()
    }

    /// It is judged once the horizon is past this time.
    pub fn due(&self) -> i64 {
        if self.access.optional { self.access.start } else { self.access.end }
    }

    pub fn is_certain_test(&self) -> bool {
        !self.access.writes() && !self.access.optional
    }

    pub fn is_certain_put(&self) -> bool {
        self.access.role == Role::Put && !self.access.optional
    }

    /// The value of an `Add` is only its amount.
    pub fn names_written_value(&self) -> bool {
        self.access.writes() && self.access.role != Role::Add
    }

    pub fn shows_value(&self) -> bool {
        self.access.role == Role::Equals && !self.access.optional && !self.access.negated
    }
}

pub struct Key {
    pub name: Arc<[u8]>,
    pub entries: Vec<Entry>,
    /// What it held after its committed entries.
    pub state: State,
    /// A test that began by this time is no evidence, since the write that it saw may be forgotten.
    pub cut: i64,
    /// No write that was forgotten while it could still be seen began before this.
    pub lost_from: i64,
    /// Whether the entries are all that ever happened to it.
    pub whole: bool,
    /// Whether it has had an append, and an add whose sum is not known.
    pub appended: bool,
    pub added: bool,
    /// Whether it has been given a lifetime.
    pub timed: bool,
    /// Counts and range deletes that ended by this time were applied before the key was known.
    pub missed_until: i64,
    /// Whether it has had its violation, and is checked no longer.
    pub violated: bool,
    /// Whether it has gained a version since versions were last checked ahead of the horizon.
    pub unpeeked: bool,
    /// The earliest due time of the entries that are not yet judged.
    pub due: i64,
    /// The last record that named it.
    pub touched: u64,
    pub bytes: usize,
}

/// What trimming may rely on.
#[derive(Clone, Copy)]
pub struct Trimming {
    /// Committed entries to keep.
    pub share: usize,
    /// Every write that began before this has been read.
    pub complete_before: i64,
    pub starts_absent: bool,
}

impl Key {
    pub fn new(name: Arc<[u8]>, value: Value) -> Self {
        Self {
            name,
            entries: Vec::new(),
            state: State::new(value, NEVER),
            cut: EARLIEST,
            lost_from: NEVER,
            whole: true,
            appended: false,
            added: false,
            timed: false,
            missed_until: EARLIEST,
            violated: false,
            unpeeked: false,
            due: NEVER,
            touched: 0,
            bytes: 0,
        }
    }

    pub fn measure(&self) -> usize {
        let own = 2 * size_of::<Self>() + self.name.len() + self.state.bytes();
        own + self.entries.iter().map(Entry::bytes).sum::<usize>()
    }

    /// A test that begins by this time may have seen what the key held at first.
    pub fn first_put_end(&self) -> i64 {
        self.entries.iter().filter(|entry| entry.is_certain_put()).map(Entry::due).min().unwrap_or(NEVER)
    }

    /// Forgets old evidence, and tells `overwritten` of each value that goes with it.
    pub fn trim(&mut self, trimming: Trimming, mut overwritten: impl FnMut(&Value)) {
        let share = trimming.share;
        let is_past = |entry: &Entry| entry.committed && !entry.access.optional;
        let count = self.entries.len();
        if self.entries.iter().filter(|entry| is_past(entry)).count() > 2 * share {
            self.settle_unknown_writes(trimming);
            let mut ends: Vec<_> =
                self.entries.iter().filter(|entry| is_past(entry)).map(Entry::due).collect();
            let kept_from = ends.len() - share;
            let open_tests = self.entries.iter().filter(|entry| !entry.committed && entry.is_certain_test());
            let old = open_tests
                .map(|test| test.access.start)
                .fold(*ends.select_nth_unstable(kept_from).1, i64::min);
            // A test that began after this put had ended can have seen nothing that ended before the put began.
            let latest = |role| {
                let over = |write: &&Access| write.role == role && !write.optional && write.end < old;
                let writes = self.entries.iter().map(|entry| &entry.access).filter(over);
                writes.map(|write| (write.start, write.end)).max().unwrap_or((EARLIEST, EARLIEST))
            };
            // So it is with a range delete, unless what it spared was made from an older value.
            let put = latest(Role::Put);
            let (start, end) = if self.appended || self.added { put } else { put.max(latest(Role::Clear)) };
            self.cut = self.cut.max(end).max(put.1);
            self.entries.retain(|entry| {
                if entry.access.role == Role::LateClear {
                    return entry.access.operand() >= put.0;
                }
                let gone =
                    is_past(entry) && entry.access.end < if entry.access.writes() { start } else { old };
                if gone && entry.names_written_value() {
                    overwritten(&entry.value);
                }
                !gone
            });
            self.lose_oldest(2 * share + LIVE_WRITES, |entry| is_past(entry) && entry.access.writes());
        }
        self.lose_oldest(UNKNOWN_WRITES.max(2 * share), |entry| {
            entry.access.optional && entry.access.writes()
        });
        self.whole &= self.entries.len() == count;
        self.entries.shrink_to(2 * self.entries.len());
    }

    /// An unknown write whose value was seen, and that alone could have written it, was over by then.
    fn settle_unknown_writes(&mut self, trimming: Trimming) {
        if self.appended
            || self.added
            || !self.entries.iter().any(|entry| entry.committed && entry.access.optional)
        {
            return;
        }
        let after = if trimming.starts_absent { self.cut } else { self.cut.max(self.first_put_end()) };
        let before = trimming.complete_before.min(self.lost_from);
        // Each value's writers, and the end of its first read.
        let mut values = HashMap::<&Value, (u32, i64)>::new();
        for entry in self.entries.iter().filter(|entry| matches!(entry.value, Value::Bytes(_))) {
            let (writers, seen) = values.entry(&entry.value).or_insert((0, NEVER));
            *writers += u32::from(entry.access.writes());
            if entry.shows_value() && entry.access.start > after && entry.access.end < before {
                *seen = entry.access.end.min(*seen);
            }
        }
        let settle = |entry: &Entry| match values.get(&entry.value) {
            Some(&(1, seen)) if (entry.access.start..NEVER).contains(&seen) => Some((entry.record.id, seen)),
            _ => None,
        };
        let spent = |entry: &&Entry| entry.committed && entry.access.optional && entry.access.writes();
        let settled: HashMap<_, _> = self.entries.iter().filter(spent).filter_map(settle).collect();
        drop(values);
        self.whole &= settled.is_empty();
        self.entries.retain_mut(|entry| {
            let Some(&end) = settled.get(&entry.record.id) else { return true };
            entry.access = Access { end, optional: false, tied: false, ..entry.access };
            entry.access.writes()
        });
    }

    /// Keeps the latest `most` of some writes. The others count as lost.
    fn lose_oldest(&mut self, most: usize, among: impl Fn(&Entry) -> bool) {
        let age = |entry: &Entry| (entry.access.start, entry.record.id);
        let mut writes: Vec<_> = self.entries.iter().filter(|entry| among(entry)).map(age).collect();
        if writes.len() > most {
            writes.sort_unstable();
            writes.truncate(writes.len() - most);
            self.lost_from = self.lost_from.min(writes[0].0);
            self.entries.retain(|entry| writes.binary_search(&age(entry)).is_err());
        }
    }
}
