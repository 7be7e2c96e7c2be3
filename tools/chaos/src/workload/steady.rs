//! Tasks that each do one thing, over and over.

use std::time::Duration;

use disco_client::{Client, Condition, Error, ErrorKind, Version};
use disco_proto::ids::ShardId;
use disco_proto::v1::Mode;
use fastrand::Rng;
use tokio::time::Instant;

use super::caller::{Caller, Shared};
use super::keys::{self, COUNTER, LARGE, ONCE};

const PROBE_PAUSE_MS: u64 = 50;
/// Then the counter takes a new key, so that it visits every shard.
pub const CHAIN_WRITES: u32 = 20;
const LARGE_KEYS: u32 = 300;
pub const LARGE_BYTES: usize = 16 << 10;

/// Writes to one shard, and reads it, to time its outages.
pub async fn probe(mut caller: Caller, shard: ShardId, key: String) {
    let mut last_served = Instant::now();
    while let Some(client) = caller.next_round(PROBE_PAUSE_MS..PROBE_PAUSE_MS + 1, &[1_000]).await {
        let (shared, waiting_since) = (&caller.shared, last_served + Duration::from_millis(PROBE_PAUSE_MS));
        let written = shared.count(client.put(&key, shared.unique_value()).await);
        if shared.count(client.get(&key).await).and(written).is_ok() {
            last_served = Instant::now();
            shared.tally.lock().last_served.insert(shard, last_served);
        }
        let mut tally = shared.tally.lock();
        tally.longest_outage = tally.longest_outage.max(waiting_since.elapsed());
    }
}

/// Puts keys that nobody touches again until the end.
pub async fn write_once(mut caller: Caller) {
    while let Some(client) = caller.next_round(0..12, &[250]).await {
        let value = caller.shared.unique_value();
        let key = format!("{}/{value}", keys::group(ONCE, caller.rng.u32(..)));
        caller.shared.count(client.put(key, value).await).ok();
    }
}

/// Chains of conditional puts and adds, each on a key of its own. One breaks if a write is lost or applied twice.
pub async fn count_up(mut caller: Caller) {
    let (mut step, mut condition, mut sum) = (0, Condition::Absent, 0);
    while let Some(client) = caller.next_round(0..4, &[5_000]).await {
        let chain = step / CHAIN_WRITES;
        let (shared, key) = (&caller.shared, format!("{}/{chain}", keys::group(COUNTER, chain)));
        let written = if chain % 2 == 1 && shared.layout.has_format_2() {
            let amount = caller.rng.i64(1..1_000);
            shared.count(client.add(&key, amount).await).map(|told| {
                sum += amount;
                told == sum
            })
        } else {
            shared.count(client.put_if(&key, shared.unique_value(), condition).await).map(|version| {
                condition = Condition::Version(version);
                true
            })
        };
        match written.map_err(|error| error.kind()) {
            Ok(false) | Err(ErrorKind::ConditionFailed) => {
                shared.violate(format!("a write of {key} was lost, or applied twice"));
            }
            Ok(true) if (step + 1) % CHAIN_WRITES > 0 => step += 1,
            // A write of unknown outcome may still take effect, so its chain cannot go on.
            Ok(true) | Err(ErrorKind::Unknown) => {
                (step, condition, sum) = ((chain + 1) * CHAIN_WRITES, Condition::Absent, 0)
            }
            Err(_) => {}
        }
    }
}

/// Keeps checkpoints, compaction and garbage collection busy, and checks what it replaces.
pub async fn replace_large_values(mut caller: Caller) {
    while let Some(client) = caller.next_round(0..30, &[250]).await {
        let (shared, key) = (&caller.shared, keys::group(LARGE, caller.rng.u32(..LARGE_KEYS)));
        let value = seal(&key, caller.rng.u64(..), LARGE_BYTES);
        let replace = async {
            check_large_value(shared, &client, &key).await?;
            client.put(&key, value).await
        };
        match replace.await {
            Ok(_) if shared.layout.namespace.mode() == Mode::Write => {}
            Ok(version) => note_durable(shared, &key, version),
            Err(error) => shared.check(&error),
        }
    }
}

pub async fn check_large_values(shared: &Shared, client: &Client) -> Result<(), Error> {
    for number in 0..LARGE_KEYS {
        check_large_value(shared, client, &keys::group(LARGE, number)).await?;
    }
    Ok(())
}

async fn check_large_value(shared: &Shared, client: &Client, key: &str) -> Result<(), Error> {
    let durable = shared.durable.lock().get(key).copied();
    let found = client.get(key).await?;
    if found.as_ref().is_some_and(|entry| unseal(key, &entry.value, LARGE_BYTES).is_none()) {
        shared.violate(format!("{key} was read with bytes that nobody wrote to it"));
    } else if found.as_ref().map(|entry| entry.version) < durable {
        shared.violate(format!("{key} lost a write that was durable"));
    }
    found.into_iter().for_each(|entry| note_durable(shared, key, entry.version));
    Ok(())
}

fn note_durable(shared: &Shared, key: &str, version: Version) {
    let mut durable = shared.durable.lock();
    durable.entry(key.to_owned()).and_modify(|known| *known = version.max(*known)).or_insert(version);
}

/// A value that proves which write it is: `serial`, then filler that does not compress, drawn from it and the key.
pub fn seal(key: &str, serial: u64, bytes: usize) -> Vec<u8> {
    let mut value = vec![0; bytes.max(16)];
    Rng::with_seed(serial ^ disco_proto::token(0, key.as_bytes())).fill(&mut value);
    value[..8].copy_from_slice(&serial.to_le_bytes());
    value
}

/// The serial of a value, if it is whole.
pub fn unseal(key: &str, value: &[u8], bytes: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*value.first_chunk()?)).filter(|&serial| value == seal(key, serial, bytes))
}
