//! Ends intents: at once for an attempt that is decided, and in the background for one that a fault has cut off.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use disco_proto::ids::{ShardId, Version};
use disco_proto::internal::step::Kind as Ask;
use disco_proto::internal::{self, step_reply::Kind as Answer};
use disco_proto::timing::{OLD_INTENT, SETTLE};
use disco_storage::transactions::{Attempt, IntentId};
use futures::future::join_all;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};

use crate::env::Point;
use crate::router::Router;
use crate::shard::host::{Driving, Host};

/// Of a shard's commits, and of its intents, so many are settled at once (I12).
const AT_ONCE: usize = 256;

/// The intents of an attempt that is decided.
pub(super) struct Ending {
    pub host: Arc<Host>,
    pub driving: Driving,
    /// Those that its durable commit lists.
    pub writes: Vec<IntentId>,
    pub released: Vec<IntentId>,
}

/// What is being settled for one shard.
struct Settling {
    commits: Arc<Semaphore>,
    inquiries: Arc<Semaphore>,
    /// When each intent was first seen, and the turn to ask about it.
    intents: BTreeMap<Version, (Instant, Arc<Semaphore>)>,
}

impl Router {
    /// It tries once. Whatever is left, [`settle`](Self::settle) finds: a commit here, and an intent at its shard.
    pub(super) async fn end(self: Arc<Self>, Ending { host, driving, writes, released }: Ending) {
        let applies = writes.iter().map(|it| (it.shard, Ask::Apply(it.version)));
        let asks = applies.chain(released.iter().map(|it| (it.shard, Ask::Release(it.version))));
        let answers =
            join_all(asks.map(|(shard, ask)| self.send_step(ShardId(shard), driving.attempt, ask))).await;
        let is_done = |answer: &_| matches!(answer, Ok(Answer::Yes(_) | Answer::Found(_)));
        if !writes.is_empty() && answers[..writes.len()].iter().all(is_done) {
            self.hook.reach(Point::TransactionApplied);
            driving.forget(&host);
        }
    }

    /// Runs for as long as the router exists.
    pub(crate) async fn settle(this: Weak<Self>) {
        let mut shards = BTreeMap::<ShardId, Settling>::new();
        loop {
            sleep(SETTLE).await;
            let Some(this) = this.upgrade() else { return };
            let Ok(host) = &*this.host.get() else { continue };
            let (mut before, now) = (std::mem::take(&mut shards), Instant::now());
            for shard in host.all_shards().iter().filter(|shard| shard.has_unfinished_transactions()) {
                let mut settling = before.remove(&shard.id).unwrap_or_else(Settling::new);
                let commits = shard.adopt_commits(settling.commits.available_permits());
                if host.lease.check().is_some() {
                    this.finish_commits(host, commits, &settling);
                }
                this.inquire(shard.id, shard.unresolved_intents(), &mut settling);
                shards.insert(shard.id, settling);
            }
            let seen = || shards.values().flat_map(|settling| settling.intents.values());
            host.counts.intents.set(seen().count() as i64);
            host.counts
                .old_intents
                .set(seen().filter(|(since, _)| now - *since >= OLD_INTENT).count() as i64);
        }
    }

    fn finish_commits(
        self: &Arc<Self>,
        host: &Arc<Host>,
        commits: Vec<(Driving, Vec<IntentId>)>,
        settling: &Settling,
    ) {
        for (driving, writes) in commits {
            let ending = Ending { host: host.clone(), driving, writes, released: Vec::new() };
            let (turn, ended) = (take(&settling.commits), self.clone().end(ending));
            self.spawner.spawn(Box::pin(async move { drop((ended.await, turn)) }));
        }
    }

    /// Asks the homes about the intents that were there at the last look too.
    fn inquire(self: &Arc<Self>, shard: ShardId, intents: Vec<(Attempt, Version)>, settling: &mut Settling) {
        let mut before = std::mem::take(&mut settling.intents);
        for (attempt, version) in intents {
            let seen = before.remove(&version);
            if let Some(turns) = seen.as_ref().and_then(|(_, own)| take(own).zip(take(&settling.inquiries))) {
                let asked = self.clone().release_if_disowned(shard, attempt, version);
                self.spawner.spawn(Box::pin(async move { drop((asked.await, turns)) }));
            }
            settling
                .intents
                .insert(version, seen.unwrap_or_else(|| (Instant::now(), Arc::new(Semaphore::new(1)))));
        }
    }

    async fn release_if_disowned(
        self: Arc<Self>,
        shard: ShardId,
        attempt: Attempt,
        Version(version): Version,
    ) {
        let inquiry = Ask::Inquire(internal::IntentId { shard: shard.0, version });
        if let Ok(Answer::No(_)) = self.send_step(ShardId(attempt.home), attempt, inquiry).await {
            self.hook.reach(Point::IntentDisowned);
            let _ = self.send_step(shard, attempt, Ask::Release(version)).await;
        }
    }
}

impl Settling {
    fn new() -> Self {
        let turns = || Arc::new(Semaphore::new(AT_ONCE));
        Self { commits: turns(), inquiries: turns(), intents: BTreeMap::new() }
    }
}

fn take(turns: &Arc<Semaphore>) -> Option<OwnedSemaphorePermit> {
    turns.clone().try_acquire_owned().ok()
}
