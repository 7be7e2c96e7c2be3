//! Everything that DISCO asks of the shared file system.

mod directory;

use std::io;
use std::path::PathBuf;

use async_trait::async_trait;
use bytes::Bytes;
pub use directory::DirectoryMount;

use crate::{Error, layout};

/// Files are written once, by one writer, with no links, locks or renames. Paths are relative, with `/`.
#[async_trait]
pub trait Mount: Send + Sync + 'static {
    /// Fails if the file exists. The name is durable only after [`sync_folder`](Self::sync_folder).
    async fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>>;

    /// Reads `length` bytes, or up to the end. Sees all that any host had synced before the call.
    async fn read(&self, path: &str, offset: u64, length: usize) -> io::Result<Bytes>;

    async fn size(&self, path: &str) -> io::Result<u64>;

    /// The names in a folder, sorted.
    async fn list(&self, folder: &str) -> io::Result<Vec<String>>;

    /// Succeeds if the file is already gone.
    async fn remove(&self, path: &str) -> io::Result<()>;

    /// Succeeds if the folder exists.
    async fn create_folder(&self, folder: &str) -> io::Result<()>;

    async fn sync_folder(&self, folder: &str) -> io::Result<()>;

    async fn space(&self) -> io::Result<Space>;

    /// Where the file is, for messages and for links.
    fn locate(&self, path: &str) -> PathBuf;

    /// Whether an engine can read a file in place, at the path that [`locate`](Self::locate) gives.
    fn is_linkable(&self) -> bool;
}

/// After an error, the content of the file is unknown: drop it, and never sync it again (I9).
#[async_trait]
pub trait NewFile: Send + Sync {
    async fn write(&self, offset: u64, data: Bytes) -> io::Result<()>;

    /// Writes, and returns once all that was written to the file is durable.
    async fn write_and_sync(&self, offset: u64, data: Bytes) -> io::Result<()>;
}

/// The size of a file system, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Space {
    pub free: u64,
    pub total: u64,
}

impl Space {
    pub(crate) fn of(path: &std::path::Path) -> io::Result<Self> {
        let stats = rustix::fs::statvfs(path)?;
        let bytes = |blocks: u64| blocks.saturating_mul(stats.f_frsize);
        Ok(Self { free: bytes(stats.f_bavail), total: bytes(stats.f_blocks) })
    }
}

impl dyn Mount {
    pub fn failed(&self, path: &str) -> impl FnOnce(io::Error) -> Error {
        move |source| Error::Mount { file: self.locate(path), source }
    }

    /// For a file that a record names, so that it must exist.
    pub fn unreadable(&self, path: &str) -> impl FnOnce(io::Error) -> Error {
        move |source| match source.kind() {
            io::ErrorKind::NotFound => Error::missing(self.locate(path)),
            _ => self.failed(path)(source),
        }
    }

    /// The names in a folder, which is empty if it does not exist.
    pub async fn names(&self, folder: &str) -> Result<Vec<String>, Error> {
        match self.list(folder).await {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            listed => listed.map_err(self.failed(folder)),
        }
    }

    /// As [`write_whole`](Self::write_whole), in a top folder that may have to be made.
    pub async fn write_into(&self, folder: &str, path: &str, data: Bytes) -> Result<(), Error> {
        match self.write_whole(path, data.clone()).await {
            Err(Error::Mount { source, .. }) if source.kind() == io::ErrorKind::NotFound => {
                // An unmounted path gets no folders (I10).
                self.size(layout::MARKER).await.map_err(self.failed(layout::MARKER))?;
                self.create_folder(folder).await.map_err(self.failed(folder))?;
                self.sync_folder("").await.map_err(self.failed(""))?;
                self.write_whole(path, data).await.map(drop)
            }
            written => written.map(drop),
        }
    }

    /// Reads all of a file that must exist and be under `limit` bytes.
    pub async fn read_whole(&self, path: &str, limit: usize) -> Result<Bytes, Error> {
        let data = self.read(path, 0, limit).await.map_err(self.unreadable(path))?;
        if data.len() == limit {
            return Err(Error::damaged(self.locate(path), format!("it is over the limit of {limit} bytes")));
        }
        Ok(data)
    }

    /// Creates a file and makes it durable with its name.
    pub async fn write_whole(&self, path: &str, data: Bytes) -> Result<Box<dyn NewFile>, Error> {
        let file = self.create(path).await.map_err(self.failed(path))?;
        let folder = path.rsplit_once('/').map_or("", |(folder, _)| folder);
        let (written, named) = futures::join!(file.write_and_sync(0, data), self.sync_folder(folder));
        written.and(named).map_err(self.failed(path))?;
        Ok(file)
    }
}
