//! How a cluster is.

use disco_proto::v1;

/// How the cluster is, as one of its servers found by asking all of them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Chosen when the cluster was made.
    pub cluster_id: String,
    /// Whether every shard is served.
    pub healthy: bool,
    /// Every member, with or without shards.
    pub servers: Vec<ServerStatus>,
    /// How many shards there are.
    pub shards: u32,
    /// How many of them are served.
    pub shards_served: u32,
    /// How many of them are on their way to another server.
    pub shards_moving: u32,
    /// What is wrong, for people.
    pub problems: Vec<String>,
    /// Advice, for people, on namespaces that the caller may read. It has no bearing on `healthy`.
    pub warnings: Vec<String>,
    /// The format whose features it offers. [`Client::upgrade`](crate::Client::upgrade) raises it.
    pub format: u32,
}

/// How one server is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServerStatus {
    /// The address that it advertises.
    pub address: String,
    /// Its process id, on its own machine.
    pub pid: u32,
    /// Whether it is the master.
    pub master: bool,
    /// How many shards it owns.
    pub shards: u32,
    /// Whether it answered at its address.
    pub reachable: bool,
    /// Whether it gives its shards away, or has, and takes none until it is undrained or restarts.
    pub draining: bool,
    /// How often a transaction that it drove has had to give way to an older one, since it started.
    pub conflicts: u64,
    /// Transactions that have kept keys of its shards locked for over 5 s.
    pub old_intents: u32,
}

impl Status {
    pub(crate) fn from_wire(status: v1::GetStatusResponse) -> Self {
        let server = |v1::ServerStatus {
                          address,
                          pid,
                          master,
                          shards,
                          reachable,
                          draining,
                          conflicts,
                          old_intents,
                          ..
                      }| {
            ServerStatus { address, pid, master, shards, reachable, draining, conflicts, old_intents }
        };
        Self {
            cluster_id: status.cluster_id,
            healthy: status.healthy,
            servers: status.servers.into_iter().map(server).collect(),
            shards: status.shards,
            shards_served: status.shards_served,
            shards_moving: status.shards_moving,
            problems: status.problems,
            warnings: status.warnings,
            format: status.format.max(1),
        }
    }
}
