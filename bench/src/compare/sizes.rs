//! How large and how long the experiments are.

use std::time::Duration;

#[derive(Clone, Copy, Debug)]
pub struct Sizes {
    /// How often each case is run. The cases take turns, and the median counts.
    pub rounds: usize,
    /// Of a point in a sweep.
    pub unit: Duration,
    /// Units in which every server, at half of its peak, fills its log and so checkpoints and compacts.
    pub long_units: u32,
    /// A little longer than DISCO waits after a shard's last write before it checkpoints.
    pub idle_checkpoint: Duration,
    /// From the last write until standbys have begun to copy the tables of that checkpoint.
    pub standbys_copy: Duration,
    /// What the master gets to spread hot shards in.
    pub balancing: Duration,
    /// Until the marks of thousands of idle watches have slowed down.
    pub watches_settle: Duration,
    pub range_keys: u64,
    /// Few enough for every store's cache.
    pub cached_keys: u64,
    pub many_keys: u64,
    pub most_keys: u64,
    /// What a cluster holds when a server is killed.
    pub stored_bytes: [u64; 2],
    /// The fewest failures of a kind, however few the rounds. Half of them are the master's.
    pub failures: usize,
    /// From the shortest on.
    pub leases_ms: &'static [u64],
    pub members: &'static [usize],
    /// Divides the sizes that an experiment names itself.
    pub divisor: u64,
}

impl Sizes {
    pub const FULL: Self = Self {
        rounds: 3,
        unit: Duration::from_millis(900),
        long_units: 23,
        idle_checkpoint: Duration::from_millis(5_400),
        standbys_copy: Duration::from_secs(26),
        balancing: Duration::from_secs(60),
        watches_settle: Duration::from_secs(64),
        range_keys: 10_000,
        cached_keys: 100_000,
        many_keys: 1_000_000,
        most_keys: 10_000_000,
        stored_bytes: [100_000_000, 5_000_000_000],
        failures: 4,
        leases_ms: &[200, 300, 500, 750, 1_000, 1_500],
        members: &[3, 6, 12],
        divisor: 1,
    };

    /// Shows that every experiment runs, even in a debug build. Its figures mean nothing.
    pub const QUICK: Self = Self {
        rounds: 1,
        unit: Duration::from_millis(150),
        long_units: 3,
        idle_checkpoint: Duration::ZERO,
        standbys_copy: Duration::ZERO,
        balancing: Duration::from_millis(600),
        watches_settle: Duration::ZERO,
        range_keys: 200,
        cached_keys: 500,
        many_keys: 1_000,
        most_keys: 3_000,
        stored_bytes: [1_000_000, 3_000_000],
        failures: 1,
        leases_ms: &[1_500],
        members: &[2, 3],
        divisor: 100,
    };

    /// Two sizes, which show whether a cost grows with the size.
    pub fn tenth_and_all(self, size: u64) -> [u64; 2] {
        [size / 10, size].map(|size| size.div_ceil(self.divisor))
    }

    /// Of a throughput that is mostly reads.
    pub fn short(self) -> Duration {
        self.unit * 2
    }

    pub fn long(self) -> Duration {
        self.unit * self.long_units
    }
}
