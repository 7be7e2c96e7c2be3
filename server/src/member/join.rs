//! Starts an incarnation: checks that it is safe to join, joins, and sets its tasks going.

use std::sync::Arc;

use disco_catalog::{Error, identify, refuse_old_records};
use disco_coordinator::{Lease, Membership, evict_dead, records};
use disco_proto::ids::{Format, IncarnationId};
use disco_proto::timing::{HOUSEKEEPING, STOP_SYNC};
use disco_storage::log::{CommitLog, DEFAULT_UPLOAD_RATE, FirstSegment};
use disco_storage::{Disk, addresses};
use prometheus_client::metrics::histogram::Histogram;
use tokio::time::{sleep, timeout};

use super::space::SpaceWatch;
use super::standby::Standby;
use super::{Incarnation, Member, drain};
use crate::cluster::Cluster;
use crate::env::{Point, Tasks};
use crate::master::{self, Candidate};
use crate::shard::feed::FeedMemory;
use crate::shard::host::{Admission, Host, Job, Scans};
use crate::shard::life::Owner;

impl Member {
    pub(super) async fn join(&self, id: IncarnationId) -> Result<Incarnation, Error> {
        let Self { env, settings, cluster, storage, .. } = self;
        self.check_before_joining().await?;
        let lock = self.lock_name().await;
        self.evict_predecessors(&lock).await;
        env.hook.reach(Point::JoinEvicted);
        env.companion.tell(Some(id));
        let namespaces = cluster.view.get().namespaces.clone();
        let record = records::Member {
            address: settings.address.clone(),
            pid: settings.pid,
            state: self.drain_order.member_state(),
            namespaces_seen: namespaces.record.generation,
            newest_format: Format::NEWEST,
            lock,
            etcd_url: settings.etcd_url.clone(),
        };
        let lease = Lease::new(env.clock.clone(), cluster.config.lease());
        let membership = Arc::new(Membership::new(env.coordinator.clone(), id, lease, record));
        // The record comes before the log: the master deletes logs that have none.
        membership.join(namespaces.revision).await?;
        env.hook.reach(Point::JoinRecorded);
        let log = CommitLog::create(env.mount.logs.clone(), id, storage.budget.log_target());
        let (log, first_segment) =
            match futures::try_join!(log, addresses::announce(&env.mount.objects, id, &settings.address)) {
                Ok((created, ())) => created,
                Err(error) => {
                    let _ = timeout(STOP_SYNC, membership.leave()).await;
                    return Err(error.into());
                }
            };
        env.hook.reach(Point::JoinLogCreated);
        self.metrics.incarnations.inc();
        tracing::info!(
            "joined cluster {} at {} as incarnation {id}",
            cluster.config.cluster_id,
            settings.address
        );

        let host = Arc::new(Host {
            log,
            lease: membership.lease.clone(),
            shards: Default::default(),
            problems: Default::default(),
            admission: Admission::new(storage.budget.clone()),
            feed_memory: FeedMemory::new(storage.budget.feed_limit(), cluster.config.shards),
            waiters: Default::default(),
            scans: Scans::new(storage),
            counts: self.metrics.counts.clone(),
            cluster: cluster.clone(),
            tasks: Tasks::new(env.data.clone()),
            hook: env.hook.clone(),
        });
        let control = host.tasks.on(env.control.clone());
        control.spawn(renew(membership.clone(), host.clone()));
        control.spawn(confirm_namespaces(membership.clone(), cluster.clone()));
        control.spawn(drain::obey(self.drain_order.clone(), membership.clone(), cluster.clone()));
        control.spawn(master::campaign(Candidate {
            membership: membership.clone(),
            cluster: cluster.clone(),
            peers: env.peers.clone(),
            storage: storage.clone(),
            hook: env.hook.clone(),
        }));
        let space = Arc::new(SpaceWatch::new(storage.clone(), settings.reserve, env.local_wrapper.clone()));
        host.tasks.spawn(write_log(
            host.clone(),
            first_segment,
            settings.log_rate.unwrap_or(DEFAULT_UPLOAD_RATE),
            space.clone(),
            self.metrics.log_syncs.clone(),
        ));
        host.tasks.spawn(space.clone().run(host.clone()));
        let standby = Arc::new(Standby::new(storage.clone(), space.clone(), settings.standby_space));
        host.tasks.spawn(standby.clone().run(host.clone(), id));
        host.tasks.spawn(watch_request_threads(storage.local_disk.clone()));
        let owner =
            Owner::start(host.clone(), membership.clone(), storage.clone(), self.metrics.takeovers.clone());
        Ok(Incarnation { membership, host, owner, space, standby, storage: storage.clone() })
    }

