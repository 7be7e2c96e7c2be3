//! Serves the shards of one incarnation: puts their writes through the commit log, and answers under the lease.

mod admission;
mod claims;
mod clock;
mod etcd;
mod lines;
mod locks;
mod problems;
mod responder;
mod shard;
mod step_wire;
mod steps;
mod wire;
mod writes;

use std::sync::Arc;

use dashmap::DashMap;
use disco_coordinator::{Lease, Watched};
use disco_proto::ids::ShardId;
use disco_proto::timing::CALL_WAIT;
use disco_storage::log::CommitLog;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use tokio::time::timeout;

pub use self::admission::Admission;
pub use self::etcd::{EtcdCommand, InMemory, Scans};
pub use self::lines::{InLine, Lines};
pub use self::locks::{Awaited, LOCKED};
pub use self::problems::{Problems, Resolved};
pub use self::responder::{CONGESTED, Outbox, Responder};
pub use self::shard::{Job, NO_LEASE, Refusal, Shard, scan};
pub use self::step_wire::{StepProposal, malformed_step, reply};
pub use self::steps::Driving;
pub use self::wire::{Piece, Proposal, failure_of, refusal_of};
use crate::cluster::Cluster;
use crate::env::{Hook, Point, Tasks};
use crate::shard::feed::{FeedMemory, Waiters};

/// The host of the server's incarnation, or why there is none just now.
pub type CurrentHost = Watched<Result<Arc<Host>, String>>;

pub struct Host {
    pub log: CommitLog<Arc<Shard>>,
    pub lease: Arc<Lease>,
    /// The shards whose takeover is published, until their release is.
    pub shards: DashMap<ShardId, Arc<Shard>>,
    pub problems: Problems,
    pub admission: Admission,
    pub feed_memory: Arc<FeedMemory>,
    pub waiters: Waiters,
    pub scans: Arc<Scans>,
    pub counts: Counts,
    pub cluster: Arc<Cluster>,
    pub tasks: Tasks,
    pub hook: Hook,
}

/// For the metrics. They outlast an incarnation.
#[derive(Clone, Default)]
pub struct Counts {
    pub expired: Counter,
    pub events: Counter,
    pub gaps: Counter,
    /// Of the transactions that this server drives: the commits with intents, and the attempts that gave way.
    pub commits: Counter,
    pub conflicts: Counter,
    /// As last counted.
    pub intents: Gauge,
    pub old_intents: Gauge,
}

impl Host {
    pub fn shard(&self, id: ShardId) -> Option<Arc<Shard>> {
        self.shards.get(&id).map(|shard| shard.clone())
    }

    /// In the order of their ids.
    pub fn all_shards(&self) -> Vec<Arc<Shard>> {
        let mut shards: Vec<_> = self.shards.iter().map(|shard| shard.clone()).collect();
        shards.sort_by_key(|shard| shard.id);
        shards
    }

    /// The shards that it would answer for now.
    pub fn serving(&self) -> Vec<u32> {
        let leased = self.lease.check().is_some();
        let serving = self.all_shards().into_iter().filter(|shard| leased && shard.is_serving());
        serving.map(|shard| shard.id.0).collect()
    }

    /// Applies a group that the log has synced, one shard for each entry, and then answers under the lease (I1, I2).
    pub fn acknowledge(&self, mut durable: Vec<Arc<Shard>>) {
        if durable.is_empty() {
            return;
        }
        self.hook.reach(Point::PutSynced);
        let mut answers = Vec::with_capacity(durable.len());
        durable.sort_by_key(|shard| shard.id);
        for entries in durable.chunk_by(Arc::ptr_eq) {
            if let Err(error) = entries[0].apply(self, entries.len(), &mut answers) {
                return self.end(error.to_string());
            }
        }
        self.hook.reach(Point::PutApplied);
        self.cluster.progress.notify_waiters();
        let answer =
            |leased| answers.into_iter().for_each(|(responder, outcome)| responder.answer(outcome, leased));
        match self.lease.check() {
            Some(leased) => answer(leased),
            // If the lease does not come back, the responders are dropped, and so say "unknown".
            None => {
                let lease = self.lease.clone();
                self.tasks.spawn(async move { drop(timeout(CALL_WAIT, lease.held()).await.map(answer)) });
            }
        }
    }

    /// Ends the incarnation at once, as a crash would. What was acknowledged as durable is in the log.
    pub fn end(&self, why: impl Into<String>) {
        self.lease.end();
        self.tasks.end(why);
        self.log.close();
        for shard in self.all_shards() {
            shard.stop();
            shard.abandon_pending();
        }
        self.shards.clear();
        self.waiters.wake_namespaces(|_| true);
        self.cluster.progress.notify_waiters();
    }
}
