//! A mount that is slow, hung, full or failing on command.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use disco_proto::ids::ShardId;
use disco_storage::layout;
use disco_storage::mount::{FileSystem, NewFile, Space};
use parking_lot::Mutex;

use crate::DiskFault;
use crate::disk::{Call, Disk};
use crate::power::Unsynced;

#[derive(Clone)]
pub struct FaultyMount {
    pub real: Arc<dyn FileSystem>,
    pub disk: Arc<Disk>,
    pub unsynced: Arc<Unsynced>,
}

/// A system call cannot be taken back: a change goes on when its caller stops waiting.
async fn to_the_end<T: Send + 'static>(
    change: impl Future<Output = io::Result<T>> + Send + 'static,
) -> io::Result<T> {
    tokio::spawn(change).await?
}

#[async_trait]
impl FileSystem for FaultyMount {
    async fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>> {
        let (mount, path) = (self.clone(), path.to_owned());
        let create = async move {
            mount.disk.admit(Call::Metadata).await?;
            if let Some(DiskFault::ReadOnlyShard(shard)) = mount.disk.fault()
                && path.starts_with(&format!("{}/", layout::shard_folder(ShardId(shard))))
            {
                return Err(io::ErrorKind::PermissionDenied.into());
            }
            let (real, path) = (mount.real.create(&path).await?, mount.locate(&path));
            mount.unsynced.add_name(&path);
            Ok(OpenFile { mount, real, path, deferred_error: Mutex::new(None) })
        };
        Ok(Box::new(FaultyFile(Arc::new(to_the_end(create).await?))))
    }

    async fn read(&self, path: &str, offset: u64, length: usize) -> io::Result<Bytes> {
        self.disk.admit(Call::Read).await?;
        let data = self.real.read(path, offset, length).await?;
        self.disk.count(|usage| usage.bytes_read += data.len() as u64);
        Ok(data)
    }

    async fn size(&self, path: &str) -> io::Result<u64> {
        self.disk.admit(Call::Metadata).await?;
        self.real.size(path).await
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.disk.admit(Call::Metadata).await?;
        self.real.list(folder).await
    }

    async fn remove(&self, path: &str) -> io::Result<()> {
        let (mount, path) = (self.clone(), path.to_owned());
        to_the_end(async move {
            mount.disk.admit(Call::Metadata).await?;
            let size = if mount.disk.is_filling() { mount.real.size(&path).await.unwrap_or(0) } else { 0 };
            mount.real.remove(&path).await?;
            mount.disk.release(size);
            Ok(())
        })
        .await
    }

    async fn remove_all(&self, paths: &[String]) -> io::Result<()> {
        self.disk.admit(Call::Metadata).await?;
        self.real.remove_all(paths).await
    }

    async fn create_folder(&self, folder: &str) -> io::Result<()> {
        self.disk.admit(Call::Metadata).await?;
        self.real.create_folder(folder).await
    }

    async fn sync(&self, folder: &str) -> io::Result<()> {
        let names = self.unsynced.names_in(&self.locate(folder));
        self.disk.admit(Call::Sync).await?;
        self.real.sync(folder).await?;
        self.unsynced.names_synced(&names);
        Ok(())
    }

    async fn space(&self) -> io::Result<Space> {
        self.disk.admit(Call::Metadata).await?;
        Ok(self.disk.space(self.real.space().await?))
    }

    fn locate(&self, path: &str) -> PathBuf {
        self.real.locate(path)
    }

    fn is_linkable(&self) -> bool {
        self.real.is_linkable()
    }

    fn is_bucket(&self) -> bool {
        self.real.is_bucket()
    }
}

struct FaultyFile(Arc<OpenFile>);

struct OpenFile {
    mount: FaultyMount,
    real: Box<dyn NewFile>,
    path: PathBuf,
    /// NFS tells of a write that found no room at the next sync, once. The data is gone.
    deferred_error: Mutex<Option<io::Error>>,
}

impl OpenFile {
    async fn write(self: Arc<Self>, call: Call, offset: u64, data: Bytes) -> io::Result<()> {
        let FaultyMount { disk, unsynced, .. } = &self.mount;
        let length = data.len() as u64;
        disk.count(|usage| usage.bytes_written += length);
        let admitted = disk.admit(call).await;
        unsynced.add_bytes(&self.path, offset..offset + length);
        if admitted.is_err() {
            let landed = [0, fastrand::usize(..=data.len()), data.len()][fastrand::usize(..3)];
            return self.real.write(offset, data.slice(..landed), false).await.and(admitted);
        }
        match disk.allocate(length) {
            Err(error) => *self.deferred_error.lock() = Some(error),
            Ok(()) => self.real.write(offset, data, call == Call::Sync).await?,
        }
        if call == Call::Sync {
            self.deferred_error.lock().take().map_or(Ok(()), Err)?;
            unsynced.bytes_synced(&self.path).await;
        }
        Ok(())
    }
}

#[async_trait]
impl NewFile for FaultyFile {
    async fn write(&self, offset: u64, data: Bytes, sync: bool) -> io::Result<()> {
        to_the_end(self.0.clone().write(if sync { Call::Sync } else { Call::Write }, offset, data)).await
    }
}

impl Drop for FaultyFile {
    fn drop(&mut self) {
        self.0.mount.disk.admit_blocking(Call::Close).ok();
    }
}
