//! What a client and its clones know about their cluster.

mod cache;
mod discovery;
mod peer;
mod refresher;
mod routes;
mod seeds;
#[cfg(feature = "zookeeper")]
mod zookeeper;

use std::sync::Arc;

use disco_proto::RequestIds;
use disco_proto::limits::CLIENT_ID_BYTES;
use tokio::time::timeout_at;

use self::cache::RouteCache;
pub(crate) use self::peer::Peer;
use self::refresher::{Outcome, Refresher};
pub(crate) use self::routes::Routes;
pub(crate) use self::seeds::Seeds;
use crate::deadline::Deadline;
use crate::wire::Dialer;
use crate::{Error, ErrorKind};

pub(crate) struct Cluster {
    /// Fixed at connecting. Every request names it, so that no other cluster acts on one (I10).
    pub id: String,
    /// One for each lane.
    pub request_ids: Vec<RequestIds>,
    cache: Arc<RouteCache>,
    refresher: Refresher,
}

impl Cluster {
    pub async fn join(seeds: Seeds, dialer: Dialer, deadline: Deadline) -> Result<Arc<Self>, Error> {
        let found = discovery::discover(&seeds, &dialer, deadline).await?;
        let request_ids = (0..disco_proto::LANES).map(|_| random_request_ids()).collect::<Result<_, _>>()?;
        let cache = RouteCache::new(found, dialer);
        let refresher = Refresher::start(cache.clone(), seeds);
        Ok(Arc::new(Self { id: cache.cluster_id.clone(), request_ids, cache, refresher }))
    }

    pub fn routes(&self) -> Arc<Routes> {
        self.cache.routes()
    }

    /// Resolves once the routes have a greater version.
    pub async fn rerouted(&self, version: u64) {
        self.cache.rerouted(version).await
    }

    pub fn tick(&self) -> u64 {
        self.cache.tick()
    }

    /// The cached routes if they have this namespace, and otherwise fresh ones, which may lack it too.
    pub async fn routes_with(&self, namespace: &str, deadline: Deadline) -> Result<Arc<Routes>, Error> {
        let routes = self.routes();
        if routes.find_namespace(namespace).is_some() {
            return Ok(routes);
        }
        disco_proto::validate::namespace_name(namespace).map_err(Error::from_failure)?;
        Box::pin(self.fresh_routes(deadline)).await
    }

    /// Refuses `what` in a cluster that has not been upgraded, whose servers might not even know to refuse it.
    pub async fn require_format_2(&self, what: &str, deadline: Deadline) -> Result<(), Error> {
        if self.routes().map().require_format_2(what).is_ok() {
            return Ok(());
        }
        Box::pin(self.fresh_routes(deadline)).await?.map().require_format_2(what).map_err(Error::from_failure)
    }

    /// Routes at least as new as those of a server that was asked after this call began.
    pub async fn fresh_routes(&self, deadline: Deadline) -> Result<Arc<Routes>, Error> {
        let mut cause = "no server answers".to_owned();
        while let Ok(outcome) = timeout_at(deadline.end, self.refresher.refresh()).await {
            match outcome {
                Outcome::Answered => return Ok(self.routes()),
                Outcome::Replaced(message) => return Err(Error::new(ErrorKind::WrongCluster, message)),
                Outcome::Refused(failure) => return Err(Error::from_failure(failure)),
                Outcome::Silent(why) => cause = why,
            }
        }
        Err(deadline.missed(&cause))
    }

    /// Asks the servers for a newer map, in the background.
    pub fn refresh_soon(&self) {
        self.refresher.request();
    }

    /// The same, and has the next map sent as soon as there is one.
    pub fn look_for_new_owner(&self) {
        self.routes().await_newer();
        self.refresh_soon();
    }

    /// `peer` belongs to another cluster. That is an error only if this one is gone.
    pub async fn check_replaced(&self, peer: &Peer, deadline: Deadline) -> Result<(), Error> {
        peer.avoid();
        match timeout_at(deadline.end, self.refresher.refresh()).await {
            Ok(Outcome::Replaced(message)) => Err(Error::new(ErrorKind::WrongCluster, message)),
            _ => Ok(()),
        }
    }
}

fn random_request_ids() -> Result<RequestIds, Error> {
    let mut client = [0; CLIENT_ID_BYTES];
    getrandom::fill(&mut client).map_err(|error| {
        Error::new(ErrorKind::Unavailable, format!("cannot get random bytes for a client id: {error}"))
    })?;
    Ok(RequestIds::new(client))
}
