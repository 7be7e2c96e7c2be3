//! A backup, in a directory or a bucket: shard files under the names that they have on the mount, and a manifest.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::Path;

use disco_catalog::{Catalog, Error};
use disco_coordinator::records::Record;
use disco_proto::ids::{FileId, ShardId};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::identity::Marker;
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::{Mount, Objects};
use disco_storage::{sealed, table};
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::place::MAX_MARKER_BYTES;
use crate::{SHARDS_AT_ONCE, claim};

/// Says whose backups the place holds. In a directory it is also what is locked.
pub const MARKER: &str = "backup.json";
pub const MANIFEST: &str = "manifest.json";
const NEXT_MANIFEST: &str = "manifest.json.new";
/// Each further try follows another backup's commit.
const COMMIT_TRIES: u32 = 8;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    #[serde(flatten)]
    pub catalog: Catalog,
    /// When the backup began, in seconds since 1970.
    pub began: u64,
    /// By shard. `None` for one that had never been served.
    pub checkpoints: Vec<Option<FileId>>,
}

/// 1. A backup is whole once the manifest names it, which takes one rename or put, after all its files are durable.
/// 2. A name stands for the same bytes for ever (I7), so a later backup shares files and never changes one.
/// 3. In a directory, only the holder of the exclusive lock writes or deletes.
/// 4. In a bucket a lock would not stop a request that lands late, so there is none. A file is deleted only once a
///    committed manifest has [outlived](Whole::has_outlived) it, and a manifest replaces only one that it
///    [follows](Whole::follows). So no later manifest needs a file that anybody may yet delete (I8).
pub struct Archive {
    pub mount: Mount,
    _lock: Option<File>,
}

/// A manifest, with the shard files that it leads to.
pub struct Whole {
    pub manifest: Manifest,
    pub files: Files,
}

/// What a place holds of an earlier backup.
pub enum Earlier {
    Nothing,
    Whole(Whole),
    /// Its files cannot be told. With the manifest, if that is sound.
    Damaged(Option<Manifest>),
}

/// Checksums by path.
pub type Files = BTreeMap<String, Vec<u8>>;

/// The files of one shard's checkpoint.
pub fn files_of(shard: ShardId, id: FileId, checkpoint: &Checkpoint) -> Files {
    let tables = checkpoint.tables.iter().map(|table| (table::path(shard, table), table.checksum.clone()));
    let checksum = xxh3_64(&checkpoint.to_file()).to_le_bytes().to_vec();
    tables.chain([(layout::shard_file(shard, id, FileKind::Checkpoint), checksum)]).collect()
}

impl Archive {
    pub async fn open(place: &Path) -> Result<Self, Error> {
        let mount = Mount::open(place)?;
        Ok(Self { _lock: claim::shared(place, &mount.objects).await?, mount })
    }

    /// Takes a place that is new, empty, or has this cluster's backup.
    pub async fn claim(place: &Path, cluster_id: &str) -> Result<Self, Error> {
        let mount = Mount::open(place)?;
        Ok(Self { _lock: claim::for_cluster(place, &mount.objects, cluster_id).await?, mount })
    }

    pub fn files(&self) -> &Objects {
        &self.mount.objects
    }

    /// `None` where the file system states no size.
    pub async fn free_bytes(&self) -> Option<u64> {
        self.mount.space().await.ok().filter(|space| space.total > 0).map(|space| space.free)
    }

    /// That of the marker, if it can be read.
    pub async fn cluster_id(&self) -> Option<String> {
        let content = self.files().read(MARKER, 0, MAX_MARKER_BYTES).await.ok()?;
        Some(Marker::decode(&content, &self.files().locate(MARKER)).ok()?.cluster_id)
    }

    pub async fn manifest(&self) -> disco_storage::Result<Manifest> {
        let manifest: Manifest = sealed::read(self.files(), MANIFEST).await?;
        let (config, listed) = (&manifest.catalog.config, manifest.checkpoints.len());
        let uneven =
            (listed != config.shards as usize).then(|| format!("{listed} of {} shards", config.shards));
        match config.flaw().or(uneven) {
            None => Ok(manifest),
            Some(flaw) => {
                Err(disco_storage::Error::damaged(self.files().locate(MANIFEST), format!("it has {flaw}")))
            }
        }
    }

