//! One membership of a server: a lease, a commit log and the shards that it is given.

use std::sync::Arc;
use std::time::Duration;

use disco_catalog::Error;
use disco_coordinator::records::MemberState;
use disco_coordinator::{Membership, View};
use disco_proto::internal::HeartbeatResponse;
use disco_proto::timing::{DISK_HUNG, STOP_MOVES, STOP_RELEASES};
use disco_storage::Storage;
use tokio::time::{Instant, timeout};

use super::space::SpaceWatch;
use super::standby::Standby;
use crate::shard::host::Host;
use crate::shard::life::Owner;

pub struct Incarnation {
    pub membership: Arc<Membership>,
    pub host: Arc<Host>,
    pub space: Arc<SpaceWatch>,
    pub standby: Arc<Standby>,
    pub(super) owner: Arc<Owner>,
    pub(super) storage: Arc<Storage>,
}

impl Incarnation {
    /// Gives every shard away, for a clean stop.
    pub async fn hand_over(&self) -> Result<(), Error> {
        let (host, me) = (&self.host, self.membership.id);
        tracing::info!("handing over {} shards", host.shards.len());
        self.membership.update(|member| member.state = MemberState::Leaving);
        let nothing_to_wait_for = |view: &View| {
            view.shards_of(me) == 0
                || view.members.iter().all(|(&id, seen)| id == me || seen.member.state != MemberState::Active)
        };
        self.wait_while_able(STOP_MOVES, || nothing_to_wait_for(&host.cluster.view.get())).await;
        self.owner.release_all();
        self.wait_while_able(STOP_RELEASES, || host.shards.is_empty()).await;
        let left = host.shards.len();
        if left == 0 {
            return Ok(());
        }
        self.owner.sync_and_end("the server is stopping".to_owned()).await;
        Err(Error::Unavailable(format!(
            "stopped without handing over {left} shards, as the coordinator or the mount did not answer; their next \
             owners will replay this server's log"
        )))
    }

    /// Gives up early if it has lost its log, or has had no lease for as long as one lasts.
    async fn wait_while_able(&self, limit: Duration, is_done: impl Fn() -> bool) {
        let (started, Host { lease, log, cluster, .. }) = (Instant::now(), &*self.host);
        loop {
            let progress = cluster.progress.notified();
            if is_done()
                || started.elapsed() >= limit
                || log.is_closed()
                || lease.lapsed_for() >= lease.length()
            {
                return;
            }
            let _ = timeout(cluster.config.timing().renewal(), progress).await;
        }
    }

    /// Waits for nothing.
    pub fn report(&self) -> HeartbeatResponse {
        let Storage { mount, local, local_disk, .. } = &*self.storage;
        let (mount_wait, local_wait) = (mount.disk().overdue(), local_disk.overdue());
        let mut problems = self.host.problems.messages();
        problems.extend(self.host.admission.shortage.read().clone());
        if mount_wait >= DISK_HUNG {
            let mount = mount.objects.locate("");
            problems.push(format!(
                "the mount at {} has not answered for {} s",
                mount.display(),
                mount_wait.as_secs()
            ));
        }
        if local_wait >= DISK_HUNG {
            problems.push(format!("its work on the local disk at {} is stuck", local.root().display()));
        }
        HeartbeatResponse {
            incarnation: self.membership.id.0,
            serving: self.host.serving(),
            stalled_ms: mount_wait.max(local_wait).as_millis() as u64,
            synced_ms: self.host.log.since_last_sync().as_millis() as u64,
            problems,
            spare_bytes: self.standby.spare_bytes(),
            lapsed: self.host.lease.check().is_none(),
            hung: mount_wait.max(local_wait) >= DISK_HUNG,
            ..Default::default()
        }
    }
}
