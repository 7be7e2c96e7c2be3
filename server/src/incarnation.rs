//! One membership of a server: a lease, a commit log and the shards that it is given.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dashmap::DashMap;
use disco_coordinator::records::{Member, MemberState};
use disco_coordinator::{Lease, Membership, View};
use disco_proto::ids::{IncarnationId, ShardId};
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse};
use disco_storage::log::CommitLog;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::housekeeping::{self, Pulse};
use crate::points::Point;
use crate::request::WriteBuffers;
use crate::shard::{self, Problems, Shard, Turns};
use crate::space::SpaceWatch;
use crate::{Error, Node, Spawner, drain, master, presence, rollback};

/// How long a stopping server waits for others to warm up. After that they read its tables from the mount.
const MOVE_PATIENCE: Duration = Duration::from_secs(5);
const RELEASE_PATIENCE: Duration = Duration::from_secs(20);
const DRAIN_PATIENCE: Duration = Duration::from_secs(2);
/// A flush writes up to all memtables, so it counts as stalled only after this long.
const LOCAL_WORK_ALLOWANCE: Duration = Duration::from_secs(10);
/// A disk that has not answered for this long is reported.
const HUNG: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

pub struct Incarnation {
    pub node: Arc<Node>,
    pub membership: Membership,
    pub log: CommitLog<Arc<Shard>>,
    /// The shards whose takeover is published, until their release is.
    pub shards: DashMap<ShardId, Arc<Shard>>,
    pub problems: Problems,
    pub write_buffers: WriteBuffers,
    pub space: SpaceWatch,
    pub turns: Turns,
    pub pulse: Pulse,
    releasing: AtomicBool,
    ending: CancellationToken,
    why_ended: OnceLock<String>,
}

impl Incarnation {
    pub async fn join(node: &Arc<Node>) -> Result<Arc<Self>, Error> {
        let env = &node.env;
        // The mount may have been unmounted, or the cluster replaced, since the last incarnation.
        if Node::identify(&*env.coordinator, &*env.mount).await? != node.config {
            return Err(Error::Refused(
                "the cluster was replaced by another while this server ran".to_owned(),
            ));
        }
        rollback::refuse_old_records(&*env.coordinator, &*env.mount, node.config.shards).await?;
        let (local, cluster_id) = (node.storage.local.clone(), node.config.cluster_id.clone());
        // A member is given shards, so a server whose disk is broken must stay out.
        env.blocking.run(move || local.claim(&cluster_id).and_then(|()| local.probe())).await?;

        let id = IncarnationId(node.random());
        let member = Member {
            address: node.settings.address.clone(),
            pid: node.settings.pid,
            state: node.drain_order.member_state(),
            namespaces_seen: node.view.get().namespaces.record.generation,
        };
        let lease = Lease::new(env.clock.clone(), node.config.lease());
        let membership = Membership::new(env.coordinator.clone(), id, lease, member);
        // The record comes before the log: the master deletes logs that have none.
        membership.join().await?;
        env.reach(Point::JoinRecorded);
        let log = CommitLog::create(env.mount.clone(), id, node.storage.budget.log_target());
        let (mut log, first_segment) =
            match futures::try_join!(log, presence::announce(&*env.mount, id, &node.settings.address)) {
                Ok((created, ())) => created,
                Err(error) => {
                    let _ = timeout(DRAIN_PATIENCE, membership.leave()).await;
                    return Err(error.into());
                }
            };
        env.reach(Point::JoinLogCreated);
        log.sync_times = node.metrics.log_syncs.clone();
        node.metrics.incarnations.fetch_add(1, SeqCst);
        let this = Arc::new(Self {
            node: node.clone(),
            membership,
            log,
            shards: DashMap::new(),
            problems: Problems::default(),
            write_buffers: WriteBuffers::default(),
            space: SpaceWatch::default(),
            turns: Turns::new(node.config.shards),
            pulse: Pulse::new(),
            releasing: AtomicBool::new(false),
            ending: CancellationToken::new(),
            why_ended: OnceLock::new(),
        });
        this.spawn_on(&*env.control, |this| async move {
            this.membership.renew_until_revoked().await;
            this.end("the master evicted it");
        });
        this.spawn_on(&*env.control, |this| async move { this.confirm_namespaces().await });
        this.spawn_on(&*env.control, drain::obey);
        this.spawn_on(&*env.control, master::campaign);
        this.spawn(|this| async move {
            let error = this.log.run(first_segment, |durable| shard::acknowledge(&this, durable)).await;
            this.end(error.to_string());
        });
        this.spawn(shard::accept_shards);
        this.spawn(housekeeping::run);
        this.spawn(|this| async move { this.space.run(&this).await });
        tracing::info!(
            "joined cluster {} at {} as incarnation {id}",
            node.config.cluster_id,
            node.settings.address
        );
        Ok(this)
    }

    pub fn id(&self) -> IncarnationId {
        self.membership.id
    }

    pub fn reach(&self, point: Point) {
        self.node.env.reach(point);
    }

    pub fn lease(&self) -> &Lease {
        &self.membership.lease
    }

    pub fn shard(&self, id: ShardId) -> Option<Arc<Shard>> {
        self.shards.get(&id).map(|shard| shard.clone())
    }

    /// In the order of their ids.
    pub fn all_shards(&self) -> Vec<Arc<Shard>> {
        let mut shards: Vec<_> = self.shards.iter().map(|shard| shard.clone()).collect();
        shards.sort_by_key(|shard| shard.id);
        shards
    }

