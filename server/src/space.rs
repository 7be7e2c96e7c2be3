//! Keeps a reserve free on both disks, for takeovers, checkpoints and deletes.

use std::path::Path;
use std::time::Duration;

use disco_storage::mount::Space;
use parking_lot::RwLock;
use tokio::time::{Instant, sleep};

use crate::incarnation::Incarnation;

const BUSY_PERIOD: Duration = Duration::from_millis(100);
const IDLE_PERIOD: Duration = Duration::from_millis(500);
const MAX_DEFAULT_RESERVE: u64 = 1 << 30;

#[derive(Default)]
pub struct SpaceWatch {
    shortage: RwLock<Option<String>>,
    readings: RwLock<[Option<Space>; 2]>,
    /// When the mount was asked, until it answers.
    asked: RwLock<Option<Instant>>,
}

impl SpaceWatch {
    /// Why puts are refused, if they are.
    pub fn shortage(&self) -> Option<String> {
        self.shortage.read().clone()
    }

    /// The latest of the mount and of the local disk.
    pub fn readings(&self) -> [Option<Space>; 2] {
        *self.readings.read()
    }

    /// Shows a mount that hangs even while nothing is written.
    pub fn waited_for_mount(&self) -> Duration {
        self.asked.read().map_or(Duration::ZERO, |asked| asked.elapsed())
    }

    pub async fn run(&self, incarnation: &Incarnation) {
        let (storage, reserve) = (&incarnation.node.storage, incarnation.node.settings.reserve);
        loop {
            *self.asked.write() = Some(Instant::now());
            // A disk that cannot be asked is not known to be full; its writes will tell.
            let shared = storage.mount.space().await.ok();
            *self.asked.write() = None;
            let local = storage.local.clone();
            let local = storage.blocking.run(move || local.space()).await.ok();
            let local = match &incarnation.node.env.local_wrapper {
                Some(wrapper) => local.map(|real| wrapper.space(real)),
                None => local,
            };
            *self.readings.write() = [shared, local];
            let shortage = shared
                .and_then(|space| shortage("the mount", &storage.mount.locate(""), space, reserve))
                .or_else(|| shortage("the local disk", storage.local.root(), local?, reserve));
            let before = std::mem::replace(&mut *self.shortage.write(), shortage.clone());
            match (before, shortage) {
                (None, Some(shortage)) => tracing::warn!("{shortage}"),
                (Some(_), None) => tracing::info!("there is space again, and puts are accepted"),
                _ => {}
            }
            sleep(if incarnation.log.since_last_sync() < IDLE_PERIOD { BUSY_PERIOD } else { IDLE_PERIOD })
                .await;
        }
    }
}

pub fn reserve_of(space: Space, chosen: Option<u64>) -> u64 {
    chosen.unwrap_or((space.total / 8).min(MAX_DEFAULT_RESERVE))
}

fn shortage(disk: &str, path: &Path, space: Space, reserve: Option<u64>) -> Option<String> {
    let reserve = reserve_of(space, reserve);
    (space.free < reserve).then(|| {
        format!(
            "no space for puts: {disk} at {} has {} MiB free, under the reserve of {} MiB; free some space",
            path.display(),
            space.free >> 20,
            reserve >> 20
        )
    })
}
