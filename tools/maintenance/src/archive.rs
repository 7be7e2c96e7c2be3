//! The directory of a backup: shard files under the names that they have on the mount, and a manifest.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::Path;

use disco_catalog::{Catalog, Error};
use disco_coordinator::records::Record;
use disco_proto::ids::{FileId, ShardId};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::identity::Marker;
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::{Mount, Objects};
use disco_storage::{sealed, table};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// Says whose backups the directory holds. It is also what is locked.
pub const MARKER: &str = "backup.json";
pub const MANIFEST: &str = "manifest.json";
const NEXT_MANIFEST: &str = "manifest.json.new";
const MAX_MARKER_BYTES: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    #[serde(flatten)]
    pub catalog: Catalog,
    /// When the backup began, in seconds since 1970.
    pub began: u64,
    /// By shard. `None` for one that had never been served.
    pub checkpoints: Vec<Option<FileId>>,
}

/// 1. A backup is whole once the manifest names it, which takes one rename, after all its files are durable.
/// 2. A name stands for the same bytes for ever (I7), so a later backup shares files and never changes one.
/// 3. Only the holder of the exclusive lock writes or deletes.
pub struct Archive {
    mount: Mount,
    _lock: File,
}

/// Checksums by path.
pub type Files = BTreeMap<String, Vec<u8>>;

/// The files of one shard's checkpoint.
pub fn files_of(shard: ShardId, id: FileId, checkpoint: &Checkpoint) -> Files {
    let tables = checkpoint.tables.iter().map(|table| (table::path(shard, table), table.checksum.clone()));
    let checksum = xxh3_64(&checkpoint.to_file()).to_le_bytes().to_vec();
    tables.chain([(layout::shard_file(shard, id, FileKind::Checkpoint), checksum)]).collect()
}

fn locked(dir: &Path, outcome: Result<(), TryLockError>) -> Result<(), Error> {
    outcome.map_err(|error| match error {
        TryLockError::WouldBlock => Error::Refused(format!(
            "{} is in use by another backup, restore or verify; wait for it to end",
            dir.display()
        )),
        TryLockError::Error(error) => Error::Unavailable(format!("cannot lock {}: {error}", dir.display())),
    })
}

impl Archive {
    pub fn open(dir: &Path) -> Result<Self, Error> {
        let lock = File::open(dir.join(MARKER)).map_err(|error| {
            Error::Refused(format!("{} holds no backup: cannot open its {MARKER}: {error}", dir.display()))
        })?;
        locked(dir, lock.try_lock_shared())?;
        Ok(Self { mount: Mount::directory(dir), _lock: lock })
    }

    /// Takes a directory that is new, empty, or has this cluster's backup.
    pub fn claim(dir: &Path, cluster_id: &str) -> Result<Self, Error> {
        let (shown, marker) = (dir.display(), dir.join(MARKER));
        let unusable = |error: io::Error| Error::Refused(format!("cannot keep a backup in {shown}: {error}"));
        fs::create_dir_all(dir).map_err(unusable)?;
        let names =
            fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        let names: Vec<_> = names.map_err(unusable)?;
        let foreign = names.iter().find(|name| *name != MARKER && *name != "lost+found");
        let refuse_foreign = || match foreign {
            Some(name) => Err(Error::Refused(format!(
                "{shown} holds {name:?}, and no backup; give a new or empty directory"
            ))),
            None => Ok(()),
        };
        if !marker.exists() {
            refuse_foreign()?;
        }
        let mut options = File::options();
        let mut lock =
            options.read(true).write(true).create(true).truncate(false).open(&marker).map_err(unusable)?;
        locked(dir, lock.try_lock())?;
        let mut content = Vec::new();
        (&lock).take(MAX_MARKER_BYTES).read_to_end(&mut content).map_err(unusable)?;
        if content.is_empty() {
            refuse_foreign()?;
            let mut write = || {
                lock.write_all(&Marker::new(cluster_id).encode())?;
                lock.sync_all()?;
                File::open(dir)?.sync_all()?;
                File::open(dir.join(".."))?.sync_all()
            };
            write()
                .map_err(|error| Error::Unavailable(format!("cannot write {}: {error}", marker.display())))?;
        } else {
            let found = Marker::decode(&content, &marker)?.cluster_id;
            if found != cluster_id {
                return Err(Error::Refused(format!(
                    "{shown} holds a backup of another cluster, {found}; give a new or empty directory"
                )));
            }
        }
        Ok(Self { mount: Mount::directory(dir), _lock: lock })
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
        let content = self.files().read(MARKER, 0, MAX_MARKER_BYTES as usize).await.ok()?;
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

    /// The shard files of the last whole backup. `None` if that cannot be told, so that none may be deleted.
    pub async fn in_use(&self) -> Result<Option<Files>, Error> {
        let manifest = match self.manifest().await {
            Ok(manifest) => manifest,
            Err(error) if error.is_missing() => return Ok(Some(Files::new())),
            Err(disco_storage::Error::Damaged { .. }) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let mut paths = Files::new();
        for (shard, id) in manifest.shards() {
            match Checkpoint::read(self.files(), &manifest.catalog.config.cluster_id, shard, id).await {
                Ok(checkpoint) => paths.extend(files_of(shard, id, &checkpoint)),
                Err(_) => return Ok(None),
            }
        }
        Ok(Some(paths))
    }

    /// Deletes the other tables and checkpoints, and nothing that a backup did not write.
    pub async fn keep_only(&self, shards: u32, kept: &Files) -> Result<(), Error> {
        let files = self.files();
        for folder in (0..shards).map(|shard| layout::shard_folder(ShardId(shard))) {
            for name in files.names(&folder).await? {
                let path = format!("{folder}/{name}");
                if layout::parse_shard_file(&name).is_some() && !kept.contains_key(&path) {
                    files.remove(&path).await?;
                }
            }
        }
        Ok(())
    }

    pub async fn commit(&self, manifest: &Manifest) -> Result<(), Error> {
        let files = self.files();
        files.sync(layout::SHARDS).await?;
        files.remove(NEXT_MANIFEST).await?;
        files.put(NEXT_MANIFEST, manifest.sealed()).await?;
        rename(files, NEXT_MANIFEST, MANIFEST).await
    }
}

/// Writes a file that an interrupted run may have torn.
pub async fn replace(files: &Objects, path: &str, data: bytes::Bytes) -> Result<(), Error> {
    files.remove(path).await?;
    Ok(files.put(path, data).await?)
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
