//! A server for the life of its process, through any number of incarnations.

use std::path::PathBuf;
use std::pin::pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use disco_client::wire::Ledger;
use disco_coordinator::records::{Config, EngineKind};
use disco_coordinator::{Follower, View, Watched};
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse};
use disco_storage::engine::{Engines, LeveldbEngines, LsmEngines};
use disco_storage::identity::Marker;
use disco_storage::{Budget, LocalDisk, Storage};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::catalog::Catalog;
use crate::drain::DrainOrder;
use crate::incarnation::Incarnation;
use crate::init::read_config;
use crate::observe::{Metrics, Moves};
use crate::range::Room;
use crate::routing::Routing;
use crate::{Environment, Error};

const FIRST_REJOIN_DELAY: Duration = Duration::from_millis(100);
const MAX_REJOIN_DELAY: Duration = Duration::from_secs(4);
/// An incarnation that lasted this long is not part of a series of failures.
const STABLE_AFTER: Duration = Duration::from_secs(10);
const LEAVE_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Settings {
    /// Where clients and other servers reach this one.
    pub address: String,
    pub pid: u32,
    pub local: PathBuf,
    pub memory: u64,
    /// Puts are refused while a disk has less than this free. By default it follows from the disk's size.
    pub reserve: Option<u64>,
}

pub struct Node {
    pub(crate) env: Environment,
    pub(crate) settings: Settings,
    pub(crate) config: Config,
    pub(crate) storage: Arc<Storage>,
    pub(crate) view: Watched<View>,
    pub(crate) routing: Watched<Routing>,
    /// Fires when something has happened that a waiting call may have been waiting for.
    pub(crate) progress: Notify,
    /// Bytes of calls that wait or are being forwarded.
    pub(crate) waiting_room: Arc<Semaphore>,
    pub(crate) ranges: Room,
    pub(crate) scans: Room,
    pub(crate) ledgers: Vec<Ledger>,
    pub(crate) metrics: Metrics,
    pub(crate) moves: Mutex<Moves>,
    pub(crate) http_address: OnceLock<String>,
    pub(crate) drain_order: DrainOrder,
    /// Held while the two instances of a shard are compared.
    pub(crate) comparing: tokio::sync::Mutex<()>,
    /// Cancelled when open connections should start no more calls.
    pub(crate) goodbye: CancellationToken,
    incarnation: RwLock<Option<Arc<Incarnation>>>,
    /// Why there is no incarnation, if there is a reason.
    trouble: Mutex<Option<String>>,
    process: u64,
    rng: Mutex<fastrand::Rng>,
    follower: Mutex<Option<Follower>>,
}

/// Ends the incarnation when `run` returns or is dropped. It and the node would otherwise keep each other alive.
struct Running<'a>(&'a Node);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if let Some(incarnation) = self.0.incarnation.write().take() {
            incarnation.end("the server is stopping");
        }
    }
}

impl Node {
    /// Checks that the mount and the coordinator hold the same cluster (I10), and writes nothing.
    pub async fn identify(
        coordinator: &dyn disco_coordinator::backend::Coordinator,
        mount: &dyn disco_storage::mount::Mount,
    ) -> Result<Config, Error> {
        let shared = mount.locate("").display().to_string();
        let Some(Marker { cluster_id, .. }) = Marker::read(mount).await? else {
            return Err(Error::Refused(format!(
                "{shared} holds no cluster: it has no cluster.json. Check that it is mounted; for a new cluster, \
                 run `disco init` first"
            )));
        };
        match read_config(coordinator).await? {
            Some(config) if config.cluster_id == cluster_id => {
                Catalog::refuse_superseded(mount, &config).await.map(|()| config)
            }
            Some(config) => Err(Error::Refused(format!(
                "{shared} holds cluster {cluster_id}, but the coordinator holds another cluster, {}; check --shared \
                 and --coordinator",
                config.cluster_id
            ))),
            None => Err(Error::Refused(format!(
                "{shared} holds cluster {cluster_id}, but the coordinator has no records of it. Check --coordinator; \
                 if its data was lost, `disco recover` rebuilds it from the mount"
            ))),
        }
    }

    /// Takes the local directory and reads the cluster's records. The server joins in [`run`](Self::run).
    pub async fn open(env: Environment, settings: Settings, config: Config) -> Result<Arc<Self>, Error> {
        let (root, cluster_id) = (settings.local.clone(), config.cluster_id.clone());
        let local = env.blocking.run(move || LocalDisk::open(&root, &cluster_id)).await?;
        let budget = Budget::new(settings.memory);
        let mut engines: Arc<dyn Engines> = match config.engine {
            EngineKind::Lsm => Arc::new(LsmEngines::new(&budget)),
            EngineKind::Leveldb => Arc::new(LeveldbEngines::new(&budget)),
        };
        if let Some(wrapper) = &env.local_wrapper {
            engines = wrapper.engines(engines);
        }
        let mut follower = Follower::new(&*env.coordinator, &config, env.clock.clone());
        let view = follower.next().await?;
        let mut moves = Moves::default();
        moves.follow(&view);
        let mut rng = fastrand::Rng::with_seed(env.seed);
        Ok(Arc::new(Self {
            routing: Watched::new(Routing::new(&config.cluster_id, &view)),
            view: Watched::new(view),
            progress: Notify::new(),
            waiting_room: Arc::new(Semaphore::new(crate::request::waiting_bytes(&budget))),
            ranges: Room::new(&budget),
            scans: Room::new(&budget),
            ledgers: (0..disco_proto::LANES).map(|_| Ledger::new(rng.u128(..).to_be_bytes())).collect(),
            storage: Storage::new(
                &config.cluster_id,
                env.mount.clone(),
                local,
                engines,
                budget,
                env.blocking,
            ),
            metrics: Metrics::default(),
            moves: Mutex::new(moves),
            http_address: OnceLock::new(),
            drain_order: DrainOrder::default(),
            comparing: Default::default(),
            goodbye: CancellationToken::new(),
            incarnation: RwLock::new(None),
            trouble: Mutex::new(None),
            process: rng.u64(..),
            rng: Mutex::new(rng),
            follower: Mutex::new(Some(follower)),
            env,
            settings,
            config,
        }))
    }

