//! Copies a cluster while it serves.

use std::path::Path;
use std::time::{Duration, SystemTime};

use disco_catalog::init::random;
use disco_catalog::{Catalog, Error, identify};
use disco_coordinator::backend::Coordinator;
use disco_coordinator::records::Config;
use disco_proto::ids::{FileId, ShardId};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::{Mount, Objects};
use disco_storage::table;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::timeout;

use crate::archive::{Archive, Files, Manifest, files_of, replace};
use crate::pinning::Pinning;
use crate::{Progress, SHARDS_AT_ONCE, records, tables};

/// After this the pins are left to expire.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub struct BackedUp {
    pub cluster_id: String,
    pub tables: u64,
    pub bytes: u64,
    pub copied_tables: u64,
    pub copied_bytes: u64,
}

pub(crate) fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_secs())
}

/// Replaces the backup in `dir`, if there is one, only once the new one is whole. `stop` interrupts it.
pub async fn backup(
    coordinator: &dyn Coordinator,
    shared: &Path,
    dir: &Path,
    max_wait: Duration,
    progress: Progress<'_>,
    stop: impl Future<Output = ()>,
) -> Result<BackedUp, Error> {
    let mount = Mount::open(shared)?.objects;
    let config = identify(coordinator, &mount).await?;
    let archive = Archive::claim(dir, &config.cluster_id)?;
    let pins = Pinning::new(coordinator, &config, random()?);
    let run = Run { coordinator, config: &config, mount: &mount, archive: &archive, pins: &pins, progress };
    let copied = tokio::select! {
        copied = run.copy(max_wait) => copied,
        () = stop => Err(Error::Unavailable("interrupted".to_owned())),
    };
    if !matches!(timeout(RELEASE_TIMEOUT, pins.release()).await, Ok(Ok(()))) {
        tracing::warn!("the backup's pins could not be removed, and will expire");
    }
    let (manifest, files, summary) = copied.map_err(|error| match error {
        Error::Unavailable(why) => Error::Unavailable(format!(
            "{why}. This backup is unfinished, and any earlier one in {} is as it was",
            dir.display()
        )),
        refused => refused,
    })?;
    archive.commit(&manifest).await?;
    if let Err(error) = archive.keep_only(config.shards, &files).await {
        tracing::warn!("the backup is whole, but files of the one before stay: {error}");
    }
    Ok(summary)
}

struct Run<'a> {
    coordinator: &'a dyn Coordinator,
    config: &'a Config,
    mount: &'a Objects,
    archive: &'a Archive,
    pins: &'a Pinning<'a>,
    progress: Progress<'a>,
}

type Pinned = (ShardId, FileId, Checkpoint);

impl Run<'_> {
    async fn copy(&self, max_wait: Duration) -> Result<(Manifest, Files, BackedUp), Error> {
        let (earlier, began) = (self.archive.in_use().await?, unix_seconds());
        let checkpoints = self.pins.acquire(max_wait).await?;
        let copy = async {
            // Read after the checkpoints, so that it knows every id in them, and none that it lists was purged from them.
            let catalog = Catalog::new(self.config, records::namespaces(self.coordinator).await?.settled());
            let manifest = Manifest { catalog, began, checkpoints };
            let read = async |(shard, id)| {
                let checkpoint = Checkpoint::read(self.mount, &self.config.cluster_id, shard, id).await;
                checkpoint.map(|checkpoint| (shard, id, checkpoint))
            };
            let pinned: Vec<Pinned> =
                stream::iter(manifest.shards()).map(read).buffered(SHARDS_AT_ONCE).try_collect().await?;
            let files: Files =
                pinned.iter().flat_map(|(shard, id, checkpoint)| files_of(*shard, *id, checkpoint)).collect();
            if let Some(mut kept) = earlier {
                let differs =
                    |path: &&String| kept.get(*path).is_some_and(|earlier| *earlier != files[*path]);
                if let Some(path) = files.keys().find(differs) {
                    return Err(Error::Refused(format!(
                        "the earlier backup has another {path}, so it is of a copy of this cluster, or from before a \
                         rollback; give a new or empty directory"
                    )));
                }
                kept.extend(files.clone());
                self.archive.keep_only(self.config.shards, &kept).await?;
            }
            let summary = self.copy_shards(&pinned).await?;
            Ok((manifest, files, summary))
        };
        let copied = tokio::select! {
            copied = copy => copied,
            never = self.pins.renew() => match never {},
        };
        match copied {
            Err(Error::Unavailable(why)) if self.pins.have_expired().await => {
                Err(Error::Unavailable(format!(
                    "its pins expired, as it was paused or cut off from the coordinator for a minute: {why}"
                )))
            }
            copied => copied,
        }
    }

    async fn copy_shards(&self, pinned: &[Pinned]) -> Result<BackedUp, Error> {
        let to = self.archive.files();
        to.create_folder(layout::SHARDS).await?;
        let mut summary = BackedUp { cluster_id: self.config.cluster_id.clone(), ..BackedUp::default() };
        let mut needed = 0;
        for (shard, _, checkpoint) in pinned {
            for table in &checkpoint.tables {
                (summary.tables, summary.bytes) = (summary.tables + 1, summary.bytes + table.size);
                needed += table.size.saturating_sub(to.size(&table::path(*shard, table)).await.unwrap_or(0));
            }
        }
        if let Some(free) = self.archive.free_bytes().await.filter(|&free| free < needed) {
            let (needed, free) = (needed.div_ceil(1 << 20), free >> 20);
            return Err(Error::Unavailable(format!(
                "no space: the new tables take {needed} MiB, and {free} MiB are free"
            )));
        }
        let mut copies =
            stream::iter(pinned).map(|shard| self.copy_shard(shard)).buffer_unordered(SHARDS_AT_ONCE);
        while let Some(sizes) = copies.try_next().await? {
            summary.copied_tables += sizes.len() as u64;
            summary.copied_bytes += sizes.iter().sum::<u64>();
        }
        Ok(summary)
    }

    /// Returns the sizes of the tables that it had to copy.
    async fn copy_shard(&self, &(shard, id, ref checkpoint): &Pinned) -> Result<Vec<u64>, Error> {
        let (to, folder) = (self.archive.files(), layout::shard_folder(shard));
        to.create_folder(&folder).await?;
        let mut sizes = Vec::new();
        for table in &checkpoint.tables {
            if tables::copy(self.mount, to, shard, table, self.progress).await? {
                sizes.push(table.size);
            }
        }
        self.pins.finish(shard);
        let path = layout::shard_file(shard, id, FileKind::Checkpoint);
        match Checkpoint::read(to, &self.config.cluster_id, shard, id).await {
            Ok(found) if found == *checkpoint => to.sync(&path).await?,
            Ok(_) | Err(disco_storage::Error::Damaged { .. }) => {
                replace(to, &path, checkpoint.to_file()).await?
            }
            Err(error) => return Err(error.into()),
        }
        to.sync(&folder).await?;
        Ok(sizes)
    }
}
