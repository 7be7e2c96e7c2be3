//! The gRPC services, each a thin layer over a part of the [`Node`]. That for keys is in `kv`.

use std::time::Duration;

use disco_proto::internal::control_server::Control;
use disco_proto::internal::shards_server::Shards;
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse, ReadRequest, ScanRequest};
use disco_proto::timing::{DEFAULT_DEADLINE, MAX_DEADLINE, REPLY_IN_FLIGHT};
use disco_proto::v1::admin_server::Admin;
use disco_proto::v1::*;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use tokio::time::Instant;
use tonic::codegen::http::HeaderMap;
use tonic::{Request, Response, Status};

use super::usage::may_read;
use crate::api::access::{Caller, Right};
use crate::env::Chunks;
use crate::node::Node;

pub(super) type Answer<T> = Result<Response<T>, Status>;
pub(super) type Messages<T> = BoxStream<'static, Result<T, Status>>;

#[derive(Clone)]
pub struct Services {
    pub node: Node,
}

pub(super) fn unpack<T>(request: Request<T>) -> (T, Instant) {
    let deadline = deadline_in(request.metadata().as_ref());
    (request.into_inner(), deadline)
}

/// A little before the caller's, so that the caller learns the cause of a failure.
pub(super) fn deadline_in(headers: &HeaderMap) -> Instant {
    let timeout = timeout_in(headers).map_or(DEFAULT_DEADLINE, |timeout| timeout.min(MAX_DEADLINE));
    Instant::now() + timeout - (timeout / 10).min(REPLY_IN_FLIGHT)
}

pub(super) fn timeout_in(headers: &HeaderMap) -> Option<Duration> {
    parse_timeout(headers.get("grpc-timeout")?.to_str().ok()?)
}

fn parse_timeout(header: &str) -> Option<Duration> {
    let (count, unit) = header.split_at_checked(header.len().checked_sub(1)?)?;
    let nanos: u64 = match unit {
        "H" => 3_600_000_000_000,
        "M" => 60_000_000_000,
        "S" => 1_000_000_000,
        "m" => 1_000_000,
        "u" => 1_000,
        "n" => 1,
        _ => return None,
    };
    Some(Duration::from_nanos(count.parse::<u64>().ok()?.saturating_mul(nanos)))
}

pub(super) fn messages(chunks: Chunks) -> Answer<Messages<GetRangeResponse>> {
    Ok(Response::new(chunks.map_ok(|entries| GetRangeResponse { entries }).map_err(Status::from).boxed()))
}

impl Services {
    pub(super) fn require<T>(
        &self,
        request: &Request<T>,
        right: Right,
        namespace: &str,
    ) -> Result<(), Failure> {
        let allowed = Caller::of(request)?.access()?.by_name(right, namespace);
        allowed.inspect_err(|refusal| self.node.observer.calls.fail(refusal))
    }
}

#[tonic::async_trait]
impl Admin for Services {
    async fn get_route_map(&self, _: Request<GetRouteMapRequest>) -> Answer<GetRouteMapResponse> {
        Ok(Response::new(self.node.admin.route_map()))
    }

    async fn create_namespace(
        &self,
        request: Request<CreateNamespaceRequest>,
    ) -> Answer<CreateNamespaceResponse> {
        self.require(&request, Right::Admin, &request.get_ref().name)?;
        let (request, deadline) = unpack(request);
        Ok(Response::new(CreateNamespaceResponse {
            namespace: Some(self.node.admin.create_namespace(request, deadline).await?),
        }))
    }

    async fn set_namespace(&self, request: Request<SetNamespaceRequest>) -> Answer<SetNamespaceResponse> {
        self.require(&request, Right::Admin, &request.get_ref().name)?;
        let (request, deadline) = unpack(request);
        let namespace = Some(self.node.admin.set_namespace(request, deadline).await?);
        Ok(Response::new(SetNamespaceResponse { namespace }))
    }

    async fn drop_namespace(&self, request: Request<DropNamespaceRequest>) -> Answer<DropNamespaceResponse> {
        self.require(&request, Right::Admin, &request.get_ref().name)?;
        let (request, deadline) = unpack(request);
        self.node.admin.drop_namespace(request, deadline).await?;
        Ok(Response::new(DropNamespaceResponse {}))
    }

    async fn get_status(&self, request: Request<GetStatusRequest>) -> Answer<GetStatusResponse> {
        self.node.router.routing().check_cluster(&request.get_ref().cluster_id)?;
        Ok(Response::new(self.node.observer.status(may_read(&request)?).await))
    }

    async fn drain(&self, request: Request<DrainRequest>) -> Answer<DrainResponse> {
        let (request, deadline) = unpack(request);
        self.node.admin.drain(request, deadline).await?;
        Ok(Response::new(DrainResponse {}))
    }

    async fn undrain(&self, request: Request<UndrainRequest>) -> Answer<UndrainResponse> {
        let (request, deadline) = unpack(request);
        self.node.admin.undrain(request, deadline).await?;
        Ok(Response::new(UndrainResponse {}))
    }

    async fn upgrade(&self, request: Request<UpgradeRequest>) -> Answer<UpgradeResponse> {
        let (request, deadline) = unpack(request);
        Ok(Response::new(UpgradeResponse { format: self.node.admin.upgrade(request, deadline).await?.0 }))
    }

    async fn compare_shard(&self, request: Request<CompareShardRequest>) -> Answer<CompareShardResponse> {
        Ok(Response::new(self.node.admin.compare_shard(request.into_inner()).await?))
    }
}

#[tonic::async_trait]
impl Shards for Services {
    type ScanStream = Messages<GetRangeResponse>;
    type ReadStream = Messages<GetRangeResponse>;

    async fn scan(&self, request: Request<ScanRequest>) -> Answer<Self::ScanStream> {
        let ScanRequest { range, shards, trial } = request.into_inner();
        messages(self.node.router.scan(ReadRequest { range: range.map(Into::into), shards, trial }).await?)
    }

    async fn read(&self, request: Request<ReadRequest>) -> Answer<Self::ReadStream> {
        messages(self.node.router.scan(request.into_inner()).await?)
    }

    async fn count(&self, request: Request<ReadRequest>) -> Answer<CountResponse> {
        Ok(Response::new(CountResponse { count: self.node.router.count_owned(request.into_inner()).await? }))
    }
}

#[tonic::async_trait]
impl Control for Services {
    async fn heartbeat(&self, request: Request<HeartbeatRequest>) -> Answer<HeartbeatResponse> {
        Ok(Response::new(self.node.observer.heartbeat(request.into_inner())))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeouts_parse_in_every_unit_and_nonsense_does_not() {
        assert_eq!(parse_timeout("2M"), Some(Duration::from_secs(120)));
        assert_eq!(parse_timeout("1500m"), Some(Duration::from_millis(1500)));
        assert_eq!(parse_timeout("99999999H"), Some(Duration::from_nanos(u64::MAX)));
        for nonsense in ["", "S", "5", "5é", "-1S"] {
            assert_eq!(parse_timeout(nonsense), None);
        }
    }
}
