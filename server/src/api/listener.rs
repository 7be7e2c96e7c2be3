//! Accepts connections, and gives each to the threads that should serve it.

use std::sync::Arc;

use disco_proto::internal::control_server::ControlServer;
use disco_proto::internal::reports_server::ReportsServer;
use disco_proto::internal::shards_server::ShardsServer;
use disco_proto::timing::{KEEPALIVE, LINGER, RETRY, STOP_CALLS};
use disco_proto::v1::admin_server::AdminServer;
use disco_proto::v1::kv_server::KvServer;
use disco_proto::v1::usage_server::UsageServer;
use futures::StreamExt;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;

use super::acceptor::{Acceptor, handover};
use super::services::Services;
use crate::env::Environment;
use crate::node::Node;
use crate::observe::CallMeter;

const MAX_STREAMS: u32 = 1024;
const STREAM_WINDOW: u32 = 1 << 20;
/// Larger than a stream's, so that a stream that is being pushed back on does not hold up its neighbours.
const CONNECTION_WINDOW: u32 = 4 << 20;

pub struct Listener {
    accepting: JoinHandle<()>,
    /// Cancelled when open connections should start no more calls.
    go_away: CancellationToken,
    calls: Arc<CallMeter>,
}

impl Listener {
    /// Call it on the control thread.
    pub fn start(node: &Node, env: &Environment, listener: TcpListener, acceptor: Acceptor) -> Self {
        let ((control, control_connections), (data, data_connections)) = (handover(), handover());
        let (calls, go_away) = (node.observer.calls.clone(), CancellationToken::new());
        let (services, auth_layer) = (Services { node: node.clone() }, acceptor.auth_layer(calls.clone()));
        let heartbeats = server().layer(auth_layer.clone()).add_service(ControlServer::new(services.clone()));
        env.control
            .spawn(Box::pin(async { drop(heartbeats.serve_with_incoming(control_connections).await) }));
        let requests = server()
            .layer(auth_layer)
            .add_routes(super::standard::routes(&node.observer.member))
            .add_service(KvServer::new(services.clone()))
            .add_service(AdminServer::new(services.clone()))
            .add_service(UsageServer::new(services.clone()))
            .add_service(ReportsServer::new(services.clone()))
            .add_service(ShardsServer::new(services));
        // The end of the connections would send the GOAWAY too, before the listener has closed.
        let connections = data_connections.chain(futures::stream::pending());
        let serving = requests.serve_with_incoming_shutdown(connections, go_away.clone().cancelled_owned());
        env.data.spawn(Box::pin(async { drop(serving.await) }));
        Self { accepting: tokio::spawn(acceptor.accept(listener, control, data)), go_away, calls }
    }

    /// Refuses new connections, asks the open ones to start no more calls, and finishes the unary calls that they did.
    ///
    /// A plain gRPC caller gives its writes no id, so one whose connection broke under a write cannot safely repeat it.
    pub async fn close(self) {
        // In this order, or a caller would answer the GOAWAY with a connection that nobody serves.
        self.accepting.abort();
        let _ = self.accepting.await;
        self.go_away.cancel();
        sleep(LINGER).await;
        let finished = async {
            while self.calls.unary_in_flight() > 0 {
                sleep(RETRY).await;
            }
        };
        let _ = timeout(STOP_CALLS, finished).await;
        sleep(LINGER).await;
    }
}

fn server() -> Server {
    Server::builder()
        .max_concurrent_streams(MAX_STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE))
}
