//! Refuses puts while a disk is nearly full, which keeps room for takeovers, checkpoints and deletes.

use std::path::Path;
use std::sync::Arc;

use disco_proto::timing::{LONG_RETRY, SPACE_CHECK};
use disco_storage::Storage;
use disco_storage::mount::Space;
use parking_lot::RwLock;
use tokio::time::{Instant, sleep};

use crate::env::LocalWrapper;
use crate::shard::host::Host;

const MAX_DEFAULT_RESERVE: u64 = 1 << 30;
/// Enough for a takeover of the most shards that a cluster can have.
const MAX_INODE_RESERVE: u64 = 10_000;

pub struct SpaceWatch {
    storage: Arc<Storage>,
    reserve: Option<u64>,
    local_wrapper: Option<Arc<dyn LocalWrapper>>,
    readings: RwLock<[Option<Space>; 2]>,
}

impl SpaceWatch {
    pub fn new(
        storage: Arc<Storage>,
        reserve: Option<u64>,
        local_wrapper: Option<Arc<dyn LocalWrapper>>,
    ) -> Self {
        Self { storage, reserve, local_wrapper, readings: RwLock::default() }
    }

    /// With `--reserve 0B` nothing is refused, and a write that finds no room is an error like any other.
    pub fn is_on(&self) -> bool {
        self.reserve != Some(0)
    }

    /// The latest of the mount and of the local disk.
    pub fn readings(&self) -> [Option<Space>; 2] {
        *self.readings.read()
    }

    /// The local disk's size, its free space, and its reserve.
    pub fn local(&self) -> Option<(Space, u64)> {
        self.readings()[1].map(|space| (space, reserve_of(space, self.reserve)))
    }

    /// Its calls also show a disk that hangs while nothing is written.
    pub async fn run(self: Arc<Self>, host: Arc<Host>) {
        let Storage { mount, local, .. } = &*self.storage;
        // A quota shows only in a write that fails. From then on puts are refused, until a probe gets through.
        let mut quota: Option<(String, Instant)> = None;
        loop {
            // A disk that cannot be asked is not known to be full; its writes will tell.
            let shared = mount.space().await.ok();
            let own = self.storage.on_local(|local| local.space()).await.ok();
            let own = own.map(|real| self.local_wrapper.as_ref().map_or(real, |wrapper| wrapper.space(real)));
            *self.readings.write() = [shared, own];
            if let Some((_, due)) = quota.as_mut().filter(|(_, due)| Instant::now() >= *due) {
                let bytes = host.log.untrimmed_bytes().clamp(64 << 10, 8 << 20);
                match self.storage.probe_room(host.log.position().log, bytes).await {
                    Ok(()) if host.log.is_closed() => return host.end("there is room again, for a new log"),
                    Ok(()) => quota = None,
                    Err(_) => *due = Instant::now() + LONG_RETRY,
                }
            }
            if let Some(error) = mount.take_no_space().filter(|_| self.is_on()) {
                let why = format!(
                    "no space for puts: the mount is out of room or quota ({error}); free some space"
                );
                quota.get_or_insert((why, Instant::now() + LONG_RETRY));
            }
            let shortage = (shared
                .and_then(|space| self.shortage("the mount", &mount.objects.locate(""), space)))
            .or_else(|| self.shortage("the local disk", local.root(), own?))
            .or_else(|| Some(quota.as_ref()?.0.clone()));
            let before = std::mem::replace(&mut *host.admission.shortage.write(), shortage.clone());
            match (before, shortage) {
                (None, Some(shortage)) => tracing::warn!("{shortage}"),
                (Some(_), None) => tracing::info!("there is space again, and puts are accepted"),
                _ => {}
            }
            let (busy, idle) = SPACE_CHECK;
            sleep(if host.log.since_last_sync() < idle { busy } else { idle }).await;
        }
    }

    fn shortage(&self, disk: &str, path: &Path, space: Space) -> Option<String> {
        let (bytes, inodes) =
            (reserve_of(space, self.reserve), (space.total_inodes / 8).min(MAX_INODE_RESERVE));
        let (free, reserve, unit) = match space {
            Space { free, .. } if free < bytes => (free >> 20, bytes >> 20, "MiB"),
            Space { free_inodes, .. } if free_inodes < inodes && self.is_on() => {
                (free_inodes, inodes, "inodes")
            }
            _ => return None,
        };
        Some(format!(
            "no space for puts: {disk} at {} has {free} {unit} free, under the reserve of {reserve} {unit}; free some space",
            path.display(),
        ))
    }
}

pub fn reserve_of(space: Space, chosen: Option<u64>) -> u64 {
    chosen.unwrap_or((space.total / 8).min(MAX_DEFAULT_RESERVE))
}
