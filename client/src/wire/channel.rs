//! HTTP/2 connections, with the timeouts that tonic does not set by itself.

use std::error::Error;
use std::time::Duration;

use disco_proto::v1::{Failure, Reason};
use tonic::Status;
use tonic::transport::Endpoint;

use super::Executor;
use super::tls::Mismatch;

pub(super) const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A frozen peer is noticed within the sum of these two.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const PING_TIMEOUT: Duration = Duration::from_millis(1_750);

/// All that a range whose reader has stalled can leave unread on a connection.
pub(super) const RANGE_WINDOW: u32 = 512 << 10;
/// Room for thousands of stalled ranges, so that none blocks another stream.
const CONNECTION_WINDOW: u32 = 1 << 30;

pub(super) fn endpoint(address: &str, stream_window: u32) -> Result<Endpoint, String> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(|_| format!("{address:?} is not an address of the form host:port"))?;
    Ok(endpoint
        .executor(Executor)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .initial_stream_window_size(stream_window)
        .initial_connection_window_size(CONNECTION_WINDOW))
}

/// The failure, if the server and the caller do not accept each other's credentials.
pub(crate) fn refusal(address: &str, status: &Status) -> Option<Failure> {
    let mut causes = std::iter::successors(status.source(), |&error| error.source());
    let failure = match causes.find_map(|error| error.downcast_ref::<Mismatch>()) {
        Some(mismatch) => Failure::invalid(format!("the TLS handshake failed: {mismatch}")),
        None => Failure::from_status(status).filter(|failure| failure.reason() == Reason::Unauthenticated)?,
    };
    Some(Failure { message: format!("{address}: {}", failure.message), ..failure })
}

/// The root cause of a transport error. The layers above it say only "transport error".
pub fn describe(error: &(dyn Error + 'static)) -> String {
    let root = std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
    root.downcast_ref::<Status>().map_or_else(|| root.to_string(), |status| status.message().to_owned())
}
