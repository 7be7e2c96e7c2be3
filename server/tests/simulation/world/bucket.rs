//! One process's way to the in-memory bucket, whose uploads land late, out of order, and some of them twice.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use async_trait::async_trait;
use bytes::Bytes;
use disco_storage::mount::{FileSystem, NewFile, Space};
use parking_lot::Mutex;

use super::files::File;
use super::{MountClient, Place, Trouble};

/// Reads, and meets faults, as the mount's client does.
#[derive(Clone)]
pub struct BucketClient(pub(super) MountClient);

impl BucketClient {
    async fn upload(self, path: String, data: Bytes, has_entries: bool) -> io::Result<()> {
        let (client, world) = (&self.0, &self.0.world);
        if path.starts_with("shards/0/") && client.until(Trouble::FolderReadOnly).is_some() {
            return Err(ErrorKind::PermissionDenied.into());
        }
        if let Some(process) = client.process.as_ref().filter(|_| has_entries) {
            process.reach(Place::BeforeSync);
        }
        world.wait(if world.one_in(8) { 0..=60 } else { 0..=6 }).await;
        client.travel().await?;
        if client.until(Trouble::MountQuota).is_some() {
            return Err(ErrorKind::StorageFull.into());
        }
        // An attempt goes unanswered, and is still on its way when its caller has repeated it or given up.
        if self.is_flaky() && world.one_in(3) {
            let (path, data) = (path.clone(), data.clone());
            self.later(move |this| this.land_late(&path, &data));
            if world.one_in(2) {
                return Err(ErrorKind::TimedOut.into());
            }
        }
        let landed = self.land(&path, &data);
        client.travel().await.and(landed)
    }

    fn is_flaky(&self) -> bool {
        [Trouble::MountSlow, Trouble::NetworkFlaky].into_iter().any(|trouble| self.0.until(trouble).is_some())
    }

    fn later(&self, effect: impl FnOnce(&Self) + Send + 'static) {
        let (this, world) = (self.clone(), &self.0.world);
        let delay = world.millis(if world.one_in(2) { 0..=300 } else { 0..=5000 });
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            effect(&this);
        });
    }

    fn land(&self, path: &str, data: &[u8]) -> io::Result<()> {
        let MountClient { world, pid, .. } = &self.0;
        if let Ok(is_same) = self.0.with_file(path, |file| file.data == data) {
            return if is_same { Ok(()) } else { Err(ErrorKind::AlreadyExists.into()) };
        }
        world.trace.event(format_args!("{path} of p{pid} lands"));
        let (synced, written) = (data.len(), data.len());
        let file = File { writer: *pid, data: data.to_vec(), synced, written, name_synced: true };
        world.files.lock().by_path.insert(path.to_owned(), file);
        world.oracle.lock().landed(path);
        Ok(())
    }

    fn land_late(&self, path: &str, data: &[u8]) {
        self.0.world.trace.count("uploads landed late", 1);
        let _ = self.land(path, data);
    }

    fn delete(&self, path: &str) {
        self.0.world.check(|oracle| oracle.records.check_removal(path));
        self.0.world.files.lock().by_path.remove(path);
    }
}

#[async_trait]
impl FileSystem for BucketClient {
    async fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>> {
        Ok(Box::new(NewObject { bucket: self.clone(), path: path.to_owned(), data: Mutex::default() }))
    }

    async fn read(&self, path: &str, offset: u64, length: usize) -> io::Result<Bytes> {
        let data = self.0.read(path, offset, length).await?;
        self.0.world.trace.count("copies of segments read", usize::from(path.ends_with("/all")));
        Ok(data)
    }

    async fn size(&self, path: &str) -> io::Result<u64> {
        self.0.size(path).await
    }

    /// Its pages are of different moments.
    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let mut names = self.0.list(folder).await?;
        if !names.is_empty() && self.0.world.one_in(2) {
            names.truncate(1 + self.0.world.below(names.len()));
            let mut rest = self.0.list(folder).await?;
            rest.retain(|name| Some(name) > names.last());
            names.extend(rest);
        }
        Ok(names)
    }

    async fn remove(&self, path: &str) -> io::Result<()> {
        self.remove_all(&[path.to_owned()]).await
    }

    /// It may delete only some before it fails, and the others later.
    async fn remove_all(&self, paths: &[String]) -> io::Result<()> {
        let (this, paths) = (self.clone(), paths.to_vec());
        let remove = move |client: &MountClient, _: &str| {
            let is_late = this.is_flaky() && client.world.one_in(4);
            for path in paths {
                match is_late && client.world.one_in(2) {
                    true => this.later(move |this| this.delete(&path)),
                    false => this.delete(&path),
                }
            }
            if is_late { Err(ErrorKind::TimedOut.into()) } else { Ok(()) }
        };
        self.0.call("removes", "objects", remove).await
    }

    async fn create_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    async fn sync(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    async fn space(&self) -> io::Result<Space> {
        Err(ErrorKind::Unsupported.into())
    }

    fn locate(&self, path: &str) -> PathBuf {
        self.0.locate(path)
    }

    fn is_linkable(&self) -> bool {
        false
    }

    fn is_bucket(&self) -> bool {
        true
    }
}

struct NewObject {
    bucket: BucketClient,
    path: String,
    data: Mutex<Vec<u8>>,
}

#[async_trait]
impl NewFile for NewObject {
    async fn write(&self, _: u64, data: Bytes, sync: bool) -> io::Result<()> {
        self.data.lock().extend_from_slice(&data);
        if !sync {
            return Ok(());
        }
        let (client, path, data) = (&self.bucket.0, self.path.clone(), Bytes::from(self.data.lock().clone()));
        client.world.trace.event(format_args!("p{} uploads {path}", client.pid));
        let mut has_entries = false;
        client
            .world
            .check(|oracle| oracle.uploading(client.pid, &path, &data).map(|some| has_entries = some));
        client.detached(|client| BucketClient(client).upload(path, data, has_entries)).await
    }
}
