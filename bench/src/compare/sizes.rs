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
    /// Until the marks of thousands of idle watches have slowed down.
    pub watches_settle: Duration,
    pub range_keys: u64,
    /// Few enough for every store's cache.
    pub cached_keys: u64,
    pub many_keys: u64,
    pub most_keys: u64,
    /// What a cluster holds when a server is killed.
    pub stored_bytes: [u64; 2],
    pub members: &'static [usize],
    /// Divides the sizes that an experiment names itself.
    pub divisor: u64,
}

impl Sizes {
    pub const FULL: Self = Self {
        rounds: 3,
        unit: Duration::from_millis(900),
        long_units: 20,
        idle_checkpoint: Duration::from_millis(5_400),
        watches_settle: Duration::from_secs(64),
        range_keys: 10_000,
        cached_keys: 100_000,
        many_keys: 1_000_000,
        most_keys: 10_000_000,
        stored_bytes: [100_000_000, 5_000_000_000],
        members: &[3, 6, 12],
        divisor: 1,
    };

    /// Shows that every experiment runs, even in a debug build. Its figures mean nothing.
    pub const QUICK: Self = Self {
        rounds: 1,
        unit: Duration::from_millis(150),
        long_units: 6,
        idle_checkpoint: Duration::ZERO,
        watches_settle: Duration::ZERO,
        range_keys: 200,
        cached_keys: 500,
        many_keys: 1_000,
        most_keys: 3_000,
        stored_bytes: [1_000_000, 3_000_000],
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
