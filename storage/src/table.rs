//! Reads a table a piece at a time, and verifies it.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use bytes::Bytes;
use disco_proto::ids::ShardId;
use xxhash_rust::xxh3::Xxh3;

use crate::checkpoint::Table;
use crate::error::AtLocal;
use crate::layout::{self, FileKind};
use crate::mount::Objects;
use crate::{Disk, Error, Held, Result};

/// Tables move in pieces of the size that NFS sends at once.
const PIECE_BYTES: usize = 1 << 20;
/// Each read from a bucket takes a round trip, and is paid for.
const BUCKET_PIECE_BYTES: usize = 4 << 20;
const MIN_PIECE_BYTES: usize = 64 << 10;
pub(crate) const WRONG_CHECKSUM: &str = "its checksum is wrong";

pub fn path(shard: ShardId, table: &Table) -> String {
    layout::shard_file(shard, table.file(), FileKind::Table)
}

/// Where the table is. Checks that it is there, and of the right size.
pub async fn locate(objects: &Objects, shard: ShardId, table: &Table) -> Result<PathBuf> {
    let path = path(shard, table);
    match objects.size(&path).await? {
        size if size == table.size => Ok(objects.locate(&path)),
        size => {
            Err(Error::damaged(objects.locate(&path), format!("it has {size} bytes, not {}", table.size)))
        }
    }
}

/// A table on the mount or in a backup. It ends with an error unless the checksum is right.
pub struct SharedReader<'a> {
    objects: &'a Objects,
    path: String,
    table: &'a Table,
    hasher: Box<Xxh3>,
    offset: u64,
}

impl<'a> SharedReader<'a> {
    pub async fn open(objects: &'a Objects, shard: ShardId, table: &'a Table) -> Result<Self> {
        locate(objects, shard, table).await?;
        Ok(Self { objects, path: path(shard, table), table, hasher: Box::default(), offset: 0 })
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if self.offset < self.table.size {
            let length = if self.objects.is_bucket() { BUCKET_PIECE_BYTES } else { PIECE_BYTES };
            let piece = self.objects.read(&self.path, self.offset, length).await?;
            if !piece.is_empty() {
                self.hasher.update(&piece);
                self.offset += piece.len() as u64;
                return Ok(Some(piece));
            }
        }
        match self.hasher.digest128().to_be_bytes()[..] == self.table.checksum {
            true => Ok(None),
            false => Err(Error::damaged(self.objects.locate(&self.path), WRONG_CHECKSUM)),
        }
    }
}

/// A table on the local disk.
pub(crate) struct LocalReader {
    disk: Disk,
    path: PathBuf,
    /// `None` after the last piece.
    file: Option<Held<File>>,
    piece_bytes: usize,
    hasher: Box<Xxh3>,
}

impl LocalReader {
    pub async fn open(disk: &Disk, path: &Path) -> io::Result<Self> {
        let (opening, holder) = (path.to_owned(), disk.clone());
        let file = disk.run(move || File::open(opening).map(|file| holder.hold(file))).await?;
        let (disk, path, hasher) = (disk.clone(), path.to_owned(), Box::default());
        Ok(Self { disk, path, file: Some(file), piece_bytes: PIECE_BYTES, hasher })
    }

    /// With pieces no larger than `bytes`, within reason.
    pub fn within(self, bytes: usize) -> Self {
        Self { piece_bytes: bytes.clamp(MIN_PIECE_BYTES, PIECE_BYTES), ..self }
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some(file) = self.file.take() else { return Ok(None) };
        let (mut hasher, most) = (std::mem::take(&mut self.hasher), self.piece_bytes);
        let read = move || {
            let mut piece = Vec::with_capacity(most.min(file.metadata()?.len() as usize));
            (&*file).take(most as u64).read_to_end(&mut piece)?;
            hasher.update(&piece);
            Ok(((piece.len() == most).then_some(file), hasher, piece))
        };
        let piece;
        (self.file, self.hasher, piece) = self.disk.run(read).await.at(&self.path)?;
        Ok(Some(piece.into()))
    }

    /// Reads the rest, and returns XXH3-128 of the file. `each` is told the size of each piece.
    pub async fn finish<F: Future>(mut self, each: impl Fn(usize) -> F) -> Result<u128> {
        while let Some(piece) = self.next().await? {
            each(piece.len()).await;
        }
        Ok(self.hasher.digest128())
    }

    /// XXH3-128 of the file, once its last piece has been read.
    pub fn checksum(&self) -> Option<u128> {
        self.file.is_none().then(|| self.hasher.digest128())
    }
}
