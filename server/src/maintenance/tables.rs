//! Checks and copies tables, a piece at a time.

use disco_proto::ids::ShardId;
use disco_storage::checkpoint::Table;
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::{Mount, NewFile};
use xxhash_rust::xxh3::Xxh3;

use super::{Fault, FaultKind};
use crate::Error;

const PIECE_BYTES: usize = 1 << 20;

/// Is told of each run of bytes that has been read.
pub type Progress<'a> = &'a (dyn Fn(u64) + Sync);

pub(super) fn path(shard: ShardId, table: &Table) -> String {
    layout::shard_file(shard, table.file(), FileKind::Table)
}

pub(super) async fn check_size(mount: &dyn Mount, shard: ShardId, table: &Table) -> Result<(), Fault> {
    let path = path(shard, table);
    match mount.size(&path).await.map_err(mount.unreadable(&path)) {
        Ok(size) if size == table.size => Ok(()),
        Ok(size) => {
            let detail = format!("it has {size} bytes, not {}", table.size);
            Err(Fault::new(FaultKind::Damaged, mount.locate(&path), detail))
        }
        Err(error) => Err(Fault::of(error, mount.locate(&path))),
    }
}

/// Reads a table from its start, and ends with a fault unless the checksum is right.
struct Reader<'a> {
    mount: &'a dyn Mount,
    path: String,
    table: &'a Table,
    hasher: Box<Xxh3>,
    offset: u64,
    progress: Progress<'a>,
}

impl<'a> Reader<'a> {
    async fn open(
        mount: &'a dyn Mount,
        shard: ShardId,
        table: &'a Table,
        progress: Progress<'a>,
    ) -> Result<Self, Fault> {
        check_size(mount, shard, table).await?;
        Ok(Self { mount, path: path(shard, table), table, hasher: Box::default(), offset: 0, progress })
    }

    async fn next(&mut self) -> Result<Option<bytes::Bytes>, Fault> {
        let (mount, path) = (self.mount, &self.path);
        if self.offset < self.table.size {
            let piece = mount.read(path, self.offset, PIECE_BYTES).await.map_err(mount.unreadable(path));
            let piece = piece.map_err(|error| Fault::of(error, mount.locate(path)))?;
            if !piece.is_empty() {
                self.hasher.update(&piece);
                self.offset += piece.len() as u64;
                (self.progress)(piece.len() as u64);
                return Ok(Some(piece));
            }
        }
        match self.hasher.digest128().to_be_bytes()[..] == self.table.checksum {
            true => Ok(None),
            false => Err(Fault::new(FaultKind::Damaged, mount.locate(path), "its checksum is wrong")),
        }
    }
}

pub(super) async fn check(
    mount: &dyn Mount,
    shard: ShardId,
    table: &Table,
    progress: Progress<'_>,
) -> Result<(), Fault> {
    let mut reader = Reader::open(mount, shard, table, progress).await?;
    while reader.next().await?.is_some() {}
    Ok(())
}

/// Gives `to` a synced, verified copy, unless it has one. Returns whether it copied. The caller syncs the folder.
pub(super) async fn copy(
    from: &dyn Mount,
    to: &dyn Mount,
    shard: ShardId,
    table: &Table,
    progress: Progress<'_>,
) -> Result<bool, Error> {
    let path = path(shard, table);
    match check(to, shard, table, progress).await {
        // An interrupted run may have left it whole and unsynced.
        Ok(()) => return Ok(to.sync_folder(&path).await.map(|()| false).map_err(to.failed(&path))?),
        Err(fault) if fault.kind == FaultKind::Unreadable => {
            return Err(Error::Unavailable(fault.to_string()));
        }
        Err(_) => to.remove(&path).await.map_err(to.failed(&path))?,
    }
    let unreadable = |fault: Fault| Error::Unavailable(fault.to_string());
    let mut reader = Reader::open(from, shard, table, progress).await.map_err(unreadable)?;
    let file: Box<dyn NewFile> = to.create(&path).await.map_err(to.failed(&path))?;
    let copied = async {
        let mut offset = 0;
        while let Some(piece) = reader.next().await.map_err(unreadable)? {
            file.write(offset, piece).await.map_err(to.failed(&path))?;
            offset = reader.offset;
        }
        file.write_and_sync(offset, bytes::Bytes::new()).await.map_err(to.failed(&path))?;
        Ok(true)
    };
    let copied = copied.await;
    if copied.is_err() {
        let _ = to.remove(&path).await;
    }
    copied
}
