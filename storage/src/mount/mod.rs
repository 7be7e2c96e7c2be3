//! The shared storage, which is a directory or a bucket, and is called the *mount* either way.
//!
//! It holds write-once files, which are [`Objects`], and the segments of commit logs, which are [`Logs`].

mod bucket;
mod directory;
mod files;
mod logs;
mod objects;

use std::path::Path;
use std::sync::Arc;

pub use disco_bucket::{Bucket, Counts, RequestKind, Url};

pub(crate) use self::files::CALLS_AT_ONCE;
pub use self::files::{FileSystem, NewFile, Space, Writer};
pub use self::logs::Logs;
pub use self::objects::Objects;
use self::{directory::Directory, files::Files};
use crate::{Blocking, Disk, Error, Result};

#[derive(Clone)]
pub struct Mount {
    pub objects: Objects,
    pub logs: Logs,
    /// `None` for a directory.
    pub requests: Option<Arc<Counts>>,
    files: Files,
}

impl Mount {
    /// Opens a mount, or a backup, where the user says that it is: at a path or an `s3://` URL. Touches nothing.
    pub fn open(location: &Path) -> Result<Self> {
        let text = location.to_string_lossy();
        if !Url::is_meant(&text) {
            return Ok(Self::directory(location));
        }
        let url: Url = text.parse().map_err(|why| Error::Refused(format!("the URL {why}")))?;
        let refused = |why| Error::Refused(format!("cannot use {url}: {why}"));
        Bucket::open(url.clone()).map(Self::bucket).map_err(refused)
    }

    pub fn directory(root: &Path) -> Self {
        Self::new(Arc::new(Directory::new(root)), Blocking::Pool)
    }

    pub fn bucket(bucket: Bucket) -> Self {
        Self { requests: Some(bucket.counts()), ..Self::new(Arc::new(bucket), Blocking::Pool) }
    }

    pub fn new(system: Arc<dyn FileSystem>, blocking: Blocking) -> Self {
        let files = Files { system, disk: Disk::new(blocking), no_space: Arc::default() };
        Self { objects: Objects(files.clone()), logs: Logs(files.clone()), requests: None, files }
    }

    /// The same mount, behind a layer that adds faults.
    pub fn wrapped(self, wrap: impl FnOnce(Arc<dyn FileSystem>) -> Arc<dyn FileSystem>) -> Self {
        Self { requests: self.requests, ..Self::new(wrap(self.files.system), self.files.disk.blocking) }
    }

    pub fn is_bucket(&self) -> bool {
        self.objects.is_bucket()
    }

    pub fn disk(&self) -> &Disk {
        &self.files.disk
    }

    pub async fn space(&self) -> Result<Space> {
        self.files.call("", self.files.system.space()).await
    }

    /// The latest write that found no room, if there was one since this was last asked. A quota shows only here.
    pub fn take_no_space(&self) -> Option<String> {
        self.files.no_space.lock().take()
    }
}
