//! One server, as a client sees it.

use std::error::Error as _;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use disco_proto::v1::admin_client::AdminClient;
use disco_proto::v1::{Failure, GetRouteMapRequest, RouteMap};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use crate::deadline::STALL;
use crate::wire::{Channel, Link, describe, refusal};

/// By the end of this, a server that is really gone has left the route map.
const AVOID_FOR: Duration = Duration::from_secs(3);

pub(crate) struct Peer {
    /// Tells peers apart more cheaply than their addresses do.
    pub number: usize,
    pub link: Link,
    channel: Channel,
    /// Whether a server of this client's cluster has ever been at this address.
    ours: AtomicBool,
    /// Saves calls the lock below.
    avoided: AtomicBool,
    avoided_until: Mutex<Instant>,
}

impl Peer {
    pub fn new(link: Link, channel: Channel) -> Self {
        static NEXT_NUMBER: AtomicUsize = AtomicUsize::new(0);
        Self {
            number: NEXT_NUMBER.fetch_add(1, Relaxed),
            link,
            channel,
            ours: AtomicBool::new(false),
            avoided: AtomicBool::new(false),
            avoided_until: Mutex::new(Instant::now()),
        }
    }

    pub fn address(&self) -> &str {
        self.link.address()
    }

    /// For ranges and unary calls, so that they never delay the link.
    pub fn channel(&self) -> Channel {
        self.channel.clone()
    }

    /// Notes that the address is one of this client's cluster.
    pub fn mark_ours(&self) {
        self.ours.store(true, Relaxed);
    }

    pub fn is_ours(&self) -> bool {
        self.ours.load(Relaxed)
    }

    /// For a while, other servers are preferred to this one.
    pub fn avoid(&self) {
        *self.avoided_until.lock() = Instant::now() + AVOID_FOR;
        self.avoided.store(true, Relaxed);
    }

    pub fn stop_avoiding(&self) {
        self.avoided.store(false, Relaxed);
    }

    pub fn is_avoided(&self) -> bool {
        if self.avoided.load(Relaxed) && *self.avoided_until.lock() <= Instant::now() {
            self.stop_avoiding();
        }
        self.avoided.load(Relaxed)
    }

    /// Returns, and avoids the server, once it has left a trivial request unanswered for `limit`.
    pub async fn until_silent(&self, limit: Duration) {
        loop {
            sleep(STALL).await;
            if timeout(limit, fetch_map(self.address(), self.channel())).await.is_err() {
                return self.avoid();
            }
        }
    }

    /// What the status of an attempt on the channel means. A server that could not be reached is avoided.
    pub fn failure(&self, status: &Status) -> Failure {
        Failure::from_status(status).unwrap_or_else(|| {
            self.avoid();
            let (address, cause) = (self.address(), describe(status));
            let mut causes = std::iter::successors(status.source(), |&error| error.source());
            if causes.any(|error| error.is::<tonic::ConnectError>()) {
                Failure::unavailable(format!("cannot reach {address}: {cause}"))
            } else {
                Failure::unknown(format!("lost the connection to {address}: {cause}"))
            }
        })
    }
}

/// Asks a server for its route map and the cluster's tick. Any failure but "unavailable" is about credentials.
pub(super) async fn fetch_map(address: &str, channel: Channel) -> Result<(RouteMap, u64), Failure> {
    let response = AdminClient::new(channel).get_route_map(GetRouteMapRequest {}).await;
    let unavailable = |why: String| Failure::unavailable(format!("{address}: {why}"));
    let failure = |status| refusal(address, &status).unwrap_or_else(|| unavailable(describe(&status)));
    let response = response.map_err(failure)?.into_inner();
    let map = response.route_map.filter(|map| !map.cluster_id.is_empty());
    Ok((map.ok_or_else(|| unavailable("it has no route map yet".to_owned()))?, response.tick))
}
