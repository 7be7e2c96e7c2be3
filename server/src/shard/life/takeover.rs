//! Takes shards over, and tries until each is served. The same path follows a crash, a move and a restart.

use std::sync::Arc;

use disco_proto::timing::{FIRST_BACKOFF, LONG_RETRY};
use disco_storage::Error;
use disco_storage::identity::Marker;
use tokio::time::{Instant, sleep};

use super::repairs::Repairs;
use super::replay::{Grant, rebuild};
use super::{MAX_OWN_FAILURES, Owner, upkeep};
use crate::env::Point;

/// The records of `grants` all name the same log, or none.
pub async fn take_over(owner: Arc<Owner>, mut grants: Vec<Grant>) {
    owner.host.hook.reach(Point::TakeoverGranted);
    let (granted, times) = (Instant::now(), &owner.takeover_times);
    let times =
        if grants.iter().any(|grant| grant.record.log.is_some()) { &times.failover } else { &times.planned };
    let (mut delay, mut own_failures, mut repairs) = (FIRST_BACKOFF, 0, Repairs::default());
    loop {
        let mut own_failure = None;
        for (id, rebuilt) in rebuild(&owner.storage, &owner.host.feed_memory, &owner.host.hook, &grants).await
        {
            match rebuilt {
                Ok(rebuilt) if !repairs.confirm(id, rebuilt.log_end) => delay = LONG_RETRY,
                Ok(rebuilt) => {
                    grants.retain(|grant| grant.id != id);
                    let times = times.clone();
                    let served = move || times.observe(granted.elapsed().as_secs_f64());
                    owner.host.tasks.spawn(upkeep::run(owner.clone(), rebuilt.into_shard(), served));
                }
                Err(error) => {
                    owner.report(id, &error);
                    if matches!(*error, Error::Damaged { .. }) {
                        repairs.found_damage(id);
                    }
                    if is_own_failure(&owner, &error).await {
                        own_failure = Some(error);
                    }
                }
            }
        }
        own_failures = own_failure.as_ref().map_or(0, |_| own_failures + 1);
        if let Some(error) = own_failure.filter(|_| own_failures >= MAX_OWN_FAILURES) {
            return owner.sync_and_end(error.to_string()).await;
        }
        if grants.is_empty() {
            return;
        }
        sleep(delay).await;
        delay = (delay * 2).min(LONG_RETRY);
    }
}

/// Whether another server might do better. A file that fails on a mount that works would fail there too.
async fn is_own_failure(owner: &Owner, error: &Error) -> bool {
    match error {
        Error::Local { .. } => true,
        Error::Mount { .. } => !matches!(Marker::read(&owner.storage.mount.objects).await, Ok(Some(_))),
        Error::Damaged { .. } | Error::Refused(_) => false,
    }
}
