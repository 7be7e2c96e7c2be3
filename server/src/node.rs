//! Wires the parts of a server together.

use std::sync::Arc;

use disco_catalog::Error;
use disco_coordinator::Follower;
use disco_coordinator::records::{Config, EngineKind};
use disco_storage::engine::{Engines, LeveldbEngines, LsmEngines};
use disco_storage::{Budget, LocalDisk, Storage};

use crate::admin::Admin;
use crate::cluster::Cluster;
use crate::env::{Environment, Settings};
use crate::member::Member;
use crate::observe::Observer;
use crate::router::Router;

/// The three parts that answer callers.
#[derive(Clone)]
pub struct Node {
    pub router: Arc<Router>,
    pub admin: Arc<Admin>,
    pub observer: Arc<Observer>,
}

/// The part that keeps the server in its cluster.
pub struct Runner {
    env: Environment,
    follower: Follower,
    member: Arc<Member>,
    observer: Arc<Observer>,
    rng: fastrand::Rng,
}

impl Node {
    /// Takes the local directory and reads the cluster's records. The server joins in [`Runner::run`].
    pub async fn open(env: Environment, settings: Settings, config: Config) -> Result<(Self, Runner), Error> {
        let storage = open_storage(&env, &settings, &config).await?;
        let mut follower = Follower::new(&*env.coordinator, &config, env.clock.clone());
        let cluster = Arc::new(Cluster::new(config, settings.address.clone(), follower.next().await?));
        let mut rng = fastrand::Rng::with_seed(env.seed);
        let member = Arc::new(Member::new(env.clone(), settings, cluster.clone(), storage.clone()));
        let router =
            Arc::new(Router::new(&env, cluster, member.host.clone(), &storage, &member.settings, rng.fork()));
        env.data.spawn(Box::pin(Router::settle(Arc::downgrade(&router))));
        let observer = Arc::new(Observer::new(&env, member.clone(), router.traffic.clone(), rng.u64(..)));
        let admin = Arc::new(Admin::new(member.clone(), env.peers.clone(), rng.fork()));
        Ok((
            Self { router, admin, observer: observer.clone() },
            Runner { env, follower, member, observer, rng },
        ))
    }
}

async fn open_storage(
    env: &Environment,
    settings: &Settings,
    config: &Config,
) -> Result<Arc<Storage>, Error> {
    let (root, cluster_id) = (settings.local.clone(), config.cluster_id.clone());
    let local = env.mount.disk().blocking.run(move || LocalDisk::open(&root, &cluster_id)).await?;
    let budget = Budget::new(settings.memory);
    let mut engines: Arc<dyn Engines> = match config.engine {
        EngineKind::Lsm => Arc::new(LsmEngines::new(&budget)),
        EngineKind::Leveldb => Arc::new(LeveldbEngines::new(&budget)),
    };
    if let Some(wrapper) = &env.local_wrapper {
        engines = wrapper.engines(engines);
    }
    Ok(Storage::new(&config.cluster_id, env.mount.clone(), local, engines, budget))
}

impl Runner {
    /// Serves until `stop` resolves, hands the shards over, and then forwards calls until `last` resolves.
    ///
    /// Poll it where no disk is waited for.
    pub async fn run(
        self,
        stop: impl Future<Output = ()>,
        last: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let Self { env, mut follower, member, observer, rng } = self;
        let follow = async {
            loop {
                let view = follower.next().await?;
                observer.see_moves(&view);
                if member.cluster.update(view) {
                    env.peers.keep_only(&member.cluster.routing.get().map.servers);
                }
            }
        };
        tokio::select! {
            biased;
            failed = follow => failed,
            result = async { member.run(rng, stop).await?; last.await; Ok(()) } => result,
        }
    }
}
