//! Accepts connections, and gives each to the threads that should serve it.

use std::sync::Arc;
use std::time::Duration;

use disco_proto::internal::control_server::ControlServer;
use disco_proto::internal::shards_server::ShardsServer;
use disco_proto::v1::admin_server::AdminServer;
use disco_proto::v1::kv_server::KvServer;
use futures::{Stream, StreamExt};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Server;

use super::CONTROL_PREFIX;
use super::services::Services;
use crate::Node;

const BACKLOG: usize = 128;
const FIRST_BYTE_PATIENCE: Duration = Duration::from_secs(60);
/// After a failed accept, as when descriptors have run out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const MAX_STREAMS: u32 = 1024;
const STREAM_WINDOW: u32 = 1 << 20;
/// Larger than a stream's, so that a stream that is being pushed back on does not hold up its neighbours.
const CONNECTION_WINDOW: u32 = 4 << 20;
/// Frees what a vanished client held, and is slow enough to spare one that is merely paused.
const KEEPALIVE: Duration = Duration::from_secs(60);

/// Serves `listener` until it is dropped. Poll it on the control threads.
pub async fn listen(node: Arc<Node>, listener: TcpListener) {
    let ((control, control_connections), (data, data_connections)) =
        (mpsc::channel(BACKLOG), mpsc::channel(BACKLOG));
    let services = Services(node.clone());
    let heartbeats = server().add_service(ControlServer::new(services.clone()));
    node.env
        .control
        .spawn(Box::pin(async { drop(heartbeats.serve_with_incoming(adopt(control_connections)).await) }));
    let requests = server()
        .add_routes(super::standard::routes(&node))
        .add_service(KvServer::new(services.clone()))
        .add_service(AdminServer::new(services.clone()))
        .add_service(ShardsServer::new(services));
    // The end of the connections would send the GOAWAY too, before the listener has closed.
    let connections = adopt(data_connections).chain(futures::stream::pending());
    let goodbye = node.goodbye.clone().cancelled_owned();
    node.env
        .data
        .spawn(Box::pin(async { drop(requests.serve_with_incoming_shutdown(connections, goodbye).await) }));
    loop {
        match listener.accept().await {
            Ok((connection, _)) => {
                let sorted = timeout(FIRST_BYTE_PATIENCE, sort(connection, control.clone(), data.clone()));
                node.env.control.spawn(Box::pin(async { drop(sorted.await) }));
            }
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(ACCEPT_PAUSE).await;
            }
        }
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

type Handover = mpsc::Sender<std::net::TcpStream>;

async fn sort(mut connection: TcpStream, control: Handover, data: Handover) -> std::io::Result<()> {
    connection.set_nodelay(true)?;
    let mut first = [0];
    connection.peek(&mut first).await?;
    let threads =
        if first[0] == CONTROL_PREFIX { connection.read_u8().await.map(|_| control)? } else { data };
    let _ = threads.send(connection.into_std()?).await;
    Ok(())
}

/// Registers each connection with the runtime that polls the stream.
fn adopt(connections: mpsc::Receiver<std::net::TcpStream>) -> impl Stream<Item = std::io::Result<TcpStream>> {
    ReceiverStream::new(connections).map(TcpStream::from_std)
}
