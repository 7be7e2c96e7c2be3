//! How the cluster is, and why. Any server finds out by asking all the others, with no help from the coordinator.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use disco_coordinator::View;
use disco_coordinator::records::{Member, MemberState};
use disco_proto::ids::IncarnationId;
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse};
use disco_proto::timing::{OLD_INTENT, STATUS_WAIT};
use disco_proto::v1::{GetStatusResponse, Namespace, ServerStatus};
use futures::future::join_all;
use tokio::time::timeout;

use super::Observer;
use crate::env::Peers;

/// The answers of the members that answered as themselves.
type Reports = BTreeMap<IncarnationId, HeartbeatResponse>;

impl Observer {
    /// It warns only of namespaces that the caller may read.
    pub async fn status(&self, may_read: impl Fn(&Namespace) -> bool) -> GetStatusResponse {
        let ((status, _), warnings) = tokio::join!(self.survey(), self.skew_warnings(may_read));
        GetStatusResponse { warnings, ..status }
    }

    /// The status without its warnings, and which shards are served.
    pub(crate) async fn survey(&self) -> (GetStatusResponse, BTreeSet<u32>) {
        let view = self.member.cluster.view.get();
        let mut members: Vec<_> =
            view.members.iter().filter(|(_, seen)| seen.member.state != MemberState::Revoked).collect();
        members.sort_by_key(|(_, seen)| &seen.member.address);
        let ask = |address| ask(&*self.peers, address, HeartbeatRequest::default());
        let answers = join_all(members.iter().map(|(_, seen)| ask(&seen.member.address))).await;
        let (mut servers, mut of_servers, mut reports) = (Vec::new(), Vec::new(), Reports::new());
        for ((&id, seen), answer) in members.into_iter().zip(answers) {
            let Member { address, pid, state, .. } = &seen.member;
            let problems = match answer {
                Ok(answer) if answer.incarnation == id.0 => {
                    reports.entry(id).or_insert(answer).problems.clone()
                }
                Ok(answer) if answer.incarnation == 0 => answer.problems,
                Ok(_) => vec![format!(
                    "the server with pid {pid} advertises this address, but another answers there"
                )],
                Err(why) => vec![format!("cannot be reached: {why}")],
            };
            of_servers.extend(problems.iter().map(|problem| format!("{address}: {problem}")));
            let report = reports.get(&id);
            servers.push(ServerStatus {
                address: address.clone(),
                pid: *pid,
                master: view.master.record.holder == Some(id),
                shards: view.shards_of(id) as u32,
                reachable: report.is_some(),
                draining: *state == MemberState::Draining,
                calls_per_second: report.map_or(0, |report| report.calls_per_second),
                http_address: report.map(|report| report.http_address.clone()).unwrap_or_default(),
                conflicts: report.map_or(0, |report| report.conflicts),
                old_intents: report.map_or(0, |report| report.old_intents),
            });
        }
        let working = reports.values().filter(|report| !report.hung);
        let served: BTreeSet<u32> = working.flat_map(|report| report.serving.iter().copied()).collect();
        let mut problems = Vec::from_iter(of_cluster(&view, &reports));
        problems.extend(unserved(&view, &reports, &served));
        problems.extend(lapsed(&view, &reports));
        problems.extend(of_servers);
        problems.extend(servers.iter().filter_map(locked));
        problems.extend(evicted(&view));
        if let Err(not_joined) = self.member.incarnation() {
            problems.push(format!("{not_joined}; what it says here may be out of date"));
        }
        let status = GetStatusResponse {
            cluster_id: self.member.cluster.config.cluster_id.clone(),
            healthy: served.len() == view.shards.len(),
            servers,
            shards: self.member.cluster.config.shards,
            shards_served: served.len() as u32,
            shards_moving: view.shards.iter().filter(|shard| shard.record.moving.is_some()).count() as u32,
            problems,
            format: view.namespaces.record.offered_format().0,
            warnings: Vec::new(),
        };
        (status, served)
    }
}

