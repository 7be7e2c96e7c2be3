//! What cluster to make, and its making.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use disco_proto::secret::Secret;
use tempfile::TempDir;

use super::{Backend, Cluster, Coordinator, Secrets, Store, faults, secrets};
use crate::s3;

#[derive(Clone, Debug, Default)]
pub struct Plan {
    pub(super) binary: PathBuf,
    pub(super) backend: Backend,
    pub(super) store: Store,
    pub(super) bucket_latency: Duration,
    pub(super) coordinator_url: Option<String>,
    pub(super) servers: usize,
    pub(super) init_args: Vec<String>,
    pub(super) serve_args: Vec<String>,
    pub(super) faulty: bool,
    pub(super) proxied: bool,
    pub(super) fake_wall_clock: bool,
    pub(super) secure: bool,
    pub(super) etcd: bool,
    /// ZooKeeper's `user:password`.
    pub coordinator_login: Option<Secret>,
}

impl Plan {
    /// Three servers of the `disco` binary at this path, with every default.
    pub fn new(binary: impl Into<PathBuf>, backend: Backend) -> Self {
        Self { binary: binary.into(), backend, servers: 3, ..Self::default() }
    }

    pub fn servers(self, servers: usize) -> Self {
        Self { servers, ..self }
    }

    /// On a bucket, each server has a proxy of its own. See [`Cluster::bucket_link`].
    pub fn store(self, store: Store) -> Self {
        Self { store, ..self }
    }

    /// Added to each request of a server to the bucket.
    pub fn bucket_latency(self, bucket_latency: Duration) -> Self {
        Self { bucket_latency, ..self }
    }

    /// Uses a coordinator that is running already, in place of the backend.
    pub fn coordinator_url(self, url: String) -> Self {
        Self { coordinator_url: Some(url), ..self }
    }

    /// Adds arguments for `disco init`.
    pub fn init_args(mut self, args: &[&str]) -> Self {
        self.init_args.extend(args.iter().map(ToString::to_string));
        self
    }

    /// Adds arguments for every `disco serve`.
    pub fn serve_args(mut self, args: &[&str]) -> Self {
        self.serve_args.extend(args.iter().map(ToString::to_string));
        self
    }

    /// Runs servers that take fault commands. See [`crate::faults`].
    pub fn faulty(self) -> Self {
        Self { faulty: true, ..self }
    }

    /// As `faulty`, and every connection to a server or from one goes through a proxy in this process.
    pub fn proxied(self) -> Self {
        Self { faulty: true, proxied: true, ..self }
    }

    /// Runs the servers under libfaketime, which must be installed.
    pub fn fake_wall_clock(self) -> Self {
        Self { fake_wall_clock: true, ..self }
    }

    /// Turns on TLS, tokens and, unless the coordinator is external, a login for it. See [`Cluster::client`].
    pub fn secure(self) -> Self {
        Self { secure: true, ..self }
    }

    /// Gives every server an etcd port. See [`Cluster::etcd_address`].
    pub fn etcd(self) -> Self {
        Self { etcd: true, ..self }
    }

    /// Returns once the cluster has settled.
    pub async fn start(mut self) -> io::Result<Cluster> {
        let dir = TempDir::with_prefix("disco-cluster-")?;
        let sockets = faults::socket_dir()?;
        let logs = TempDir::with_prefix("disco-logs-")?;
        let coordinator = match self.coordinator_url.clone() {
            Some(url) => Coordinator::External(url),
            None => Coordinator::start(self.backend, dir.path().join("coordinator")).await?,
        };
        let secrets = self.secure.then(|| Secrets::create(dir.path().join("secrets"))).transpose()?;
        if self.secure && self.coordinator_url.is_none() {
            self.coordinator_login.get_or_insert(Secret::new(format!("disco:{}", secrets::random_secret()?)));
        }
        let bucket = match self.store {
            Store::Mount => None,
            Store::Bucket => Some(s3::Server::start().await?),
        };
        let (servers, routes) = (Vec::new(), Vec::new());
        let mut cluster =
            Cluster { plan: self, servers, routes, coordinator, bucket, secrets, dir, logs, sockets };
        if let Some(login) = &cluster.plan.coordinator_login {
            secrets::write_login(&cluster.login_file(), login)?;
        }
        cluster.init().await?;
        for _ in 0..cluster.plan.servers {
            cluster.join()?;
        }
        if cluster.plan.servers > 0 {
            cluster.settle().await?;
        }
        Ok(cluster)
    }
}
