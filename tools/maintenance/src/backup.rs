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

use crate::archive::{Archive, Earlier, Files, Manifest, Whole, files_of};
use crate::pinning::Pinning;
use crate::place::kind_of_place;
use crate::tables::Copier;
use crate::{Progress, SHARDS_AT_ONCE, records};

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

/// Replaces the backup in `place`, if there is one, only once the new one is whole. `stop` interrupts it.
pub async fn backup(
    coordinator: &dyn Coordinator,
    shared: &Path,
    place: &Path,
    max_wait: Duration,
    progress: Progress<'_>,
    stop: impl Future<Output = ()>,
) -> Result<BackedUp, Error> {
    let mount = Mount::open(shared)?.objects;
    let config = identify(coordinator, &mount).await?;
    let archive = Archive::claim(place, &config.cluster_id).await?;
    let pins = Pinning::new(coordinator, &config, random()?);
    let copier = Copier::new(&mount, archive.files(), progress);
    let run = Run { coordinator, config: &config, mount: &mount, archive: &archive, pins: &pins, copier };
    let copied = tokio::select! {
        copied = run.copy(max_wait) => copied,
        () = stop => Err(Error::Unavailable("interrupted".to_owned())),
    };
    if !matches!(timeout(RELEASE_TIMEOUT, pins.release()).await, Ok(Ok(()))) {
        tracing::warn!("the backup's pins could not be removed, and will expire");
    }
    let (whole, summary) = copied.map_err(|error| match error {
        Error::Unavailable(why) => Error::Unavailable(format!(
            "{why}. This backup is unfinished, and any earlier one in {} is as it was",
            place.display()
        )),
        refused => refused,
    })?;
    archive.commit(&whole).await?;
    if let Err(error) = archive.tidy(&whole).await {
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
    copier: Copier<'a>,
}

type Pinned = (ShardId, FileId, Checkpoint);

impl Run<'_> {
    async fn copy(&self, max_wait: Duration) -> Result<(Whole, BackedUp), Error> {
        let (earlier, began) = (self.archive.earlier().await?, unix_seconds());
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
            let whole = Whole { manifest, files };
            self.refuse_stranger(&whole, &earlier)?;
            self.archive.clear_for(&whole, &earlier).await?;
            Ok((whole, self.copy_shards(&pinned).await?))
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

    /// `earlier` was committed before `next` was pinned, so it differs like this only if the cluster has another past.
    fn refuse_stranger(&self, next: &Whole, earlier: &Earlier) -> Result<(), Error> {
        let differs = |(path, checksum): &(&String, &Vec<u8>)| matches!(earlier, Earlier::Whole(earlier) if earlier.files.get(*path).is_some_and(|theirs| theirs != *checksum));
        let sign = match next.files.iter().find(differs) {
            Some((path, _)) => format!("has another {path}"),
            None if self.archive.mount.is_bucket() && !next.follows(earlier) => {
                "is ahead of the cluster".to_owned()
            }
            None => return Ok(()),
        };
        Err(Error::Refused(format!(
            "the earlier backup {sign}, so it is of a copy of this cluster, or from before a rollback; give a new or \
             empty {}",
            kind_of_place(self.archive.files())
        )))
    }

    async fn refuse_too_large(&self, pinned: &[Pinned]) -> Result<(), Error> {
        let Some(free) = self.archive.free_bytes().await else { return Ok(()) };
        let mut needed = 0;
        for (shard, _, checkpoint) in pinned {
            for table in &checkpoint.tables {
                let there = self.archive.files().size(&table::path(*shard, table)).await;
                needed += table.size.saturating_sub(there.unwrap_or(0));
            }
        }
        if free < needed {
            let (needed, free) = (needed.div_ceil(1 << 20), free >> 20);
            return Err(Error::Unavailable(format!(
                "no space: the new tables take {needed} MiB, and {free} MiB are free"
            )));
        }
        Ok(())
    }

    async fn copy_shards(&self, pinned: &[Pinned]) -> Result<BackedUp, Error> {
        self.archive.files().create_folder(layout::SHARDS).await?;
        self.refuse_too_large(pinned).await?;
        let mut summary = BackedUp { cluster_id: self.config.cluster_id.clone(), ..BackedUp::default() };
        for table in pinned.iter().flat_map(|(_, _, checkpoint)| &checkpoint.tables) {
            (summary.tables, summary.bytes) = (summary.tables + 1, summary.bytes + table.size);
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
        let sizes = self.copier.copy_all(shard, &checkpoint.tables).await?;
        self.pins.finish(shard);
        let path = layout::shard_file(shard, id, FileKind::Checkpoint);
        match Checkpoint::read(to, &self.config.cluster_id, shard, id).await {
            Ok(found) if found == *checkpoint => to.sync(&path).await?,
            Ok(_) | Err(disco_storage::Error::Damaged { .. }) => {
                to.overwrite(&path, checkpoint.to_file()).await?
            }
            Err(error) => return Err(error.into()),
        }
        to.sync(&folder).await?;
        Ok(sizes)
    }
}
