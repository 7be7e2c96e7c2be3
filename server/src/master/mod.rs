//! The master: watches the servers, evicts the failed ones, and places shards. It is not on the request path.

mod balance;
mod eviction;
mod heartbeats;
mod logs;
mod namespaces;
mod placement;
mod ring;
mod weights;

use std::sync::Arc;
use std::time::Duration;

use disco_coordinator::backend::{Op, Revision};
use disco_coordinator::records::{Master, MemberState, Singleton};
use disco_coordinator::{Lease, Membership, View};
use disco_proto::ids::IncarnationId;
use disco_proto::timing::{ABSTAIN, CONFLICT_PAUSE, MASTER_PERIOD, TICK};
use disco_storage::Storage;
use tokio::time::{Instant, sleep, timeout};

use self::balance::Balancer;
use self::heartbeats::{HealthMap, Heartbeats};
use crate::cluster::Cluster;
use crate::env::{Hook, Peers, Point};

/// A member, as one that may become master.
pub struct Candidate {
    pub membership: Arc<Membership>,
    pub cluster: Arc<Cluster>,
    pub peers: Arc<dyn Peers>,
    pub storage: Arc<Storage>,
    pub hook: Hook,
}

/// All that the master's decisions depend on.
struct Situation<'a> {
    me: IncarnationId,
    lease: &'a Lease,
    view: &'a View,
    healths: &'a HealthMap,
}

/// One transaction that the master should try.
struct MasterTxn {
    ops: Vec<Op>,
    /// For the log, if it is worth a line.
    message: Option<String>,
    /// The step that it completes.
    point: Option<Point>,
}

impl MasterTxn {
    fn new(ops: Vec<Op>) -> Self {
        Self { ops, message: None, point: None }
    }

    fn logged_as(self, message: String) -> Self {
        Self { message: Some(message), ..self }
    }

    fn reaching(self, point: Point) -> Self {
        Self { point: Some(point), ..self }
    }
}

/// Stands for master whenever the post is vacant, and does the job while it holds it.
pub async fn campaign(candidate: Candidate) {
    let me = candidate.membership.id;
    let mut abstain_until = Instant::now();
    // A view from before a term ended must not start it again.
    let mut last_term = None;
    loop {
        let (view, changed) = candidate.cluster.view.observe();
        let revision = view.master.revision;
        if view.master.record.holder == Some(me) && last_term != Some(revision) {
            tracing::info!("this server is now the master");
            candidate.hook.reach(Point::MasterElected);
            serve_term(&candidate, revision).await;
            tracing::info!("this server is no longer the master");
            (abstain_until, last_term) = (Instant::now() + ABSTAIN, Some(revision));
            continue;
        }
        if Instant::now() >= abstain_until && is_vacant(&view, me, &candidate.membership.lease) {
            let claim = Master { holder: Some(me), ..view.master.record }.set(revision);
            // Whatever the answer, the view will show who won.
            let _ = candidate.membership.commit([claim]).await;
        }
        let _ = timeout(pause(&view, &candidate.membership.lease), changed).await;
    }
}

fn is_vacant(view: &View, me: IncarnationId, lease: &Lease) -> bool {
    let holder = view.master.record.holder.filter(|&id| id != me).map(|id| view.members.get(&id));
    let vacant = match holder {
        None => view.master.record.holder.is_none(),
        Some(None) => true,
        Some(Some(seen)) => seen.member.state == MemberState::Revoked || lease.finds_silent(seen.renewed),
    };
    let state = view.members.get(&me).map(|seen| seen.member.state);
    vacant && matches!(state, Some(MemberState::Active | MemberState::Draining))
}

fn pause(view: &View, lease: &Lease) -> Duration {
    let nearly_out =
        view.members.values().any(|seen| lease.has_outlasted(seen.renewed.saturating_sub(MASTER_PERIOD.0)));
    if nearly_out && lease.is_steady() { MASTER_PERIOD.1 } else { MASTER_PERIOD.0 }
}

/// Returns once the master record is no longer at `revision`.
async fn serve_term(candidate: &Candidate, revision: Revision) {
    let heartbeats = Heartbeats::default();
    tokio::select! {
        biased;
        _ = candidate.cluster.view.wait_for(|view| view.master.revision != revision) => {}
        () = heartbeats.run(candidate) => {}
        () = decide_and_commit(candidate, revision, &heartbeats) => {}
        () = logs::collect(candidate, revision) => {}
        () = namespaces::settle(candidate, revision) => {}
    }
}

async fn decide_and_commit(candidate: &Candidate, revision: Revision, heartbeats: &Heartbeats) {
    let (mut next_tick, mut balancer) = (Instant::now() + TICK, Balancer::new(&candidate.storage.budget));
    loop {
        let (view, changed) = candidate.cluster.view.observe();
        let healths = heartbeats.healths();
        let situation = Situation {
            me: candidate.membership.id,
            lease: &candidate.membership.lease,
            view: &view,
            healths: &healths,
        };
        let tick = (Instant::now() >= next_tick).then(|| eviction::raise_tick(&view));
        if tick.is_some() {
            next_tick = Instant::now() + TICK;
        }
        let placement = placement::receivers(&situation).and_then(|receivers| {
            placement::decide(&view, &receivers).or_else(|| balancer.decide(&view, &receivers, heartbeats))
        });
        let txns = [eviction::decide(&situation), placement, tick];
        let mut failed = false;
        for MasterTxn { ops, message, point } in txns.into_iter().flatten() {
            match commit(candidate, revision, ops).await {
                true => {
                    message.iter().for_each(|message| tracing::info!("{message}"));
                    point.into_iter().for_each(|point| candidate.hook.reach(point));
                }
                false => failed = true,
            }
        }
        if failed {
            sleep(CONFLICT_PAUSE).await;
        }
        tokio::select! {
            biased;
            () = changed => {}
            () = heartbeats.changed() => {}
            () = sleep(pause(&view, &candidate.membership.lease)) => {}
        }
    }
}

/// Commits `ops` only if this is still the master's term. After a failure, the view will say what to do.
async fn commit(candidate: &Candidate, term: Revision, ops: Vec<Op>) -> bool {
    let result = candidate.membership.commit([Op::Check(Master::key(), term)].into_iter().chain(ops)).await;
    result.inspect_err(|error| tracing::debug!("the master's write failed: {error}")).is_ok()
}
