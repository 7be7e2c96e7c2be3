//! How much data a cluster holds, where, and what is asked of it.

use std::time::Duration;

use bytes::Bytes;
use disco_proto::v1::usage_client::UsageClient;
use disco_proto::{v1, validate};
use parking_lot::Mutex;

use crate::retry::Retry;
use crate::{Client, Error, ErrorKind};

/// How much a namespace holds, and how evenly.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct NamespaceStats {
    /// Its name.
    pub name: String,
    /// How many keys it has.
    pub keys: u64,
    /// The size of its keys and values, before compression.
    pub bytes: u64,
    /// Whether the figures are estimates, as they are once a shard holds too much of it to count.
    pub estimated: bool,
    /// The shard that holds most bytes of it. `None` if it is empty.
    pub largest_shard: Option<u32>,
    /// That shard's part of `bytes`, from 0 to 1.
    pub largest_shard_share: f64,
    /// How long it stores changes for watches. Zero if it does not.
    pub history: Duration,
    /// The size of the changes that it has stored. They are no part of `bytes`.
    pub history_bytes: u64,
}

/// Where a key lives, or would.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Location {
    /// The part of the key that chooses its shard.
    pub routing_key: Bytes,
    /// That shard.
    pub shard: u32,
    /// The address of the shard's owner. `None` while it has none.
    pub server: Option<String>,
}

/// The load of the last ten seconds, estimated from a sample of calls. Each list has the busiest first.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Top {
    /// Every server.
    pub servers: Vec<ServerLoad>,
    /// At most 20 shards.
    pub shards: Vec<ShardLoad>,
    /// At most 20 keys, of the namespaces that the caller may read.
    pub keys: Vec<KeyLoad>,
}

/// Calls that shards' owners carried out. Ranges are not counted.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Load {
    /// Keys that were read.
    pub reads_per_second: f64,
    /// Puts, deletes, adds and batches.
    pub writes_per_second: f64,
}

/// How long calls took, from their arrival at a server to its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Latency {
    /// Half took no longer.
    pub p50: Duration,
    /// 99 in 100 took no longer.
    pub p99: Duration,
}

/// How busy a server is.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ServerLoad {
    /// The address that it advertises.
    pub address: String,
    /// `None` if it did not answer. Its shards and keys are then missing too.
    pub load: Option<Load>,
    /// `None` if no read was timed.
    pub read_latency: Option<Latency>,
    /// `None` if no write was timed.
    pub write_latency: Option<Latency>,
}

/// How busy a shard is.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct ShardLoad {
    /// Its number.
    pub shard: u32,
    /// The address of its owner. `None` while it has none.
    pub server: Option<String>,
    /// Its calls.
    pub load: Load,
}

/// How busy a key is.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct KeyLoad {
    /// The name of its namespace.
    pub namespace: String,
    /// The key.
    pub key: Bytes,
    /// Its shard.
    pub shard: u32,
    /// Its calls.
    pub load: Load,
}

impl Client {
    /// Measures the namespace of this name. It fails with [`ErrorKind::Unavailable`] rather than leave a shard out.
    pub async fn namespace_stats(&self, name: &str) -> Result<NamespaceStats, Error> {
        let name = if name.is_empty() { disco_proto::DEFAULT_NAMESPACE } else { name };
        validate::namespace_name(name).map_err(Error::from_failure)?;
        let stats = self.stats(name).await?.pop();
        stats.ok_or_else(|| Error::new(ErrorKind::Unavailable, "the server answered with no namespace"))
    }

    /// Measures every namespace that the caller may read, and lists them by name.
    pub async fn all_namespace_stats(&self) -> Result<Vec<NamespaceStats>, Error> {
        self.stats("").await
    }

