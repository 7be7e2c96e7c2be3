//! Lets callers go before the process ends.
//!
//! A plain gRPC caller gives its writes no id, so one whose connection broke under a write cannot safely repeat it.

use std::time::Duration;

use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use crate::Node;

/// Lets a message that was just sent arrive: first the GOAWAY, and then the last replies and route map.
const LINGER: Duration = Duration::from_millis(50);
const CALL_PATIENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(5);

/// Refuses new connections, asks the open ones to start no more calls, and finishes the unary calls that they did.
pub async fn close(node: &Node, listening: JoinHandle<()>) {
    // In this order, or a caller would answer the GOAWAY with a connection that nobody serves.
    listening.abort();
    let _ = listening.await;
    node.goodbye.cancel();
    sleep(LINGER).await;
    let _ = timeout(CALL_PATIENCE, async {
        while node.metrics.calls.unary_in_flight() > 0 {
            sleep(POLL).await;
        }
    })
    .await;
    sleep(LINGER).await;
}