    /// Whether a later backup has taken the place of `manifest`, and may have deleted its files. A lock prevents that.
    pub async fn has_replaced(&self, manifest: &Manifest) -> bool {
        self.mount.is_bucket()
            && self.manifest().await.is_ok_and(|now| now.checkpoints != manifest.checkpoints)
    }

    /// Keeps a reader of `manifest` from blaming a file that a later backup has deleted.
    pub async fn explain(&self, manifest: &Manifest, error: Error) -> Error {
        match error {
            Error::Unavailable(_) if self.has_replaced(manifest).await => self.replaced(),
            error => error,
        }
    }

    pub fn replaced(&self) -> Error {
        Error::Unavailable(format!(
            "a later backup has replaced the one in {} while it was read; let no backup to there run meanwhile",
            self.files().locate("").display()
        ))
    }

    pub async fn earlier(&self) -> Result<Earlier, Error> {
        let manifest = match self.manifest().await {
            Ok(manifest) => manifest,
            Err(error) if error.is_missing() => return Ok(Earlier::Nothing),
            Err(disco_storage::Error::Damaged { .. }) => return Ok(Earlier::Damaged(None)),
            Err(error) => return Err(error.into()),
        };
        let read = async |(shard, id)| {
            let checkpoint =
                Checkpoint::read(self.files(), &manifest.catalog.config.cluster_id, shard, id).await;
            checkpoint.map(|checkpoint| files_of(shard, id, &checkpoint))
        };
        match stream::iter(manifest.shards()).map(read).buffered(SHARDS_AT_ONCE).try_concat().await {
            Ok(files) => Ok(Earlier::Whole(Whole { manifest, files })),
            Err(error @ disco_storage::Error::Mount { .. }) if self.mount.is_bucket() => Err(error.into()),
            Err(_) => Ok(Earlier::Damaged(Some(manifest))),
        }
    }

    /// Makes room before `next` is copied, by deleting what interrupted runs have left. In a bucket those may be running.
    pub async fn clear_for(&self, next: &Whole, earlier: &Earlier) -> Result<(), Error> {
        let kept = match earlier {
            _ if self.mount.is_bucket() => return Ok(()),
            Earlier::Damaged(_) => return Ok(()),
            Earlier::Nothing => &Files::new(),
            Earlier::Whole(earlier) => &earlier.files,
        };
        self.remove(&next.manifest, |path| !kept.contains_key(path) && !next.files.contains_key(path)).await
    }

    /// Deletes what `committed` has made garbage.
    pub async fn tidy(&self, committed: &Whole) -> Result<(), Error> {
        let is_garbage = |path: &str| match self.mount.is_bucket() {
            true => committed.has_outlived(path),
            false => !committed.files.contains_key(path),
        };
        self.remove(&committed.manifest, is_garbage).await
    }

    /// Deletes nothing that a backup did not write.
    async fn remove(&self, manifest: &Manifest, is_garbage: impl Fn(&str) -> bool) -> Result<(), Error> {
        let remove = async |shard| {
            let folder = layout::shard_folder(ShardId(shard));
            let names = self.files().names(&folder).await?;
            let ours = names.iter().filter(|name| layout::parse_shard_file(name).is_some());
            let paths = ours.map(|name| format!("{folder}/{name}")).filter(|path| is_garbage(path));
            self.files().remove_all(&Vec::from_iter(paths)).await
        };
        let shards = stream::iter(0..manifest.catalog.config.shards);
        Ok(shards.map(remove).buffer_unordered(SHARDS_AT_ONCE).try_collect().await?)
    }

