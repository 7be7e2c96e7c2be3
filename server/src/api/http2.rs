//! Serves HTTP/2 on accepted connections, and on the etcd port HTTP/1 too. tonic's own server cannot be given an
//! [`Executor`].

use std::convert::Infallible;
use std::io;
use std::pin::pin;
use std::sync::Arc;

use disco_client::wire::{Executor, describe};
use disco_proto::timing::KEEPALIVE;
use futures::{Stream, StreamExt};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::service::Routes;
use tower::ServiceExt;

use super::auth_layer::AuthService;
use super::connection::{Connection, Origin};
use super::etcd::EtcdPort;
use super::services::timeout_in;

const MAX_STREAMS: u32 = 1024;
const STREAM_WINDOW: u32 = 1 << 20;
/// Larger than a stream's, so that a stream that is being pushed back on does not hold up its neighbours.
const CONNECTION_WINDOW: u32 = 4 << 20;
/// Of the head of a request in HTTP/1, and of each of a connection's buffers.
const MAX_BUFFER_BYTES: usize = 64 << 10;

#[derive(Clone)]
pub enum Port {
    Native(AuthService<Routes>),
    Etcd(Arc<EtcdPort>),
}

/// Once `go_away` is cancelled, connections finish their calls and start no more.
pub async fn serve(
    connections: impl Stream<Item = io::Result<Connection>>,
    port: Port,
    go_away: CancellationToken,
) {
    let mut connections = pin!(connections);
    while let Some(adopted) = connections.next().await {
        match adopted {
            Ok(connection) => drop(tokio::spawn(serve_one(connection, port.clone(), go_away.clone()))),
            Err(error) => tracing::debug!("dropped a connection: {error}"),
        }
    }
}

async fn serve_one(mut connection: Connection, port: Port, go_away: CancellationToken) {
    let mut builder = Builder::new(Executor);
    builder.http1().max_buf_size(MAX_BUFFER_BYTES);
    builder
        .http2()
        .timer(TokioTimer::new())
        .max_concurrent_streams(MAX_STREAMS)
        // It counts over the connection's whole life, which may be years.
        .max_local_error_reset_streams(None)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE);
    match port {
        Port::Native(_) => builder = builder.http2_only(),
        Port::Etcd(_) => connection.rewrite_authority(),
    }
    let origin = connection.origin();
    let service = service_fn(move |request: Request<Incoming>| {
        answer(port.clone(), origin.clone(), request.map(Body::new))
    });
    let serving = builder.serve_connection(TokioIo::new(connection), service);
    // A token of its own, whose lock no other connection takes.
    let (mut serving, go_away) = (pin!(serving), go_away.child_token());
    let ended = match go_away.run_until_cancelled(serving.as_mut()).await {
        Some(ended) => ended,
        None => {
            serving.as_mut().graceful_shutdown();
            serving.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!("lost a connection: {}", describe(&*error));
    }
}

async fn answer(
    port: Port,
    origin: Origin,
    mut request: Request<Body>,
) -> Result<Response<Body>, Infallible> {
    let limit = timeout_in(request.headers());
    let answering = async {
        match port {
            Port::Native(services) => {
                request.extensions_mut().insert(origin);
                services.oneshot(request).await
            }
            Port::Etcd(port) => Ok(Box::pin(port.answer(origin, request)).await),
        }
    };
    let Some(limit) = limit else { return answering.await };
    timeout(limit, answering).await.unwrap_or_else(|_| Ok(Status::cancelled("Timeout expired").into_http()))
}
