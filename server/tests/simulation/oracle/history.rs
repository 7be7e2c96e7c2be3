//! The one true order of a shard's writes, as its logs and its takeovers decide it.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_proto::ids::{Epoch, Version};
use disco_storage::log::Entry;
use disco_storage::transactions::Intent;
use disco_storage::{Record, keys};
use tokio::time::Instant;

use super::etcd_model::State;

/// A key's version and value. `None` if it is absent.
pub type Held = Option<(Version, Bytes)>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// No fault can lose it.
    Safe,
    /// It is not synced, or was synced only after its owner had lost the shard.
    Open,
    Lost,
}

#[derive(Default)]
pub struct History {
    /// The last epoch whose takeover is published.
    pub epoch: Epoch,
    /// Every entry that is not lost, with the stamp of its request if it has one.
    pub entries: BTreeMap<Version, (Option<u64>, Entry)>,
    /// Entries up to this one are safe.
    pub safe: Version,
    /// An answer has shown the shard at this version, so no later call may see it at an earlier one.
    pub shown: Version,
    /// By a user's stored key: its changes in order.
    changes: BTreeMap<Bytes, Vec<(Version, Option<Record>)>>,
    /// Its intents, each with the version of the entry that ends it.
    pub intents: BTreeMap<Version, Option<Version>>,
    /// When each entry took effect, among those of all shards. The moment of an apply is that of its commit.
    pub moments: BTreeMap<Version, u64>,
    /// By stored key, in order: from this version on, it may expire at that real time.
    pub may_expire: BTreeMap<Bytes, Vec<(Version, Option<Instant>)>>,
    /// By namespace in mode etcd: what it was at first, and after each of its entries.
    pub etcd: BTreeMap<u32, Vec<State>>,
}

impl History {
    pub fn last(&self) -> Version {
        self.entries.keys().next_back().copied().unwrap_or_default().max(Version::start_of(self.epoch))
    }

    pub fn fate(&self, version: Version) -> Fate {
        match self.entries.contains_key(&version) {
            true if version <= self.safe => Fate::Safe,
            false if version.epoch() < self.epoch => Fate::Lost,
            _ => Fate::Open,
        }
    }

    pub fn append(&mut self, version: Version, stamp: Option<u64>, entry: Entry) {
        for (index, write) in entry.writes.iter().enumerate().filter(|(_, it)| !keys::is_internal(&it.key)) {
            self.changes.entry(write.key.clone()).or_default().push((version, entry.record(index, version)));
        }
        self.entries.insert(version, (stamp, entry));
    }

    /// Starts `epoch` with the entries up to `kept`, and returns the stamps of the rest.
    pub fn settle(&mut self, epoch: Epoch, kept: Version) -> Vec<u64> {
        let lost = self.entries.split_off(&Version(kept.0 + 1));
        self.changes.values_mut().for_each(|changes| changes.retain(|(version, _)| *version <= kept));
        self.may_expire.values_mut().for_each(|times| times.retain(|(version, _)| *version <= kept));
        self.etcd.values_mut().for_each(|states| states.retain(|state| state.version <= kept));
        self.intents.retain(|version, _| *version <= kept);
        self.intents.values_mut().for_each(|end| _ = end.take_if(|end| *end > kept));
        (self.epoch, self.safe, self.shown) = (epoch, Version::start_of(epoch), Version::start_of(epoch));
        lost.into_values().filter_map(|(stamp, _)| stamp).collect()
    }

    pub fn held(&self, key: &[u8], at: Version) -> Held {
        self.record(key, at).map(|record| (record.version, record.value.clone()))
    }

    pub fn record(&self, key: &[u8], at: Version) -> Option<&Record> {
        self.changes.get(key)?.iter().rfind(|(version, _)| *version <= at)?.1.as_ref()
    }

    /// The versions of the entries that have changed the key.
    pub fn changes_of(&self, key: &[u8]) -> impl Iterator<Item = Version> {
        self.changes.get(key).into_iter().flatten().map(|(version, _)| *version)
    }

    pub fn intent(&self, version: Version) -> &Intent {
        self.entries[&version].1.intent().expect("it has an intent")
    }

    /// The intents that the entries up to `at` have made and not ended.
    pub fn open_intents(&self, at: Version) -> impl Iterator<Item = &Intent> {
        let open = self.intents.range(..=at).filter(move |(_, end)| end.is_none_or(|end| end > at));
        open.map(|(version, _)| self.intent(*version))
    }

    /// Of the newest entry.
    pub fn time(&self) -> u64 {
        self.entries.values().next_back().map_or(0, |(_, entry)| entry.time)
    }

    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.changes.keys()
    }

    /// `least`, and the safe versions after it.
    pub fn safe_states(&self, least: Version) -> impl Iterator<Item = Version> {
        let later = self.entries.range(least..).map(|(version, _)| *version);
        [least].into_iter().chain(later.take_while(|&at| at <= self.safe))
    }

    /// The states, from `least` on and safe, in which every one of these keys holds what was seen.
    pub fn explain(&self, least: Version, seen: &BTreeMap<Bytes, Held>) -> impl Iterator<Item = Version> {
        self.safe_states(least).filter(|&at| seen.iter().all(|(key, held)| self.held(key, at) == *held))
    }
}
