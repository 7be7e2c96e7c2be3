//! The master: watches the servers, evicts the failed ones, and places shards. It is not on the request path.

mod eviction;
mod heartbeats;
mod logs;
mod namespaces;
mod placement;
mod ring;

use std::sync::Arc;
use std::time::Duration;

use disco_coordinator::backend::{Op, Revision};
use disco_coordinator::records::{Master, MemberState, Singleton};
use disco_coordinator::{Lease, View};
use disco_proto::ids::IncarnationId;
use tokio::time::{Instant, sleep, timeout};

use self::heartbeats::{Health, Heartbeats};
use crate::incarnation::Incarnation;
use crate::points::Point;

const PERIOD: Duration = Duration::from_millis(100);
/// While a lease is about to run out, every wait adds to an outage.
const ALERT_PERIOD: Duration = Duration::from_millis(10);
pub const TICK_PERIOD: Duration = Duration::from_secs(5);
/// A server that stepped down lets the others try first.
const ABSTAIN: Duration = Duration::from_secs(3);

/// All that the master's decisions depend on.
struct Situation<'a> {
    me: IncarnationId,
    lease: &'a Lease,
    view: &'a View,
    health: &'a Health,
}

/// One transaction that the master should try.
struct Decree {
    ops: Vec<Op>,
    /// For the log, if it is worth a line.
    news: Option<String>,
    /// The step that it completes.
    point: Option<Point>,
}

impl Decree {
    fn new(ops: Vec<Op>) -> Self {
        Self { ops, news: None, point: None }
    }

    fn announced(self, news: String) -> Self {
        Self { news: Some(news), ..self }
    }

    fn reaching(self, point: Point) -> Self {
        Self { point: Some(point), ..self }
    }
}

/// Stands for master whenever the post is vacant, and does the job while it holds it.
pub async fn campaign(incarnation: Arc<Incarnation>) {
    let (node, me) = (&incarnation.node, incarnation.id());
    let mut abstain_until = Instant::now();
    // A view from before a reign ended must not start it again.
    let mut last_reign = None;
    loop {
        let (view, changed) = node.view.observe();
        let revision = view.master.revision;
        if view.master.record.holder == Some(me) && last_reign != Some(revision) {
            tracing::info!("this server is now the master");
            incarnation.reach(Point::MasterElected);
            reign(&incarnation, revision).await;
            tracing::info!("this server is no longer the master");
            (abstain_until, last_reign) = (Instant::now() + ABSTAIN, Some(revision));
            continue;
        }
        if Instant::now() >= abstain_until && is_vacant(&view, me, incarnation.lease()) {
            let claim = Master { holder: Some(me) }.set(revision);
            // Whatever the answer, the view will show who won.
            let _ = node.env.coordinator.commit(vec![incarnation.membership.still_member(), claim]).await;
        }
        let _ = timeout(pause(&view, incarnation.lease()), changed).await;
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
        view.members.values().any(|seen| lease.has_outlasted(seen.renewed.saturating_sub(PERIOD)));
    if nearly_out && lease.is_steady() { ALERT_PERIOD } else { PERIOD }
}

/// Returns once the master record is no longer at `revision`.
async fn reign(incarnation: &Incarnation, revision: Revision) {
    let heartbeats = Heartbeats::default();
    tokio::select! {
        biased;
        _ = incarnation.node.view.wait_for(|view| view.master.revision != revision) => {}
        () = heartbeats.run(incarnation) => {}
        () = govern(incarnation, revision, &heartbeats) => {}
        () = logs::collect(incarnation, revision) => {}
        () = namespaces::settle(incarnation, revision) => {}
    }
}

async fn govern(incarnation: &Incarnation, revision: Revision, heartbeats: &Heartbeats) {
    let mut next_tick = Instant::now() + TICK_PERIOD;
    loop {
        let (view, changed) = incarnation.node.view.observe();
        let health = heartbeats.health();
        let situation =
            Situation { me: incarnation.id(), lease: incarnation.lease(), view: &view, health: &health };
        let tick = (Instant::now() >= next_tick).then(|| eviction::raise_tick(&view));
        if tick.is_some() {
            next_tick = Instant::now() + TICK_PERIOD;
        }
        let decrees = [eviction::decide(&situation), placement::decide(&situation), tick];
        let mut failed = false;
        for Decree { ops, news, point } in decrees.into_iter().flatten() {
            match enact(incarnation, revision, ops).await {
                true => {
                    news.iter().for_each(|news| tracing::info!("{news}"));
                    point.into_iter().for_each(|point| incarnation.reach(point));
                }
                false => failed = true,
            }
        }
        if failed {
            sleep(Duration::from_millis(2)).await;
        }
        tokio::select! {
            biased;
            () = changed => {}
            () = heartbeats.changed() => {}
            () = sleep(pause(&view, incarnation.lease())) => {}
        }
    }
}

/// Commits `ops` only if this is still the master's reign. After a failure, the view will say what to do.
async fn enact(incarnation: &Incarnation, reign: Revision, ops: Vec<Op>) -> bool {
    let fence = [incarnation.membership.still_member(), Op::Check(Master::key(), reign)];
    let result = incarnation.node.env.coordinator.commit(fence.into_iter().chain(ops).collect()).await;
    result.inspect_err(|error| tracing::debug!("the master's write failed: {error}")).is_ok()
}
