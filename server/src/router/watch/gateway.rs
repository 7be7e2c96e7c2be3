//! Follows a watch's shards on behalf of a caller of plain gRPC.

use std::sync::Arc;

use disco_proto::delete_range::Unexpected;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Event, EventKind, Failure, Poll, Polled, RangeRequest, WatchRequest, WatchResponse};
use disco_proto::watch::{Chunks, Follower, Keys, Source, Start, Update};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::time::Instant;

use crate::cluster::Routing;
use crate::router::Router;

struct Owners {
    router: Arc<Router>,
    namespace_id: u32,
}

impl Source for Owners {
    type Routes = Routing;

    fn routes(&self) -> Arc<Routing> {
        self.router.routing()
    }

    async fn rerouted(&self, version: u64) {
        self.router.cluster.routing.wait_for(|routing| routing.map.version > version).await;
    }

    /// A server follows the coordinator anyway.
    fn refresh_soon(&self) {}

    async fn poll(&self, poll: Poll) -> Result<Polled, Failure> {
        match Box::pin(self.router.call(self.namespace_id, Operation::Poll(Box::new(poll)), true)).await {
            Outcome::Polled(polled) => Ok(*polled),
            Outcome::Failure(failure) => Err(failure),
            _ => Err(Failure::unexpected()),
        }
    }

    async fn read(&self, range: RangeRequest) -> Result<Chunks, Failure> {
        Box::pin(self.router.range(range)).await
    }
}

impl Router {
    /// `deadline` is for its start. It reads nothing ahead, so a caller that stalls holds one reply of each owner.
    pub async fn watch(
        self: &Arc<Self>,
        request: WatchRequest,
        deadline: Instant,
    ) -> Result<BoxStream<'static, Result<WatchResponse, Failure>>, Failure> {
        let routes = self.snapshot();
        routes.routing.check_cluster(&request.cluster_id)?;
        routes.require_format_2("a watch")?;
        let namespace = routes.routing.namespace_named(&request.namespace)?.clone();
        let start = match (request.initial, &request.cursor[..]) {
            (false, "") => Start::Now,
            (true, "") => Start::Snapshot,
            (false, cursor) => Start::Cursor(cursor.parse()?),
            (true, _) => {
                return Err(Failure::invalid(
                    "a watch begins with the present keys or at a cursor, not both",
                ));
            }
        };
        let owners = Owners { router: self.clone(), namespace_id: namespace.id };
        let keys = Keys { prefix: request.prefix, exact: request.exact };
        let follower = Follower::open(owners, namespace, keys, start, deadline).await?;
        let responses = stream::try_unfold(follower, |mut follower| async move {
            let only = |kind: EventKind| vec![Event { kind: kind.into(), ..Event::default() }];
            let (events, can_resume) = match follower.next().await? {
                Update::Reset => (only(EventKind::Reset), false),
                Update::Present(events) => (events.collect(), false),
                Update::Ready(_) => (only(EventKind::Ready), true),
                Update::Changes(events) => (events.collect(), true),
                Update::Progress(_) => (only(EventKind::Progress), true),
            };
            let cursor = if can_resume { follower.cursor().to_string() } else { String::new() };
            Ok(Some((WatchResponse { events, cursor }, follower)))
        });
        Ok(responses.boxed())
    }
}
