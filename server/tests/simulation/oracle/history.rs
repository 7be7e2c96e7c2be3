//! The one true order of a shard's writes, as its logs and its takeovers decide it.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_proto::ids::{Epoch, Version};
use disco_storage::log::Entry;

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
    /// Every entry that is not lost, with the stamp of its request.
    pub entries: BTreeMap<Version, (u64, Entry)>,
    /// Entries up to this one are safe.
    pub safe: Version,
    /// An answer has shown the shard at this version, so no later call may see it at an earlier one.
    pub shown: Version,
    /// By stored key: its changes in order.
    changes: BTreeMap<Bytes, Vec<(Version, Option<Bytes>)>>,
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

    pub fn append(&mut self, version: Version, stamp: u64, entry: Entry) {
        for write in &entry.writes {
            self.changes.entry(write.key.clone()).or_default().push((version, write.value.clone()));
        }
        self.entries.insert(version, (stamp, entry));
    }

    /// Starts `epoch` with the entries up to `kept`, and returns the stamps of the rest.
    pub fn settle(&mut self, epoch: Epoch, kept: Version) -> Vec<u64> {
        let lost = self.entries.split_off(&Version(kept.0 + 1));
        self.changes.values_mut().for_each(|changes| changes.retain(|(version, _)| *version <= kept));
        (self.epoch, self.safe, self.shown) = (epoch, Version::start_of(epoch), Version::start_of(epoch));
        lost.into_values().map(|(stamp, _)| stamp).collect()
    }

    pub fn held(&self, key: &[u8], at: Version) -> Held {
        let (version, value) = self.changes.get(key)?.iter().rfind(|(version, _)| *version <= at)?;
        Some((*version, value.clone()?))
    }

    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        self.changes.keys()
    }

    /// `least`, and the safe versions after it.
    pub fn safe_states(&self, least: Version) -> impl Iterator<Item = Version> {
        let later = self.entries.range(least..).map(|(version, _)| *version);
        [least].into_iter().chain(later.take_while(|&at| at <= self.safe))
    }

    /// The first state, from `least` on and safe, in which every one of these keys holds what was seen.
    pub fn explain(&self, least: Version, seen: &BTreeMap<Bytes, Held>) -> Option<Version> {
        self.safe_states(least).find(|&at| seen.iter().all(|(key, held)| self.held(key, at) == *held))
    }
}
