//! A server's local directory. Everything in it is a copy, and may be thrown away.

use std::collections::BTreeSet;
use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use disco_proto::ids::ShardId;
use tempfile::{NamedTempFile, TempDir};

use crate::checkpoint::Table;
use crate::error::AtLocal;
use crate::identity::Marker;
use crate::mount::Space;
use crate::{Error, Result};

const MARKER: &str = "local.json";
/// Verified copies of shipped tables, a folder for each shard. They outlive the process.
const COPIES: &str = "copies";
/// A directory for each open engine, and files on their way to `COPIES`. Emptied at start.
const SCRATCH: &str = "scratch";

const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";
const PROBE_BYTES: usize = 64 << 10;

pub struct LocalDisk {
    root: PathBuf,
    lock: File,
}

impl LocalDisk {
    /// Takes the directory for this process, unless it is another process's or another cluster's (I10).
    pub fn open(root: &Path, cluster_id: &str) -> Result<Self> {
        let refuse = |why: String| {
            Error::Refused(format!("the local directory {} {why}; give --local another one", root.display()))
        };
        let opened =
            fs::create_dir_all(root).and_then(|()| Ok((File::open(root)?, std::path::absolute(root)?)));
        let (lock, root) = opened.map_err(|error| refuse(format!("cannot be opened: {error}")))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(refuse("is in use by another server".to_owned())),
            Err(TryLockError::Error(error)) => return Err(Error::local(&root, error)),
        }
        let disk = Self { root, lock };
        let marker = disk.root.join(MARKER);
        match fs::read(&marker) {
            Ok(data) => match Marker::decode(&data, &marker)?.cluster_id {
                found if found == cluster_id => {}
                found => {
                    return Err(refuse(format!("belongs to another cluster ({found}, not {cluster_id})")));
                }
            },
            Err(error) if error.kind() == ErrorKind::NotFound => {
                if let Some(name) = [COPIES, SCRATCH].into_iter().find(|name| disk.root.join(name).exists()) {
                    return Err(refuse(format!("has a {name:?} that no DISCO server is known to have made")));
                }
                disk.claim(cluster_id)?;
            }
            Err(error) => return Err(Error::local(&marker, error)),
        }
        remove_folder(&disk.root.join(SCRATCH))?;
        Ok(disk)
    }

    /// Names the lock, where the system can tell: this boot's id, and the inode's. No other lock has that name while this
    /// one is held, even if the directory is deleted, copied or made anew.
    pub fn lock_name(&self) -> Option<String> {
        let (boot, inode) = (fs::read_to_string(BOOT_ID).ok()?, self.lock.metadata().ok()?);
        // A network file system may give an inode's number out again while it is open here.
        let born = inode.created().ok()?.duration_since(UNIX_EPOCH).ok()?.as_nanos();
        Some(format!("{}:{}:{}:{born}", boot.trim(), inode.dev(), inode.ino()))
    }

    /// Writes the marker if it is missing, as it is after the directory was wiped under a running server.
    pub fn claim(&self, cluster_id: &str) -> Result<()> {
        let marker = self.root.join(MARKER);
        if marker.exists() {
            return Ok(());
        }
        fs::create_dir_all(&self.root).at(&self.root)?;
        let mut file = NamedTempFile::new_in(&self.root).at(&marker)?;
        file.write_all(&Marker::new(cluster_id).encode())
            .and_then(|()| file.as_file().sync_all())
            .at(&marker)?;
        file.persist(&marker).map_err(|error| Error::local(&marker, error))?;
        File::open(&self.root).and_then(|root| root.sync_all()).at(&self.root)
    }

    /// Fails unless the disk takes a synced file.
    pub fn probe(&self) -> Result<()> {
        let mut file = self.download()?;
        file.write_all(&[0; PROBE_BYTES]).and_then(|()| file.as_file().sync_data()).at(file.path())
    }

    pub fn space(&self) -> Result<Space> {
        Space::of(&self.root).at(&self.root)
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    fn scratch(&self) -> Result<PathBuf> {
        let scratch = self.root.join(SCRATCH);
        fs::create_dir_all(&scratch).at(&scratch)?;
        Ok(scratch)
    }

    pub(crate) fn engine_directory(&self, shard: ShardId) -> Result<TempDir> {
        TempDir::with_prefix_in(format!("shard-{shard}-"), self.scratch()?).at(&self.root)
    }

    pub(crate) fn download(&self) -> Result<NamedTempFile> {
        NamedTempFile::new_in(self.scratch()?).at(&self.root)
    }

    fn copies(&self, shard: ShardId) -> PathBuf {
        self.root.join(COPIES).join(shard.to_string())
    }

    /// Where the copy of `table` is kept. The name includes the checksum, so a copy is never taken for another's.
    pub(crate) fn copy(&self, shard: ShardId, table: &Table) -> PathBuf {
        let checksum: String = table.checksum.iter().take(16).map(|byte| format!("{byte:02x}")).collect();
        self.copies(shard).join(format!("{}-{}-{checksum}", table.epoch, table.number))
    }

    pub(crate) fn has_copy(&self, shard: ShardId, table: &Table) -> bool {
        fs::metadata(self.copy(shard, table)).is_ok_and(|copy| copy.len() == table.size)
    }

    /// Makes the synced file at `source` the copy of `table`.
    pub(crate) fn keep_copy(&self, shard: ShardId, table: &Table, source: &Path) -> Result<()> {
        self.link_over(source, &self.copy(shard, table))
    }

    /// Makes `target` a hard link to `source` in one step, so that a reader never finds it missing.
    pub(crate) fn link_over(&self, source: &Path, target: &Path) -> Result<()> {
        create_parent(target)?;
        let link = tempfile::Builder::new()
            .make_in(self.scratch()?, |link| fs::hard_link(source, link))
            .at(source)?;
        // Dropping `link` removes its name if the rename left it, as it does when both are one file.
        fs::rename(link.path(), target).at(target)
    }

    pub fn keep_only_copies(&self, shard: ShardId, tables: &[Table]) {
        let wanted: BTreeSet<_> = tables.iter().map(|table| self.copy(shard, table)).collect();
        for copy in entries(&self.copies(shard)).filter(|copy| !wanted.contains(copy)) {
            let _ = fs::remove_file(copy);
        }
    }

    /// Frees the space of shards that live elsewhere now.
    pub fn keep_only_shards(&self, shards: &BTreeSet<ShardId>) -> Result<()> {
        let wanted: BTreeSet<_> = shards.iter().map(|&shard| self.copies(shard)).collect();
        let mut unwanted = entries(&self.root.join(COPIES)).filter(|folder| !wanted.contains(folder));
        unwanted.try_for_each(|folder| remove_folder(&folder))
    }
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn remove_folder(folder: &Path) -> Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::local(folder, error)),
        _ => Ok(()),
    }
}

pub(crate) fn create_parent(file: &Path) -> Result<()> {
    file.parent().map_or(Ok(()), |folder| fs::create_dir_all(folder).at(folder))
}