    async fn lock_name(&self) -> Option<String> {
        let real = self.storage.on_local(|local| local.lock_name()).await;
        self.env.local_wrapper.iter().fold(real, |real, wrapper| wrapper.lock_name(real))
    }

    /// This process holds `lock`. So a member that names it is dead, or is an incarnation that has ended here (I18).
    async fn evict_predecessors(&self, lock: &Option<String>) {
        let view = self.cluster.view.get();
        for (&id, _) in view.members.iter().filter(|(_, seen)| lock.is_some() && seen.member.lock == *lock) {
            if timeout(STOP_SYNC, evict_dead(&*self.env.coordinator, id)).await == Ok(true) {
                tracing::info!("evicted incarnation {id}, which had this local directory before");
            }
        }
    }

    async fn check_before_joining(&self) -> Result<(), Error> {
        let (coordinator, objects, config) =
            (&*self.env.coordinator, &self.env.mount.objects, &self.cluster.config);
        // The mount may have been unmounted, or the cluster replaced, since the last incarnation. An upgrade is fine.
        let found = identify(coordinator, objects).await?;
        if (records::Config { format: config.format, ..found }) != *config {
            return Err(Error::Refused(
                "the cluster was replaced by another while this server ran".to_owned(),
            ));
        }
        refuse_old_records(coordinator, objects, config.shards).await?;
        // A member is given shards, so a server whose disk is broken must stay out.
        let cluster_id = config.cluster_id.clone();
        Ok(self.storage.on_local(move |local| local.claim(&cluster_id).and_then(|()| local.probe())).await?)
    }
}

async fn renew(membership: Arc<Membership>, host: Arc<Host>) {
    membership.renew_until_revoked().await;
    host.end("the master evicted it");
}

async fn confirm_namespaces(membership: Arc<Membership>, cluster: Arc<Cluster>) {
    loop {
        let (view, changed) = cluster.view.observe();
        membership.update(|member| member.namespaces_seen = view.namespaces.record.generation);
        changed.await;
    }
}

async fn write_log(
    host: Arc<Host>,
    first_segment: FirstSegment,
    upload_rate: u32,
    space: Arc<SpaceWatch>,
    sync_times: Histogram,
) {
    let on_durable = |durable, took: std::time::Duration| {
        sync_times.observe(took.as_secs_f64());
        host.acknowledge(durable);
    };
    let error = host.log.run(first_segment, upload_rate, on_durable).await;
    if !(error.is_no_space() && space.is_on()) {
        return host.end(error.to_string());
    }
    // No other server could write either, so this one goes on serving reads until `SpaceWatch` finds room. The last
    // group's writes are answered as unknown, and so may take effect as late as the next takeover.
    tracing::warn!("the log has no room, so only reads go on: {error}");
    for shard in host.all_shards() {
        shard.abandon_pending();
        shard.request(Job::Checkpoint);
    }
}

/// Threads that serve requests wait for no disk. If they stop all the same, that counts as a late call to one.
async fn watch_request_threads(disk: Disk) {
    loop {
        let _timer = disk.time(HOUSEKEEPING);
        sleep(HOUSEKEEPING).await;
    }
}
