//! The master's heartbeats to every member, at the address that clients would use.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use disco_proto::ids::IncarnationId;
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse, Standby};
use disco_proto::timing::{DISK_HUNG, DISK_SLOW, HEARTBEATS_TO_EVICT, RETRY};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::Candidate;
use super::weights::Weight;

pub type HealthMap = BTreeMap<IncarnationId, Health>;

#[derive(Clone, Copy, Debug, Default)]
pub struct Health {
    pub ever_answered: bool,
    /// Periods in a row with no answer. Counted, not timed, so that a pause of the master is nobody's fault.
    pub missed: u32,
    /// When the first of them was, on the lease's clock.
    pub missing_since: Duration,
    pub stalled: Duration,
    pub since_sync: Duration,
    /// When it last told of a call that hung.
    pub hung_at: Option<Instant>,
    pub spare_bytes: u64,
}

impl Health {
    /// Whether it shows that the mount works. After an outage of the mount some come back sooner, and the rest get a moment.
    pub fn has_synced_within(&self, lately: Duration) -> bool {
        let is_over = self.hung_at.is_none_or(|at| at.elapsed() >= DISK_HUNG);
        self.missed == 0 && self.stalled < DISK_SLOW && self.since_sync < lately && is_over
    }
}

#[derive(Default)]
pub struct Heartbeats {
    healths: Mutex<HealthMap>,
    changed: Notify,
    /// By shard.
    standbys: Mutex<Vec<Option<IncarnationId>>>,
    /// By shard: who last told of it, and what. `None` while nobody asks.
    weights: Mutex<Option<BTreeMap<u32, (IncarnationId, Weight)>>>,
}

impl Heartbeats {
    pub fn healths(&self) -> HealthMap {
        self.healths.lock().clone()
    }

    /// Each is told with its next heartbeat.
    pub fn name_standbys(&self, by_shard: Vec<Option<IncarnationId>>) {
        *self.standbys.lock() = by_shard;
    }

    /// Has heartbeats ask for the shards' weights, and gives them once all these owners have told them. An older server
    /// never does.
    pub fn poll_weights(&self, owners: impl Iterator<Item = IncarnationId>) -> Option<Vec<Weight>> {
        let mut asked = self.weights.lock();
        let weights = asked.get_or_insert_default();
        let told = |(shard, owner)| weights.get(&shard).filter(|(by, _)| *by == owner).map(|(_, it)| *it);
        (0..).zip(owners).map(told).collect::<Option<_>>().inspect(|_| *asked = None)
    }

    fn request_for(&self, id: IncarnationId) -> HeartbeatRequest {
        let probe_mount = self.healths.lock().values().any(|health| health.stalled >= DISK_SLOW);
        let standbys = self.standbys.lock();
        let shards = (0..).zip(&*standbys).filter(|(_, it)| **it == Some(id)).map(|(shard, _)| shard);
        let standby = (!standbys.is_empty()).then(|| Standby { shards: shards.collect() });
        HeartbeatRequest { probe_mount, weigh: self.weights.lock().is_some(), standby, ..Default::default() }
    }

    /// Resolves when a member first answers.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    pub async fn run(&self, candidate: &Candidate) {
        let mut monitors = FuturesUnordered::new();
        loop {
            let (view, changed) = candidate.cluster.view.observe();
            for (&id, seen) in view.members.iter() {
                let mut healths = self.healths.lock();
                if let std::collections::btree_map::Entry::Vacant(slot) = healths.entry(id) {
                    slot.insert(Health::default());
                    monitors.push(self.monitor(candidate, id, seen.member.address.clone()));
                }
            }
            tokio::select! {
                biased;
                () = changed => {}
                Some(()) = monitors.next() => {}
            }
        }
    }

    async fn monitor(&self, candidate: &Candidate, id: IncarnationId, address: String) {
        let period = candidate.cluster.config.timing().heartbeat();
        // A member that has only just written its record may take a moment to answer as that incarnation.
        let mut early_tries = period.as_millis() / RETRY.as_millis();
        while candidate.cluster.view.get().members.contains_key(&id) {
            let mut beat = pin!(candidate.peers.heartbeat(&address, self.request_for(id)));
            let mut answer = Err("no answer".to_owned());
            for _ in 0..HEARTBEATS_TO_EVICT {
                if let Ok(result) = timeout(period, &mut beat).await {
                    answer = result;
                    break;
                }
                self.miss(candidate, id, &address, "no answer");
            }
            match answer {
                Ok(answer) if answer.incarnation == id.0 => {
                    early_tries = 0;
                    self.hear(id, &answer);
                }
                Ok(HeartbeatResponse { incarnation: 0, .. }) if early_tries > 0 => early_tries -= 1,
                Ok(_) => self.miss(candidate, id, &address, "another server answers there"),
                Err(why) => self.miss(candidate, id, &address, &why),
            }
            let missed = self.healths.lock().get(&id).is_some_and(|health| health.missed > 0);
            sleep(if early_tries > 0 && !missed { RETRY } else { period }).await;
        }
        self.healths.lock().remove(&id);
    }

    pub fn hear(&self, id: IncarnationId, answer: &HeartbeatResponse) {
        let weights =
            answer.weights.iter().map(|it| (it.shard, (id, [it.calls_per_second, it.bytes as f64])));
        if let Some(asked) = &mut *self.weights.lock() {
            asked.extend(weights);
        }
        let hung_before = self.healths.lock().get(&id).and_then(|before| before.hung_at);
        let health = Health {
            ever_answered: true,
            hung_at: answer.hung.then(Instant::now).or(hung_before),
            stalled: Duration::from_millis(answer.stalled_ms),
            since_sync: Duration::from_millis(answer.synced_ms),
            spare_bytes: answer.spare_bytes,
            ..Health::default()
        };
        if self.healths.lock().insert(id, health).is_none_or(|before| !before.ever_answered) {
            self.changed.notify_one();
        }
    }

    fn miss(&self, candidate: &Candidate, id: IncarnationId, address: &str, why: &str) {
        let mut healths = self.healths.lock();
        let health = healths.entry(id).or_default();
        if health.missed == 0 {
            health.missing_since = candidate.membership.lease.now();
        }
        health.missed = health.missed.saturating_add(1);
        if health.missed == HEARTBEATS_TO_EVICT {
            tracing::warn!("{address} does not answer heartbeats, so it gets no shards: {why}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_first_to_come_back_from_an_outage_gets_no_other_evicted_at_once() {
        let back = Health { hung_at: Some(Instant::now()), ..Health::default() };
        assert!(Health::default().has_synced_within(DISK_SLOW) && !back.has_synced_within(DISK_SLOW));
        tokio::time::advance(DISK_HUNG).await;
        assert!(back.has_synced_within(DISK_SLOW));
    }
}