    pub(crate) fn random(&self) -> u64 {
        self.rng.lock().u64(1..)
    }

    pub(crate) fn process(&self) -> u64 {
        self.process
    }

    pub(crate) fn incarnation(&self) -> Option<Arc<Incarnation>> {
        self.incarnation.read().clone()
    }

    /// Serves until `stop` resolves, and then hands the shards over. Poll it where no disk is waited for.
    pub async fn run(self: &Arc<Self>, stop: impl Future<Output = ()>) -> Result<(), Error> {
        self.run_then(stop, async {}).await
    }

    /// The same, and then it forwards calls to the new owners until `last` resolves.
    pub(crate) async fn run_then(
        self: &Arc<Self>,
        stop: impl Future<Output = ()>,
        last: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let _running = Running(self);
        tokio::select! {
            biased;
            error = self.follow() => Err(error),
            result = async { self.incarnate(stop).await?; last.await; Ok(()) } => result,
        }
    }

    async fn follow(&self) -> Error {
        let Some(mut follower) = self.follower.lock().take() else {
            return Error::Refused("a server runs only once".to_owned());
        };
        loop {
            let view = match follower.next().await {
                Ok(view) => view,
                Err(error) => return error.into(),
            };
            // First, because a member confirms the namespaces of its view as the ones that it serves.
            let routing = Routing::new(&self.config.cluster_id, &view);
            if routing != *self.routing.get() {
                self.env.peers.keep_only(&routing.map.servers);
                self.routing.set(routing);
                self.progress.notify_waiters();
            }
            if !Arc::ptr_eq(&view.shards, &self.view.get().shards) {
                self.moves.lock().follow(&view);
            }
            self.view.set(view);
        }
    }

    async fn incarnate(self: &Arc<Self>, stop: impl Future<Output = ()>) -> Result<(), Error> {
        let mut stop = pin!(stop);
        let mut delay = Duration::ZERO;
        loop {
            let joined = tokio::select! {
                biased;
                () = &mut stop => return Ok(()),
                joined = async { sleep(delay).await; Incarnation::join(self).await } => joined,
            };
            delay = (delay * 2).clamp(FIRST_REJOIN_DELAY, MAX_REJOIN_DELAY);
            let incarnation = match joined {
                Ok(incarnation) => incarnation,
                Err(error @ Error::Refused(_)) => return Err(error),
                Err(error) => {
                    tracing::warn!("cannot join the cluster: {error}");
                    *self.trouble.lock() = Some(error.to_string());
                    continue;
                }
            };
            let started = Instant::now();
            *self.incarnation.write() = Some(incarnation.clone());
            let stopped = tokio::select! {
                biased;
                () = &mut stop => Some(incarnation.hand_over().await),
                why = incarnation.ended() => {
                    tracing::warn!("incarnation {} has ended, and the server will rejoin: {why}", incarnation.id());
                    *self.trouble.lock() = Some(why);
                    None
                }
            };
            *self.incarnation.write() = None;
            incarnation.end("the server is stopping");
            // If this fails the master evicts the incarnation, which only takes longer.
            let _ = timeout(LEAVE_PATIENCE, incarnation.membership.leave()).await;
            if let Some(result) = stopped {
                return result;
            }
            if started.elapsed() > STABLE_AFTER {
                delay = Duration::ZERO;
            }
        }
    }

    /// Why this server answers for no shard.
    pub(crate) fn not_joined(&self) -> String {
        let why = self.trouble.lock().clone().map_or_else(String::new, |why| format!(": {why}"));
        format!("{} is not a member of the cluster just now{why}", self.settings.address)
    }

    /// Waits for nothing.
    pub fn heartbeat(&self, request: HeartbeatRequest) -> HeartbeatResponse {
        if request.drain {
            self.drain_order.give();
        }
        let report = match self.incarnation() {
            Some(incarnation) => incarnation.report(request),
            None => HeartbeatResponse { problems: vec![self.not_joined()], ..Default::default() },
        };
        HeartbeatResponse {
            process: self.process,
            calls_per_second: self.metrics.calls.per_second(),
            http_address: self.http_address.get().cloned().unwrap_or_default(),
            ..report
        }
    }
}
