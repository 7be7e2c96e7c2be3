//! What an experiment is given: its sizes, and the stores that stay up from one experiment to the next.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Instant;

use disco_load::Shape;
use disco_testbed::cluster::{Backend, Cluster, Plan};
use disco_testbed::peers::{EtcdCluster, RedisServer};

use super::space::{Servers, Space};
use super::{Args, Result, Sizes};
use crate::machine::until_idle;

pub const DISCO: &str = "DISCO";
pub const ETCD: &str = "etcd";
/// Like DISCO's servers, it keeps one copy and syncs each write once.
pub const ONE_ETCD: &str = "etcd of one member";
pub const REDIS: &str = "Redis";
pub const STORES: [&str; 4] = [DISCO, ETCD, ONE_ETCD, REDIS];

pub struct Context {
    pub args: Args,
    pub sizes: Sizes,
    stores: Option<Stores>,
}

struct Stores {
    servers: [Servers; 4],
    /// By their number of keys.
    spaces: BTreeMap<u64, Vec<Space>>,
    _processes: (Cluster, EtcdCluster, EtcdCluster, RedisServer),
}

/// A new DISCO and a new etcd of three members, whose peak memory is that of one experiment.
pub struct Rivals {
    pub servers: [Servers; 2],
    _processes: (Cluster, EtcdCluster),
}

impl Rivals {
    pub const NAMES: [&str; 2] = [DISCO, ETCD];

    pub async fn start(plan: Plan) -> Result<Self> {
        let (disco, etcd) = tokio::try_join!(plan.start(), EtcdCluster::start(3))?;
        Ok(Self {
            servers: [Servers::of(DISCO, &disco), Servers::of_etcd(ETCD, &etcd)],
            _processes: (disco, etcd),
        })
    }
}

impl Context {
    pub fn new(args: Args) -> Self {
        Self { sizes: args.sizes(), args, stores: None }
    }

    pub fn binary(&self) -> &Path {
        &self.args.common.disco
    }

    /// Three servers, with every default.
    pub fn plan(&self) -> Plan {
        self.plan_of(self.binary())
    }

    pub fn plan_of(&self, binary: &Path) -> Plan {
        let [init, serve] = [&self.args.init_arg, &self.args.serve_arg]
            .map(|args| Vec::from_iter(args.iter().map(String::as_str)));
        Plan::new(binary, Backend::ZooKeeper).init_args(&init).serve_args(&serve)
    }

    async fn stores(&mut self) -> Result<&mut Stores> {
        let stores = match self.stores.take() {
            Some(stores) => stores,
            None => Stores::start(self.plan()).await?,
        };
        Ok(self.stores.insert(stores))
    }

    /// In the order of [`STORES`].
    pub async fn servers(&mut self) -> Result<[Servers; 4]> {
        Ok(self.stores().await?.servers.clone())
    }

    /// A space of this many keys in each of the [`STORES`].
    pub async fn spaces(&mut self, keys: u64) -> Result<Vec<Space>> {
        let idle_checkpoint = self.sizes.idle_checkpoint;
        let Stores { servers, spaces, .. } = self.stores().await?;
        let filled = spaces.entry(keys).or_default();
        if filled.is_empty() {
            filled.push(Servers { idle_checkpoint, ..servers[0].clone() }.fill(Shape::of(keys)).await?);
            let written = Instant::now();
            for peer in &servers[1..] {
                filled.push(peer.fill(Shape::of(keys)).await?);
            }
            until_idle(&servers[0].pids, idle_checkpoint.saturating_sub(written.elapsed())).await?;
        }
        Ok(filled.clone())
    }

    pub fn stop_stores(&mut self) {
        self.stores = None;
    }
}

impl Stores {
    async fn start(plan: Plan) -> Result<Self> {
        let processes = tokio::try_join!(
            plan.start(),
            EtcdCluster::start(3),
            EtcdCluster::start(1),
            RedisServer::start()
        )?;
        let (disco, etcd, one_etcd, redis) = &processes;
        let servers = [
            Servers::of(DISCO, disco),
            Servers::of_etcd(ETCD, etcd),
            Servers::of_etcd(ONE_ETCD, one_etcd),
            Servers::new(REDIS, redis.url(), vec![redis.process.pid()]),
        ];
        Ok(Self { servers, spaces: BTreeMap::new(), _processes: processes })
    }
}
