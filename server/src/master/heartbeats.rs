//! The master's heartbeats to every member, at the address that clients would use.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use disco_proto::ids::IncarnationId;
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::incarnation::Incarnation;

const PERIOD: Duration = Duration::from_millis(200);
/// A member that has only just written its record may take a moment to answer as that incarnation.
const FIRST_PERIOD: Duration = Duration::from_millis(20);
pub const MISSES_TO_EVICT: u32 = 5;
/// A server that waits this long for a disk gets no shards, and the others are asked to try the mount.
pub const SLOW: Duration = Duration::from_secs(2);

pub type Health = BTreeMap<IncarnationId, Vitals>;

#[derive(Clone, Copy, Debug, Default)]
pub struct Vitals {
    pub ever_answered: bool,
    /// Periods in a row with no answer. Counted, not timed, so that a pause of the master is nobody's fault.
    pub missed: u32,
    /// When the first of them was, on the lease's clock.
    pub missing_since: Duration,
    pub stalled: Duration,
    pub since_sync: Duration,
}

#[derive(Default)]
pub struct Heartbeats {
    health: Mutex<Health>,
    changed: Notify,
}

impl Heartbeats {
    pub fn health(&self) -> Health {
        self.health.lock().clone()
    }

    /// Resolves when a member first answers.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    pub async fn run(&self, incarnation: &Incarnation) {
        let mut monitors = FuturesUnordered::new();
        loop {
            let (view, changed) = incarnation.node.view.observe();
            for (&id, seen) in view.members.iter() {
                let mut health = self.health.lock();
                if let std::collections::btree_map::Entry::Vacant(slot) = health.entry(id) {
                    slot.insert(Vitals::default());
                    monitors.push(self.monitor(incarnation, id, seen.member.address.clone()));
                }
            }
            tokio::select! {
                biased;
                () = changed => {}
                Some(()) = monitors.next() => {}
            }
        }
    }

    async fn monitor(&self, incarnation: &Incarnation, id: IncarnationId, address: String) {
        let mut early_tries = PERIOD.as_millis() / FIRST_PERIOD.as_millis();
        while incarnation.node.view.get().members.contains_key(&id) {
            let probe_mount = self.health.lock().values().any(|vitals| vitals.stalled >= SLOW);
            let mut beat = pin!(
                incarnation
                    .node
                    .env
                    .peers
                    .heartbeat(&address, HeartbeatRequest { probe_mount, drain: false })
            );
            let mut answer = Err("no answer".to_owned());
            for _ in 0..MISSES_TO_EVICT {
                if let Ok(result) = timeout(PERIOD, &mut beat).await {
                    answer = result;
                    break;
                }
                self.miss(incarnation, id, &address, "no answer");
            }
            match answer {
                Ok(answer) if answer.incarnation == id.0 => {
                    early_tries = 0;
                    self.hear(id, &answer);
                }
                Ok(HeartbeatResponse { incarnation: 0, .. }) if early_tries > 0 => early_tries -= 1,
                Ok(_) => self.miss(incarnation, id, &address, "another server answers there"),
                Err(why) => self.miss(incarnation, id, &address, &why),
            }
            let missed = self.health.lock().get(&id).is_some_and(|vitals| vitals.missed > 0);
            sleep(if early_tries > 0 && !missed { FIRST_PERIOD } else { PERIOD }).await;
        }
        self.health.lock().remove(&id);
    }

    fn hear(&self, id: IncarnationId, answer: &HeartbeatResponse) {
        let vitals = Vitals {
            ever_answered: true,
            stalled: Duration::from_millis(answer.stalled_ms),
            since_sync: Duration::from_millis(answer.synced_ms),
            ..Vitals::default()
        };
        if self.health.lock().insert(id, vitals).is_none_or(|before| !before.ever_answered) {
            self.changed.notify_one();
        }
    }

    fn miss(&self, incarnation: &Incarnation, id: IncarnationId, address: &str, why: &str) {
        let mut health = self.health.lock();
        let vitals = health.entry(id).or_default();
        if vitals.missed == 0 {
            vitals.missing_since = incarnation.lease().now();
        }
        vitals.missed = vitals.missed.saturating_add(1);
        if vitals.missed == MISSES_TO_EVICT {
            tracing::warn!("{address} does not answer heartbeats, so it gets no shards: {why}");
        }
    }
}
