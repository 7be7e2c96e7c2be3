//! The batched stream of calls and replies.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Calls, Failure, Replies, Reply};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use tonic::{Status, Streaming};

use crate::api::access::{Caller, Right};
use crate::cluster::Routing;
use crate::observe::{CallMeter, StreamMeter};
use crate::router::{Call, Router};
use crate::shard::host::Outbox;

/// Calls are read by a task of their own, and replies go out as soon as the transport asks for them.
pub fn serve(
    router: Arc<Router>,
    meter: &Arc<CallMeter>,
    caller: Caller,
    calls: Streaming<Calls>,
) -> BoxStream<'static, Result<Replies, Status>> {
    let (outbox, route_version) = (Arc::new(Outbox::default()), Arc::new(AtomicU64::new(0)));
    let meter = StreamMeter::new(meter);
    let (reader, read) =
        receive(router.clone(), caller.clone(), calls, outbox.clone(), route_version.clone(), meter.clone())
            .remote_handle();
    tokio::spawn(reader);
    // `read` stops the reader when the stream is dropped, and ends the stream with the reader's error.
    let end = stream::once(read).filter_map(|result| async { result.err().map(Err) });
    let replies = stream::unfold((router, caller, outbox, route_version), |state| async {
        let (router, caller, outbox, route_version) = &state;
        let mut replies = outbox.take().await?;
        let routing = router.routing();
        replies.iter_mut().for_each(|reply| check_again(caller, &routing, reply));
        let is_stale = route_version.fetch_max(routing.map.version, Relaxed) < routing.map.version;
        let message =
            Replies { replies, route_map: is_stale.then(|| routing.map.clone()), tick: routing.tick };
        Some((Ok(message), state))
    });
    replies
        .inspect(move |message| message.iter().for_each(|message: &Replies| meter.answered(&message.replies)))
        .chain(end)
        .boxed()
}

/// A poll may have waited since before its token was revoked.
fn check_again(caller: &Caller, routing: &Routing, reply: &mut Reply) {
    if let Some(Outcome::Polled(polled)) = &reply.outcome
        && let Err(refusal) =
            caller.access().and_then(|mut it| it.by_id(Right::Read, polled.namespace_id, routing))
    {
        reply.outcome = Some(Outcome::Failure(refusal));
    }
}

/// However the reader ends, the polls that wait for its stream must end too.
struct CloseOnDrop(Arc<Outbox>);

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close();
    }
}

async fn receive(
    router: Arc<Router>,
    caller: Caller,
    mut stream: Streaming<Calls>,
    outbox: Arc<Outbox>,
    route_version: Arc<AtomicU64>,
    meter: Arc<StreamMeter>,
) -> Result<(), Status> {
    let _close = CloseOnDrop(outbox.clone());
    let mut awaits_routes = false;
    loop {
        let message = tokio::select! {
            biased;
            message = stream.message() => message,
            () = router.rerouted(route_version.load(Relaxed)), if awaits_routes => {
                awaits_routes = false;
                caller.access().iter().for_each(|_| outbox.send_soon());
                continue;
            }
        };
        let Some(message) = message? else { return Ok(()) };
        awaits_routes |= message.await_routes;
        meter.received(&message);
        message.cancelled.iter().for_each(|&id| outbox.cancel(id));
        let mut routes = router.snapshot();
        let mut access = routes.routing.check_cluster(&message.cluster_id).and_then(|()| caller.access());
        // Another cluster's client, or one whose token is revoked, must not be handed this one's map.
        route_version.fetch_max(if access.is_ok() { message.route_version } else { u64::MAX }, Relaxed);
        for call in message.calls {
            let responder = loop {
                match outbox.admit(call.id) {
                    Ok(responder) => break responder,
                    Err(drained) => drained.await,
                }
                routes = router.snapshot();
            };
            match (&mut access, call.operation) {
                (Err(failure), _) => responder.refuse(failure.clone()),
                (_, None) => {
                    responder.refuse(Failure::invalid("the call has no operation that this server knows"))
                }
                (Ok(access), Some(operation)) => {
                    if let Err(failure) = access.call(call.namespace_id, &operation, &routes.routing) {
                        responder.refuse(failure);
                        continue;
                    }
                    router
                        .submit(
                            &mut routes,
                            Call::new(call.namespace_id, operation, !message.no_forward, responder),
                        )
                        .await;
                }
            }
        }
    }
}