    pub async fn commit(&self, next: &Whole) -> Result<(), Error> {
        let (files, sealed) = (self.files(), next.manifest.sealed());
        if !files.is_bucket() {
            files.sync(layout::SHARDS).await?;
            files.overwrite(NEXT_MANIFEST, sealed).await?;
            return rename(files, NEXT_MANIFEST, MANIFEST).await;
        }
        for _ in 0..COMMIT_TRIES {
            // The tag first, so that the put fails if what is read next is any newer.
            let tag = files.tag(MANIFEST).await?;
            if !next.follows(&self.earlier().await?) {
                break;
            }
            if files.put_if(MANIFEST, tag.as_deref(), sealed.clone()).await? {
                return Ok(());
            }
        }
        Err(Error::Unavailable(format!(
            "another backup to {} has overtaken this one, and is the one that stays there",
            files.locate("").display()
        )))
    }
}

impl Whole {
    /// Whether a shard's file is older than its checkpoint here, and no part of that. No later checkpoint has it then.
    fn has_outlived(&self, path: &str) -> bool {
        let is_older = || {
            let (shard, name) = path.strip_prefix(layout::SHARDS)?.strip_prefix('/')?.split_once('/')?;
            let checkpoint = *self.manifest.checkpoints.get(shard.parse::<usize>().ok()?)?;
            Some(layout::parse_shard_file(name)?.0 < checkpoint?)
        };
        is_older() == Some(true) && !self.files.contains_key(path)
    }

    /// Whether it is nowhere older than `earlier`, and needs no file that this has outlived.
    pub fn follows(&self, earlier: &Earlier) -> bool {
        let is_as_new = |earlier: &Manifest| {
            let ours = &self.manifest;
            ours.catalog.namespaces.generation >= earlier.catalog.namespaces.generation
                && ours.checkpoints.iter().zip(&earlier.checkpoints).all(|(ours, theirs)| ours >= theirs)
        };
        match earlier {
            Earlier::Nothing => true,
            Earlier::Damaged(manifest) => manifest.as_ref().is_none_or(is_as_new),
            Earlier::Whole(earlier) => {
                is_as_new(&earlier.manifest) && !self.files.keys().any(|path| earlier.has_outlived(path))
            }
        }
    }
}

/// Durably, within the top folder.
pub async fn rename(files: &Objects, from: &str, to: &str) -> Result<(), Error> {
    let file = files.locate(to);
    fs::rename(files.locate(from), &file).map_err(|source| disco_storage::Error::Mount { file, source })?;
    Ok(files.sync("").await?)
}

impl Manifest {
    pub fn sealed(&self) -> bytes::Bytes {
        sealed::encode(self.catalog.config.format, self)
    }

    /// The shards that have a checkpoint.
    pub fn shards(&self) -> impl Iterator<Item = (ShardId, FileId)> {
        (0..).map(ShardId).zip(&self.checkpoints).filter_map(|(shard, id)| Some((shard, (*id)?)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Of one shard in epoch 1, with the checkpoint and tables of these numbers.
    fn whole(generation: u64, checkpoint: u64, tables: &[u64]) -> Whole {
        let manifest = serde_json::json!({
            "config": {"cluster_id": "c", "shards": 1, "engine": "lsm", "lease_ms": 1500},
            "namespaces": {"generation": generation, "next_id": 2, "list": []},
            "began": 0,
            "checkpoints": [{"epoch": 1, "number": checkpoint}],
        });
        let tables = tables.iter().map(|number| format!("shards/0/1-{number}.table"));
        let files =
            tables.chain([format!("shards/0/1-{checkpoint}.checkpoint")]).map(|path| (path, Vec::new()));
        Whole { manifest: serde_json::from_value(manifest).unwrap(), files: files.collect() }
    }

    #[test]
    fn no_manifest_follows_one_whose_garbage_it_needs() {
        let committed = whole(2, 10, &[3, 9]);
        let outlived = (1..13).filter(|number| committed.has_outlived(&format!("shards/0/1-{number}.table")));
        assert_eq!(Vec::from_iter(outlived), [1, 2, 4, 5, 6, 7, 8]);
        let earlier = Earlier::Whole(committed);
        assert!(whole(2, 10, &[3, 9]).follows(&earlier) && whole(3, 12, &[3, 11]).follows(&earlier));
        for behind in [whole(1, 10, &[3, 9]), whole(2, 8, &[3]), whole(2, 12, &[4, 11])] {
            assert!(!behind.follows(&earlier));
        }
    }
}
