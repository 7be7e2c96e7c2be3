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
/// A download takes one turn, or several if its table is large or is read from a directory.
const DOWNLOAD_TURNS: usize = 16;
const TURNS_OF_A_LARGE_DOWNLOAD: u64 = 4;

/// The mount and the local disk of one server.
pub struct Storage {
    pub mount: Mount,
    pub local: Arc<LocalDisk>,
    pub budget: Arc<Budget>,
    pub local_disk: Disk,
    pub(crate) cluster_id: String,
    pub(crate) engines: Arc<dyn Engines>,
    pub(crate) files_made: AtomicU64,
    uploads: Semaphore,
    downloads: Semaphore,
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
            downloads: Semaphore::new(DOWNLOAD_TURNS),
        })
    }

    /// Waits until so much, or else all, of the memory for uploads is free.
    pub(crate) async fn reserve_upload(&self, bytes: u64) -> Option<SemaphorePermit<'_>> {
        let turns = (bytes * UPLOADS_AT_ONCE as u64).div_ceil(self.budget.upload_limit().max(1));
        self.uploads.acquire_many(turns.min(UPLOADS_AT_ONCE as u64) as u32).await.ok()
    }

    /// A takeover waits for its downloads from a bucket, and most are small.
    pub(crate) async fn reserve_download(&self, bytes: u64) -> Option<SemaphorePermit<'_>> {
        let mebibytes = if self.mount.is_bucket() { bytes.div_ceil(1 << 20) } else { u64::MAX };
        self.downloads.acquire_many(mebibytes.clamp(1, TURNS_OF_A_LARGE_DOWNLOAD) as u32).await.ok()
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
