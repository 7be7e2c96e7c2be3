//! How the cluster is, and why. Any server finds out by asking all the others, with no help from the coordinator.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use disco_coordinator::View;
use disco_coordinator::records::{Member, MemberState};
use disco_proto::ids::IncarnationId;
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse};
use disco_proto::v1::{GetStatusResponse, ServerStatus};
use futures::future::join_all;
use tokio::time::timeout;

use crate::Node;

const PATIENCE: Duration = Duration::from_millis(500);

/// The answers of the members that answered as themselves.
type Reports = BTreeMap<IncarnationId, HeartbeatResponse>;

impl Node {
    pub async fn status(&self) -> GetStatusResponse {
        let view = self.view.get();
        let mut members: Vec<_> =
            view.members.iter().filter(|(_, seen)| seen.member.state != MemberState::Revoked).collect();
        members.sort_by_key(|(_, seen)| &seen.member.address);
        let answers = join_all(members.iter().map(|(_, seen)| self.ask(&seen.member.address, false))).await;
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
            });
        }
        let working = reports.values().filter(|report| !report.hung);
        let served: BTreeSet<u32> = working.flat_map(|report| report.serving.iter().copied()).collect();
        let mut problems = Vec::from_iter(of_cluster(&view, &reports));
        problems.extend(unserved(&view, &reports, &served));
        problems.extend(of_servers);
        problems.extend(evicted(&view));
        if self.incarnation().is_none() {
            problems.push(format!("{}; what it says here may be out of date", self.not_joined()));
        }
        GetStatusResponse {
            cluster_id: self.config.cluster_id.clone(),
            healthy: served.len() == view.shards.len(),
            servers,
            shards: self.config.shards,
            shards_served: served.len() as u32,
            shards_moving: view.shards.iter().filter(|shard| shard.record.moving.is_some()).count() as u32,
            problems,
        }
    }

    pub(crate) async fn ask(&self, address: &str, drain: bool) -> Result<HeartbeatResponse, String> {
        let answer = self.env.peers.heartbeat(address, HeartbeatRequest { drain, ..Default::default() });
        timeout(PATIENCE, answer).await.unwrap_or_else(|_| Err("no answer".to_owned()))
    }
}

/// What keeps the cluster from mending itself.
fn of_cluster(view: &View, reports: &Reports) -> Option<String> {
    let states = || view.members.values().map(|seen| seen.member.state);
    let problem = if !reports.is_empty() && reports.values().all(|report| report.lapsed) {
        "no server that answers can reach the coordinator, so none may serve and no shard can move: check ZooKeeper"
    } else if !reports.is_empty() && reports.values().all(|report| report.hung) {
        "every server that answers waits for a disk: check the shared mount"
    } else if states().any(|state| state == MemberState::Draining)
        && !states().any(|state| state == MemberState::Active)
    {
        "only drained servers are left, and they take no shards: restart one"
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
        let cause =
            shard.record.owner.as_ref().map_or("no server has been given them yet".to_owned(), |owner| {
                let state = match reports.get(&owner.id) {
                    None => "does not answer",
                    Some(report) if report.lapsed => "has no lease",
                    Some(report) if report.hung => "waits for a disk",
                    Some(_) => "has yet to open them, or is handing them over",
                };
                format!("their owner {} {state}", owner.address)
            });
        *causes.entry(cause).or_default() += 1;
    }
    let all = view.shards.len();
    causes.into_iter().map(move |(cause, count)| format!("{count} of {all} shards are not served: {cause}"))
}

/// The ledger keeps an eviction for about a minute.
fn evicted(view: &View) -> impl Iterator<Item = String> {
    let is_gone = |address: &&String| view.members.values().all(|seen| seen.member.address != **address);
    let gone = view.ledger.record.evictions.keys().filter(is_gone);
    gone.map(|address| {
        format!("{address}: was evicted and has not rejoined; if it still runs, its log says why")
    })
}
