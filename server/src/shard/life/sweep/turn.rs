//! A shard's turn to sweep, for which the other shards of its server wait.

use disco_proto::timing::EXPIRY_SLICE;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, timeout};

pub struct Turn<'a> {
    turns: &'a Semaphore,
    permit: Option<SemaphorePermit<'a>>,
    pub began: Instant,
}

impl<'a> Turn<'a> {
    pub async fn take(turns: &'a Semaphore) -> Self {
        Self { turns, permit: turns.acquire().await.ok(), began: Instant::now() }
    }

    /// If `work` takes long, the others go on meanwhile, and the turn begins anew after it.
    pub async fn lend_if_slow<T>(&mut self, mut work: impl Future<Output = T> + Unpin) -> T {
        if let Ok(done) = timeout(EXPIRY_SLICE, &mut work).await {
            return done;
        }
        self.permit = None;
        let done = work.await;
        *self = Self::take(self.turns).await;
        done
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use tokio::time::sleep;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn only_slow_work_lets_another_shard_in() {
        let turns = Semaphore::new(1);
        let mut turn = Turn::take(&turns).await;
        for (takes, free) in [(EXPIRY_SLICE / 2, 0), (EXPIRY_SLICE * 2, 1)] {
            let work = Box::pin(sleep(takes).map(|()| turns.available_permits()));
            assert_eq!((turn.lend_if_slow(work).await, turns.available_permits()), (free, 0));
        }
    }
}
