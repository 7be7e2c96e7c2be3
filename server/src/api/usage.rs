//! The gRPC services that show the data and its load.

use disco_proto::internal::reports_server::Reports;
use disco_proto::internal::{LoadRequest, LoadResponse, SizesRequest, SizesResponse};
use disco_proto::v1::usage_server::Usage;
use disco_proto::v1::*;
use disco_proto::validate;
use tonic::{Request, Response};

use super::services::{Answer, Services, unpack};
use crate::api::access::{Caller, Right};

/// Tells whether the sender of `request` may read a namespace.
pub fn may_read<T>(request: &Request<T>) -> Result<impl Fn(&Namespace) -> bool + use<T>, Failure> {
    let access = Caller::of(request)?.access()?;
    Ok(move |namespace: &Namespace| access.by_name(Right::Read, &namespace.name).is_ok())
}

#[tonic::async_trait]
impl Usage for Services {
    async fn get_namespace_stats(
        &self,
        request: Request<GetNamespaceStatsRequest>,
    ) -> Answer<GetNamespaceStatsResponse> {
        let (routing, asked) = (self.node.router.routing(), request.get_ref());
        routing.check_cluster(&asked.cluster_id)?;
        let mut namespaces = if !asked.all {
            self.require(&request, Right::Read, &asked.namespace)?;
            vec![routing.namespace_named(&asked.namespace)?.clone()]
        } else if asked.namespace.is_empty() {
            let may_read = may_read(&request)?;
            routing.map.namespaces.iter().filter(|namespace| may_read(namespace)).cloned().collect()
        } else {
            return Err(Failure::invalid("name a namespace or ask for all, not both").into());
        };
        namespaces.sort_by(|a, b| a.name.cmp(&b.name));
        let namespaces = self.node.observer.namespace_stats(&namespaces, unpack(request).1).await?;
        Ok(Response::new(GetNamespaceStatsResponse { namespaces }))
    }

    async fn locate(&self, request: Request<LocateRequest>) -> Answer<LocateResponse> {
        self.require(&request, Right::Read, &request.get_ref().namespace)?;
        let (LocateRequest { key, namespace, cluster_id }, routing) =
            (request.into_inner(), self.node.router.routing());
        routing.check_cluster(&cluster_id)?;
        validate::key(&key)?;
        let namespace = routing.namespace_named(&namespace)?;
        let shard = routing.shard_of(namespace.token(&key));
        Ok(Response::new(LocateResponse {
            routing_key: key.slice_ref(namespace.routing_key(&key)),
            shard: shard.0,
            server: routing.owner(shard).to_owned(),
        }))
    }

    async fn get_top(&self, request: Request<GetTopRequest>) -> Answer<GetTopResponse> {
        self.node.router.routing().check_cluster(&request.get_ref().cluster_id)?;
        Ok(Response::new(self.node.observer.top(may_read(&request)?).await?))
    }
}

#[tonic::async_trait]
impl Reports for Services {
    async fn get_sizes(&self, request: Request<SizesRequest>) -> Answer<SizesResponse> {
        Ok(Response::new(self.node.observer.own_sizes(request.into_inner()).await?))
    }

    async fn get_load(&self, request: Request<LoadRequest>) -> Answer<LoadResponse> {
        Ok(Response::new(self.node.observer.own_load(request.into_inner())?))
    }
}
