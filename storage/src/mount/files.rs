//! The file system under a mount, and the one way in which it is called.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use disco_bucket::DELETES_AT_ONCE;
use disco_proto::timing::BULK_ALLOWANCE;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::{Disk, Error, Held, Result};

/// How many calls one task keeps in flight, since each may take milliseconds.
pub(crate) const CALLS_AT_ONCE: usize = 8;

/// A file has one writer. There are no links, locks or renames. Paths are relative, with `/`.
#[async_trait]
pub trait FileSystem: Send + Sync + 'static {
    /// Fails if the file exists. The name is durable only after a [`sync`](Self::sync) of its folder.
    async fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>>;

    /// Reads `length` bytes, or up to the end. Sees all that any host had synced before the call.
    async fn read(&self, path: &str, offset: u64, length: usize) -> io::Result<Bytes>;

    async fn size(&self, path: &str) -> io::Result<u64>;

    /// The names in a folder, sorted.
    async fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    /// Succeeds if the file is already gone.
    async fn remove(&self, path: &str) -> io::Result<()>;

    /// Called only on a bucket, which does it with one request.
    async fn remove_all(&self, paths: &[String]) -> io::Result<()> {
        for path in paths {
            self.remove(path).await?;
        }
        Ok(())
    }

    /// Only a bucket has it: a tag that changes with the file's content.
    async fn tag(&self, _path: &str) -> io::Result<String> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Only a bucket has it. Fails with `AlreadyExists` or `NotFound` unless the file has this tag, or these bytes already.
    async fn replace(&self, _path: &str, _tag: &str, _data: Bytes) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Succeeds if the folder exists.
    async fn create_folder(&self, folder: &str) -> io::Result<()>;

    /// Of a folder or a file.
    async fn sync(&self, path: &str) -> io::Result<()>;

    async fn space(&self) -> io::Result<Space>;

    /// Where the file is, for messages and for links.
    fn locate(&self, path: &str) -> PathBuf;

    /// Whether an engine can read a file in place, at the path that [`locate`](Self::locate) gives.
    fn is_linkable(&self) -> bool;

    /// In a bucket a file is written in order and synced once. Until then it does not show, and a clash of names does not
    /// either. A call that timed out may still take effect later. A folder that was never made lists as empty.
    fn is_bucket(&self) -> bool {
        false
    }
}

/// After an error, the content of the file is unknown: drop it, and never sync it again (I9). Its drop may block.
#[async_trait]
pub trait NewFile: Send + Sync {
    /// With `sync`, it returns once all that was written to the file is durable.
    async fn write(&self, offset: u64, data: Bytes, sync: bool) -> io::Result<()>;
}

/// The room on a file system.
#[derive(Clone, Copy, Debug, Default)]
pub struct Space {
    pub free: u64,
    pub total: u64,
    /// Both are 0 where there is no limit.
    pub free_inodes: u64,
    pub total_inodes: u64,
}

impl Space {
    pub(crate) fn of(path: &Path) -> io::Result<Self> {
        let stats = rustix::fs::statvfs(path)?;
        let [free, total] =
            [stats.f_bavail, stats.f_blocks].map(|blocks| blocks.saturating_mul(stats.f_frsize));
        Ok(Self { free, total, free_inodes: stats.f_favail, total_inodes: stats.f_files })
    }
}

#[derive(Clone)]
pub(super) struct Files {
    pub system: Arc<dyn FileSystem>,
    pub disk: Disk,
    pub no_space: Arc<Mutex<Option<String>>>,
}

impl Files {
    /// Times a call, and names the file in its error.
    pub async fn call<T>(&self, path: &str, call: impl Future<Output = io::Result<T>>) -> Result<T> {
        self.call_within(Duration::ZERO, path, call).await
    }

    pub async fn call_within<T>(
        &self,
        allowance: Duration,
        path: &str,
        call: impl Future<Output = io::Result<T>>,
    ) -> Result<T> {
        let _timer = self.disk.time(allowance);
        let result = call.await.map_err(|source| Error::Mount { file: self.system.locate(path), source });
        if let Some(error) = result.as_ref().err().filter(|error| error.is_no_space()) {
            *self.no_space.lock() = Some(error.to_string());
        }
        result
    }

    /// For a file that should exist.
    pub async fn read(&self, path: &str, offset: u64, length: usize) -> Result<Bytes> {
        let allowance = if length > 1 << 20 { BULK_ALLOWANCE } else { Duration::ZERO };
        self.call_within(allowance, path, self.system.read(path, offset, length))
            .await
            .map_err(Error::or_missing)
    }

    pub async fn read_whole(&self, path: &str, limit: usize) -> Result<Bytes> {
        match self.read(path, 0, limit).await? {
            data if data.len() < limit => Ok(data),
            _ => Err(Error::damaged(
                self.system.locate(path),
                format!("it is over the limit of {limit} bytes"),
            )),
        }
    }

    /// Succeeds for those that are already gone.
    pub async fn remove_all(&self, paths: &[String]) -> Result<()> {
        let is_bucket = self.system.is_bucket();
        let remove = |paths: Vec<String>| async move {
            match is_bucket {
                true => self.call_within(BULK_ALLOWANCE, &paths[0], self.system.remove_all(&paths)).await,
                false => self.call(&paths[0], self.system.remove(&paths[0])).await,
            }
        };
        // Each request is timed by itself, or a long log would pass for a mount that hangs.
        let requests: Vec<_> =
            paths.chunks(if is_bucket { DELETES_AT_ONCE } else { 1 }).map(Vec::from).collect();
        stream::iter(requests).map(remove).buffer_unordered(CALLS_AT_ONCE).try_collect().await
    }

    pub async fn create(&self, path: &str) -> Result<Writer> {
        let file = self.disk.hold(self.call(path, self.system.create(path)).await?);
        Ok(Writer { files: self.clone(), path: path.to_owned(), file, offset: 0, allowance: BULK_ALLOWANCE })
    }

    /// Creates a file, and makes it durable with its name.
    pub async fn create_with(&self, path: &str, data: Bytes) -> Result<Writer> {
        let (mut writer, folder) =
            (self.create(path).await?, path.rsplit_once('/').map_or("", |split| split.0));
        let (written, named) =
            futures::join!(writer.write_and_sync(data), self.call(path, self.system.sync(folder)));
        written.and(named).map(|()| writer)
    }
}

/// Writes a new file from its start to its end. After an error it must be dropped (I9).
pub struct Writer {
    files: Files,
    path: String,
    file: Held<Box<dyn NewFile>>,
    offset: usize,
    /// For each write. Many tables may be on their way at once, and share the link.
    allowance: Duration,
}

impl Writer {
    /// How much has been written.
    pub fn offset(&self) -> usize {
        self.offset
    }

    pub async fn write(&mut self, data: Bytes) -> Result<()> {
        self.put(data, false).await
    }

    /// Returns once all that was written is durable.
    pub async fn write_and_sync(&mut self, data: Bytes) -> Result<()> {
        self.put(data, true).await
    }

    /// Goes back to write groups over padding. Callers wait for those, so they have no allowance.
    pub(super) fn into_log(self, offset: usize) -> Self {
        Self { offset, allowance: Duration::ZERO, ..self }
    }

    async fn put(&mut self, data: Bytes, sync: bool) -> Result<()> {
        let offset = self.offset as u64;
        self.offset += data.len();
        self.files.call_within(self.allowance, &self.path, self.file.write(offset, data, sync)).await
    }
}
