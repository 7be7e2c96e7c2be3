//! The keys of a run. Their first four bytes name a group, which in LOCALITY mode shares a shard. A `/` follows.
//!
//! They start with a capital, so that a test can keep lower-case keys of its own beside them.

use disco_client::Range;
use disco_proto::ids::ShardId;
use disco_proto::v1::{Mode, Namespace, RouteMap};
use fastrand::Rng;

pub const GROUP_BYTES: usize = 4;
/// Few keys, so that calls on them collide.
pub const HOT: &str = "H";
/// Many keys, so that they are read from tables, long after they were written.
pub const COLD: &str = "C";
/// Written once and never again, so that no later write can hide the loss of one.
pub const ONCE: &str = "O";
/// One key on each shard.
pub const PROBE: &str = "P";
/// Written by one caller, with conditional puts or adds that each depend on the one before.
pub const COUNTER: &str = "N";
/// Counters, which are added to. This family and the next six are only for a cluster of format 2.
pub const SUM: &str = "S";
/// Removed by range deletes, which tell no version.
pub const DELETED: &str = "D";
/// Mostly put with lifetimes.
pub const EXPIRING: &str = "E";
/// Put once, with a lifetime that outlasts the run.
pub const COUNTDOWN: &str = "T";
pub const LOCK: &str = "L";
/// Balances, which transactions move money between.
pub const ACCOUNT: &str = "A";
/// Pairs, on which two transactions race.
pub const SKEW: &str = "W";
/// Large values that fill logs and tables. They are not in the trace.
pub const LARGE: &str = "B";

pub struct Group {
    pub prefix: String,
    keys: u32,
}

impl Group {
    pub fn pick(rng: &mut Rng) -> Self {
        let (family, groups, keys) = if rng.bool() { (HOT, 4, 3) } else { (COLD, 200, 8) };
        Self { prefix: group(family, rng.u32(..groups)), keys }
    }

    /// An add of unknown outcome can excuse one that is applied twice, so most counters see few adds.
    pub fn of_sums(rng: &mut Rng) -> Self {
        let groups = if rng.bool() { 2 } else { 100 };
        Self { prefix: group(SUM, rng.u32(..groups)), keys: 3 }
    }

    pub fn to_delete(rng: &mut Rng) -> Self {
        Self { prefix: group(DELETED, rng.u32(..20)), keys: 4 }
    }

    /// A key of the first groups is renewed or replaced before it expires, as a rule, and one of the others is not.
    pub fn expiring(rng: &mut Rng) -> Self {
        let groups = if rng.bool() { 2 } else { 40 };
        Self { prefix: group(EXPIRING, rng.u32(..groups)), keys: 3 }
    }

    pub fn range(&self) -> Range {
        Range::prefix(format!("{}/", self.prefix))
    }

    /// Up to ten groups, on several shards.
    pub fn with_neighbours(&self) -> Range {
        Range::prefix(&self.prefix[..GROUP_BYTES - 1])
    }

    pub fn key(&self, rng: &mut Rng) -> String {
        format!("{}/{}", self.prefix, rng.u32(..self.keys))
    }
}

pub fn group(family: &str, number: u32) -> String {
    format!("{family}{:03}", number % 1000)
}

/// Which shard holds which key. That never changes.
#[derive(Clone, Default)]
pub struct Layout {
    pub map: RouteMap,
    pub namespace: Namespace,
}

impl Layout {
    pub fn shard_of(&self, key: &str) -> ShardId {
        ShardId(self.map.shard(self.namespace.token(key.as_bytes())).map_or(0, |shard| shard.id))
    }

    /// Whether the cluster offered adds, bounds, counts, range deletes, lifetimes, watches and transactions when the
    /// load began.
    pub fn has_format_2(&self) -> bool {
        self.map.require_format_2("").is_ok()
    }

    pub fn keeps_groups_together(&self) -> bool {
        matches!(self.namespace.mode(), Mode::Locality | Mode::Delimiter)
    }

    pub fn probe_keys(&self) -> Vec<(ShardId, String)> {
        let on = |shard| (0..1000).map(|number| group(PROBE, number)).find(|key| self.shard_of(key) == shard);
        let shards = self.map.shards.iter().map(|shard| ShardId(shard.id));
        shards.filter_map(|shard| Some((shard, on(shard)?))).collect()
    }
}
