//! Creating and dropping namespaces, and the cluster's status. Any server does these.

use std::collections::BTreeSet;
use std::time::Duration;

use disco_coordinator::backend::{Error, Op};
use disco_coordinator::records::{self, Member, MemberState, Namespaces, Singleton};
use disco_proto::internal::HeartbeatRequest;
use disco_proto::limits::MAX_NAMESPACES;
use disco_proto::v1::{
    CreateNamespaceRequest, DropNamespaceRequest, Failure, GetRouteMapResponse, GetStatusResponse, Namespace,
    Reason, ServerStatus,
};
use disco_proto::{DEFAULT_NAMESPACE, validate};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::Node;
use crate::routing::no_namespace;

const RETRY_DELAY: Duration = Duration::from_millis(25);
const STATUS_PATIENCE: Duration = Duration::from_millis(500);

impl Node {
    pub async fn create_namespace(
        &self,
        request: CreateNamespaceRequest,
        deadline: Instant,
    ) -> Result<Namespace, Failure> {
        self.routing.get().check_cluster(&request.cluster_id)?;
        let wanted = validate::new_namespace(&request)?;
        let nonce = if request.nonce == 0 { self.random() } else { request.nonce };
        let create = |namespaces: &mut Namespaces| {
            let name = &wanted.name;
            match namespaces.named(name) {
                Some(ours) if ours.nonce == nonce => {}
                Some(other) if other.dropping_since.is_some() => {
                    return Err(Failure::unavailable(format!("a namespace {name:?} is still being dropped")));
                }
                Some(_) => {
                    return Err(Failure::new(
                        Reason::NamespaceExists,
                        format!("the namespace {name:?} already exists"),
                    ));
                }
                None if namespaces.list.len() >= MAX_NAMESPACES || namespaces.next_id == u32::MAX => {
                    return Err(Failure::invalid(format!(
                        "the cluster is at its limit of {MAX_NAMESPACES} namespaces"
                    )));
                }
                None => namespaces.add(&wanted, nonce),
            }
            Ok((namespaces.named(name).map(Namespace::from).unwrap_or_default(), namespaces.generation))
        };
        by(deadline, async {
            let (created, generation) = self.change_namespaces(create).await?;
            self.view
                .wait_for(|view| {
                    view.namespaces.record.generation >= generation && view.all_have_seen(generation)
                })
                .await;
            Ok(created)
        })
        .await
    }

    pub async fn drop_namespace(
        &self,
        request: DropNamespaceRequest,
        deadline: Instant,
    ) -> Result<(), Failure> {
        self.routing.get().check_cluster(&request.cluster_id)?;
        validate::namespace_name(&request.name)?;
        if request.name == DEFAULT_NAMESPACE {
            return Err(Failure::invalid("the namespace `default` cannot be dropped"));
        }
        // Fixed at the first sight of the name, so that a repeat never drops a later namespace of that name.
        let mut id = request.id;
        let mark = |namespaces: &mut Namespaces| {
            if id != 0 && namespaces.is_dropped(id) {
                return Ok(id);
            }
            let mut named = namespaces.list.iter_mut().filter(|namespace| namespace.name == request.name);
            match named.find(|namespace| id == 0 || namespace.id == id) {
                Some(namespace) => {
                    id = namespace.id;
                    if namespace.dropping_since.is_none() {
                        namespaces.generation += 1;
                        namespace.dropping_since = Some(namespaces.generation);
                    }
                    Ok(id)
                }
                None => Err(no_namespace(&request.name)),
            }
        };
        by(deadline, async {
            let id = self.change_namespaces(mark).await?;
            self.view.wait_for(|view| view.namespaces.record.is_dropped(id)).await;
            Ok(())
        })
        .await
    }

    /// Applies `change` by compare-and-set. Even a refusal is checked, since it may rest on a stale read.
    async fn change_namespaces<T>(
        &self,
        mut change: impl FnMut(&mut Namespaces) -> Result<T, Failure>,
    ) -> Result<T, Failure> {
        let (coordinator, key) = (&*self.env.coordinator, Namespaces::key());
        loop {
            if let (Ok(Some(found)), Some(incarnation)) =
                (records::read::<Namespaces>(coordinator, &key).await, self.incarnation())
            {
                let mut changed = found.record.clone();
                let result = change(&mut changed);
                let op = if changed == found.record {
                    Op::Check(key.clone(), found.revision)
                } else {
                    changed.set(found.revision)
                };
                match coordinator.commit(vec![incarnation.membership.still_member(), op]).await {
                    Ok(()) => return result,
                    Err(Error::Refused(why)) => return Err(Failure::invalid(why)),
                    Err(Error::Conflict | Error::NoAnswer(_)) => {}
                }
            }
            sleep(RETRY_DELAY).await;
        }
    }

    pub fn route_map(&self) -> GetRouteMapResponse {
        let routing = self.routing.get();
        GetRouteMapResponse { route_map: Some(routing.map.clone()), tick: routing.tick }
    }

    pub async fn status(&self) -> GetStatusResponse {
        let view = self.view.get();
        let mut members: Vec<_> =
            view.members.iter().filter(|(_, seen)| seen.member.state != MemberState::Revoked).collect();
        members.sort_by_key(|(_, seen)| &seen.member.address);
        let answers = join_all(members.iter().map(|(_, seen)| {
            timeout(
                STATUS_PATIENCE,
                self.env.peers.heartbeat(&seen.member.address, HeartbeatRequest::default()),
            )
        }));
        let answers = answers.await;
        let mut status =
            GetStatusResponse { cluster_id: self.config.cluster_id.clone(), ..Default::default() };
        let mut served = BTreeSet::new();
        for ((&id, seen), answer) in members.into_iter().zip(answers) {
            let Member { address, pid, .. } = &seen.member;
            let answer = answer.unwrap_or_else(|_| Err("no answer".to_owned()));
            let reachable = answer.as_ref().is_ok_and(|answer| answer.incarnation == id.0);
            let problems = match answer {
                Ok(answer) if reachable => {
                    served.extend(answer.serving);
                    answer.problems
                }
                Ok(answer) if answer.incarnation == 0 => answer.problems,
                Ok(_) => vec![format!(
                    "the server with pid {pid} advertises this address, but another answers there"
                )],
                Err(why) => vec![format!("cannot be reached: {why}")],
            };
            status.problems.extend(problems.iter().map(|problem| format!("{address}: {problem}")));
            status.servers.push(ServerStatus {
                address: address.clone(),
                pid: *pid,
                master: view.master.record.holder == Some(id),
                shards: view.shards.iter().filter(|shard| shard.record.owner_id() == Some(id)).count() as u32,
                reachable,
            });
        }
        status.shards = self.config.shards;
        status.shards_served = served.len() as u32;
        status.shards_moving =
            view.shards.iter().filter(|shard| shard.record.moving.is_some()).count() as u32;
        status.healthy = status.shards_served == status.shards;
        status
    }
}

async fn by<T>(deadline: Instant, change: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let late = "not every server confirmed the change in time; it may still take effect";
    timeout_at(deadline, change).await.unwrap_or_else(|_| Err(Failure::unknown(late)))
}
