//! What the request path needs of a view: namespaces, owners and the tick.

use std::collections::BTreeMap;

use disco_coordinator::View;
use disco_coordinator::records::MemberState;
use disco_proto::ids::ShardId;
use disco_proto::v1::{Failure, Namespace, Reason, RouteMap, ShardRoute};
use disco_proto::{DEFAULT_NAMESPACE, first_token, validate};

#[derive(Debug, PartialEq)]
pub struct Routing {
    pub map: RouteMap,
    pub tick: u64,
    by_id: BTreeMap<u32, Namespace>,
    next_namespace_id: u32,
    /// Ids that another server may be serving already.
    creating: Vec<u32>,
}

impl Routing {
    pub fn new(cluster_id: &str, view: &View) -> Self {
        let namespaces = &view.namespaces.record;
        let kept = namespaces.list.iter().filter(|namespace| namespace.dropping_since.is_none());
        let (creating, served): (Vec<_>, Vec<_>) = kept.partition(|namespace| namespace.creating);
        let served: Vec<_> = served.into_iter().map(Namespace::from).collect();
        let shards = view.shard_records().map(|(id, shard)| ShardRoute {
            id: id.0,
            first_token: first_token(id.0, view.shards.len() as u32),
            server: shard.record.owner.as_ref().map(|owner| owner.address.clone()).unwrap_or_default(),
        });
        // Each term only grows, so servers need not agree on an order of changes to agree on the latest map.
        let changes = view
            .shards
            .iter()
            .map(|shard| 2 * u64::from(shard.record.epoch.0) + u64::from(shard.record.owner.is_none()));
        let members = view.members.values().map(|seen| &seen.member);
        let mut servers: Vec<_> = members
            .filter(|member| member.state != MemberState::Revoked)
            .map(|member| member.address.clone())
            .collect();
        servers.sort();
        servers.dedup();
        Self {
            by_id: served.iter().map(|namespace| (namespace.id, namespace.clone())).collect(),
            map: RouteMap {
                cluster_id: cluster_id.to_owned(),
                version: changes.sum::<u64>() + namespaces.generation,
                shards: shards.collect(),
                namespaces: served,
                servers,
                format: namespaces.offered_format().0,
            },
            tick: view.ledger.record.tick,
            next_namespace_id: namespaces.next_id,
            creating: creating.iter().map(|namespace| namespace.id).collect(),
        }
    }

    /// Refuses a request that names another cluster (I10).
    pub fn check_cluster(&self, cluster_id: &str) -> Result<(), Failure> {
        let ours = &self.map.cluster_id;
        if cluster_id.is_empty() || cluster_id == ours {
            return Ok(());
        }
        let message =
            format!("this server belongs to cluster {ours}, and the request is for another; connect anew");
        Err(Failure::new(Reason::WrongCluster, message))
    }

    pub fn namespace(&self, id: u32) -> Result<&Namespace, Failure> {
        self.by_id.get(&id).ok_or_else(|| match id {
            0 => Failure::invalid("the call has no namespace id"),
            id if id < self.next_namespace_id && !self.creating.contains(&id) => {
                Failure::new(Reason::NoNamespace, "the namespace has been dropped")
            }
            id => Failure::unavailable(format!("this server has not heard of namespace {id}")),
        })
    }

    pub fn namespace_named(&self, name: &str) -> Result<&Namespace, Failure> {
        let name = if name.is_empty() { DEFAULT_NAMESPACE } else { name };
        validate::namespace_name(name)?;
        self.map.namespace(name).ok_or_else(|| no_namespace(name))
    }

    pub fn shard_of(&self, token: u64) -> ShardId {
        ShardId(self.map.shard(token).map_or(0, |shard| shard.id))
    }

    /// The owner's address, which is empty while there is none.
    pub fn owner(&self, shard: ShardId) -> &str {
        self.map.owner(shard.0)
    }
}

impl AsRef<RouteMap> for Routing {
    fn as_ref(&self) -> &RouteMap {
        &self.map
    }
}

pub fn no_namespace(name: &str) -> Failure {
    Failure::new(
        Reason::NoNamespace,
        format!("there is no namespace {name:?}; `disco namespace create` makes one"),
    )
}
