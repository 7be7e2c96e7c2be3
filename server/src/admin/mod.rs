//! What an operator asks of a running cluster. Any server does these.

mod compare;
mod drain;
mod namespaces;
mod upgrade;

use std::sync::Arc;

use disco_proto::v1::GetRouteMapResponse;
use parking_lot::Mutex;

use crate::cluster::Cluster;
use crate::env::Peers;
use crate::member::Member;

pub struct Admin {
    cluster: Arc<Cluster>,
    member: Arc<Member>,
    peers: Arc<dyn Peers>,
    nonces: Mutex<fastrand::Rng>,
    /// Held while the two instances of a shard are compared.
    comparing: tokio::sync::Mutex<()>,
}

impl Admin {
    pub(crate) fn new(member: Arc<Member>, peers: Arc<dyn Peers>, rng: fastrand::Rng) -> Self {
        Self {
            cluster: member.cluster.clone(),
            member,
            peers,
            nonces: Mutex::new(rng),
            comparing: Default::default(),
        }
    }

    pub fn route_map(&self) -> GetRouteMapResponse {
        let routing = self.cluster.routing.get();
        GetRouteMapResponse { route_map: Some(routing.map.clone()), tick: routing.tick }
    }
}
