//! A mount that is a prefix in an S3 bucket. A file shows, whole and durable, when it is synced, and folders need no making.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use async_trait::async_trait;
use bytes::Bytes;
use disco_bucket::{Bucket, Upload};
use tokio::sync::Mutex;

use super::{FileSystem, NewFile, Space};

#[async_trait]
impl FileSystem for Bucket {
    async fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(NewObject(Mutex::new(Some(self.upload(path))))))
    }

    async fn read(&self, path: &str, offset: u64, length: usize) -> io::Result<Bytes> {
        Bucket::read(self, path, offset, length).await
    }

    async fn size(&self, path: &str) -> io::Result<u64> {
        Bucket::size(self, path).await
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        Bucket::list(self, folder).await
    }

    async fn remove(&self, path: &str) -> io::Result<()> {
        Bucket::remove(self, &[path.to_owned()]).await
    }

    async fn remove_all(&self, paths: &[String]) -> io::Result<()> {
        Bucket::remove(self, paths).await
    }

    async fn tag(&self, path: &str) -> io::Result<String> {
        Bucket::tag(self, path).await
    }

    async fn replace(&self, path: &str, tag: &str, data: Bytes) -> io::Result<()> {
        Bucket::replace(self, path, tag, data).await
    }

    async fn create_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    async fn sync(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    async fn space(&self) -> io::Result<Space> {
        Err(io::Error::new(ErrorKind::Unsupported, "a bucket does not tell its room"))
    }

    fn locate(&self, path: &str) -> PathBuf {
        format!("{}/{path}", self.url()).trim_end_matches('/').into()
    }

    fn is_linkable(&self) -> bool {
        false
    }

    fn is_bucket(&self) -> bool {
        true
    }
}

/// `None` once it is synced.
struct NewObject(Mutex<Option<Upload>>);

#[async_trait]
impl NewFile for NewObject {
    async fn write(&self, _: u64, data: Bytes, sync: bool) -> io::Result<()> {
        let mut slot = self.0.lock().await;
        let mut upload = slot.take().ok_or_else(|| io::Error::other("an object cannot be added to"))?;
        if sync {
            return upload.finish(data).await;
        }
        upload.write(data).await?;
        *slot = Some(upload);
        Ok(())
    }
}
