//! How a client's watch reaches the servers.

use std::sync::Arc;

use disco_proto::delete_range::Unexpected;
use disco_proto::timing::CALL_WAIT;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{Failure, Poll, Polled, RangeRequest, Reason, call::Operation, reply::Outcome};
use disco_proto::watch::{Chunks, Source};
use futures::{StreamExt, TryStreamExt};

use crate::cluster::{Cluster, Peer, Routes};
use crate::deadline::Deadline;

pub(crate) struct Owners {
    pub cluster: Arc<Cluster>,
    pub namespace_id: u32,
}

impl Owners {
    /// A server of another cluster ends the watch only if this one is gone.
    async fn judge(&self, peer: &Peer, failure: Failure) -> Failure {
        if failure.reason() != Reason::WrongCluster {
            return failure;
        }
        match self.cluster.check_replaced(peer, Deadline::after(CALL_WAIT)).await {
            Ok(()) => Failure::unavailable(failure.message),
            Err(replaced) => Failure::new(Reason::WrongCluster, replaced.to_string()),
        }
    }
}

impl Source for Owners {
    type Routes = Routes;

    fn routes(&self) -> Arc<Routes> {
        self.cluster.routes()
    }

    async fn rerouted(&self, version: u64) {
        self.cluster.rerouted(version).await
    }

    fn refresh_soon(&self) {
        self.cluster.refresh_soon();
    }

    async fn poll(&self, poll: Poll) -> Result<Polled, Failure> {
        let peer = self.routes().for_link(poll.token);
        match peer.link.call(self.namespace_id, Operation::Poll(Box::new(poll))).await? {
            Outcome::Polled(polled) => Ok(*polled),
            Outcome::Failure(failure) => Err(Box::pin(self.judge(&peer, failure)).await),
            _ => Err(Failure::unexpected()),
        }
    }

    async fn read(&self, range: RangeRequest) -> Result<Chunks, Failure> {
        let routes = self.routes();
        let namespace = routes.namespaces().iter().find(|namespace| namespace.id == self.namespace_id);
        let peer = routes.for_channel(namespace.and_then(|namespace| namespace.range_token(&range)));
        match Box::pin(KvClient::new(peer.channel()).read_range(range)).await {
            Ok(response) => {
                let chunks = response.into_inner().map_ok(|message| message.entries);
                Ok(chunks.map_err(move |status| peer.failure(&status)).boxed())
            }
            Err(status) => Err(self.judge(&peer, peer.failure(&status)).await),
        }
    }
}
