//! The cluster's settings, and its master's records.

use std::collections::BTreeMap;
use std::time::Duration;

use disco_proto::ids::{Epoch, Format, IncarnationId};
use disco_proto::limits::MAX_SHARDS;
use disco_proto::timing::{MAX_LEASE, MIN_LEASE, Timing};
use serde::{Deserialize, Serialize};

use super::{Record, Singleton};

/// Written by `init`, `restore` or `recover`, and changed only by an upgrade.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Config {
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub format: Format,
    pub cluster_id: String,
    pub shards: u32,
    pub engine: EngineKind,
    pub lease_ms: u64,
    /// The epoch at which the last `recover` started every shard, or 0. It fences the records from before.
    #[serde(default)]
    pub recovered_at: Epoch,
}

impl Record for Config {
    fn flaw(&self) -> Option<String> {
        let is_sound =
            (1..=MAX_SHARDS).contains(&self.shards) && (MIN_LEASE..=MAX_LEASE).contains(&self.lease());
        (!is_sound).then(|| format!("{} shards and a lease of {} ms", self.shards, self.lease_ms))
    }
}

impl Singleton for Config {
    const NAME: &str = "config";
}

impl Config {
    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.lease_ms)
    }

    pub fn timing(&self) -> Timing {
        Timing { lease: self.lease() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EngineKind {
    #[default]
    Lsm,
    Leveldb,
}

/// Every write of a master checks this record's revision, which fences a deposed one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Master {
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub format: Format,
    pub holder: Option<IncarnationId>,
}

impl Record for Master {}

impl Singleton for Master {
    const NAME: &str = "master";
}

/// What one master hands on to the next.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub format: Format,
    /// A coarse clock that only goes forward, by which shards forget old requests.
    pub tick: u64,
    /// By address.
    pub evictions: BTreeMap<String, Evictions>,
}

impl Record for Ledger {}

impl Singleton for Ledger {
    const NAME: &str = "ledger";
}

impl Ledger {
    pub fn count_eviction(&mut self, address: &str) {
        let evictions = self.evictions.entry(address.to_owned()).or_default();
        (evictions.count, evictions.last_tick) = (evictions.count.saturating_add(1), self.tick);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Evictions {
    pub count: u32,
    pub last_tick: u64,
}
