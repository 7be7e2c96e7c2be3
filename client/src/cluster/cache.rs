//! The newest routes and tick that any server has reported.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use disco_proto::v1::RouteMap;
use parking_lot::RwLock;
use tokio::sync::Notify;

use super::discovery::Found;
use super::routes::Routes;
use crate::wire::{Dialer, RouteObserver};

pub(super) struct RouteCache {
    pub cluster_id: String,
    routes: RwLock<Arc<Routes>>,
    rerouted: Notify,
    tick: AtomicU64,
}

impl RouteCache {
    pub fn new(found: Found, dialer: Dialer) -> Arc<Self> {
        Arc::new_cyclic(|cache: &Weak<Self>| Self {
            cluster_id: found.map.cluster_id.clone(),
            rerouted: Notify::new(),
            tick: AtomicU64::new(found.tick),
            routes: RwLock::new(Arc::new(Routes::new(found, dialer, cache.clone()))),
        })
    }

    pub fn routes(&self) -> Arc<Routes> {
        self.routes.read().clone()
    }

    /// Resolves once the routes have a greater version.
    pub async fn rerouted(&self, version: u64) {
        let rerouted = self.rerouted.notified();
        if self.route_version() <= version {
            rerouted.await;
        }
    }

    pub fn tick(&self) -> u64 {
        self.tick.load(Relaxed)
    }
}

impl RouteObserver for RouteCache {
    fn route_version(&self) -> u64 {
        self.routes.read().version()
    }

    /// Takes in what a server said, unless its map shows that it is of another cluster.
    fn observe(&self, map: Option<RouteMap>, tick: u64) {
        if map.as_ref().is_some_and(|map| map.cluster_id != self.cluster_id) {
            return;
        }
        if tick > self.tick() {
            self.tick.fetch_max(tick, Relaxed);
        }
        if let Some(map) = map.filter(|map| map.version > self.route_version()) {
            let mut routes = self.routes.write();
            if map.version > routes.version() {
                *routes = Arc::new(routes.with_map(map));
                self.rerouted.notify_waiters();
            }
        }
    }
}
