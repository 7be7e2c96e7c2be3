//! A contender for a few locks. The checker judges the holds that its client records.

use std::time::Duration;

use disco_client::{Batch, Client, Condition, Error, Lock};
use disco_testbed::wait::MAX_WAIT;
use tokio::time::timeout;

use super::caller::Caller;
use super::keys::{self, LOCK};

const LOCKS: u32 = 2;
/// Lost in any fault, and on a busy machine seldom won. So a contender waits for these only a little.
const SHORT_TTLS: [Duration; 2] = [Duration::from_millis(100), Duration::from_millis(400)];
const SHORT_WAIT: Duration = Duration::from_secs(2);
const LONG_TTL: Duration = Duration::from_secs(2);
/// Longer than any outage, so that only a contender that has missed its turn waits as long.
const LONG_WAIT: Duration = MAX_WAIT.saturating_mul(3);
/// Long enough to be renewed.
const LONG_HOLD: Duration = Duration::from_millis(400);

pub async fn contend(mut caller: Caller) {
    while let Some(client) = caller.next_round(0..40, &[400, 5_000]).await {
        let name = keys::group(LOCK, caller.rng.u32(..LOCKS));
        let short_ttl = SHORT_TTLS.get(caller.rng.usize(..=SHORT_TTLS.len()));
        let (ttl, wait) = short_ttl.map_or((LONG_TTL, LONG_WAIT), |&ttl| (ttl, SHORT_WAIT));
        let outcome = match timeout(wait, acquire(&mut caller, &client, &name, ttl)).await {
            Ok(Ok(Some(lock))) => hold(&mut caller, lock).await,
            // A lifetime that is too short for the moment is the contender's own doing.
            Ok(Err(error)) if error.to_string().contains("too slowly to keep a lock") => Ok(()),
            Ok(missed) => missed.map(drop),
            Err(_) => {
                let problem = short_ttl.is_none().then(|| format!("{} never got {name}", caller.name));
                caller.shared.tally.lock().problems.extend(problem);
                continue;
            }
        };
        outcome.unwrap_or_else(|error| caller.shared.check(&error));
    }
}

async fn acquire(
    caller: &mut Caller,
    client: &Client,
    name: &str,
    ttl: Duration,
) -> Result<Option<Lock>, Error> {
    let value = caller.shared.unique_value();
    match caller.rng.u8(..12) {
        // What a holder that dies leaves behind.
        0 => {
            let put = Batch::new().require(name, Condition::Absent).put_with_ttl(name, value, SHORT_TTLS[0]);
            client.batch(put).await.map(|_| None)
        }
        1 => client.try_lock(name, ttl).await,
        2 => client.lock(name, ttl).await.map(Some),
        // The same with a value, which tells the checker whose put it is.
        _ => client.election(name).campaign(value, ttl).await.map(Some),
    }
}

async fn hold(caller: &mut Caller, lock: Lock) -> Result<(), Error> {
    caller.shared.tally.lock().counts.holds += 1;
    caller.note_progress(true);
    let is_long = caller.rng.u8(..10) == 0 && !caller.shared.is_stopped();
    timeout(if is_long { LONG_HOLD } else { Duration::from_millis(caller.rng.u64(..10)) }, lock.lost())
        .await
        .ok();
    lock.release().await.map(drop)
}
