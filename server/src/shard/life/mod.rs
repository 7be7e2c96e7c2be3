//! The life of a shard on its owner: granted, taken over, kept up, and released.

mod activity;
mod grants;
mod holds;
mod housekeeping;
mod pins;
mod publish;
mod repairs;
mod replay;
mod sweep;
mod takeover;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use disco_coordinator::{Membership, View, Watched};
use disco_proto::ids::{IncarnationId, ShardId};
use disco_proto::timing::STOP_SYNC;
use disco_storage::Storage;
use prometheus_client::metrics::histogram::Histogram;
use tokio::sync::{Notify, Semaphore};
use tokio::time::timeout;

use super::host::{Host, failure_of};

/// After this many failures in a row that keep a shard from being served, another server should have a try.
const MAX_OWN_FAILURES: u32 = 6;
/// One more move may run for each so many shards, so that a drain takes about as long however many there are.
const SHARDS_A_MOVE: usize = 64;

/// How long takeovers took: after a failure, and in a planned move.
#[derive(Clone)]
pub struct TakeoverTimes {
    pub failover: Histogram,
    pub planned: Histogram,
}

/// An incarnation as the owner of shards: what its slow work on them shares.
pub struct Owner {
    host: Arc<Host>,
    membership: Arc<Membership>,
    storage: Arc<Storage>,
    takeover_times: TakeoverTimes,
    /// Its shards should be released though nobody waits for them.
    releasing: AtomicBool,
    flushes: Semaphore,
    compactions: Semaphore,
    releases: Semaphore,
    expiries: Semaphore,
    /// For deleting what no caller can see.
    trims: Semaphore,
    namespaces_changed: Notify,
    /// Few, since shards that move together wait for each other's syncs, and all are paused meanwhile.
    moves: Arc<Semaphore>,
}

impl Owner {
    /// From now on it takes over the shards that the master grants, until the host ends.
    pub fn start(
        host: Arc<Host>,
        membership: Arc<Membership>,
        storage: Arc<Storage>,
        takeover_times: TakeoverTimes,
    ) -> Arc<Self> {
        let this = Arc::new(Self {
            releasing: AtomicBool::new(false),
            flushes: Semaphore::new(4),
            compactions: Semaphore::new(1),
            releases: Semaphore::new(4),
            expiries: Semaphore::new(1),
            trims: Semaphore::new(1),
            namespaces_changed: Notify::new(),
            moves: Arc::new(Semaphore::new((host.cluster.config.shards as usize).div_ceil(SHARDS_A_MOVE))),
            host,
            membership,
            storage,
            takeover_times,
        });
        this.host.tasks.spawn(grants::follow(this.clone()));
        this.host.tasks.spawn(holds::follow(this.clone()));
        this.host.tasks.spawn(housekeeping::run(this.clone()));
        this
    }

    fn id(&self) -> IncarnationId {
        self.membership.id
    }

    fn view(&self) -> &Watched<View> {
        &self.host.cluster.view
    }

    fn report(&self, shard: ShardId, error: &disco_storage::Error) {
        self.host.problems.report(shard, failure_of(error), &self.host.lease);
    }

    fn is_releasing(&self) -> bool {
        self.releasing.load(SeqCst)
    }

    /// Has every shard released, and takes no more.
    pub fn release_all(&self) {
        self.releasing.store(true, SeqCst);
        self.host.all_shards().iter().for_each(|shard| shard.wake.notify_one());
    }

    /// Ends the incarnation once buffered writes are durable, so that even WRITE mode loses nothing.
    pub async fn sync_and_end(&self, why: String) {
        self.releasing.store(true, SeqCst);
        let shards = self.host.all_shards();
        shards.iter().for_each(|shard| shard.stop());
        let synced = futures::future::join_all(shards.iter().map(|shard| shard.sync(&self.host)));
        let _ = timeout(STOP_SYNC, synced).await;
        self.host.end(why);
    }
}
