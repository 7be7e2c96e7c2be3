//! A mount that is a directory: NFS, EFS, or a local one.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;

use super::{FileSystem, NewFile, Space};
use crate::{Blocking, layout};

/// Linux caches a file in pieces as large as its writes, and every later write and sync walks through a whole piece.
const PADDING_PIECE_BYTES: usize = 16 << 10;

pub struct Directory {
    root: PathBuf,
}

impl Directory {
    pub fn new(root: &Path) -> Self {
        // Links to its tables are followed from other directories.
        Self { root: std::path::absolute(root).unwrap_or_else(|_| root.to_owned()) }
    }

    async fn with<T: Send + 'static>(
        &self,
        path: &str,
        call: impl FnOnce(&Path) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let path = self.locate(path);
        Blocking::Pool.run(move || call(&path)).await
    }
}

/// An NFS client remembers that a name was absent, until its folder is opened again.
fn open_fresh(path: &Path) -> io::Result<File> {
    match (File::open(path), path.parent()) {
        (Err(error), Some(folder)) if error.kind() == ErrorKind::NotFound => {
            File::open(folder)?;
            File::open(path)
        }
        (opened, _) => opened,
    }
}

fn allow(kind: ErrorKind, result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == kind { Ok(()) } else { Err(error) })
}

#[async_trait]
impl FileSystem for Directory {
    async fn create(&self, path: &str) -> io::Result<Box<dyn NewFile>> {
        let file = self.with(path, |path| File::create_new(path)).await?;
        Ok(Box::new(OpenFile { file: Arc::new(file), is_log: path.starts_with(layout::LOGS) }))
    }

    async fn read(&self, path: &str, offset: u64, length: usize) -> io::Result<Bytes> {
        // Opened for each read: on NFS an open descriptor keeps showing the size that the file had.
        self.with(path, move |path| {
            let mut file = open_fresh(path)?;
            let length = file.metadata()?.len().saturating_sub(offset).min(length as u64);
            let mut data = Vec::with_capacity(length as usize);
            file.seek(SeekFrom::Start(offset))?;
            file.take(length).read_to_end(&mut data)?;
            Ok(data.into())
        })
        .await
    }

    async fn size(&self, path: &str) -> io::Result<u64> {
        self.with(path, |path| Ok(open_fresh(path)?.metadata()?.len())).await
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        self.with(folder, |folder| {
            let mut names = Vec::new();
            for entry in fs::read_dir(folder)? {
                names.push(entry?.file_name().to_string_lossy().into_owned());
            }
            names.sort();
            Ok(names)
        })
        .await
    }

    async fn remove(&self, path: &str) -> io::Result<()> {
        self.with(path, |path| allow(ErrorKind::NotFound, fs::remove_file(path))).await
    }

    async fn create_folder(&self, folder: &str) -> io::Result<()> {
        self.with(folder, |folder| fs::create_dir_all(folder)).await
    }

    async fn sync(&self, path: &str) -> io::Result<()> {
        self.with(path, |path| File::open(path)?.sync_all()).await
    }

    async fn space(&self) -> io::Result<Space> {
        self.with("", Space::of).await
    }

    fn locate(&self, path: &str) -> PathBuf {
        if path.is_empty() { self.root.clone() } else { self.root.join(path) }
    }

    fn is_linkable(&self) -> bool {
        true
    }
}

struct OpenFile {
    file: Arc<File>,
    is_log: bool,
}

#[async_trait]
impl NewFile for OpenFile {
    async fn write(&self, offset: u64, data: Bytes, sync: bool) -> io::Result<()> {
        let file = self.file.clone();
        let piece = if self.is_log && offset == 0 { PADDING_PIECE_BYTES } else { usize::MAX };
        let write = move || {
            for (index, part) in data.chunks(piece).enumerate() {
                file.write_all_at(part, offset + (index * piece) as u64)?;
            }
            if sync { file.sync_data() } else { Ok(()) }
        };
        Blocking::Pool.run(write).await
    }
}
