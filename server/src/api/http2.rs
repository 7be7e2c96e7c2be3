//! Serves gRPC on accepted connections. tonic's own server cannot be given an [`Executor`].

use std::convert::Infallible;
use std::io;
use std::pin::pin;

use disco_client::wire::{Executor, describe};
use disco_proto::timing::KEEPALIVE;
use futures::{Stream, StreamExt};
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response};
use tonic::service::Routes;
use tower::ServiceExt;

use super::auth_layer::AuthService;
use super::connection::Connection;
use super::services::timeout_in;

const MAX_STREAMS: u32 = 1024;
const STREAM_WINDOW: u32 = 1 << 20;
/// Larger than a stream's, so that a stream that is being pushed back on does not hold up its neighbours.
const CONNECTION_WINDOW: u32 = 4 << 20;

/// Once `go_away` is cancelled, connections finish their calls and start no more.
pub async fn serve(
    connections: impl Stream<Item = io::Result<Connection>>,
    services: AuthService<Routes>,
    go_away: CancellationToken,
) {
    let mut connections = pin!(connections);
    while let Some(adopted) = connections.next().await {
        match adopted {
            Ok(connection) => drop(tokio::spawn(serve_one(connection, services.clone(), go_away.clone()))),
            Err(error) => tracing::debug!("dropped a connection: {error}"),
        }
    }
}

async fn serve_one(connection: Connection, services: AuthService<Routes>, go_away: CancellationToken) {
    let origin = connection.origin();
    let service = service_fn(move |mut request: Request<Incoming>| {
        request.extensions_mut().insert(origin.clone());
        answer(services.clone(), request.map(Body::new))
    });
    let serving = Builder::new(Executor)
        .timer(TokioTimer::new())
        .max_concurrent_streams(MAX_STREAMS)
        // It counts over the connection's whole life, which may be years.
        .max_local_error_reset_streams(None)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE)
        .serve_connection(TokioIo::new(connection), service);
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
        tracing::debug!("lost a connection: {}", describe(&error));
    }
}

async fn answer(services: AuthService<Routes>, request: Request<Body>) -> Result<Response<Body>, Infallible> {
    let Some(limit) = timeout_in(request.headers()) else { return services.oneshot(request).await };
    let answered = timeout(limit, services.oneshot(request)).await;
    answered.unwrap_or_else(|_| Ok(Status::cancelled("Timeout expired").into_http()))
}
