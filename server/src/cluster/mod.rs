//! What this server knows of its cluster: the coordinator's records, and the routes that follow from them.

mod routing;

use disco_coordinator::records::Config;
use disco_coordinator::{View, Watched};
pub use routing::{Routing, no_namespace};
use tokio::sync::Notify;

pub struct Cluster {
    /// As at the start. The routes have the current format.
    pub config: Config,
    /// Where clients and other servers reach this one.
    pub own_address: String,
    pub view: Watched<View>,
    pub routing: Watched<Routing>,
    /// Fires when a call that waits may get further: routes changed, a write was applied, or a shard made room.
    pub progress: Notify,
}

impl Cluster {
    pub fn new(config: Config, own_address: String, view: View) -> Self {
        let routing = Watched::new(Routing::new(&config.cluster_id, &view));
        Self { config, own_address, view: Watched::new(view), routing, progress: Notify::new() }
    }

    /// Returns whether the routes have changed.
    pub fn update(&self, view: View) -> bool {
        let routing = Routing::new(&self.config.cluster_id, &view);
        let has_changed = routing != *self.routing.get();
        // First, because a member confirms the namespaces of its view as the ones that it serves.
        if has_changed {
            self.routing.set(routing);
            self.progress.notify_waiters();
        }
        self.view.set(view);
        has_changed
    }
}
