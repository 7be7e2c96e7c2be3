//! What all the shards of one server share.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::engine::Engines;
use crate::instance::RowCache;
use crate::mount::Mount;
use crate::{Budget, Disk, LocalDisk};

/// Each transfer holds one piece in memory.
pub(crate) const UPLOADS_AT_ONCE: usize = 16;
const DOWNLOADS_AT_ONCE: usize = 4;

/// The mount and the local disk of one server.
pub struct Storage {
    pub mount: Mount,
    pub local: Arc<LocalDisk>,
    pub budget: Arc<Budget>,
    pub local_disk: Disk,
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
        mount: Mount,
        local: LocalDisk,
        engines: Arc<dyn Engines>,
        budget: Arc<Budget>,
    ) -> Arc<Self> {
        Arc::new(Self {
            rows: RowCache::new(&budget),
            local_disk: Disk::new(mount.disk().blocking),
            mount,
            local: Arc::new(local),
            budget,
            cluster_id: cluster_id.to_owned(),
            engines,
            files_made: AtomicU64::new(0),
            uploads: Semaphore::new(UPLOADS_AT_ONCE),
            downloads: Semaphore::new(DOWNLOADS_AT_ONCE),
        })
    }

    /// Waits until so much, or else all, of the memory for uploads is free.
    pub(crate) async fn reserve_upload(&self, bytes: u64) -> Option<SemaphorePermit<'_>> {
        let turns = (bytes * UPLOADS_AT_ONCE as u64).div_ceil(self.budget.upload_limit().max(1));
        self.uploads.acquire_many(turns.min(UPLOADS_AT_ONCE as u64) as u32).await.ok()
    }

    /// Runs a call to the local disk that should be quick.
    pub async fn on_local<T: Send + 'static>(
        &self,
        work: impl FnOnce(&LocalDisk) -> T + Send + 'static,
    ) -> T {
        let local = self.local.clone();
        self.local_disk.run(move || work(&local)).await
    }
}