pub async fn ask(
    peers: &dyn Peers,
    address: &str,
    request: HeartbeatRequest,
) -> Result<HeartbeatResponse, String> {
    within(STATUS_WAIT, peers.heartbeat(address, request)).await
}

/// Another server's answer, or why there is none.
pub async fn within<T>(
    patience: Duration,
    answer: impl Future<Output = Result<T, String>>,
) -> Result<T, String> {
    timeout(patience, answer).await.unwrap_or_else(|_| Err("no answer".to_owned()))
}

fn all_lapsed(reports: &Reports) -> bool {
    !reports.is_empty() && reports.values().all(|report| report.lapsed)
}

/// What keeps the cluster from mending itself.
fn of_cluster(view: &View, reports: &Reports) -> Option<String> {
    let states = || view.members.values().map(|seen| seen.member.state);
    let problem = if all_lapsed(reports) {
        "no server that answers can reach the coordinator, so none may serve and no shard can move: check ZooKeeper"
    } else if !reports.is_empty() && reports.values().all(|report| report.hung) {
        "every server that answers waits for a disk: check the shared mount"
    } else if states().any(|state| state == MemberState::Draining)
        && !states().any(|state| state == MemberState::Active)
    {
        "only drained servers are left, and they take no shards: `disco undrain` or restart one"
    } else if view.master.record.holder.is_none_or(|master| !reports.contains_key(&master)) {
        "no master answers, so no shard can move until another server takes the post"
    } else {
        return None;
    };
    Some(problem.to_owned())
}

/// One line for each cause.
fn unserved(view: &View, reports: &Reports, served: &BTreeSet<u32>) -> impl Iterator<Item = String> {
    let mut causes = BTreeMap::<String, u32>::new();
    for (_, shard) in view.shard_records().filter(|(id, _)| !served.contains(&id.0)) {
        let cause = match shard.record.owner.as_ref().map(|owner| (&owner.address, reports.get(&owner.id))) {
            None => "no server has been given them yet".to_owned(),
            Some((owner, None)) => format!("their owner {owner} does not answer"),
            Some((_, Some(report))) if report.lapsed => "their owners have no lease".to_owned(),
            Some((_, Some(report))) if report.hung => "their owners wait for a disk".to_owned(),
            Some((owner, _)) => format!("their owner {owner} has yet to open them, or is handing them over"),
        };
        *causes.entry(cause).or_default() += 1;
    }
    let all = view.shards.len();
    causes.into_iter().map(move |(cause, count)| format!("{count} of {all} shards are not served: {cause}"))
}

/// Servers with no lease, unless that is all of them.
fn lapsed(view: &View, reports: &Reports) -> impl Iterator<Item = String> {
    let is_news = !all_lapsed(reports);
    let lapsed = reports.iter().filter(move |(_, report)| is_news && report.lapsed);
    let addresses = lapsed.filter_map(|(id, _)| Some(&view.members.get(id)?.member.address));
    addresses.map(|address| format!("{address}: its lease has lapsed: it cannot reach the coordinator"))
}

fn locked(ServerStatus { address, old_intents, .. }: &ServerStatus) -> Option<String> {
    (*old_intents > 0).then(|| {
        format!(
            "{address}: {old_intents} transactions have kept keys locked for over {OLD_INTENT:?}; they end once their \
             other shards are served and can be reached"
        )
    })
}

/// The ledger keeps an eviction for about a minute.
fn evicted(view: &View) -> impl Iterator<Item = String> {
    let is_gone = |address: &&String| view.members.values().all(|seen| seen.member.address != **address);
    let gone = view.ledger.record.evictions.keys().filter(is_gone);
    gone.map(|address| {
        format!("{address}: was evicted and has not rejoined; if it still runs, its log says why")
    })
}
