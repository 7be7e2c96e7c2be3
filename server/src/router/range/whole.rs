//! Counts or deletes a range for a caller that does no routing.

use std::sync::Arc;

use disco_proto::delete_range::{self, Stopped};
use disco_proto::ids::ShardId;
use disco_proto::timing::RETRY;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{DeleteRangeRequest, Failure, RangeRequest, Reason};
use disco_proto::validate;
use futures::future::try_join_all;
use tokio::time::{Instant, sleep, timeout_at};

use super::owners::request;
use crate::router::Router;

impl Router {
    /// Each owner counts its own keys.
    pub async fn count(self: &Arc<Self>, mut range: RangeRequest, deadline: Instant) -> Result<u64, Failure> {
        self.snapshot().require_format_2("`count`")?;
        let only = self.resolve(&mut range)?;
        let late =
            || Failure::unavailable("the count did not end by its deadline; allow more time, or count less");
        loop {
            match timeout_at(deadline, self.count_once(&range, only)).await.map_err(|_| late())? {
                Err(failure)
                    if failure.reason() == Reason::Unavailable && Instant::now() + RETRY < deadline =>
                {
                    sleep(RETRY).await;
                }
                counted => return counted,
            }
        }
    }

    async fn count_once(
        self: &Arc<Self>,
        range: &RangeRequest,
        only: Option<ShardId>,
    ) -> Result<u64, Failure> {
        let count = |(owner, shards): (String, Vec<ShardId>)| async move {
            let request = request(range, &shards);
            match owner == self.cluster.own_address {
                true => self.count_owned(request).await,
                false => self.while_owner(&owner, shards[0], self.peers.count(&owner, request)).await,
            }
        };
        let sum: u64 = try_join_all(self.owners(only)?.into_iter().map(count)).await?.into_iter().sum();
        Ok(if range.limit == 0 { sum } else { sum.min(range.limit) })
    }

    /// `execute` takes an operation to its result.
    pub async fn delete_range<F: Future<Output = Result<Outcome, Failure>>>(
        &self,
        request: DeleteRangeRequest,
        execute: impl Fn(Operation) -> F,
    ) -> Result<u64, Failure> {
        let (routing, all, range) = (self.routing(), request.all, RangeRequest::from(request));
        validate::deleted_range(&range, all)?;
        let tokens = routing.namespace_named(&range.namespace)?.range_tokens(&range, &routing.map);
        delete_range::run(tokens, &range.span(), execute).await.map_err(|stopped| match stopped {
            Stopped::Before(failure) => failure,
            Stopped::Midway(failure) => {
                Failure::unknown(format!("some of the keys may have been deleted: {}", failure.message))
            }
        })
    }
}
