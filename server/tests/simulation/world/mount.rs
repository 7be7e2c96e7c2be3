//! One process's way to the in-memory mount: slow, hung, failing or full.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use async_trait::async_trait;
use bytes::Bytes;
use disco_storage::Blocking;
use disco_storage::mount::{FileSystem, Mount, NewFile, Space};
use tokio::time::sleep_until;

use super::bucket::BucketClient;
use super::files::{File, names_in};
use super::{Place, Process, Trouble, World};

#[derive(Clone)]
pub struct MountClient {
    pub(super) world: Arc<World>,
    /// `None` for `init`, which meets no faults.
    pub(super) process: Option<Arc<Process>>,
    pub(super) pid: u32,
}

impl MountClient {
    pub fn of(process: &Arc<Process>) -> Self {
        Self { world: process.world.clone(), process: Some(process.clone()), pid: process.pid }
    }

    pub fn for_init(world: &Arc<World>) -> Self {
        Self { world: world.clone(), process: None, pid: 0 }
    }

    pub fn mount(self) -> Mount {
        match self.world.shape.has_bucket {
            true => Mount::new(Arc::new(BucketClient(self)), Blocking::Inline),
            false => Mount::new(Arc::new(self), Blocking::Inline),
        }
    }

    pub(super) fn until(&self, trouble: Trouble) -> Option<tokio::time::Instant> {
        self.world.weather.until(self.process.as_ref()?.server, trouble)
    }

    /// Before and after each effect, so that an error says nothing of whether it took place.
    pub(super) async fn travel(&self) -> io::Result<()> {
        self.world.wait(if self.until(Trouble::MountSlow).is_some() { 10..=200 } else { 1..=3 }).await;
        if let Some(end) = self.until(Trouble::MountHung) {
            sleep_until(end).await;
        }
        let failed = self.until(Trouble::MountFailing).is_some() && self.world.one_in(12);
        if failed || self.world.files.lock().powerless.contains(&self.pid) {
            return Err(io::Error::other("input/output error"));
        }
        Ok(())
    }

    /// Like a system call, it goes on after its caller has given up or been killed.
    pub(super) async fn detached<T, F>(&self, call: impl FnOnce(Self) -> F) -> io::Result<T>
    where
        T: Send + 'static,
        F: Future<Output = io::Result<T>> + Send + 'static,
    {
        if let Some(process) = &self.process {
            process.running().await;
        }
        tokio::spawn(call(self.clone())).await?
    }

    pub(super) async fn call<T: Send + 'static>(
        &self,
        verb: &'static str,
        path: &str,
        effect: impl FnOnce(&Self, &str) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let path = path.to_owned();
        self.detached(|this| async move {
            this.travel().await?;
            this.world.trace.event(format_args!("p{} {verb} {path}", this.pid));
            let result = effect(&this, &path);
            this.travel().await.and(result)
        })
        .await
    }

    pub(super) fn with_file<T>(&self, path: &str, work: impl FnOnce(&mut File) -> T) -> io::Result<T> {
        self.world.files.lock().by_path.get_mut(path).map(work).ok_or(ErrorKind::NotFound.into())
    }

    /// Others may read it half written, and then whole but not yet synced. A removed file takes it silently.
    async fn write(self, path: String, offset: usize, data: Bytes, sync: bool) -> io::Result<()> {
        let (world, pid) = (&self.world, self.pid);
        world.trace.event(format_args!("p{pid} writes {} bytes at {offset} of {path}", data.len()));
        let before = self.with_file(&path, |file| file.data.clone()).ok();
        let mut written = Vec::new();
        if let Some(before) = before {
            world
                .check(|oracle| oracle.writing(&path, &before, offset, &data).map(|frames| written = frames));
        }
        let half = world.one_in(4).then(|| world.below(data.len() + 1));
        for length in half.into_iter().chain([data.len()]) {
            self.travel().await?;
            let _ = self.with_file(&path, |file| {
                file.data.resize(file.data.len().max(offset + length), 0);
                file.data[offset..offset + length].copy_from_slice(&data[..length]);
                (file.synced, file.written) = (file.synced.min(offset), offset + length);
            });
        }
        if let Some(process) = self.process.as_ref().filter(|_| !written.is_empty()) {
            process.reach(Place::BeforeSync);
        }
        if sync && !data.is_empty() && self.until(Trouble::MountQuota).is_some() {
            world.trace.count("syncs over quota", 1);
            world.oracle.lock().records.had_no_room(&path, offset);
            return Err(ErrorKind::QuotaExceeded.into());
        }
        if sync {
            self.travel().await?;
            world.trace.event(format_args!("p{pid} syncs {path}"));
            let _ = self.with_file(&path, |file| file.synced = file.written);
            world.oracle.lock().synced(&written);
        }
        self.travel().await
    }
}

