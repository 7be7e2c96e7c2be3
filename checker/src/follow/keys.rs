//! The table of keys, within its memory.

use std::collections::BTreeMap;
use std::ops::{Bound, Index, IndexMut};
use std::sync::Arc;

use hashbrown::HashSet;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::key::{Entry, Key, Slot, Trimming};
use super::settings::Settings;
use super::state::Value;
use crate::check::Initial;
use crate::history::access::Role;
use crate::history::{EARLIEST, NEVER};

/// The most in each table of hashes, whatever the memory.
const TABLE_WORDS: usize = 16 << 20;

/// A key's name in the table: the length of its namespace, the namespace, and the key.
pub fn name(namespace: &[u8], key: &[u8]) -> Vec<u8> {
    [&(namespace.len() as u32).to_be_bytes(), namespace, key].concat()
}

pub fn split_name(name: &[u8]) -> (&[u8], &[u8]) {
    name[4..].split_at(u32::from_be_bytes([name[0], name[1], name[2], name[3]]) as usize)
}

pub struct Keys {
    settings: Settings,
    slots: Vec<Key>,
    free: Vec<Slot>,
    by_name: BTreeMap<Arc<[u8]>, Slot>,
    /// Keys with entries that are not yet judged.
    pub waiting: Vec<Slot>,
    bytes: usize,
    /// One bit for each hash of a name. It may wrongly say that a key was evicted, never that it was not.
    evicted: Vec<u64>,
    pub has_evicted: bool,
    /// Whether any record has shown that the store's keys can expire.
    pub has_lifetimes: bool,
    /// Hashes of overwritten values with their keys. A newer one takes the place of an older.
    overwritten: Vec<u64>,
}

impl Keys {
    pub fn new(settings: Settings) -> Self {
        let words = (settings.memory / 256).clamp(1, TABLE_WORDS);
        Self {
            settings,
            slots: Vec::new(),
            free: Vec::new(),
            by_name: BTreeMap::new(),
            waiting: Vec::new(),
            bytes: 2 * 8 * words,
            evicted: vec![0; words],
            has_evicted: false,
            has_lifetimes: false,
            overwritten: vec![0; words],
        }
    }

    pub fn find(&self, name: &[u8]) -> Option<Slot> {
        self.by_name.get(name).copied()
    }

    /// The new key's slot, and whether it is back after an eviction.
    pub fn insert(&mut self, name: &[u8]) -> (Slot, bool) {
        let (word, bit) = self.eviction_bit(name);
        let is_back = self.evicted[word] & bit != 0;
        let is_absent = self.settings.initial == Initial::Absent && !is_back;
        let mut key = Key::new(name.into(), if is_absent { Value::Absent } else { Value::Unnamed });
        if is_back {
            (key.lost_from, key.whole) = (EARLIEST, false);
        }
        let slot = self.free.pop().unwrap_or(self.slots.len());
        self.by_name.insert(key.name.clone(), slot);
        match self.slots.get_mut(slot) {
            Some(vacant) => *vacant = key,
            None => self.slots.push(key),
        }
        self.measure(slot);
        (slot, is_back)
    }

