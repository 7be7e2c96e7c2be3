//! Connections to other servers.

use async_trait::async_trait;
use dashmap::DashMap;
use disco_client::wire::{Channel, Dialer, Link, LinkError, describe};
use disco_proto::internal::control_client::ControlClient;
use disco_proto::internal::reports_client::ReportsClient;
use disco_proto::internal::shards_client::ShardsClient;
use disco_proto::internal::{
    HeartbeatRequest, HeartbeatResponse, LoadRequest, LoadResponse, ReadRequest, ScanRequest, SizesRequest,
    SizesResponse,
};
use disco_proto::timing::Timing;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, RangeRequest, Reason};
use futures::{StreamExt, TryStreamExt};
use tokio::runtime::Handle;
use tonic::Status;
use tonic::transport::Endpoint;

use super::CONTROL_PREFIX;
use crate::env::{Chunks, Peers, Undelivered};

/// Each kind of traffic has its own connection, so that none holds up another.
pub struct GrpcPeers {
    dialer: Dialer,
    cluster_id: String,
    timing: Timing,
    control_threads: Handle,
    heartbeats: DashMap<String, Channel>,
    /// For clients' calls, for the steps of transactions, and for those steps that unlock keys. Each kind may have to wait
    /// for the later ones.
    links: [DashMap<String, Link>; 3],
    scans: DashMap<String, Channel>,
    reports: DashMap<String, Channel>,
}

impl GrpcPeers {
    pub fn new(dialer: Dialer, cluster_id: &str, timing: Timing, control_threads: Handle) -> Self {
        let cluster_id = cluster_id.to_owned();
        Self {
            dialer,
            cluster_id,
            timing,
            control_threads,
            heartbeats: DashMap::new(),
            links: Default::default(),
            scans: DashMap::new(),
            reports: DashMap::new(),
        }
    }

    fn control_channel(&self, address: &str) -> Result<Channel, String> {
        let endpoint =
            Endpoint::from_shared(format!("http://{address}")).map_err(|error| error.to_string())?;
        let silence = self.timing.silence();
        let endpoint = endpoint.http2_keep_alive_interval(silence).keep_alive_timeout(silence);
        let _on_control_threads = self.control_threads.enter();
        Ok(self.dialer.open(endpoint.connect_timeout(silence), Some(CONTROL_PREFIX)))
    }

    fn reports_of(&self, address: &str) -> Result<ReportsClient<Channel>, String> {
        cached(&self.reports, address, || self.dialer.channel(address)).map(ReportsClient::new)
    }

    fn shards_of(&self, address: &str) -> Result<ShardsClient<Channel>, Failure> {
        let channel = cached(&self.scans, address, || self.dialer.channel(address));
        channel.map(ShardsClient::new).map_err(Failure::unavailable)
    }
}

fn failure_at(address: &str) -> impl Fn(Status) -> Failure + use<> {
    let address = address.to_owned();
    move |status| {
        let answered = Failure::from_status(&status).filter(|failure| !is_foreign(failure));
        answered
            .unwrap_or_else(|| Failure::unavailable(format!("cannot reach {address}: {}", explain(&status))))
    }
}

/// Whether the server at an address is not of this cluster, or does not take this one for a member. That is no
/// fault of the caller.
fn is_foreign(failure: &Failure) -> bool {
    matches!(failure.reason(), Reason::WrongCluster | Reason::Unauthenticated | Reason::Forbidden)
}

fn explain(status: &Status) -> String {
    match Failure::from_status(status).filter(is_foreign) {
        Some(failure) if failure.reason() != Reason::WrongCluster => format!(
            "it does not take this server for a member; check --cluster-key-file and TLS on both ({})",
            failure.message
        ),
        _ => describe(status),
    }
}

fn answer_of<T>(answer: Result<tonic::Response<T>, Status>) -> Result<T, String> {
    answer.map(tonic::Response::into_inner).map_err(|status| explain(&status))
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
        answer_of(ControlClient::new(channel).heartbeat(request).await)
    }

    async fn forward(
        &self,
        address: &str,
        namespace_id: u32,
        operation: Operation,
    ) -> Result<Outcome, Undelivered> {
        let links = match &operation {
            Operation::Internal(step) => &self.links[1 + usize::from(step.unlocks)],
            _ => &self.links[0],
        };
        let link =
            cached(links, address, || Ok(Link::new(&self.dialer, address, &self.cluster_id, true, None)))?;
        match link.call(namespace_id, operation).await {
            Ok(Outcome::Failure(failure)) if is_foreign(&failure) => {
                // A stream keeps the key that it was opened with, which may have been replaced since.
                if failure.reason() == Reason::Unauthenticated && !link.is_down() {
                    links.remove(address);
                }
                Err(Undelivered::NotSent(explain(&failure.into())))
            }
            Ok(outcome) => Ok(outcome),
            Err(LinkError::NotSent(why)) => Err(Undelivered::NotSent(why)),
            Err(LinkError::Lost(why)) => Err(Undelivered::Lost(why)),
        }
    }

    async fn scan(&self, address: &str, request: ReadRequest) -> Result<Chunks, Failure> {
        let (mut owner, failure) = (self.shards_of(address)?, failure_at(address));
        let chunks = match request.range.as_ref().and_then(RangeRequest::in_format_1) {
            Some(range) => {
                owner
                    .scan(ScanRequest { range: Some(range), shards: request.shards, trial: request.trial })
                    .await
            }
            None => owner.read(request).await,
        };
        Ok(chunks.map_err(&failure)?.into_inner().map_ok(|message| message.entries).map_err(failure).boxed())
    }

    async fn count(&self, address: &str, request: ReadRequest) -> Result<u64, Failure> {
        Ok(self.shards_of(address)?.count(request).await.map_err(failure_at(address))?.into_inner().count)
    }

    async fn sizes(&self, address: &str, request: SizesRequest) -> Result<SizesResponse, String> {
        answer_of(self.reports_of(address)?.get_sizes(request).await)
    }

    async fn load(&self, address: &str, request: LoadRequest) -> Result<LoadResponse, String> {
        answer_of(self.reports_of(address)?.get_load(request).await)
    }

    fn keep_only(&self, addresses: &[String]) {
        self.heartbeats.retain(|address, _| addresses.contains(address));
        self.links.iter().for_each(|links| links.retain(|address, _| addresses.contains(address)));
        self.reports.retain(|address, _| addresses.contains(address));
        self.scans.retain(|address, _| addresses.contains(address));
    }
}
