//! The batched stream of calls and replies.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use disco_proto::v1::{Calls, Failure, Replies};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use tonic::{Status, Streaming};

use crate::Node;
use crate::access::Caller;
use crate::observe::StreamMeter;
use crate::request::{Call, Outbox};

/// Calls are read by a task of their own, and replies go out as soon as the transport asks for them.
pub fn serve(
    node: Arc<Node>,
    caller: Caller,
    calls: Streaming<Calls>,
) -> BoxStream<'static, Result<Replies, Status>> {
    let (outbox, route_version) = (Arc::new(Outbox::default()), Arc::new(AtomicU64::new(0)));
    let meter = StreamMeter::new(&node.metrics.calls);
    let (reader, read) =
        receive(node.clone(), caller, calls, outbox.clone(), route_version.clone(), meter.clone())
            .remote_handle();
    node.env.data.spawn(Box::pin(reader));
    // `read` stops the reader when the stream is dropped, and ends the stream with the reader's error.
    let end = stream::once(read).filter_map(|result| async { result.err().map(Err) });
    let replies = stream::unfold((node, outbox, route_version), |(node, outbox, route_version)| async {
        let replies = outbox.take().await?;
        let routing = node.routing.get();
        let is_stale = route_version.fetch_max(routing.map.version, Relaxed) < routing.map.version;
        let message =
            Replies { replies, route_map: is_stale.then(|| routing.map.clone()), tick: routing.tick };
        Some((Ok(message), (node, outbox, route_version)))
    });
    replies
        .inspect(move |message| message.iter().for_each(|message: &Replies| meter.answered(&message.replies)))
        .chain(end)
        .boxed()
}

async fn receive(
    node: Arc<Node>,
    caller: Caller,
    mut stream: Streaming<Calls>,
    outbox: Arc<Outbox>,
    route_version: Arc<AtomicU64>,
    meter: Arc<StreamMeter>,
) -> Result<(), Status> {
    let result = loop {
        let message = match stream.message().await {
            Ok(Some(message)) => message,
            other => break other.map(drop),
        };
        meter.received(&message);
        let scene = node.scene();
        let mut permit = scene.routing.check_cluster(&message.cluster_id).and_then(|()| caller.permit());
        // Another cluster's client, or one whose token is revoked, must not be handed this one's map.
        route_version.fetch_max(if permit.is_ok() { message.route_version } else { u64::MAX }, Relaxed);
        for call in message.calls {
            let responder = outbox.admit(call.id).await;
            match (&mut permit, call.operation) {
                (Err(failure), _) => responder.refuse(failure.clone()),
                (_, None) => {
                    responder.refuse(Failure::invalid("the call has no operation that this server knows"))
                }
                (Ok(permit), Some(operation)) => {
                    if let Err(failure) = permit.call(call.namespace_id, &operation, &scene.routing) {
                        responder.refuse(failure);
                        continue;
                    }
                    node.submit(
                        &scene,
                        Call::new(call.namespace_id, operation, !message.no_forward, responder),
                    )
                    .await;
                }
            }
        }
    };
    outbox.close();
    result
}
