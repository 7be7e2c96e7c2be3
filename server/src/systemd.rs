//! Tells a service manager that set `NOTIFY_SOCKET` when the server is ready, and when it begins to stop.

use std::time::Duration;

use sd_notify::NotifyState;
use tokio::time::sleep;

use crate::Node;

const POLL: Duration = Duration::from_millis(20);

/// Resolves when `stop` does.
pub async fn report_until(node: &Node, stop: impl Future<Output = ()>) {
    let ready = async {
        while node.readiness().is_err() {
            sleep(POLL).await;
        }
        notify(NotifyState::Ready).await;
        std::future::pending().await
    };
    tokio::select! {
        biased;
        () = stop => {}
        () = ready => {}
    }
    // The hand-over does not wait for a manager that is behind in its reading.
    tokio::spawn(notify(NotifyState::Stopping));
}

async fn notify(state: NotifyState<'static>) {
    if let Ok(Err(error)) = tokio::task::spawn_blocking(|| sd_notify::notify(&[state])).await {
        tracing::warn!("cannot tell the service manager at NOTIFY_SOCKET: {error}");
    }
}
