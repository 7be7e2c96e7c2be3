//! Takes a call to the owner of its shard. It waits, fetches rows or forwards where it must, merges ranges and feeds watches.

mod attempt;
mod dispatch;
mod etcd;
mod gateway;
mod piece;
mod range;
mod read_pool;
mod snapshot;
mod traffic;
mod transaction;
mod wait_limit;
mod watch;
mod window;

use std::sync::Arc;

use disco_proto::limits::POLL_TARGET_BYTES;
use disco_proto::{LANES, RequestIds};
use disco_storage::{Disk, Storage};
use tokio::sync::Semaphore;

pub use self::dispatch::Call;
use self::range::RangeLimiter;
use self::read_pool::ReadPool;
pub(crate) use self::snapshot::RouteSnapshot;
pub use self::traffic::Traffic;
use self::wait_limit::WaitLimit;
use self::watch::WatchLimit;
pub use self::window::Window;
use crate::cluster::{Cluster, Routing};
use crate::env::{Environment, Hook, Peers, Settings, Spawner};
use crate::shard::host::{CurrentHost, Lines};

const COUNTS_AT_ONCE: usize = 4;
const HISTORY_READS_AT_ONCE: usize = 4;

pub struct Router {
    cluster: Arc<Cluster>,
    host: Arc<CurrentHost>,
    peers: Arc<dyn Peers>,
    spawner: Arc<dyn Spawner>,
    hook: Hook,
    pub(crate) traffic: Arc<Traffic>,
    /// Calls that wait, or are being forwarded.
    waiting: WaitLimit,
    /// Calls that need a row from the disk. Writers that are held back must not keep those out.
    fetching: WaitLimit,
    /// Transactions that are driven from here. They wait for their steps, which must not wait for them.
    driving: WaitLimit,
    /// The steps that end intents, for which all the others may be waiting.
    unlocking: WaitLimit,
    /// By request id, so that a repeat waits for the first try's result, and does not compete for its locks.
    requests: Lines,
    reads: ReadPool,
    /// For closing the files of a range that ends.
    local_disk: Disk,
    /// Ranges for clients, and for other servers. Neither can then starve the other.
    ranges: RangeLimiter,
    scans: RangeLimiter,
    /// Counts take turns, a step at a time, since each step occupies a thread.
    counting: Semaphore,
    watches: WatchLimit,
    lines: Lines,
    /// Each read of history occupies a thread.
    history_reads: Semaphore,
    /// The size of a poll's reply.
    page_bytes: usize,
    /// For the etcd port, and its size.
    answer_memory: (Arc<Semaphore>, usize),
    shared_polls: etcd::SharedPolls,
    /// For writes whose callers gave them no id.
    request_ids: Vec<RequestIds>,
}

impl Router {
    pub(crate) fn new(
        env: &Environment,
        cluster: Arc<Cluster>,
        host: Arc<CurrentHost>,
        Storage { budget, local_disk, .. }: &Storage,
        settings: &Settings,
        mut rng: fastrand::Rng,
    ) -> Self {
        let shards = cluster.config.shards;
        Self {
            cluster,
            host,
            peers: env.peers.clone(),
            spawner: env.data.clone(),
            hook: env.hook.clone(),
            traffic: Arc::default(),
            waiting: WaitLimit::new(budget.queue_limit(), shards),
            fetching: WaitLimit::new(budget.queue_limit() / 2, shards),
            driving: WaitLimit::new(budget.queue_limit() / 2, shards),
            unlocking: WaitLimit::new(budget.queue_limit() / 8, shards),
            requests: Lines::default(),
            reads: ReadPool::start(&*env.data, local_disk.blocking),
            local_disk: local_disk.clone(),
            ranges: RangeLimiter::new(budget),
            scans: RangeLimiter::new(budget),
            counting: Semaphore::new(COUNTS_AT_ONCE),
            watches: WatchLimit::new(settings),
            lines: Lines::default(),
            history_reads: Semaphore::new(HISTORY_READS_AT_ONCE),
            page_bytes: budget.scale(POLL_TARGET_BYTES),
            answer_memory: etcd::answer_memory(budget),
            shared_polls: etcd::SharedPolls::default(),
            request_ids: (0..LANES).map(|_| RequestIds::new(rng.u128(..).to_be_bytes())).collect(),
        }
    }

    pub(crate) fn routing(&self) -> Arc<Routing> {
        self.cluster.routing.get()
    }

    /// Resolves once the route map has a greater version.
    pub(crate) async fn rerouted(&self, version: u64) {
        self.cluster.routing.wait_for(|routing| routing.map.version > version).await;
    }

    pub(crate) fn snapshot(&self) -> RouteSnapshot {
        RouteSnapshot { routing: self.cluster.routing.get(), host: self.host.get() }
    }
}
