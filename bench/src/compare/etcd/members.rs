//! Three servers of DISCO or three members of etcd, as a client of etcd sees them.

use std::time::Duration;

use disco_adapters::Target;
use disco_client::{Mode, NamespaceOptions};
use disco_etcd::DEFAULT_NAMESPACE;
use disco_testbed::cluster::{Cluster, Plan};
use disco_testbed::peers::EtcdCluster;

use super::EtcdClient;
use crate::compare::context::{Context, DISCO, ETCD};
use crate::compare::space::Servers;
use crate::{Result, machine};

pub struct Members {
    pub servers: Servers,
    pub addresses: Vec<String>,
    /// One for each address.
    pub clients: Vec<EtcdClient>,
}

impl Members {
    /// DISCO and then etcd, which run until the second value is dropped.
    pub async fn of_both(context: &Context) -> Result<([Self; 2], (Cluster, EtcdCluster))> {
        let ((mut disco, cluster), etcd) =
            (Self::of_disco(context.plan()).await?, EtcdCluster::start(3).await?);
        disco.servers.idle_checkpoint = context.sizes.idle_checkpoint;
        Ok(([disco, Self::new(Servers::of_etcd(ETCD, &etcd), etcd.url().addresses)?], (cluster, etcd)))
    }

    /// With the namespace of callers that name none.
    pub async fn of_disco(plan: Plan) -> Result<(Self, Cluster)> {
        let cluster = plan.etcd().start().await?;
        let members = Self::new(Servers::of(DISCO, &cluster), cluster.etcd_endpoints())?;
        members.create_namespace(DEFAULT_NAMESPACE).await?;
        Ok((members, cluster))
    }

    fn new(servers: Servers, addresses: Vec<String>) -> Result<Self> {
        let clients = addresses.iter().map(|address| EtcdClient::new(address)).collect::<Result<_>>()?;
        Ok(Self { servers, addresses, clients })
    }

    /// Only DISCO has them. Returns a client at its owner.
    pub async fn create_namespace(&self, name: &str) -> Result<EtcdClient> {
        self.servers.client().await?.create_namespace(name, NamespaceOptions::new(Mode::Etcd)).await?;
        let mut clients: Vec<_> =
            self.clients.iter().map(|it| it.in_namespace(name)).collect::<Result<_>>()?;
        Ok(clients.swap_remove(leader_among(&clients).await?))
    }

    /// Its place among the addresses. In DISCO it is the namespace's owner.
    pub async fn leader_at(&self) -> Result<usize> {
        leader_among(&self.clients).await
    }

    pub async fn leader(&self) -> Result<&EtcdClient> {
        Ok(&self.clients[self.leader_at().await?])
    }

    pub async fn follower(&self) -> Result<&EtcdClient> {
        Ok(&self.clients[(self.leader_at().await? + 1) % self.clients.len()])
    }

    /// Keeps what writes leave behind from slowing a later run. Returns for how long the servers were still busy.
    pub async fn rest(&self) -> Result<Duration> {
        let busy = machine::until_idle(&self.servers.pids, self.servers.idle_checkpoint).await?;
        self.servers.access.connect().await?.shrink_buffers().await?;
        Ok(busy)
    }
}

async fn leader_among(clients: &[EtcdClient]) -> Result<usize> {
    for (at, client) in clients.iter().enumerate() {
        let status = client.status().await?;
        if status.header.is_some_and(|header| header.member_id == status.leader) {
            return Ok(at);
        }
    }
    Err("no member is the leader".into())
}

/// Each of two for every round, with the one that goes first changing.
pub fn in_turns<T>([one, other]: &[T; 2], rounds: usize) -> impl Iterator<Item = &T> {
    [one, other, other, one].into_iter().cycle().take(2 * rounds)
}
