//! Accepts connections, and gives each to the threads that should serve it.

use std::sync::Arc;

use disco_proto::internal::control_server::ControlServer;
use disco_proto::internal::reports_server::ReportsServer;
use disco_proto::internal::shards_server::ShardsServer;
use disco_proto::timing::{LINGER, RETRY, STOP_CALLS};
use disco_proto::v1::admin_server::AdminServer;
use disco_proto::v1::kv_server::KvServer;
use disco_proto::v1::usage_server::UsageServer;
use futures::future::OptionFuture;
use tokio::net::TcpListener;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;
use tower::Layer;

use super::acceptor::{Acceptor, handover};
use super::etcd::EtcdPort;
use super::http2::{self, Port};
use super::services::Services;
use crate::env::Environment;
use crate::node::Node;
use crate::observe::CallMeter;

pub struct Listener {
    accepting: JoinHandle<()>,
    /// Cancelled when open connections should start no more calls.
    go_away: CancellationToken,
    calls: Arc<CallMeter>,
}

impl Listener {
    /// Call it on the control thread.
    pub fn start(
        node: &Node,
        env: &Environment,
        listener: TcpListener,
        etcd_listener: Option<TcpListener>,
        acceptor: Acceptor,
    ) -> Self {
        let ((control, control_connections), (data, data_connections)) = (handover(), handover());
        let (calls, go_away) = (node.observer.calls.clone(), CancellationToken::new());
        let (services, auth_layer) = (Services { node: node.clone() }, acceptor.auth_layer(calls.clone()));
        let heartbeats = auth_layer.layer(Routes::new(ControlServer::new(services.clone())).prepare());
        env.control.spawn(Box::pin(http2::serve(
            control_connections,
            Port::Native(heartbeats),
            CancellationToken::new(),
        )));
        let requests = super::standard::routes(&node.observer.member)
            .add_service(KvServer::new(services.clone()))
            .add_service(AdminServer::new(services.clone()))
            .add_service(UsageServer::new(services.clone()))
            .add_service(ReportsServer::new(services.clone()))
            .add_service(ShardsServer::new(services));
        let requests = Port::Native(auth_layer.layer(requests.prepare()));
        env.data.spawn(Box::pin(http2::serve(data_connections, requests, go_away.clone())));
        let ((etcd, etcd_connections), port) = (handover(), EtcdPort { node: node.clone(), auth_layer });
        env.data.spawn(Box::pin(http2::serve(etcd_connections, Port::Etcd(Arc::new(port)), go_away.clone())));
        let accepting = tokio::spawn(async move {
            let accept_etcd = etcd_listener.map(|listener| acceptor.accept(listener, etcd.clone(), etcd));
            futures::join!(acceptor.accept(listener, control, data), OptionFuture::from(accept_etcd));
        });
        Self { accepting, go_away, calls }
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
