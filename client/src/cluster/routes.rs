//! A route map with its servers' connections, and the choice of whom to ask.

use std::sync::{Arc, Weak};

use disco_proto::v1::{Namespace, RouteMap};

use super::Peer;
use super::discovery::Found;
use crate::wire::{Channel, Dialer, Link, RouteObserver};
use crate::{Error, ErrorKind};

/// Never changes: a newer map makes new routes, which keep the connections.
pub(crate) struct Routes {
    /// With its namespaces sorted by name.
    map: RouteMap,
    /// One for each shard of the map.
    owners: Vec<Option<Arc<Peer>>>,
    members: Vec<Arc<Peer>>,
    /// The addresses that the client started from, which may be the only ones that it can reach. Never empty.
    seeds: Vec<Arc<Peer>>,
    dialer: Dialer,
    observer: Weak<dyn RouteObserver>,
}

impl Routes {
    pub(super) fn new(found: Found, dialer: Dialer, observer: Weak<dyn RouteObserver>) -> Self {
        let map = RouteMap { cluster_id: found.map.cluster_id.clone(), ..RouteMap::default() };
        let mut routes =
            Self { map, owners: Vec::new(), members: Vec::new(), seeds: Vec::new(), dialer, observer };
        for seed in found.seeds {
            let peer = routes.new_peer(&seed.address, seed.channel);
            match seed.cluster_id {
                Some(id) if id == found.map.cluster_id => peer.mark_ours(),
                Some(_) => peer.avoid(),
                None => {}
            }
            routes.seeds.push(peer);
        }
        routes.with_map(found.map)
    }

    pub(super) fn with_map(&self, mut map: RouteMap) -> Self {
        map.namespaces.sort_by(|a, b| a.name.cmp(&b.name));
        let members: Vec<_> = map.servers.iter().filter_map(|address| self.peer(address)).collect();
        members.iter().for_each(|member| member.mark_ours());
        let member = |address: &str| members.iter().find(|member| member.address() == address).cloned();
        let owners = map.shards.iter().map(|shard| member(&shard.server)).collect();
        let (dialer, observer) = (self.dialer.clone(), self.observer.clone());
        Self { map, owners, members, seeds: self.seeds.clone(), dialer, observer }
    }

    /// The known peer at `address`, or a new one. `None` if that is no address.
    pub(super) fn peer(&self, address: &str) -> Option<Arc<Peer>> {
        let known = self.members.iter().chain(&self.seeds).find(|peer| peer.address() == address).cloned();
        known.or_else(|| Some(self.new_peer(address, self.dialer.channel(address).ok()?)))
    }

    fn new_peer(&self, address: &str, channel: Channel) -> Arc<Peer> {
        let link = Link::new(&self.dialer, address, &self.map.cluster_id, false, Some(self.observer.clone()));
        Arc::new(Peer::new(link, channel))
    }

    pub fn seeds(&self) -> &[Arc<Peer>] {
        &self.seeds
    }

    pub fn version(&self) -> u64 {
        self.map.version
    }

    pub fn map(&self) -> &RouteMap {
        &self.map
    }

    pub fn namespaces(&self) -> &[Namespace] {
        &self.map.namespaces
    }

    pub fn namespace(&self, name: &str) -> Result<&Namespace, Error> {
        let missing = || Error::new(ErrorKind::NoNamespace, format!("there is no namespace {name:?}"));
        self.find_namespace(name).ok_or_else(missing)
    }

    pub fn find_namespace(&self, name: &str) -> Option<&Namespace> {
        let all = self.namespaces();
        all.binary_search_by(|namespace| namespace.name.as_str().cmp(name)).ok().map(|index| &all[index])
    }

    pub fn owner(&self, token: u64) -> Option<&Arc<Peer>> {
        let after = self.map.shards.partition_point(|shard| shard.first_token <= token);
        self.owners[after.checked_sub(1)?].as_ref()
    }

    /// Where to send a get or a write: to the owner, or through another server while the owner is out of reach.
    pub fn for_link(&self, token: u64) -> Arc<Peer> {
        match self.owner(token) {
            Some(owner) if link_works(owner) => return owner.clone(),
            Some(owner) => owner.link.connect(),
            None => {}
        }
        self.pick(link_works).unwrap_or_else(|| self.any())
    }

    /// A server to send through while `silent` does not answer.
    pub fn relay_around(&self, silent: &Peer) -> Option<Arc<Peer>> {
        let other = |peer: &Peer| peer.number != silent.number;
        self.pick(|peer| other(peer) && link_works(peer))
            .or_else(|| self.pick(|peer| other(peer) && peer.is_ours()))
    }

    /// Where to send a range or a unary call. With a token, its owner is preferred.
    pub fn for_channel(&self, token: Option<u64>) -> Arc<Peer> {
        let owner = token.and_then(|token| self.owner(token)).filter(|owner| !owner.is_avoided());
        owner.cloned().or_else(|| self.pick(|peer| !peer.is_avoided())).unwrap_or_else(|| self.any())
    }

    /// Every known server once: in random order, but with those that seem to work first.
    pub(super) fn all_peers(&self) -> Vec<Arc<Peer>> {
        let is_member = |seed: &Peer| self.members.iter().any(|member| member.number == seed.number);
        let only_seeds = self.seeds.iter().filter(|seed| !is_member(seed));
        let mut peers: Vec<_> = self.members.iter().chain(only_seeds).cloned().collect();
        fastrand::shuffle(&mut peers);
        peers.sort_by_cached_key(|peer| (!peer.is_ours(), !link_works(peer)));
        peers
    }

    /// Has two servers send their next map unasked, since one may be frozen.
    pub fn await_newer(&self) {
        let working = self.members.iter().filter(|peer| link_works(peer));
        working.take(2).for_each(|peer| peer.link.await_routes());
    }

    /// A random suitable member, or failing that a random suitable seed.
    fn pick(&self, suitable: impl Fn(&Peer) -> bool) -> Option<Arc<Peer>> {
        [&self.members, &self.seeds].into_iter().find_map(|peers| {
            fastrand::choice(peers.iter().filter(|peer| suitable(peer)).collect::<Vec<_>>()).cloned()
        })
    }

    /// For when none seems to work.
    fn any(&self) -> Arc<Peer> {
        let ours: Vec<_> = self.members.iter().chain(&self.seeds).filter(|peer| peer.is_ours()).collect();
        fastrand::choice(ours).unwrap_or(&self.seeds[0]).clone()
    }
}

impl AsRef<RouteMap> for Routes {
    fn as_ref(&self) -> &RouteMap {
        &self.map
    }
}

fn link_works(peer: &Peer) -> bool {
    !peer.link.is_down() && !peer.is_avoided()
}
