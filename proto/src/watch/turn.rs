//! Waits for a lock's key to be free. Were all who wait woken at once, each hand-over would cost a put for each.

use std::sync::Arc;

use bytes::Bytes;

use super::{Source, polls};
use crate::timing::{MARK, RETRY};
use crate::v1::{Failure, Namespace, Poll};

/// One poll. Returns whether it is the caller's turn to put the key, which is only a hint: the put alone decides.
pub async fn await_turn(
    source: Arc<impl Source>,
    namespace: &Namespace,
    key: Bytes,
) -> Result<bool, Failure> {
    let (routes, token) = (source.routes(), namespace.token(&key));
    let route = (*routes).as_ref().shard(token).cloned().unwrap_or_default();
    let (shards, wait_ms) = (vec![route.id], MARK.0.as_millis() as u32);
    let poll =
        Poll { prefix: key, exact: true, token, shards, positions: Vec::new(), wait_ms, in_turn: true };
    let polled = polls::attempt(source.clone(), route.server, poll, RETRY).await;
    if polled.as_ref().is_err_and(Failure::is_passing) {
        polls::pause(&*source, RETRY).await;
    }
    Ok(polled?.is_free)
}
