//! Everything that a server takes from the world, so that a test can put faults, or a simulation, in its place.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub mod allocator;
mod companion;
mod points;
mod tasks;

use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use disco_coordinator::Clock;
use disco_coordinator::backend::Coordinator;
use disco_proto::internal::{
    HeartbeatRequest, HeartbeatResponse, LoadRequest, LoadResponse, ReadRequest, SizesRequest, SizesResponse,
};
use disco_proto::v1::Failure;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
pub use disco_proto::watch::Chunks;
use disco_storage::engine::Engines;
use disco_storage::mount::{Mount, Space};

pub use self::companion::Companion;
pub use self::points::{Hook, Point};
pub use self::tasks::{Spawner, Tasks};

#[derive(Clone, Debug)]
pub struct Settings {
    /// Where clients and other servers reach this one.
    pub address: String,
    pub pid: u32,
    pub local: PathBuf,
    pub memory: u64,
    /// Puts are refused while a disk has less than this free. By default it follows from the disk's size.
    pub reserve: Option<u64>,
    /// The most of the local disk that copies of other servers' shards may take. By default a quarter.
    pub standby_space: Option<u64>,
    /// The most groups that the log uploads to a bucket in a second.
    pub log_rate: Option<u32>,
    /// By default it follows from `memory`.
    pub max_watches: Option<u32>,
    /// Where clients reach its etcd port, if it has one.
    pub etcd_url: Option<String>,
}

#[derive(Clone)]
pub struct Environment {
    pub clock: Arc<dyn Clock>,
    pub coordinator: Arc<dyn Coordinator>,
    pub mount: Mount,
    pub peers: Arc<dyn Peers>,
    /// Runs leases, heartbeats and the master. Its tasks never wait for a disk (I12).
    pub control: Arc<dyn Spawner>,
    /// Runs requests, the log and shards.
    pub data: Arc<dyn Spawner>,
    /// Every id that the server makes up comes from this.
    pub seed: u64,
    pub hook: Hook,
    pub companion: Companion,
    pub local_wrapper: Option<Arc<dyn LocalWrapper>>,
}

/// Stands between a server and its local disk.
pub trait LocalWrapper: Send + Sync + 'static {
    fn engines(&self, real: Arc<dyn Engines>) -> Arc<dyn Engines>;

    fn space(&self, real: Space) -> Space;

    fn lock_name(&self, real: Option<String>) -> Option<String> {
        real
    }
}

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

    async fn scan(&self, address: &str, request: ReadRequest) -> Result<Chunks, Failure>;

    async fn count(&self, address: &str, request: ReadRequest) -> Result<u64, Failure>;

    async fn sizes(&self, address: &str, request: SizesRequest) -> Result<SizesResponse, String>;

    async fn load(&self, address: &str, request: LoadRequest) -> Result<LoadResponse, String>;

    /// Lets go of connections to any server but these.
    fn keep_only(&self, addresses: &[String]);
}
