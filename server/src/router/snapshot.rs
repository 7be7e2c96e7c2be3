//! Finds where a shard is served.

use std::sync::Arc;

use bytes::Bytes;
use disco_proto::ids::ShardId;
use disco_proto::v1::{Failure, Reason};
use disco_storage::{Held, Snapshot};

use super::etcd::Scanned;
use crate::cluster::Routing;
use crate::member::Member;
use crate::shard::host::{Host, Job, LOCKED, Refusal, Shard, failure_of};

/// What calls are routed by. One serves for the calls of a message until a wait, which may outlast a drop.
pub struct RouteSnapshot {
    pub routing: Arc<Routing>,
    pub host: Arc<Result<Arc<Host>, String>>,
}

/// What to do about an attempt that did not finish its call. It had no effect.
pub enum Next {
    /// With what to tell the caller if the wait is too long.
    Wait(Failure),
    Fetch(Arc<Shard>, Vec<Bytes>),
    /// Look for the keys of a piece of a range's deletion.
    Scan(Arc<Shard>, Held<Arc<Snapshot>>),
    ScanEtcd(Box<Scanned>),
    Forward(ShardId, String),
    /// It is a transaction, and this is its home.
    Drive(Arc<Host>, Arc<Shard>),
    /// Wait for changes.
    Poll,
    Refuse(Failure),
}

impl RouteSnapshot {
    pub fn of(member: &Member) -> Self {
        Self { routing: member.cluster.routing.get(), host: member.host.get() }
    }

    /// Refuses `what` until the cluster has been upgraded (I13). A server with no lease may have missed the upgrade, so
    /// its refusal is not final.
    pub fn require_format_2(&self, what: &str) -> Result<(), Failure> {
        self.routing.map.require_format_2(what).map_err(|refusal| match &*self.host {
            Ok(host) if host.lease.check().is_some() => refusal,
            _ => Failure::unavailable(refusal.message),
        })
    }

    /// The shard, if it is served here, at `own_address`.
    pub fn find(&self, id: ShardId, own_address: &str) -> Result<(&Arc<Host>, Arc<Shard>), Next> {
        if let Ok(host) = &*self.host
            && let Some(shard) = host.shard(id).filter(|shard| shard.is_serving())
        {
            return Ok((host, shard));
        }
        let owner = self.routing.owner(id);
        Err(match &*self.host {
            _ if owner.is_empty() => Next::wait(id, "it has no owner yet"),
            _ if owner != own_address => Next::Forward(id, owner.to_owned()),
            Err(not_joined) => Next::wait(id, not_joined),
            Ok(host) => match host.problems.of(id) {
                Some(damage) if damage.reason() == Reason::Damaged => Next::Refuse(damage),
                Some(problem) => Next::wait(id, &problem.message),
                None => Next::wait(id, "it is being handed over"),
            },
        })
    }
}

impl Next {
    pub fn wait(id: ShardId, why: &str) -> Self {
        Self::Wait(Failure::unavailable(format!("shard {id} is unavailable: {why}")))
    }

    pub fn after(refusal: Refusal, host: &Host, shard: &Arc<Shard>) -> Self {
        let damage = || host.problems.damage(shard.id).map(Self::Refuse);
        match refusal {
            Refusal::Wait(why) => Self::wait(shard.id, why),
            Refusal::NeedsScan => Self::wait(shard.id, "it needs a scan"),
            Refusal::Locked(_) => Self::wait(shard.id, LOCKED),
            Refusal::NeedsRows(keys) => Self::Fetch(shard.clone(), keys),
            Refusal::Final(failure) => Self::Refuse(failure),
            Refusal::Backlogged => {
                damage().unwrap_or_else(|| Self::wait(shard.id, "its compaction is behind"))
            }
            Refusal::Engine(error) => {
                shard.request(Job::Repair);
                damage().unwrap_or_else(|| Self::Wait(failure_of(&error)))
            }
        }
    }
}

impl From<Next> for Failure {
    /// For a read of several shards, which neither waits nor follows one.
    fn from(next: Next) -> Self {
        match next {
            Next::Wait(failure) | Next::Refuse(failure) => failure,
            Next::Forward(..)
            | Next::Fetch(..)
            | Next::Scan(..)
            | Next::ScanEtcd(_)
            | Next::Drive(..)
            | Next::Poll => Self::unavailable("a shard has moved"),
        }
    }
}

impl From<Failure> for Next {
    fn from(failure: Failure) -> Self {
        Self::Refuse(failure)
    }
}
