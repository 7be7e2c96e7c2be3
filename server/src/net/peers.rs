//! Connections to other servers.

use std::time::Duration;

use async_trait::async_trait;
use dashmap::DashMap;
use disco_client::wire::{self, Link, LinkError, describe};
use disco_proto::internal::control_client::ControlClient;
use disco_proto::internal::shards_client::ShardsClient;
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse, ScanRequest};
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Reason};
use futures::{StreamExt, TryStreamExt};
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tonic::Status;
use tonic::transport::{Channel, Endpoint};

use super::CONTROL_PREFIX;
use crate::{Chunks, Peers, Undelivered};

/// A heartbeat connection that is silent for this long is replaced.
const SILENCE: Duration = Duration::from_secs(1);

/// Each kind of traffic has its own connection, so that none holds up another.
pub struct GrpcPeers {
    cluster_id: String,
    control_threads: Handle,
    heartbeats: DashMap<String, Channel>,
    links: DashMap<String, Link>,
    scans: DashMap<String, Channel>,
}

impl GrpcPeers {
    pub fn new(cluster_id: &str, control_threads: Handle) -> Self {
        let cluster_id = cluster_id.to_owned();
        Self {
            cluster_id,
            control_threads,
            heartbeats: DashMap::new(),
            links: DashMap::new(),
            scans: DashMap::new(),
        }
    }

    fn control_channel(&self, address: &str) -> Result<Channel, String> {
        let endpoint =
            Endpoint::from_shared(format!("http://{address}")).map_err(|error| error.to_string())?;
        let address = address.to_owned();
        let connect = tower::service_fn(move |_| {
            let address = address.clone();
            async move {
                let mut connection = TcpStream::connect(address).await?;
                connection.set_nodelay(true)?;
                connection.write_u8(CONTROL_PREFIX).await?;
                Ok::<_, std::io::Error>(TokioIo::new(connection))
            }
        });
        let _on_control_threads = self.control_threads.enter();
        let endpoint =
            endpoint.connect_timeout(SILENCE).http2_keep_alive_interval(SILENCE).keep_alive_timeout(SILENCE);
        Ok(endpoint.connect_with_connector_lazy(connect))
    }
}

fn cached<T: Clone, E>(
    map: &DashMap<String, T>,
    address: &str,
    make: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    if let Some(found) = map.get(address) {
        return Ok(found.clone());
    }
    Ok(map.entry(address.to_owned()).or_try_insert_with(make)?.clone())
}

#[async_trait]
impl Peers for GrpcPeers {
    async fn heartbeat(&self, address: &str, request: HeartbeatRequest) -> Result<HeartbeatResponse, String> {
        let channel = cached(&self.heartbeats, address, || self.control_channel(address))?;
        let answer = ControlClient::new(channel).heartbeat(request).await;
        answer.map(tonic::Response::into_inner).map_err(|status| describe(&status))
    }

    async fn forward(
        &self,
        address: &str,
        namespace_id: u32,
        operation: Operation,
    ) -> Result<Outcome, Undelivered> {
        let link = cached(&self.links, address, || Ok(Link::new(address, &self.cluster_id, true, None)))?;
        match link.call(namespace_id, operation).await {
            // The caller's cluster is this one; it is only the owner's address that has been reused.
            Ok(Outcome::Failure(failure)) if failure.reason() == Reason::WrongCluster => {
                Err(Undelivered::NotSent(failure.message))
            }
            Ok(outcome) => Ok(outcome),
            Err(LinkError::NotSent(why)) => Err(Undelivered::NotSent(why)),
            Err(LinkError::Lost(why)) => Err(Undelivered::Lost(why)),
        }
    }

    async fn scan(&self, address: &str, request: ScanRequest) -> Result<Chunks, Failure> {
        let channel =
            cached(&self.scans, address, || wire::range_channel(address)).map_err(Failure::unavailable)?;
        let address = address.to_owned();
        let failure = move |status: Status| {
            let answered =
                Failure::from_status(&status).filter(|failure| failure.reason() != Reason::WrongCluster);
            answered.unwrap_or_else(|| {
                Failure::unavailable(format!("cannot reach {address}: {}", describe(&status)))
            })
        };
        let chunks = ShardsClient::new(channel).scan(request).await.map_err(&failure)?.into_inner();
        Ok(chunks.map_ok(|message| message.entries).map_err(failure).boxed())
    }

    fn keep_only(&self, addresses: &[String]) {
        self.heartbeats.retain(|address, _| addresses.contains(address));
        self.links.retain(|address, _| addresses.contains(address));
        self.scans.retain(|address, _| addresses.contains(address));
    }
}