    /// An empty name means all.
    async fn stats(&self, name: &str) -> Result<Vec<NamespaceStats>, Error> {
        let mut retry = self.at_format_2("`namespace stats`").await?;
        let (namespace, cluster_id) = (name.to_owned(), self.cluster.id.clone());
        let request = v1::GetNamespaceStatsRequest { namespace, all: name.is_empty(), cluster_id };
        let deadline = retry.deadline;
        // The last attempt has too little time to find out why there is no figure.
        let cause = &Mutex::new(None);
        let measure = |channel, request| async move {
            let answer = UsageClient::new(channel).get_namespace_stats(deadline.request(request)).await;
            if let Some(failure) = answer.as_ref().err().and_then(v1::Failure::from_status) {
                cause.lock().get_or_insert(failure.message);
            }
            answer
        };
        let of = |stats: v1::NamespaceStats| NamespaceStats {
            name: stats.name,
            keys: stats.keys,
            bytes: stats.bytes,
            estimated: stats.estimated,
            largest_shard: stats.largest_shard,
            largest_shard_share: stats.largest_shard_share,
            history: Duration::from_millis(stats.history_ms),
            history_bytes: stats.history_bytes,
        };
        let answer = self.ask_any(&mut retry, request, measure).await;
        match (answer, &*cause.lock()) {
            (Err(error), Some(cause)) if error.kind() == ErrorKind::Unavailable => {
                Err(deadline.missed(cause))
            }
            (answer, _) => Ok(answer?.namespaces.into_iter().map(of).collect()),
        }
    }

    /// Says where a key of this handle's namespace lives, whether or not it is present.
    pub async fn locate(&self, key: impl AsRef<[u8]>) -> Result<Location, Error> {
        validate::key(key.as_ref()).map_err(Error::from_failure)?;
        let request = v1::LocateRequest {
            key: Bytes::copy_from_slice(key.as_ref()),
            namespace: self.namespace.to_string(),
            cluster_id: self.cluster.id.clone(),
        };
        let locate = |channel, request| async move { UsageClient::new(channel).locate(request).await };
        let found = self.ask_any(&mut Retry::new(&self.cluster, self.timeout), request, locate).await?;
        Ok(Location { routing_key: found.routing_key, shard: found.shard, server: owner(found.server) })
    }

    /// Reports the busiest servers, shards and keys.
    pub async fn top(&self) -> Result<Top, Error> {
        let mut retry = self.at_format_2("`top`").await?;
        let request = v1::GetTopRequest { cluster_id: self.cluster.id.clone() };
        let top = |channel, request| async move { UsageClient::new(channel).get_top(request).await };
        self.ask_any(&mut retry, request, top).await.map(Top::from_wire)
    }
}

fn owner(address: String) -> Option<String> {
    Some(address).filter(|address| !address.is_empty())
}

impl Top {
    fn from_wire(top: v1::GetTopResponse) -> Self {
        let load =
            |v1::Load { reads_per_second, writes_per_second }| Load { reads_per_second, writes_per_second };
        let time = |seconds| Duration::try_from_secs_f64(seconds).unwrap_or_default();
        let latency = |it: v1::Latency| Latency { p50: time(it.p50_seconds), p99: time(it.p99_seconds) };
        let server = |it: v1::ServerLoad| ServerLoad {
            address: it.address,
            load: it.load.map(load),
            read_latency: it.read_latency.map(latency),
            write_latency: it.write_latency.map(latency),
        };
        let shard = |it: v1::ShardLoad| ShardLoad {
            shard: it.shard,
            server: owner(it.server),
            load: load(it.load.unwrap_or_default()),
        };
        let key = |it: v1::KeyLoad| KeyLoad {
            namespace: it.namespace,
            key: it.key,
            shard: it.shard,
            load: load(it.load.unwrap_or_default()),
        };
        Self {
            servers: top.servers.into_iter().map(server).collect(),
            shards: top.shards.into_iter().map(shard).collect(),
            keys: top.keys.into_iter().map(key).collect(),
        }
    }
}
