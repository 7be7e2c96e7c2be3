//! Writers that each do one thing, over and over.

use std::sync::Arc;
use std::time::Duration;

use disco_client::Client;
use disco_proto::ids::ShardId;
use fastrand::Rng;
use tokio::time::Instant;

use super::Shared;
use super::keys::{self, BALLAST, ONCE};

const PROBE_PAUSE: Duration = Duration::from_millis(50);
const BALLAST_KEYS: u32 = 300;
const BALLAST_BYTES: usize = 16 << 10;

/// Writes to one shard, and reads it, to time its outages.
pub async fn probe(shared: Arc<Shared>, client: Client, shard: ShardId, key: String) {
    let mut last_served = Instant::now();
    while shared.pause(PROBE_PAUSE).await {
        let waiting_since = last_served + PROBE_PAUSE;
        let served =
            async { client.put(&key, shared.unique_value()).await.and(client.get(&key).await.map(drop)) };
        if shared.note(served.await) {
            last_served = Instant::now();
            shared.tally.lock().last_served.insert(shard, last_served);
        }
        let mut tally = shared.tally.lock();
        tally.longest_outage = tally.longest_outage.max(waiting_since.elapsed());
    }
}

/// Puts keys that nobody touches again until the end.
pub async fn write_once(shared: Arc<Shared>, client: Client, mut rng: Rng) {
    while shared.pause(Duration::from_millis(rng.u64(..12))).await {
        let value = shared.unique_value();
        shared.note(client.put(format!("{}/{value}", keys::group(ONCE, rng.u32(..))), value).await.map(drop));
    }
}

/// Keeps checkpoints, compaction and garbage collection busy, and checks the bytes of what it replaces.
pub async fn ballast(shared: Arc<Shared>, client: Client, mut rng: Rng) {
    while shared.pause(Duration::from_millis(rng.u64(..30))).await {
        let key = keys::group(BALLAST, rng.u32(..BALLAST_KEYS));
        let replace = async {
            if let Some(entry) = client.get(&key).await?
                && entry
                    .value
                    .first_chunk()
                    .is_none_or(|seed| entry.value != noise(u64::from_le_bytes(*seed)))
            {
                shared.tally.lock().wrong_value =
                    Some(format!("{key} was read with bytes that nobody wrote"));
            }
            client.put(&key, noise(rng.u64(..))).await.map(drop)
        };
        shared.note(replace.await);
    }
}

/// Begins with its seed.
fn noise(seed: u64) -> Vec<u8> {
    let mut value = vec![0; BALLAST_BYTES];
    Rng::with_seed(seed).fill(&mut value);
    value[..8].copy_from_slice(&seed.to_le_bytes());
    value
}
