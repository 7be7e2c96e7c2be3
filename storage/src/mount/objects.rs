//! Files that are written once and whole: tables, checkpoints, catalogs and markers.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use bytes::Bytes;
use disco_proto::ids::{FileId, ShardId};
use disco_proto::timing::BULK_ALLOWANCE;

use super::files::{Files, Writer};
use crate::layout::{self, FileKind};
use crate::{Error, Result};

const OVERWRITE_TRIES: u32 = 8;

/// Whatever is read should exist, so its absence is damage, which [`Error::is_missing`] tells from other damage.
#[derive(Clone)]
pub struct Objects(pub(super) Files);

impl Objects {
    /// In a bucket, the [`upload`](Self::upload) of a larger file replaces any of its name, and that of another does not.
    pub const ONE_PUT_BYTES: u64 = disco_bucket::PART_BYTES as u64;

    /// Where the file is, for messages.
    pub fn locate(&self, path: &str) -> PathBuf {
        self.0.system.locate(path)
    }

    /// Whether an engine can read a file in place, at the path that [`locate`](Self::locate) gives.
    pub fn is_linkable(&self) -> bool {
        self.0.system.is_linkable()
    }

    /// See [`FileSystem::is_bucket`](super::FileSystem::is_bucket).
    pub fn is_bucket(&self) -> bool {
        self.0.system.is_bucket()
    }

    /// Reads `length` bytes, or up to the end.
    pub async fn read(&self, path: &str, offset: u64, length: usize) -> Result<Bytes> {
        self.0.read(path, offset, length).await
    }

    /// The file must be under `limit` bytes.
    pub async fn read_whole(&self, path: &str, limit: usize) -> Result<Bytes> {
        self.0.read_whole(path, limit).await
    }

    pub async fn size(&self, path: &str) -> Result<u64> {
        self.0.call(path, self.0.system.size(path)).await.map_err(Error::or_missing)
    }

    /// The names in a folder, sorted.
    pub async fn list(&self, folder: &str) -> Result<Vec<String>> {
        self.0.call(folder, self.0.system.list(folder)).await.map_err(Error::or_missing)
    }

    /// The same for a folder that need not exist.
    pub async fn names(&self, folder: &str) -> Result<Vec<String>> {
        self.list(folder).await.or_else(|error| if error.is_missing() { Ok(Vec::new()) } else { Err(error) })
    }

    /// The tables, checkpoints and marks in a shard's folder.
    pub async fn shard_files(&self, shard: ShardId) -> Result<Vec<(FileId, FileKind)>> {
        let names = self.list(&layout::shard_folder(shard)).await?;
        Ok(names.iter().filter_map(|name| layout::parse_shard_file(name)).collect())
    }

    /// Makes a new file durable with its name, and the names of those uploaded to its folder before.
    pub async fn put(&self, path: &str, data: Bytes) -> Result<()> {
        self.0.create_with(path, data).await.map(drop)
    }

    /// The same in a top folder, which may have to be made.
    pub async fn put_into(&self, folder: &str, path: &str, data: Bytes) -> Result<()> {
        match self.put(path, data.clone()).await {
            Err(Error::Mount { source, .. }) if source.kind() == ErrorKind::NotFound => {
                // An unmounted path gets no folders (I10).
                self.0.call(layout::MARKER, self.0.system.size(layout::MARKER)).await?;
                self.create_folder(folder).await?;
                self.sync("").await?;
                self.put(path, data).await
            }
            written => written,
        }
    }

    /// In a bucket: the tag of the file's present content, or `None` if it is missing.
    pub async fn tag(&self, path: &str) -> Result<Option<String>> {
        match self.0.call(path, self.0.system.tag(path)).await.map_err(Error::or_missing) {
            Err(error) if error.is_missing() => Ok(None),
            read => read.map(Some),
        }
    }

    /// In a bucket: writes the file if its [`tag`](Self::tag) is still this. Returns whether it now has these bytes.
    pub async fn put_if(&self, path: &str, tag: Option<&str>, data: Bytes) -> Result<bool> {
        let written = match tag {
            Some(tag) => {
                self.0.call_within(BULK_ALLOWANCE, path, self.0.system.replace(path, tag, data)).await
            }
            None => self.put(path, data).await,
        };
        match written {
            Err(Error::Mount { source, .. })
                if matches!(source.kind(), ErrorKind::AlreadyExists | ErrorKind::NotFound) =>
            {
                Ok(false)
            }
            written => written.map(|()| true),
        }
    }

    /// Writes a file that may be there already, torn or damaged.
    pub async fn overwrite(&self, path: &str, data: Bytes) -> Result<()> {
        if !self.is_bucket() {
            self.remove(path).await?;
            return self.put(path, data).await;
        }
        // A delete could land after the put.
        let mut tag = None;
        for _ in 0..OVERWRITE_TRIES {
            if self.put_if(path, tag.as_deref(), data.clone()).await? {
                return Ok(());
            }
            tag = self.tag(path).await?;
        }
        Err(Error::Mount {
            file: self.locate(path),
            source: io::Error::other("another writer keeps changing it"),
        })
    }

    /// Starts a new file that is too large to hold in memory. Its name is not durable yet.
    pub async fn upload(&self, path: &str) -> Result<Writer> {
        self.0.create(path).await
    }

    /// Succeeds if the file is already gone.
    pub async fn remove(&self, path: &str) -> Result<()> {
        self.0.call(path, self.0.system.remove(path)).await
    }

    /// The same for many, in any order.
    pub async fn remove_all(&self, paths: &[String]) -> Result<()> {
        self.0.remove_all(paths).await
    }

    /// Succeeds if the folder exists.
    pub async fn create_folder(&self, folder: &str) -> Result<()> {
        self.0.call(folder, self.0.system.create_folder(folder)).await
    }

    /// Makes a folder's names durable, or a file whose writer may have died before it synced.
    pub async fn sync(&self, path: &str) -> Result<()> {
        self.0.call(path, self.0.system.sync(path)).await
    }
}