    /// Runs a task that may wait for a disk, until this incarnation ends.
    pub fn spawn<F: Future<Output = ()> + Send + 'static>(
        self: &Arc<Self>,
        task: impl FnOnce(Arc<Self>) -> F,
    ) {
        self.spawn_on(&*self.node.env.data, task);
    }

    fn spawn_on<F>(self: &Arc<Self>, spawner: &dyn Spawner, task: impl FnOnce(Arc<Self>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let (this, task) = (self.clone(), task(self.clone()));
        spawner.spawn(Box::pin(async move {
            let task = futures::FutureExt::catch_unwind(std::panic::AssertUnwindSafe(task));
            if let Some(Err(_)) = this.ending.run_until_cancelled(task).await {
                this.end("one of its tasks panicked");
            }
        }));
    }

    /// Stops answering at once, as a crash would. What was acknowledged as durable is in the log.
    pub fn end(&self, why: impl Into<String>) {
        self.lease().end();
        let _ = self.why_ended.set(why.into());
        self.ending.cancel();
        self.log.close();
        let shards = self.all_shards();
        self.shards.clear();
        // A shard's lock may be held by a thread that waits for a disk.
        self.node.env.data.spawn(Box::pin(async move { shards.iter().for_each(|shard| shard.abandon()) }));
    }

    /// Ends it once buffered writes are durable, so that even WRITE mode loses nothing.
    pub async fn drain_and_end(&self, why: String) {
        self.releasing.store(true, SeqCst);
        let shards = self.all_shards();
        shards.iter().for_each(|shard| shard.stop());
        let _ = timeout(DRAIN_PATIENCE, async {
            for shard in shards {
                shard.drain(self).await;
            }
        })
        .await;
        self.end(why);
    }

    /// Resolves with the reason.
    pub async fn ended(&self) -> String {
        self.ending.cancelled().await;
        self.why_ended.get().cloned().unwrap_or_default()
    }

    /// Whether its shards should be released though nobody waits for them.
    pub fn is_releasing(&self) -> bool {
        self.releasing.load(SeqCst)
    }

    /// Gives every shard away, for a clean stop.
    pub async fn hand_over(self: &Arc<Self>) -> Result<(), Error> {
        tracing::info!("handing over {} shards", self.shards.len());
        self.membership.update(|member| member.state = MemberState::Leaving);
        let me = self.id();
        let nothing_to_wait_for = |view: &View| {
            view.shards.iter().all(|shard| shard.record.owner_id() != Some(me))
                || view.members.iter().all(|(&id, seen)| id == me || seen.member.state != MemberState::Active)
        };
        self.wait_while_leased(MOVE_PATIENCE, || nothing_to_wait_for(&self.node.view.get())).await;
        self.releasing.store(true, SeqCst);
        self.all_shards().iter().for_each(|shard| shard.wake.notify_one());
        self.wait_while_leased(RELEASE_PATIENCE, || self.shards.is_empty()).await;
        if self.shards.is_empty() {
            return Ok(());
        }
        let left = self.shards.len();
        self.spawn(|this| async move { this.drain_and_end("the server is stopping".to_owned()).await });
        let _ = timeout(DRAIN_PATIENCE * 2, self.ended()).await;
        Err(Error::Unavailable(format!(
            "stopped without handing over {left} shards, as the coordinator or the mount did not answer; their next \
             owners will replay this server's log"
        )))
    }

    async fn wait_while_leased(&self, patience: Duration, done: impl Fn() -> bool) {
        let (started, lease) = (Instant::now(), self.lease());
        while !done()
            && started.elapsed() < patience
            && !lease.has_ended()
            && lease.lapsed_for() < lease.length()
        {
            sleep(POLL).await;
        }
    }

    async fn confirm_namespaces(&self) {
        loop {
            let (view, changed) = self.node.view.observe();
            self.membership.update(|member| member.namespaces_seen = view.namespaces.record.generation);
            changed.await;
        }
    }

    /// The shards that it would answer for now.
    pub fn serving(&self) -> Vec<u32> {
        let leased = self.lease().check().is_some();
        let serving = self.all_shards().into_iter().filter(|shard| leased && shard.is_serving());
        serving.map(|shard| shard.id.0).collect()
    }

    pub fn mount_wait(&self) -> Duration {
        self.log.stalled_for().max(self.space.waited_for_mount())
    }

    /// Takes no lock that is held during I/O.
    pub fn report(&self, request: HeartbeatRequest) -> HeartbeatResponse {
        if request.probe_mount {
            self.log.sync();
        }
        let storage = &self.node.storage;
        let local_stall =
            storage.local_work.longest().saturating_sub(LOCAL_WORK_ALLOWANCE).max(self.pulse.overdue());
        let mount_wait = self.mount_wait();
        let mut problems = self.problems.messages();
        problems.extend(self.space.shortage());
        problems.extend((mount_wait >= HUNG).then(|| {
            let mount = storage.mount.locate("");
            format!("the mount at {} has not answered for {} s", mount.display(), mount_wait.as_secs())
        }));
        problems.extend(
            (local_stall >= HUNG).then(|| {
                format!("its work on the local disk at {} is stuck", storage.local.root().display())
            }),
        );
        HeartbeatResponse {
            incarnation: self.id().0,
            serving: self.serving(),
            stalled_ms: self.log.stalled_for().max(local_stall).as_millis() as u64,
            synced_ms: self.log.since_last_sync().as_millis() as u64,
            problems,
            lapsed: self.lease().check().is_none(),
            hung: mount_wait.max(local_stall) >= HUNG,
            ..Default::default()
        }
    }
}
