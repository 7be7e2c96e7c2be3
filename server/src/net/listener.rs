//! Accepts connections, and gives each to the threads that should serve it.

use std::sync::Arc;
use std::time::Duration;

use disco_proto::internal::control_server::ControlServer;
use disco_proto::internal::shards_server::ShardsServer;
use disco_proto::v1::admin_server::AdminServer;
use disco_proto::v1::kv_server::KvServer;
use futures::StreamExt;
use tokio::net::TcpListener;
use tonic::transport::Server;

use super::door::{Door, handover};
use super::services::Services;
use crate::Node;

const MAX_STREAMS: u32 = 1024;
const STREAM_WINDOW: u32 = 1 << 20;
/// Larger than a stream's, so that a stream that is being pushed back on does not hold up its neighbours.
const CONNECTION_WINDOW: u32 = 4 << 20;
/// Frees what a vanished client held, and is slow enough to spare one that is merely paused.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Serves `listener` until it is dropped. Poll it on the control threads.
pub async fn listen(node: Arc<Node>, listener: TcpListener, door: Door) {
    let ((control, control_connections), (data, data_connections)) = (handover(), handover());
    let (services, gate) = (Services(node.clone()), door.gate(node.metrics.calls.clone()));
    let heartbeats = server().layer(gate.clone()).add_service(ControlServer::new(services.clone()));
    node.env
        .control
        .spawn(Box::pin(async { drop(heartbeats.serve_with_incoming(control_connections).await) }));
    let requests = server()
        .layer(gate)
        .add_routes(super::standard::routes(&node))
        .add_service(KvServer::new(services.clone()))
        .add_service(AdminServer::new(services.clone()))
        .add_service(ShardsServer::new(services));
    // The end of the connections would send the GOAWAY too, before the listener has closed.
    let connections = data_connections.chain(futures::stream::pending());
    let goodbye = node.goodbye.clone().cancelled_owned();
    node.env
        .data
        .spawn(Box::pin(async { drop(requests.serve_with_incoming_shutdown(connections, goodbye).await) }));
    door.accept(listener, control, data).await;
}

fn server() -> Server {
    Server::builder()
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
}
