//! What a client and its clones know about their cluster.

mod discovery;
mod peer;
mod routes;
mod seeds;
mod survey;
#[cfg(feature = "zookeeper")]
mod zookeeper;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use disco_proto::v1::RouteMap;
use parking_lot::RwLock;
use tokio::time::timeout_at;

pub(crate) use self::peer::Peer;
pub(crate) use self::routes::Routes;
pub(crate) use self::seeds::Seeds;
use self::survey::{Surveyor, Verdict};
use crate::retry::Deadline;
use crate::wire::{Dialer, Ledger, RouteObserver};
use crate::{Error, ErrorKind};

pub(crate) struct Cluster {
    /// Fixed at connecting. Every request names it, so that no other cluster acts on one (I10).
    pub id: String,
    /// One for each lane.
    pub ledgers: Vec<Ledger>,
    seeds: Seeds,
    routes: RwLock<Arc<Routes>>,
    tick: AtomicU64,
    surveyor: Surveyor,
}

impl Cluster {
    pub async fn join(seeds: Seeds, dialer: Dialer, deadline: Deadline) -> Result<Arc<Self>, Error> {
        let found = discovery::discover(&seeds, &dialer, deadline).await?;
        let ledgers = (0..disco_proto::LANES).map(|_| Ledger::random()).collect::<Result<_, _>>()?;
        let cluster = Arc::new_cyclic(|cluster: &Weak<Self>| Self {
            id: found.map.cluster_id.clone(),
            ledgers,
            seeds,
            tick: AtomicU64::new(found.tick),
            routes: RwLock::new(Arc::new(Routes::new(found, dialer, Arc::new(Observer(cluster.clone()))))),
            surveyor: Surveyor::start(cluster.clone()),
        });
        Ok(cluster)
    }

    pub fn routes(&self) -> Arc<Routes> {
        self.routes.read().clone()
    }

    /// The newest cluster tick that any server has reported.
    pub fn tick(&self) -> u64 {
        self.tick.load(Relaxed)
    }

    /// The cached routes if they have this namespace, and otherwise fresh ones, which may lack it too.
    pub async fn routes_with(&self, namespace: &str, deadline: Deadline) -> Result<Arc<Routes>, Error> {
        let routes = self.routes();
        if routes.has_namespace(namespace) {
            return Ok(routes);
        }
        disco_proto::validate::namespace_name(namespace).map_err(Error::from_failure)?;
        Box::pin(self.fresh_routes(deadline)).await
    }

    /// Routes at least as new as those of a server that was asked after this call began.
    pub async fn fresh_routes(&self, deadline: Deadline) -> Result<Arc<Routes>, Error> {
        let mut cause = "no server answers".to_owned();
        while let Ok(verdict) = timeout_at(deadline.end, self.surveyor.survey()).await {
            match verdict {
                Verdict::Answered => return Ok(self.routes()),
                Verdict::Replaced(message) => return Err(Error::new(ErrorKind::WrongCluster, message)),
                Verdict::Refused(failure) => return Err(Error::from_failure(failure)),
                Verdict::Silent(why) => cause = why,
            }
        }
        Err(deadline.missed(&cause))
    }

    /// Asks the servers for a newer map, in the background.
    pub fn refresh_soon(&self) {
        self.surveyor.request();
    }

    /// `peer` belongs to another cluster. That is an error only if this one is gone.
    pub async fn met_stranger(&self, peer: &Peer, deadline: Deadline) -> Result<(), Error> {
        peer.shun();
        match timeout_at(deadline.end, self.surveyor.survey()).await {
            Ok(Verdict::Replaced(message)) => Err(Error::new(ErrorKind::WrongCluster, message)),
            _ => Ok(()),
        }
    }

    /// Takes in what a server said. `map` shows whether that server is of this cluster.
    fn learn(&self, map: RouteMap, tick: u64) {
        if map.cluster_id == self.id {
            self.tick.fetch_max(tick, Relaxed);
            if map.version > self.routes.read().version() {
                let mut routes = self.routes.write();
                if map.version > routes.version() {
                    *routes = Arc::new(routes.with_map(map));
                }
            }
        }
    }
}

/// Weak, because the cluster owns the links that own this.
struct Observer(Weak<Cluster>);

impl RouteObserver for Observer {
    fn route_version(&self) -> u64 {
        self.0.upgrade().map_or(u64::MAX, |cluster| cluster.routes.read().version())
    }

    fn observe(&self, route_map: Option<RouteMap>, tick: u64) {
        match (self.0.upgrade(), route_map) {
            (Some(cluster), Some(map)) => cluster.learn(map, tick),
            (Some(cluster), None) if tick > cluster.tick() => {
                cluster.tick.fetch_max(tick, Relaxed);
            }
            _ => {}
        }
    }
}
