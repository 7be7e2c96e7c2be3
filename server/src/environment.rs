//! Everything that a server takes from the world, so that a test can put faults, or a simulation, in its place.

use std::sync::Arc;

use async_trait::async_trait;
use disco_coordinator::Clock;
use disco_coordinator::backend::Coordinator;
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse, ScanRequest};
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Entry, Failure};
use disco_storage::Blocking;
use disco_storage::engine::Engines;
use disco_storage::mount::{Mount, Space};
use futures::future::BoxFuture;
use futures::stream::BoxStream;

use crate::Point;

#[derive(Clone)]
pub struct Environment {
    pub clock: Arc<dyn Clock>,
    pub coordinator: Arc<dyn Coordinator>,
    pub mount: Arc<dyn Mount>,
    pub peers: Arc<dyn Peers>,
    /// Runs leases, heartbeats and the master. Its tasks never wait for a disk (I12).
    pub control: Arc<dyn Spawner>,
    /// Runs requests, the log and shards.
    pub data: Arc<dyn Spawner>,
    pub blocking: Blocking,
    /// Every id that the server makes up comes from this.
    pub seed: u64,
    /// Told of each named step, in the task that takes it.
    pub hook: Option<Arc<dyn Fn(Point) + Send + Sync>>,
    pub local_wrapper: Option<Arc<dyn LocalWrapper>>,
}

impl Environment {
    pub(crate) fn reach(&self, point: Point) {
        if let Some(hook) = &self.hook {
            hook(point);
        }
    }
}

/// Stands between a server and its local disk.
pub trait LocalWrapper: Send + Sync + 'static {
    fn engines(&self, real: Arc<dyn Engines>) -> Arc<dyn Engines>;

    fn space(&self, real: Space) -> Space;
}

pub trait Spawner: Send + Sync + 'static {
    fn spawn(&self, task: BoxFuture<'static, ()>);
}

impl Spawner for tokio::runtime::Handle {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        Self::spawn(self, task);
    }
}

/// The entries of a range in key order, a few at a time. It ends after a failure.
pub type Chunks = BoxStream<'static, Result<Vec<Entry>, Failure>>;

#[derive(Debug)]
pub enum Undelivered {
    /// The call certainly did not reach the server.
    NotSent(String),
    Lost(String),
}

/// Calls to other servers. None has a deadline of its own.
#[async_trait]
pub trait Peers: Send + Sync + 'static {
    async fn heartbeat(&self, address: &str, request: HeartbeatRequest) -> Result<HeartbeatResponse, String>;

    /// One attempt, which the receiver does not forward again.
    async fn forward(
        &self,
        address: &str,
        namespace_id: u32,
        operation: Operation,
    ) -> Result<Outcome, Undelivered>;

    async fn scan(&self, address: &str, request: ScanRequest) -> Result<Chunks, Failure>;

    /// Lets go of connections to any server but these.
    fn keep_only(&self, addresses: &[String]);
}
