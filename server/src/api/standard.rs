//! The standard gRPC services: health and reflection.

use std::sync::Arc;

use disco_proto::timing::HOUSEKEEPING;
use disco_proto::v1::{admin_server, kv_server, usage_server};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use tokio::time::sleep;
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_server::{self, Health, HealthServer};
use tonic_health::pb::{HealthCheckRequest, HealthCheckResponse};
use tonic_reflection::server::Builder;

use crate::member::Member;

const PUBLIC: [&str; 4] = [
    kv_server::SERVICE_NAME,
    admin_server::SERVICE_NAME,
    usage_server::SERVICE_NAME,
    health_server::SERVICE_NAME,
];
/// Anyone may send a health check, so it may not be large.
const MAX_HEALTH_BYTES: usize = 4 << 10;

pub fn routes(member: &Arc<Member>) -> Routes {
    let reflection = || {
        let described = Builder::configure()
            .register_encoded_file_descriptor_set(disco_proto::DESCRIPTOR_SET)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        PUBLIC.into_iter().fold(described, Builder::with_service_name)
    };
    let routes =
        Routes::new(HealthServer::new(Readiness(member.clone())).max_decoding_message_size(MAX_HEALTH_BYTES));
    // Many tools still speak only the alpha version.
    match (reflection().build_v1(), reflection().build_v1alpha()) {
        (Ok(v1), Ok(alpha)) => routes.add_service(v1).add_service(alpha),
        (Err(error), _) | (_, Err(error)) => {
            tracing::warn!("there is no gRPC reflection: {error}");
            routes
        }
    }
}

#[derive(Clone)]
struct Readiness(Arc<Member>);

impl Readiness {
    fn of(&self, service: &str) -> ServingStatus {
        match self.0.readiness() {
            _ if !service.is_empty() && !PUBLIC.contains(&service) => ServingStatus::ServiceUnknown,
            Ok(()) => ServingStatus::Serving,
            Err(_) => ServingStatus::NotServing,
        }
    }
}

#[tonic::async_trait]
impl Health for Readiness {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        match self.of(&request.get_ref().service) {
            ServingStatus::ServiceUnknown => Err(Status::not_found("there is no such service")),
            status => Ok(Response::new(HealthCheckResponse { status: status.into() })),
        }
    }

    async fn watch(
        &self,
        request: Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        // The caller's name may be long, so it is not kept.
        if let status @ ServingStatus::ServiceUnknown = self.of(&request.get_ref().service) {
            let only = stream::iter([Ok(HealthCheckResponse { status: status.into() })]);
            return Ok(Response::new(only.chain(stream::pending()).boxed()));
        }
        let changes = stream::unfold((self.clone(), None), |(this, last)| async move {
            loop {
                let status = this.of("");
                if Some(status) != last {
                    return Some((Ok(HealthCheckResponse { status: status.into() }), (this, Some(status))));
                }
                sleep(HOUSEKEEPING).await;
            }
        });
        Ok(Response::new(changes.boxed()))
    }
}
