//! A server as a member of its cluster, for the life of its process, through any number of incarnations.

mod drain;
mod incarnation;
mod join;
mod mount_check;
mod space;
mod standby;

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use disco_catalog::Error;
use disco_coordinator::records::MemberState;
use disco_proto::ids::IncarnationId;
use disco_proto::timing::{FIRST_BACKOFF, LONG_RETRY, STABLE_AFTER, STOP_SYNC};
use disco_storage::Storage;
use parking_lot::RwLock;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;
use tokio::time::{Instant, sleep, timeout};

pub use self::drain::{DrainOrder, has_successor};
pub use self::incarnation::Incarnation;
pub use self::mount_check::warn_of_mount;
pub use self::space::reserve_of;
use crate::cluster::Cluster;
use crate::env::{Environment, Settings};
use crate::shard::host::{Counts, CurrentHost};
use crate::shard::life::TakeoverTimes;

/// The upper ends of the buckets of every histogram of durations, in seconds.
pub const BUCKETS: [f64; 17] =
    [5e-5, 1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0];

pub struct Member {
    env: Environment,
    pub settings: Settings,
    pub cluster: Arc<Cluster>,
    pub storage: Arc<Storage>,
    pub host: Arc<CurrentHost>,
    pub drain_order: Arc<DrainOrder>,
    pub metrics: Metrics,
    incarnation: RwLock<Option<Arc<Incarnation>>>,
}

pub struct Metrics {
    pub incarnations: Counter,
    pub log_syncs: Histogram,
    pub takeovers: TakeoverTimes,
    pub counts: Counts,
}

/// Ends the incarnation when [`Member::run`] is dropped. Its tasks would otherwise run on.
struct EndOnDrop<'a>(&'a Member);

impl Drop for EndOnDrop<'_> {
    fn drop(&mut self) {
        self.0.end_incarnation("the server is stopping");
    }
}

impl Member {
    pub fn new(env: Environment, settings: Settings, cluster: Arc<Cluster>, storage: Arc<Storage>) -> Self {
        let durations = || Histogram::new(BUCKETS);
        let takeovers = TakeoverTimes { failover: durations(), planned: durations() };
        Self {
            host: Arc::new(CurrentHost::new(Err(not_joined(&settings.address, "it is starting")))),
            drain_order: Arc::default(),
            metrics: Metrics {
                incarnations: Counter::default(),
                log_syncs: durations(),
                takeovers,
                counts: Counts::default(),
            },
            incarnation: RwLock::default(),
            env,
            settings,
            cluster,
            storage,
        }
    }

    /// Or why there is none.
    pub fn incarnation(&self) -> Result<Arc<Incarnation>, String> {
        let why = || {
            (*self.host.get())
                .clone()
                .err()
                .unwrap_or_else(|| not_joined(&self.settings.address, "it is joining"))
        };
        self.incarnation.read().clone().ok_or_else(why)
    }

    /// Says why it should not be sent calls, unless it has a lease and is neither drained nor stopping.
    pub fn readiness(&self) -> Result<(), String> {
        let membership = &self.incarnation()?.membership;
        let why = match membership.state() {
            MemberState::Draining => "it is drained until `disco undrain` or a restart",
            MemberState::Leaving => "it is stopping",
            _ if membership.lease.check().is_none() => "its lease has lapsed",
            _ => return Ok(()),
        };
        Err(why.to_owned())
    }

    /// Joins, and joins again whenever an incarnation ends, until `stop` resolves. Then it hands its shards over.
    pub async fn run(&self, mut rng: fastrand::Rng, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let (mut stop, _running, mut delay) = (pin!(stop), EndOnDrop(self), Duration::ZERO);
        loop {
            let id = IncarnationId(rng.u64(1..));
            let joined = tokio::select! {
                biased;
                () = &mut stop => return Ok(()),
                joined = async { sleep(delay).await; self.join(id).await } => joined,
            };
            delay = (delay * 2).clamp(FIRST_BACKOFF, LONG_RETRY);
            let incarnation = match joined {
                Ok(incarnation) => Arc::new(incarnation),
                Err(error @ Error::Refused(_)) => return Err(error),
                Err(error) => {
                    tracing::warn!("cannot join the cluster: {error}");
                    self.end_incarnation(&error.to_string());
                    continue;
                }
            };
            let started = Instant::now();
            self.host.set(Ok(incarnation.host.clone()));
            *self.incarnation.write() = Some(incarnation.clone());
            let (stopped, why) = tokio::select! {
                biased;
                () = &mut stop => (Some(incarnation.hand_over().await), "the server is stopping".to_owned()),
                why = incarnation.host.tasks.ended() => {
                    tracing::warn!("incarnation {id} has ended, and the server will rejoin: {why}");
                    (None, why)
                }
            };
            self.end_incarnation(&why);
            // If this fails the master evicts the incarnation, which only takes longer.
            let _ = timeout(STOP_SYNC, incarnation.membership.leave()).await;
            self.env.companion.tell(None);
            if let Some(result) = stopped {
                return result;
            }
            if started.elapsed() > STABLE_AFTER {
                delay = Duration::ZERO;
            }
        }
    }

    fn end_incarnation(&self, why: &str) {
        self.host.set(Err(not_joined(&self.settings.address, why)));
        let ended = self.incarnation.write().take();
        ended.iter().for_each(|incarnation| incarnation.host.end(why));
    }
}

fn not_joined(address: &str, why: &str) -> String {
    format!("{address} is not a member of the cluster just now: {why}")
}
