//! Which servers hold a range.

use std::collections::BTreeMap;

use disco_proto::ids::ShardId;
use disco_proto::internal::ReadRequest;
use disco_proto::v1::{Failure, RangeRequest};
use disco_proto::validate;

use crate::router::Router;

impl Router {
    /// Checks a caller's range, and fills in its ids. Returns the one shard that holds all of it, if there is one.
    pub(super) fn resolve(&self, range: &mut RangeRequest) -> Result<Option<ShardId>, Failure> {
        let routes = self.snapshot();
        let routing = &routes.routing;
        routing.check_cluster(&range.cluster_id)?;
        validate::range(range)?;
        if range.in_format_1().is_none() {
            routes.require_format_2("a range with bounds or in reverse")?;
        }
        let namespace = match range.namespace_id {
            0 => routing.namespace_named(&range.namespace)?,
            id => routing.namespace(id)?,
        };
        range.namespace_id = namespace.id;
        range.cluster_id.clone_from(&self.cluster.config.cluster_id);
        Ok(namespace.range_token(range).map(|token| routing.shard_of(token)))
    }

    /// All shards, or only one, by the addresses of their owners.
    pub(super) fn owners(&self, only: Option<ShardId>) -> Result<BTreeMap<String, Vec<ShardId>>, Failure> {
        let (routing, mut by_owner) = (self.cluster.routing.get(), BTreeMap::<_, Vec<_>>::new());
        for id in only.map_or(0..self.cluster.config.shards, |only| only.0..only.0 + 1).map(ShardId) {
            match routing.owner(id) {
                "" => {
                    return Err(Failure::unavailable(format!(
                        "shard {id} is unavailable: it has no owner yet"
                    )));
                }
                owner => by_owner.entry(owner).or_default().push(id),
            }
        }
        Ok(by_owner.into_iter().map(|(owner, shards)| (owner.to_owned(), shards)).collect())
    }

    /// Gives up on an answer of `owner` when that has lost `shard`, since it may be frozen.
    pub(super) async fn while_owner<T>(
        &self,
        owner: &str,
        shard: ShardId,
        answer: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        tokio::select! {
            biased;
            answer = answer => answer,
            _ = self.cluster.routing.wait_for(|routing| routing.owner(shard) != owner) => {
                Err(Failure::unavailable(format!("shard {shard} has moved")))
            }
        }
    }
}

pub(super) fn request(range: &RangeRequest, shards: &[ShardId]) -> ReadRequest {
    ReadRequest { range: Some(range.clone()), shards: shards.iter().map(|id| id.0).collect(), trial: false }
}
