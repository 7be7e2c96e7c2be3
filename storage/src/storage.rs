//! What all the shards of one server share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tokio::sync::Semaphore;

use crate::engine::Engines;
use crate::mount::Mount;
use crate::row_cache::RowCache;
use crate::stopwatch::Stopwatch;
use crate::{Blocking, Budget, LocalDisk};

/// Each transfer holds one piece in memory.
const UPLOADS_AT_ONCE: usize = 16;
const DOWNLOADS_AT_ONCE: usize = 4;

/// The mount and the local disk of one server.
pub struct Storage {
    pub mount: Arc<dyn Mount>,
    pub local: Arc<LocalDisk>,
    pub budget: Arc<Budget>,
    pub blocking: Blocking,
    /// Times the opening and flushing of engines. Unlike compaction, these take no longer with more data.
    pub local_work: Stopwatch,
    pub(crate) cluster_id: String,
    pub(crate) engines: Arc<dyn Engines>,
    pub(crate) files_made: AtomicU64,
    pub(crate) uploads: Semaphore,
    pub(crate) downloads: Semaphore,
    pub(crate) rows: Arc<RowCache>,
}

impl Storage {
    pub fn new(
        cluster_id: &str,
        mount: Arc<dyn Mount>,
        local: LocalDisk,
        engines: Arc<dyn Engines>,
        budget: Arc<Budget>,
        blocking: Blocking,
    ) -> Arc<Self> {
        Arc::new(Self {
            rows: RowCache::new(&budget),
            mount,
            local: Arc::new(local),
            budget,
            blocking,
            local_work: Stopwatch::default(),
            cluster_id: cluster_id.to_owned(),
            engines,
            files_made: AtomicU64::new(0),
            uploads: Semaphore::new(UPLOADS_AT_ONCE),
            downloads: Semaphore::new(DOWNLOADS_AT_ONCE),
        })
    }
}
