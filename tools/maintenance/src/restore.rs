//! Makes a new cluster from a backup.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::Path;

use disco_catalog::init::{first_records, new_cluster_id, refuse_leftovers};
use disco_catalog::{Catalog, Error, read_config};
use disco_coordinator::backend::Coordinator;
use disco_coordinator::records::{Config, Shard};
use disco_proto::ids::Epoch;
use disco_storage::checkpoint::Checkpoint;
use disco_storage::identity::Marker;
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::{Mount, Objects};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::archive::{Archive, Manifest, rename, replace};
use crate::{Progress, SHARDS_AT_ONCE, problem, records, restores, tables, verify};

const MAX_MARKER_BYTES: u64 = 64 << 10;

/// A backup that is whole, and that nobody can change while this exists.
pub struct VerifiedBackup {
    archive: Archive,
    manifest: Manifest,
}

#[derive(Debug)]
pub struct Restored {
    pub cluster_id: String,
    pub from_cluster_id: String,
    /// When the backup began, in seconds since 1970.
    pub began: u64,
}

/// Written first, and renamed to be the mount's marker last. In between no server starts, and a repeat goes on.
#[derive(Serialize, Deserialize)]
struct RestoreMarker {
    #[serde(flatten)]
    marker: Marker,
    /// The checksum of the backup's manifest.
    restored_from: String,
}

impl VerifiedBackup {
    /// Reads all of the backup, unless `shared` is certain to be refused. Writes nothing.
    pub async fn open(dir: &Path, shared: &Path, progress: Progress<'_>) -> Result<Self, Error> {
        let archive = Archive::open(dir)?;
        refuse_occupied(&Mount::directory(shared).objects).await?;
        let report = verify::check_backup(&archive, progress).await?;
        if !report.is_sound() {
            let faults = problem::name_some(report.faults.keys());
            return Err(Error::Unavailable(format!(
                "the backup is not whole, so nothing was restored: {faults}"
            )));
        }
        Ok(Self { manifest: archive.manifest().await?, archive })
    }

    pub async fn restore(
        &self,
        coordinator: &dyn Coordinator,
        shared: &Path,
        progress: Progress<'_>,
    ) -> Result<Restored, Error> {
        let mount = &Mount::directory(shared).objects;
        refuse_occupied(mount).await?;
        if !mount.locate(layout::RESTORING).exists() {
            records::refuse_unless_empty(coordinator, "restore").await?;
        }
        let (cluster_id, _lock) = self.lock_marker(mount).await?;
        let old = &self.manifest.catalog;
        let config =
            Config { cluster_id: cluster_id.clone(), recovered_at: Epoch::default(), ..old.config.clone() };
        let catalog = Catalog { config, namespaces: old.namespaces.clone() };

        // The records are written after every file, so if they are there an earlier run has done the rest.
        if read_config(coordinator).await?.as_ref() != Some(&catalog.config) {
            records::refuse_unless_empty(coordinator, "restore").await?;
            let epoch = restores::next_epoch(self.archive.files(), &self.manifest).await?;
            self.copy(mount, &catalog, epoch, progress).await?;
            let shards = self.manifest.checkpoints.iter();
            let shards = shards.map(|&checkpoint| Shard { epoch, checkpoint, ..Shard::default() });
            records::install(coordinator, &catalog.config, first_records(&catalog, 0, shards)).await?;
        }
        rename(mount, layout::RESTORING, layout::MARKER).await?;
        let from_cluster_id = old.config.cluster_id.clone();
        Ok(Restored { cluster_id, from_cluster_id, began: self.manifest.began })
    }

    /// Locks the marker, and returns the new cluster's id, which an interrupted run may have chosen.
    async fn lock_marker(&self, mount: &Objects) -> Result<(String, File), Error> {
        let (shared, path) = (mount.locate(""), mount.locate(layout::RESTORING));
        let unusable =
            |error: io::Error| Error::Refused(format!("cannot restore into {}: {error}", shared.display()));
        fs::create_dir_all(&shared).map_err(unusable)?;
        let mut options = File::options();
        let mut file =
            options.read(true).write(true).create(true).truncate(false).open(&path).map_err(unusable)?;
        file.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => unusable(io::Error::other("another restore is running there")),
            TryLockError::Error(error) => unusable(error),
        })?;
        // Another restore may have finished since we looked.
        if let Err(refusal) = refuse_occupied(mount).await {
            let _ = fs::remove_file(&path);
            return Err(refusal);
        }
        let restored_from = format!("{:016x}", xxh3_64(&self.manifest.sealed()));
        let mut content = Vec::new();
        (&file).take(MAX_MARKER_BYTES).read_to_end(&mut content).map_err(unusable)?;
        if content.is_empty() {
            let marker = RestoreMarker { marker: Marker::new(&new_cluster_id()?), restored_from };
            file.write_all(format!("{}\n", serde_json::json!(marker)).as_bytes())
                .and_then(|()| file.sync_all())
                .map_err(|source| disco_storage::Error::Mount { file: path, source })?;
            mount.sync("").await?;
            return Ok((marker.marker.cluster_id, file));
        }
        match serde_json::from_slice::<RestoreMarker>(&content) {
            Ok(marker) if marker.restored_from == restored_from => {
                Ok((Marker::decode(&content, &mount.locate(layout::RESTORING))?.cluster_id, file))
            }
            _ => Err(unusable(io::Error::other(
                "it holds an unfinished restore of another backup; empty it first",
            ))),
        }
    }

    async fn copy(
        &self,
        mount: &Objects,
        catalog: &Catalog,
        epoch: Epoch,
        progress: Progress<'_>,
    ) -> Result<(), Error> {
        let (from, cluster_id) = (self.archive.files(), &catalog.config.cluster_id);
        let copy_shard = async |(shard, id)| {
            let old = Checkpoint::read(from, &self.manifest.catalog.config.cluster_id, shard, id).await?;
            for table in &old.tables {
                tables::copy(from, mount, shard, table, progress).await?;
            }
            // The old cluster's log and clients mean nothing here.
            let mut new =
                Checkpoint { cluster_id: cluster_id.clone(), log: None, requests: Default::default(), ..old };
            restores::raise_revisions(&mut new, &self.manifest, epoch)?;
            replace(mount, &layout::shard_file(shard, id, FileKind::Checkpoint), new.to_file()).await?;
            replace(mount, &layout::shard_file(shard, id, FileKind::Served), bytes::Bytes::new()).await
        };
        Marker::make_folders(mount, catalog.config.shards).await?;
        let copies = stream::iter(self.manifest.shards()).map(copy_shard).buffer_unordered(SHARDS_AT_ONCE);
        copies.try_collect::<()>().await?;
        replace(mount, &catalog.path(Catalog::tag_of(cluster_id)), catalog.sealed()).await?;
        Ok(mount.sync("").await?)
    }
}

async fn refuse_occupied(mount: &Objects) -> Result<(), Error> {
    let shared = mount.locate("").display().to_string();
    if let Some(Marker { cluster_id, .. }) = Marker::read(mount).await? {
        return Err(Error::Refused(format!(
            "{shared} already holds cluster {cluster_id}, and restore never overwrites one; give a new directory"
        )));
    }
    if mount.size(crate::archive::MARKER).await.is_ok() {
        return Err(Error::Refused(format!("{shared} holds a backup; restore into a new directory")));
    }
    match mount.size(layout::RESTORING).await {
        Ok(1..) => Ok(()),
        _ => refuse_leftovers(mount).await,
    }
}