#[async_trait]
impl FileSystem for MountClient {
    async fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>> {
        self.call("creates", path, |this, path| {
            if path.starts_with("shards/0/") && this.until(Trouble::FolderReadOnly).is_some() {
                this.world.trace.count("files refused", 1);
                return Err(ErrorKind::PermissionDenied.into());
            }
            this.world.check(|oracle| oracle.records.check_creation(this.pid, path));
            let file = File { writer: this.pid, ..File::default() };
            this.world.files.lock().by_path.insert(path.to_owned(), file);
            Ok(())
        })
        .await?;
        Ok(Box::new(OpenFile { client: self.clone(), path: path.to_owned(), failed: AtomicBool::new(false) }))
    }

    async fn read(&self, path: &str, offset: u64, length: usize) -> io::Result<Bytes> {
        self.call("reads", path, move |this, path| {
            this.with_file(path, |file| {
                let rest = file.data.get(offset as usize..).unwrap_or_default();
                Bytes::copy_from_slice(&rest[..length.min(rest.len())])
            })
        })
        .await
    }

    async fn size(&self, path: &str) -> io::Result<u64> {
        self.call("measures", path, |this, path| this.with_file(path, |file| file.data.len() as u64)).await
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.call("lists", folder, |this, folder| Ok(names_in(&this.world.files.lock().by_path, folder)))
            .await
    }

    async fn remove(&self, path: &str) -> io::Result<()> {
        self.call("removes", path, |this, path| {
            this.world.check(|oracle| oracle.records.check_removal(path));
            let mut files = this.world.files.lock();
            let removed = files.by_path.remove_entry(path);
            files.unlinked.extend(removed);
            Ok(())
        })
        .await
    }

    async fn create_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    async fn sync(&self, folder: &str) -> io::Result<()> {
        self.call("syncs", folder, |this, folder| {
            this.world.files.lock().sync_folder(folder);
            Ok(())
        })
        .await
    }

    async fn space(&self) -> io::Result<Space> {
        Ok(Space {
            free: if self.until(Trouble::MountFull).is_some() { 0 } else { 1 << 40 },
            total: 1 << 40,
            ..Space::default()
        })
    }

    fn locate(&self, path: &str) -> PathBuf {
        Path::new("mount").join(path)
    }

    fn is_linkable(&self) -> bool {
        false
    }
}

struct OpenFile {
    client: MountClient,
    path: String,
    failed: AtomicBool,
}

#[async_trait]
impl NewFile for OpenFile {
    async fn write(&self, offset: u64, data: Bytes, sync: bool) -> io::Result<()> {
        let path = self.path.clone();
        if self.failed.load(Relaxed) {
            self.client.world.trace.require(Err(format!("I9: {path} is written again after an error")));
        }
        let result = self.client.detached(|client| client.write(path, offset as usize, data, sync)).await;
        result.inspect_err(|_| self.failed.store(true, Relaxed))
    }
}