    pub fn with_prefix<'a>(
        &'a self,
        prefix: &'a [u8],
        from: &[u8],
    ) -> impl Iterator<Item = (&'a [u8], Slot)> + use<'a> {
        let later = self.by_name.range::<[u8], _>((Bound::Included(from.max(prefix)), Bound::Unbounded));
        later.map(|(name, &slot)| (&name[..], slot)).take_while(move |(name, _)| name.starts_with(prefix))
    }

    pub fn add(&mut self, slot: Slot, entry: Entry) {
        let key = &mut self.slots[slot];
        if key.due == NEVER {
            self.waiting.push(slot);
        }
        key.due = key.due.min(entry.due());
        key.touched = key.touched.max(entry.record.id);
        key.appended |= entry.access.role == Role::Append;
        key.added |= entry.access.role == Role::Add;
        key.timed |= entry.access.sets_lifetime();
        key.unpeeked |= entry.access.has_version;
        key.bytes += entry.bytes();
        self.bytes += entry.bytes();
        if key.entries.capacity() == 0 {
            key.entries.reserve_exact(1);
        }
        key.entries.push(entry);
    }

    /// When a value that a key held before all its entries may expire. Adds may have kept that lifetime since.
    pub fn first_expiry(&self, slot: Slot) -> i64 {
        let key = &self.slots[slot];
        let is_unknown = self.settings.initial == Initial::Unknown || key.lost_from == EARLIEST;
        if is_unknown && self.has_lifetimes || key.timed && key.cut > EARLIEST { EARLIEST } else { NEVER }
    }

    pub fn is_overfull(&self) -> bool {
        self.bytes > self.settings.memory.saturating_add(self.settings.memory / 4)
    }

    /// `first` and every key that the `counted` entries tie to it.
    pub fn group(&self, first: Slot, counted: impl Fn(&Entry) -> bool) -> Vec<Slot> {
        let (mut group, mut next) = (vec![first], 0);
        let (mut members, mut records) = (HashSet::new(), HashSet::new());
        while let Some(&slot) = group.get(next) {
            for entry in self.slots[slot].entries.iter().filter(|entry| entry.access.tied && counted(entry)) {
                if records.insert(entry.record.id) {
                    let tied = entry.record.tied.get().into_iter().flatten();
                    group.extend(tied.filter(|&&other| other != first && members.insert(other)));
                }
            }
            next += 1;
        }
        group.retain(|&slot| !self.slots[slot].entries.is_empty());
        group
    }

    /// Notes that a key is judged up to `horizon`, and trims it.
    pub fn trim(&mut self, slot: Slot, horizon: i64, complete_before: i64) {
        let key = &mut self.slots[slot];
        let entry_bytes = key.bytes / key.entries.len().max(1);
        let share = (self.settings.memory / 16 / self.by_name.len().max(1) / entry_bytes.max(1))
            .min(self.settings.evidence)
            .max(2);
        let trimming =
            Trimming { share, complete_before, starts_absent: self.settings.initial == Initial::Absent };
        let (name, table) = (key.name.clone(), &mut self.overwritten);
        key.trim(trimming, |value| {
            let hash = hash_of(&name, value);
            let at = hash as usize % table.len();
            table[at] = hash;
        });
        key.due = key.entries.iter().map(Entry::due).filter(|&due| due >= horizon).min().unwrap_or(NEVER);
        self.measure(slot);
    }

    pub fn was_overwritten(&self, key: &Key, value: &Value) -> bool {
        let hash = hash_of(&key.name, value);
        self.overwritten[hash as usize % self.overwritten.len()] == hash
    }

    pub fn mark_violated(&mut self, slot: Slot) {
        let key = &mut self.slots[slot];
        (key.violated, key.entries, key.due) = (true, Vec::new(), NEVER);
        self.measure(slot);
    }

    /// Past the memory limit, forgets the keys that have been left alone longest. Returns the entries that went
    /// unjudged with them.
    pub fn evict(&mut self) -> u64 {
        let mut unjudged = 0;
        if self.bytes > self.settings.memory {
            let mut oldest: Vec<_> = self.by_name.values().copied().collect();
            oldest.sort_unstable_by_key(|&slot| (self.slots[slot].due != NEVER, self.slots[slot].touched));
            for slot in oldest {
                if self.bytes <= self.settings.memory / 8 * 7 {
                    break;
                }
                let key = std::mem::replace(&mut self.slots[slot], Key::new(Arc::default(), Value::Absent));
                // The rest of a tied step would be committed without this part.
                let is_open =
                    |entry: &&Entry| entry.due() >= key.due || entry.access.tied && !entry.committed;
                unjudged += key.entries.iter().filter(is_open).count() as u64;
                let (word, bit) = self.eviction_bit(&key.name);
                self.evicted[word] |= bit;
                self.bytes -= key.bytes;
                self.by_name.remove(&key.name);
                self.free.push(slot);
            }
            self.has_evicted = true;
        }
        self.waiting.retain(|&slot| self.slots[slot].due != NEVER);
        self.waiting.sort_unstable();
        self.waiting.dedup();
        unjudged
    }

    fn measure(&mut self, slot: Slot) {
        let key = &mut self.slots[slot];
        let bytes = key.measure();
        self.bytes = self.bytes + bytes - std::mem::replace(&mut key.bytes, bytes);
    }

    fn eviction_bit(&self, name: &[u8]) -> (usize, u64) {
        let hash = xxh3_64(name);
        ((hash >> 6) as usize % self.evicted.len(), 1 << (hash & 63))
    }
}

fn hash_of(name: &[u8], value: &Value) -> u64 {
    xxh3_64_with_seed(value.bytes(), xxh3_64(name) ^ u64::from(*value == Value::Absent))
}

impl Index<Slot> for Keys {
    type Output = Key;

    fn index(&self, slot: Slot) -> &Key {
        &self.slots[slot]
    }
}

impl IndexMut<Slot> for Keys {
    fn index_mut(&mut self, slot: Slot) -> &mut Key {
        &mut self.slots[slot]
    }
}
