//! Keys that expire.

use std::time::Duration;

use disco_client::{Batch, Client, Condition, Entry, Error, Range};
use disco_proto::clock::less_drift;
use disco_testbed::wait;
use fastrand::Rng;
use futures::TryStreamExt;
use tokio::time::Instant;

use super::caller::Caller;
use super::keys::{self, COUNTDOWN, EXPIRING, Group, LOCK};
use super::mixed::TIMEOUTS_MS;

const TTLS_MS: [u64; 6] = [1, 20, 80, 200, 1_000, 3_000];
/// The end of a run does not wait for a key that has longer to live.
const SOON: Duration = Duration::from_millis(200);
/// Begins a value that is put with no lifetime.
const KEPT: &str = "kept ";
/// Longer than any run.
const COUNTDOWN_TTL: Duration = Duration::from_secs(24 * 3_600);
const COUNTDOWN_KEYS: u32 = 6;
/// The time that a shard may forget at a failover: a stamp's interval, and that for which its disk can hang.
const FORGOTTEN: Duration = Duration::from_secs(10);

pub fn pick_ttl(rng: &mut Rng) -> Duration {
    Duration::from_millis(TTLS_MS[rng.usize(..TTLS_MS.len())])
}

/// Puts, renews, reads and replaces them.
pub async fn run(mut caller: Caller) {
    while let Some(client) = caller.next_round(0..20, &TIMEOUTS_MS).await {
        let outcome = call(&mut caller, &client).await;
        caller.note_progress(caller.shared.count(outcome).is_ok());
    }
}

async fn call(caller: &mut Caller, client: &Client) -> Result<(), Error> {
    let (rng, shared) = (&mut caller.rng, &caller.shared);
    let (group, ttl) = (Group::expiring(rng), pick_ttl(rng));
    let (key, value) = (group.key(rng), shared.unique_value());
    let other = if shared.layout.keeps_groups_together() { group.key(rng) } else { key.clone() };
    let kept = || format!("{KEPT}{}", shared.unique_value());
    let batch = match rng.u8(..20) {
        0..5 => return client.get(&key).await.map(drop),
        5 => return client.get_range(group.range()).try_for_each(async |_| Ok(())).await,
        6..8 => return client.renew(&key, ttl).await.map(drop),
        8..10 => {
            let Some(Entry { version, .. }) = shared.count(client.get(&key).await)? else { return Ok(()) };
            return client.renew_if(&key, ttl, version).await.map(drop);
        }
        10..14 => Batch::new().put_with_ttl(key, value, ttl),
        14 => Batch::new().require(&key, Condition::Absent).put_with_ttl(key, value, ttl),
        15 => Batch::new().put(other, kept()).put_with_ttl(key, value, ttl),
        16 => Batch::new().put_with_ttl(other, shared.unique_value(), ttl * 2).put_with_ttl(key, value, ttl),
        17 => Batch::new().put_with_ttl(other, value, ttl).put(key, kept()),
        18 => Batch::new().put(key, kept()),
        _ => Batch::new().delete(key),
    };
    client.batch(batch).await.map(drop)
}

/// A key with a long lifetime, which is put once.
struct Countdown {
    put_at: Instant,
    least_left: Duration,
}

/// Follows the time that some keys have left. It must neither run fast nor begin again (I14).
pub async fn count_down(mut caller: Caller) {
    let mut countdowns: Vec<_> =
        (0..COUNTDOWN_KEYS).map(|number| (keys::group(COUNTDOWN, number), None)).collect();
    while let Some(client) = caller.next_round(20..40, &[1_000]).await {
        let (shared, (key, countdown)) =
            (&caller.shared, &mut countdowns[caller.rng.usize(..COUNTDOWN_KEYS as usize)]);
        let Some(Countdown { put_at, least_left }) = countdown else {
            // On a condition, so that an earlier attempt that lands late cannot begin the lifetime again.
            let put = Batch::new().require(&key, Condition::Absent).put_with_ttl(
                &key,
                shared.unique_value(),
                COUNTDOWN_TTL,
            );
            let put_at = Instant::now();
            *countdown = shared
                .count(client.batch(put).await)
                .ok()
                .map(|_| Countdown { put_at, least_left: COUNTDOWN_TTL });
            continue;
        };
        let Ok(read) = shared.count(client.get(&key).await) else { continue };
        let (left, age) = (read.and_then(|entry| entry.ttl).unwrap_or_default(), put_at.elapsed());
        let gone = COUNTDOWN_TTL.saturating_sub(left + Duration::from_millis(2));
        if less_drift(gone) > age {
            shared.violate(format!("{key} had lost {gone:?} of its lifetime {age:?} after it was put"));
        } else if left > COUNTDOWN_TTL.min(*least_left + FORGOTTEN) + Duration::from_millis(2) {
            shared.violate(format!("the time left of {key} rose from {least_left:?} to {left:?}"));
        }
        *least_left = left.min(*least_left);
        caller.note_progress(true);
    }
}

/// For a load that has stopped. A key that has lost its lifetime is waited for too, and so found.
pub async fn until_expired(client: &Client) -> std::io::Result<()> {
    let mut awaited: Option<Vec<Entry>> = None;
    let look = async || {
        let mut due = Vec::new();
        for family in [EXPIRING, LOCK] {
            let entries = client.get_range(Range::prefix(family)).try_collect::<Vec<_>>().await;
            due.extend(entries.map_err(|error| error.to_string())?);
        }
        due.retain(|entry| !entry.value.starts_with(KEPT.as_bytes()) && entry.ttl <= Some(SOON));
        let awaited = awaited.get_or_insert_with(|| due.clone());
        awaited.retain(|entry| due.iter().any(|it| (&it.key, it.version) == (&entry.key, entry.version)));
        awaited.first().map_or(Ok(()), |entry| Err(format!("{entry:?} is still there")))
    };
    wait::until("keys to expire", look).await
}
