//! Bounds the memory of the calls that wait on a server (I12).

use std::sync::Arc;

use disco_proto::ids::ShardId;
use disco_proto::limits::MAX_MESSAGE_BYTES;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// What a waiting call costs besides its message.
const CALL_BYTES: usize = 2 << 10;

/// One shard's calls may take half of it. So those of a flooded shard hold up their own senders, and no others.
pub struct WaitLimit {
    all: Arc<Semaphore>,
    by_shard: Vec<Arc<Semaphore>>,
}

/// The room of one call, until it is dropped.
pub struct Permit {
    _parts: [OwnedSemaphorePermit; 2],
}

impl WaitLimit {
    pub fn new(bytes: u64, shards: u32) -> Self {
        let limit = |bytes: u64| {
            Arc::new(Semaphore::new((bytes as usize).clamp(MAX_MESSAGE_BYTES + CALL_BYTES, 1 << 30)))
        };
        Self { all: limit(bytes), by_shard: (0..shards).map(|_| limit(bytes / 2)).collect() }
    }

    pub fn try_acquire(&self, shard: ShardId, bytes: usize) -> Option<Permit> {
        let take = |limit: &Arc<Semaphore>| limit.clone().try_acquire_many_owned(cost_of(bytes)).ok();
        Some(Permit { _parts: [take(&self.by_shard[shard.0 as usize])?, take(&self.all)?] })
    }

    pub async fn acquire(&self, shard: ShardId, bytes: usize) -> Option<Permit> {
        let take = |limit: &Arc<Semaphore>| limit.clone().acquire_many_owned(cost_of(bytes));
        Some(Permit {
            _parts: [take(&self.by_shard[shard.0 as usize]).await.ok()?, take(&self.all).await.ok()?],
        })
    }
}

fn cost_of(bytes: usize) -> u32 {
    (bytes + CALL_BYTES) as u32
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_flooded_shard_leaves_half_to_the_others() {
        let (limit, call) = (WaitLimit::new(32 << 20, 3), (1 << 20) - CALL_BYTES);
        let fill = |shard| Vec::from_iter(std::iter::from_fn(|| limit.try_acquire(ShardId(shard), call)));
        let (mut flood, mut next) = (fill(0), pin!(limit.acquire(ShardId(0), call)));
        assert!(next.as_mut().now_or_never().is_none());
        let other = fill(1);
        assert_eq!([flood.len(), other.len(), fill(2).len()], [16, 16, 0]);
        flood.pop();
        assert!(next.now_or_never().flatten().is_some());
    }
}
