//! Makes a new cluster from a backup.

use std::path::Path;

use disco_catalog::init::first_records;
use disco_catalog::{Catalog, Error, read_config};
use disco_coordinator::backend::Coordinator;
use disco_coordinator::records::{Config, Shard};
use disco_proto::ids::Epoch;
use disco_storage::checkpoint::Checkpoint;
use disco_storage::identity::Marker;
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::{Mount, Objects};
use futures::{StreamExt, TryStreamExt, stream};

use crate::archive::{Archive, Manifest};
use crate::place::size_if_there;
use crate::restoring::{Restoring, refuse_occupied};
use crate::tables::Copier;
use crate::{Progress, SHARDS_AT_ONCE, problem, records, restores, verify};

/// A backup that is whole. In a directory, nobody can change it while this exists.
pub struct VerifiedBackup {
    archive: Archive,
    manifest: Manifest,
    target: Objects,
}

#[derive(Debug)]
pub struct Restored {
    pub cluster_id: String,
    pub from_cluster_id: String,
    /// When the backup began, in seconds since 1970.
    pub began: u64,
}

impl VerifiedBackup {
    /// Reads all of the backup, unless `shared`, which it is for, is certain to be refused. Writes nothing.
    pub async fn open(place: &Path, shared: &Path, progress: Progress<'_>) -> Result<Self, Error> {
        let (archive, target) = (Archive::open(place).await?, Mount::open(shared)?.objects);
        refuse_occupied(&target).await?;
        match verify::check_backup(&archive, progress).await? {
            (report, Some(manifest)) if report.is_sound() => Ok(Self { archive, manifest, target }),
            (report, _) => Err(problem::not_whole(report.faults.keys())),
        }
    }

    pub async fn restore(
        &self,
        coordinator: &dyn Coordinator,
        progress: Progress<'_>,
    ) -> Result<Restored, Error> {
        let mount = &self.target;
        refuse_occupied(mount).await?;
        if size_if_there(mount, layout::RESTORING).await?.is_none() {
            records::refuse_unless_empty(coordinator, "restore").await?;
        }
        let restoring = Restoring::begin(mount, &self.manifest, coordinator).await?;
        let cluster_id = restoring.cluster_id.clone();
        let old = &self.manifest.catalog;
        let config =
            Config { cluster_id: cluster_id.clone(), recovered_at: Epoch::default(), ..old.config.clone() };
        let catalog = Catalog { config, namespaces: old.namespaces.clone() };

        // The records are written after every file, so if they are there an earlier run has done the rest.
        if read_config(coordinator).await?.as_ref() != Some(&catalog.config) {
            records::refuse_unless_empty(coordinator, "restore").await?;
            let epoch = restores::next_epoch(self.archive.files(), &self.manifest).await?;
            if let Err(error) = self.copy(mount, &catalog, epoch, progress).await {
                return Err(self.archive.explain(&self.manifest, error).await);
            }
            let shards = self.manifest.checkpoints.iter();
            let shards = shards.map(|&checkpoint| Shard { epoch, checkpoint, ..Shard::default() });
            records::install(coordinator, &catalog.config, first_records(&catalog, 0, shards)).await?;
        }
        restoring.finish().await?;
        let from_cluster_id = old.config.cluster_id.clone();
        Ok(Restored { cluster_id, from_cluster_id, began: self.manifest.began })
    }

    async fn copy(
        &self,
        mount: &Objects,
        catalog: &Catalog,
        epoch: Epoch,
        progress: Progress<'_>,
    ) -> Result<(), Error> {
        let (from, cluster_id) = (self.archive.files(), &catalog.config.cluster_id);
        let copier = Copier::new(from, mount, progress);
        let copy_shard = async |(shard, id)| {
            let old = Checkpoint::read(from, &self.manifest.catalog.config.cluster_id, shard, id).await?;
            copier.copy_all(shard, &old.tables).await?;
            // The old cluster's log and clients mean nothing here.
            let mut new =
                Checkpoint { cluster_id: cluster_id.clone(), log: None, requests: Default::default(), ..old };
            restores::raise_revisions(&mut new, &self.manifest, epoch)?;
            mount.overwrite(&layout::shard_file(shard, id, FileKind::Checkpoint), new.to_file()).await?;
            Ok::<_, Error>(
                mount
                    .overwrite(&layout::shard_file(shard, id, FileKind::Served), bytes::Bytes::new())
                    .await?,
            )
        };
        Marker::make_folders(mount, catalog.config.shards).await?;
        let copies = stream::iter(self.manifest.shards()).map(copy_shard).buffer_unordered(SHARDS_AT_ONCE);
        copies.try_collect::<()>().await?;
        mount.overwrite(&catalog.path(Catalog::tag_of(cluster_id)), catalog.sealed()).await?;
        Ok(mount.sync("").await?)
    }
}
