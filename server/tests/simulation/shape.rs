//! The cluster and the load that a seed stands for.

use std::time::Duration;

use disco_proto::ids::Format;
use fastrand::Rng;

#[derive(Debug)]
pub struct Shape {
    /// Addresses. Not all of them have a server at the start.
    pub servers: usize,
    pub shards: u32,
    pub lease: Duration,
    /// At the start. A cluster of the first is upgraded during the faults.
    pub format: Format,
    /// Small, so that segments roll and checkpoints, trimming and garbage collection never rest.
    pub memory: u64,
    pub batch_size: u32,
    pub clients: usize,
    /// In each namespace.
    pub keys: usize,
    /// In a few seeds, large enough for a range to take several chunks.
    pub largest_value: usize,
    /// How long faults go on.
    pub storm: Duration,
    /// The mean time between two of them.
    pub calm: Duration,
    /// Whether etcd's API is used too.
    pub has_etcd: bool,
    /// In place of a directory.
    pub has_bucket: bool,
}

impl Shape {
    pub fn draw(rng: &mut Rng, servers: Option<usize>, has_bucket: bool) -> Self {
        let small = Self {
            servers: rng.usize(2..=5),
            shards: rng.u32(1..=5),
            lease: Duration::from_millis([500, 1000, 1500][rng.usize(..3)]),
            memory: 32 << 10 << rng.u32(0..4),
            batch_size: rng.u32(1..=4),
            clients: rng.usize(2..=5),
            keys: rng.usize(2..=16),
            largest_value: if rng.u8(..8) == 0 { 180_000 } else { 3_000 },
            storm: Duration::from_secs(rng.u64(6..=14)),
            calm: Duration::from_millis(rng.u64(250..=1500)),
            format: if rng.u8(..4) == 0 { Format::FIRST } else { Format::NEWEST },
            has_etcd: rng.u8(..3) == 0,
            has_bucket,
        };
        let Some(servers) = servers else { return small };
        Self {
            servers,
            shards: servers as u32 * 3 / 2,
            clients: small.clients + servers / 10,
            keys: servers * 4,
            storm: Duration::from_secs(20),
            calm: small.calm * 8 / (servers as u32).max(8),
            ..small
        }
    }
}
