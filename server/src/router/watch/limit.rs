//! How many watches a server takes (I12). An owner knows a watch only by its poll.

use std::sync::Arc;
use std::time::Duration;

use disco_proto::timing::{MARK, MARK_A_WATCH};
use disco_proto::v1::{Failure, Reason};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::env::Settings;

const DEFAULT_MAX_WATCHES: u64 = 20_000;
/// By default there is this much memory for each. A usual poll takes about a quarter of it.
const MEMORY_A_WATCH: u64 = 8 << 10;
/// The simulation's servers have next to no memory.
const MIN_WATCHES: u64 = 1_000;

pub struct WatchLimit {
    limit: usize,
    /// Twice the limit, so that a watch that is between two polls does not lose its place to a new one.
    places: Arc<Semaphore>,
    kept: Arc<Semaphore>,
}

impl WatchLimit {
    pub fn new(settings: &Settings) -> Self {
        let default = (settings.memory / MEMORY_A_WATCH).clamp(MIN_WATCHES, DEFAULT_MAX_WATCHES);
        let limit = settings.max_watches.map_or(default, u64::from) as usize;
        Self { limit, places: Arc::new(Semaphore::new(2 * limit)), kept: Arc::new(Semaphore::new(limit)) }
    }

    fn taken(&self) -> usize {
        2 * self.limit - self.places.available_permits()
    }

    /// A poll that holds many bytes counts as several.
    pub fn admit(&self, opens: bool, bytes: usize) -> Result<OwnedSemaphorePermit, Failure> {
        if opens && self.taken() >= self.limit {
            return Err(self.full(Reason::TooManyWatches));
        }
        self.take(&self.places, bytes, Reason::Unavailable)
    }

    /// For a watch of etcd's API, which the server that was called keeps between its polls too.
    pub fn keep(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Failure> {
        self.take(&self.kept, bytes, Reason::TooManyWatches)
    }

    fn take(
        &self,
        from: &Arc<Semaphore>,
        bytes: usize,
        reason: Reason,
    ) -> Result<OwnedSemaphorePermit, Failure> {
        let places = (1 + 2 * bytes / MEMORY_A_WATCH as usize).min(self.limit);
        from.clone().try_acquire_many_owned(places as u32).map_err(|_| self.full(reason))
    }

    fn full(&self, reason: Reason) -> Failure {
        Failure::new(reason, format!("a server is at its limit of {} watches (--max-watches)", self.limit))
    }

    /// How long an idle poll should wait.
    pub fn period(&self) -> Duration {
        (MARK_A_WATCH * self.taken() as u32).clamp(MARK.0, MARK.1)
    }
}
