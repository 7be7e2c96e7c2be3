//! Decides when shards checkpoint and free room, so that the log, memory and disks stay level.

use std::collections::BTreeMap;
use std::sync::Arc;

use disco_proto::timing::{BUCKET_STAMP, HOUSEKEEPING, SLOW_RETRY, STAMP, TICKS_REMEMBERED};
use tokio::time::{Instant, sleep};

use super::activity::{Activity, Due, Sample};
use super::{Owner, sweep};
use crate::shard::host::{Job, Shard};

pub async fn run(owner: Arc<Owner>) {
    let mut activities = BTreeMap::new();
    let (mut last_stamps, is_bucket) = (Instant::now(), owner.storage.mount.is_bucket());
    loop {
        sleep(HOUSEKEEPING).await;
        let shards = owner.host.all_shards();
        let floor = owner.host.cluster.routing.get().tick.saturating_sub(TICKS_REMEMBERED);
        activities.retain(|id, _| owner.host.shards.contains_key(id));
        for shard in &shards {
            shard.with_machine(|machine| machine.forget_requests_before(floor));
            let sample = Sample::of(shard);
            let activity = activities.entry(shard.id).or_insert_with(|| Activity::new(sample));
            match activity.observe(sample, owner.storage.budget.log_target()) {
                Due::Nothing => {}
                Due::Pruning => shard.prune.notify_one(),
                Due::Reclaim => shard.reclaim(),
            }
        }
        probe_mount(&owner, &shards);
        // All at once, so that they share a sync.
        if last_stamps.elapsed() >= if is_bucket { BUCKET_STAMP } else { STAMP.0 } {
            last_stamps = Instant::now();
            shards.iter().for_each(|shard| sweep::stamp(&owner.host, shard));
        }
        let is_idle = activities.values().all(Activity::is_idle);
        // Later only stamps fill the log, and checkpoints for those would be most of an idle server's requests.
        let has_tidied = is_bucket && activities.values().all(Activity::is_long_idle);
        limit_log(&owner, &shards, is_idle && !has_tidied);
        limit_memory(&owner, shards);
    }
}

/// A shard that is being taken over or released logs nothing, so only a probe can show the master that the mount hangs.
fn probe_mount(owner: &Owner, shards: &[Arc<Shard>]) {
    let (view, me) = (owner.view().get(), owner.id());
    let owned = view.shards_of(me);
    let serving = shards.iter().filter(|shard| shard.is_serving()).count();
    if serving < owned && owner.host.log.since_last_sync() >= SLOW_RETRY {
        owner.host.log.sync();
    }
}

fn limit_log(owner: &Owner, shards: &[Arc<Shard>], idle: bool) {
    let (log, target) = (&owner.host.log, owner.storage.budget.log_target());
    if idle {
        log.close_idle_segment();
    }
    for (index, shard) in shards.iter().enumerate() {
        // Limits from three quarters of the target up, so that shards which began together checkpoint apart.
        let limit = target - target / 4 * index as u64 / shards.len() as u64;
        let held = shard.held_segment();
        if held < log.position().segment && (idle || log.replay_cost(held) > limit) {
            shard.request(Job::Checkpoint);
        }
    }
}

fn limit_memory(owner: &Owner, mut shards: Vec<Arc<Shard>>) {
    let budget = &owner.storage.budget;
    // At twice that its writers would wait.
    if let Some(room) = budget.memtable_room() {
        let large = shards.iter().filter(|shard| shard.instance.buffered_bytes() > room);
        large.for_each(|shard| shard.request(Job::Checkpoint));
    }
    let mut excess = budget.buffered().saturating_sub(budget.memtable_limit() * 3 / 4);
    if excess > 0 {
        shards.sort_by_cached_key(|shard| shard.instance.buffered_bytes());
    }
    while let Some(largest) = shards.pop().filter(|_| excess > 0) {
        excess = excess.saturating_sub(largest.instance.buffered_bytes());
        largest.request(Job::Checkpoint);
    }
}
