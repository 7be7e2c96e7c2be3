//! Decides when shards checkpoint and tidy up, so that the log, memory and disks stay level.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use disco_proto::ids::{ShardId, Version};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::incarnation::Incarnation;
use crate::shard::{Chore, Shard};

const PERIOD: Duration = Duration::from_millis(100);
const PROBE_PERIOD: Duration = Duration::from_millis(500);
/// A shard tidies up once it has had no write for this long, or has had writes for [`BUSY_TIDY`].
const IDLE_TIDY: Duration = Duration::from_secs(5);
const BUSY_TIDY: Duration = Duration::from_secs(60);
/// Copies of shards that live elsewhere are kept this long, in case a restart brings them back.
const SWEEP_PERIOD: Duration = Duration::from_secs(20);
/// About two minutes.
const TICKS_REMEMBERED: u64 = 24;

/// Shows whether the threads that serve requests still run.
pub struct Pulse(Mutex<Instant>);

impl Pulse {
    pub fn new() -> Self {
        Self(Mutex::new(Instant::now()))
    }

    pub fn overdue(&self) -> Duration {
        self.0.lock().elapsed().saturating_sub(PERIOD)
    }
}

struct Activity {
    applied: Version,
    last_write: Instant,
    untidy_since: Option<Instant>,
}

pub async fn run(incarnation: Arc<Incarnation>) {
    let mut activities = BTreeMap::new();
    let mut last_sweep = Instant::now();
    loop {
        sleep(PERIOD).await;
        *incarnation.pulse.0.lock() = Instant::now();
        let shards = incarnation.all_shards();
        let floor = incarnation.node.routing.get().tick.saturating_sub(TICKS_REMEMBERED);
        activities.retain(|id, _| incarnation.shards.contains_key(id));
        for shard in &shards {
            shard.forget_requests_before(floor);
            tidy_when_idle(shard, &mut activities);
        }
        probe_mount(&incarnation, &shards);
        relieve_log(&incarnation, &shards);
        relieve_memory(&incarnation, shards);
        if last_sweep.elapsed() >= SWEEP_PERIOD {
            last_sweep = Instant::now();
            incarnation.spawn(sweep_copies);
        }
    }
}

fn tidy_when_idle(shard: &Shard, activities: &mut BTreeMap<ShardId, Activity>) {
    let (now, applied) = (Instant::now(), shard.applied());
    let activity =
        activities.entry(shard.id).or_insert(Activity { applied, last_write: now, untidy_since: Some(now) });
    if activity.applied != applied {
        *activity = Activity { applied, last_write: now, untidy_since: activity.untidy_since.or(Some(now)) };
    }
    if activity
        .untidy_since
        .is_some_and(|since| now - activity.last_write >= IDLE_TIDY || now - since >= BUSY_TIDY)
    {
        activity.untidy_since = None;
        shard.request(Chore::Tidy);
    }
}

/// A shard that is being taken over or released logs nothing, so only a probe can show the master that the mount hangs.
fn probe_mount(incarnation: &Incarnation, shards: &[Arc<Shard>]) {
    let (view, me) = (incarnation.node.view.get(), incarnation.id());
    let owned = view.shards_of(me);
    let serving = shards.iter().filter(|shard| shard.is_serving()).count();
    if serving < owned && incarnation.log.since_last_sync() >= PROBE_PERIOD {
        incarnation.log.sync();
    }
}

fn relieve_log(incarnation: &Incarnation, shards: &[Arc<Shard>]) {
    let (log, target) = (&incarnation.log, incarnation.node.storage.budget.log_target());
    let idle = log.since_last_sync() >= IDLE_TIDY;
    if idle {
        log.close_idle_segment();
    }
    for (index, shard) in shards.iter().enumerate() {
        // Limits from three quarters of the target up, so that shards which began together checkpoint apart.
        let limit = target - target / 4 * index as u64 / shards.len() as u64;
        let held = shard.held_segment();
        if held < log.position().segment && (idle || log.bytes_since(held) > limit) {
            shard.request(Chore::Checkpoint);
        }
    }
}

fn relieve_memory(incarnation: &Incarnation, mut shards: Vec<Arc<Shard>>) {
    let budget = &incarnation.node.storage.budget;
    let mut excess = budget.buffered().saturating_sub(budget.memtable_limit() * 3 / 4);
    if excess > 0 {
        shards.sort_by_cached_key(|shard| shard.instance.buffered_bytes());
    }
    while let Some(largest) = shards.pop().filter(|_| excess > 0) {
        excess = excess.saturating_sub(largest.instance.buffered_bytes());
        largest.request(Chore::Checkpoint);
    }
}

async fn sweep_copies(incarnation: Arc<Incarnation>) {
    let (view, me) = (incarnation.node.view.get(), incarnation.id());
    let ours = view.shard_records().filter(|(_, shard)| {
        shard.record.owner_id().is_none_or(|owner| owner == me)
            || shard.record.moving.is_some_and(|to| to.to == me)
    });
    let wanted: BTreeSet<_> = ours.map(|(id, _)| id).collect();
    let storage = &incarnation.node.storage;
    let local = storage.local.clone();
    if let Err(error) = storage.blocking.run(move || local.keep_only_shards(&wanted)).await {
        tracing::warn!("{error}");
    }
}
