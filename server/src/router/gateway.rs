//! Routes and retries on behalf of callers that do neither.

use std::sync::Arc;

use disco_proto::timing::RETRY;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Namespace, Reason};
use futures::FutureExt;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::{Call, Router};
use crate::shard::host::Responder;

impl Router {
    /// One attempt at a call, forwarded if need be and allowed. A write must have an id.
    pub async fn call(
        self: &Arc<Self>,
        namespace_id: u32,
        operation: Operation,
        may_forward: bool,
    ) -> Outcome {
        let (responder, outcome) = Responder::single();
        self.submit(&mut self.snapshot(), Call::new(namespace_id, operation, may_forward, responder)).await;
        outcome.await.unwrap_or_else(|_| Outcome::Failure(Failure::unknown("the server is stopping")))
    }

    /// Tries a call until it has a result or `deadline` passes. Its failure is never [`Outcome::Failure`].
    pub async fn execute(
        self: &Arc<Self>,
        namespace: &str,
        operation: Operation,
        deadline: Instant,
    ) -> Result<Outcome, Failure> {
        let namespace = self.cluster.routing.get().namespace_named(namespace)?.clone();
        self.execute_in(&namespace, operation, deadline, std::future::ready).await
    }

    /// Each outcome passes through `screen`, which may turn it into a failure that is tried again.
    pub(super) async fn execute_in<F: Future<Output = Outcome>>(
        self: &Arc<Self>,
        namespace: &Namespace,
        mut operation: Operation,
        deadline: Instant,
        screen: impl Fn(Outcome) -> F,
    ) -> Result<Outcome, Failure> {
        let (token, is_write) = (operation.token(namespace)?, operation.is_write());
        let needs_id = operation.request_id().is_some_and(|id| id.is_none());
        let (mut unfinished, mut maybe_done) = (None, false);
        loop {
            if let Some(request_id) = operation.request_id()
                && needs_id
                && unfinished.is_none()
            {
                let (id, issued) =
                    self.request_ids[disco_proto::lane(token)].begin(self.cluster.routing.get().tick);
                (*request_id, unfinished) = (Some(id), Some(issued));
            }
            let calling = self.call(namespace.id, operation.clone(), true).then(&screen);
            let failure = match timeout_at(deadline, calling).await {
                Ok(Outcome::Failure(failure)) => failure,
                Ok(outcome) => return Ok(outcome),
                Err(_) => Failure::unknown("the shard's owner did not answer by the deadline"),
            };
            maybe_done |= is_write && failure.reason() == Reason::Unknown;
            let may_retry = match failure.reason() {
                _ if failure.is_decided() => return Err(failure),
                Reason::Unknown | Reason::Unavailable => true,
                Reason::Forgotten => !maybe_done && unfinished.take().is_some(),
                _ => false,
            };
            let retry = Instant::now() + RETRY;
            if !may_retry || retry >= deadline {
                return Err(match failure.reason() {
                    _ if maybe_done => {
                        Failure::unknown(format!("the write may have taken effect: {}", failure.message))
                    }
                    Reason::Unknown => Failure::unavailable(failure.message),
                    _ => failure,
                });
            }
            sleep_until(retry).await;
        }
    }
}
