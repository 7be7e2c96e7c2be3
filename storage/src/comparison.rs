//! Compares both copies of a shard's tables with the checksums of one checkpoint.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use disco_proto::ids::ShardId;
use xxhash_rust::xxh3::Xxh3;

use crate::checkpoint::Table;
use crate::error::AtLocal;
use crate::layout::{self, FileKind};
use crate::shared::PIECE_BYTES;
use crate::{Error, Result, Storage};

/// So that a comparison leaves the disks to requests.
const BYTES_A_SECOND: f64 = (32 << 20) as f64;

/// The files that are missing, or do not have the checksum that the checkpoint gives.
#[derive(Debug, Default)]
pub struct Comparison {
    pub tables: u32,
    pub local: Vec<PathBuf>,
    pub shared: Vec<PathBuf>,
}

impl Storage {
    /// The shared copy of `table`, if it is bad.
    pub(crate) async fn bad_shared(&self, shard: ShardId, table: &Table) -> Result<Option<PathBuf>> {
        let path = layout::shard_file(shard, table.file(), FileKind::Table);
        let mut digest = Digest::default();
        let read = async {
            self.locate_table(shard, table).await?;
            while digest.bytes < table.size {
                let piece = self.mount.read(&path, digest.bytes, PIECE_BYTES).await;
                match piece.map_err(self.mount.unreadable(&path))? {
                    piece if piece.is_empty() => break,
                    piece => digest.add(self, piece).await,
                }
            }
            Ok(())
        };
        match read.await {
            Ok(()) if digest.is_of(table) => Ok(None),
            Ok(()) | Err(Error::Damaged { .. }) => Ok(Some(self.mount.locate(&path))),
            Err(error) => Err(error),
        }
    }

    /// The local copy of `table`, if it is bad. The engine has it at `in_engine` until it compacts it.
    pub(crate) async fn bad_local(
        &self,
        shard: ShardId,
        table: &Table,
        in_engine: PathBuf,
    ) -> Result<Option<PathBuf>> {
        let kept = self.local.copy(shard, table);
        let opening = [in_engine, kept.clone()];
        let (path, mut file) = match self.blocking.run(move || open_either(&opening)).await {
            Ok(Some(opened)) => opened,
            Ok(None) => return Ok(None),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Some(kept)),
            Err(error) => return Err(Error::local(&kept, error)),
        };
        let mut digest = Digest::default();
        loop {
            let read = move || {
                let mut piece = Vec::new();
                (&file).take(PIECE_BYTES as u64).read_to_end(&mut piece).map(|_| (file, piece))
            };
            let piece;
            (file, piece) = self.blocking.run(read).await.at(&path)?;
            if piece.is_empty() {
                return Ok((!digest.is_of(table)).then_some(path));
            }
            digest.add(self, piece.into()).await;
        }
    }
}

/// `None` while the engine's file is a link to the mount: there is no local copy yet.
fn open_either([in_engine, kept]: &[PathBuf; 2]) -> io::Result<Option<(PathBuf, File)>> {
    if fs::symlink_metadata(in_engine).is_ok_and(|found| found.is_symlink()) {
        return Ok(None);
    }
    let open = |path: &Path| File::open(path).map(|file| Some((path.to_owned(), file)));
    open(in_engine).or_else(|_| open(kept))
}

/// A checksum that is computed on the blocking threads, and no faster than [`BYTES_A_SECOND`].
#[derive(Default)]
struct Digest {
    hasher: Box<Xxh3>,
    bytes: u64,
}

impl Digest {
    async fn add(&mut self, storage: &Storage, piece: Bytes) {
        let (mut hasher, length) = (std::mem::take(&mut self.hasher), piece.len());
        let hash = move || {
            hasher.update(&piece);
            hasher
        };
        self.hasher = storage.blocking.run(hash).await;
        self.bytes += length as u64;
        tokio::time::sleep(Duration::from_secs_f64(length as f64 / BYTES_A_SECOND)).await;
    }

    fn is_of(&self, table: &Table) -> bool {
        self.hasher.digest128().to_be_bytes()[..] == table.checksum
    }
}
