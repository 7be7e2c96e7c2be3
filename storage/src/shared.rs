//! A shard's shared instance: its tables and checkpoints on the mount.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use disco_proto::ids::{Epoch, FileId, IncarnationId, LogPosition, ShardId};
use futures::{StreamExt, TryStreamExt, stream};
use xxhash_rust::xxh3::Xxh3;

use crate::checkpoint::{Checkpoint, Table};
use crate::engine::ImageTable;
use crate::error::AtLocal;
use crate::layout::{self, FileKind};
use crate::{Error, Result, Storage};

/// Tables move in pieces of the size that NFS sends at once.
pub(crate) const PIECE_BYTES: usize = 1 << 20;
/// How many calls one task keeps in flight, since each may take milliseconds.
pub(crate) const CALLS_AT_ONCE: usize = 8;

impl Storage {
    fn new_file(&self, epoch: Epoch) -> FileId {
        FileId { epoch, number: self.files_made.fetch_add(1, Relaxed) }
    }

    pub async fn read_checkpoint(&self, shard: ShardId, id: FileId) -> Result<Checkpoint> {
        let checkpoint = Checkpoint::read(&*self.mount, &self.cluster_id, shard, id).await?;
        if checkpoint.engine_format != self.engines.format() {
            let file = self.mount.locate(&layout::shard_file(shard, id, FileKind::Checkpoint));
            let (file, found, known) = (file.display(), &checkpoint.engine_format, self.engines.format());
            return Err(Error::Refused(format!(
                "{file} holds {found:?} tables, and this server reads {known:?}"
            )));
        }
        Ok(checkpoint)
    }

    /// Also makes the names of the tables uploaded before it durable, since they share its folder.
    pub(crate) async fn write_checkpoint(&self, epoch: Epoch, checkpoint: &Checkpoint) -> Result<FileId> {
        let id = self.new_file(epoch);
        let path = layout::shard_file(ShardId(checkpoint.shard), id, FileKind::Checkpoint);
        let written = self.mount.write_whole(&path, checkpoint.to_file()).await;
        if written.is_err() {
            // It may read as whole and yet not be durable, so `recover` must not find it (I9).
            let _ = self.mount.remove(&path).await;
        }
        written.map(|_| id)
    }

    /// Leaves proof that the takeover in this checkpoint was published, so that its epoch may have served.
    pub async fn mark_served(&self, shard: ShardId, takeover: FileId) -> Result<()> {
        let (folder, path) =
            (layout::shard_folder(shard), layout::shard_file(shard, takeover, FileKind::Served));
        self.mount.create(&path).await.map_err(self.mount.failed(&path))?;
        self.mount.sync_folder(&folder).await.map_err(self.mount.failed(&folder))
    }

    /// Copies the table at `source` to a new file on the mount.
    pub(crate) async fn upload(
        &self,
        shard: ShardId,
        epoch: Epoch,
        table: &ImageTable,
        source: PathBuf,
    ) -> Result<Table> {
        let _turn = self.uploads.acquire().await;
        let id = self.new_file(epoch);
        let path = layout::shard_file(shard, id, FileKind::Table);
        let copied = self.copy_to_mount(&source, &path, table.checksum).await;
        if copied.is_err() {
            // Nothing names it, and a full mount needs the room.
            let _ = self.mount.remove(&path).await;
        }
        let checksum = table.checksum.to_be_bytes().to_vec();
        Ok(Table { path: table.path.clone(), epoch: epoch.0, number: id.number, size: copied?, checksum })
    }

    async fn copy_to_mount(&self, source: &Path, path: &str, checksum: u128) -> Result<u64> {
        let opening = source.to_owned();
        let open = move || File::open(opening).and_then(|file| Ok((file.metadata()?.len(), file)));
        let (size, mut reader) = self.blocking.run(open).await.at(source)?;
        let file = self.mount.create(path).await.map_err(self.mount.failed(path))?;
        let (mut hasher, mut offset) = (Box::new(Xxh3::new()), 0);
        loop {
            let read = move || {
                let mut piece = Vec::with_capacity(PIECE_BYTES.min(size as usize));
                (&reader).take(PIECE_BYTES as u64).read_to_end(&mut piece)?;
                hasher.update(&piece);
                Ok((reader, hasher, piece))
            };
            let piece;
            (reader, hasher, piece) = self.blocking.run(read).await.at(source)?;
            let length = piece.len();
            if length == PIECE_BYTES {
                file.write(offset, piece.into()).await.map_err(self.mount.failed(path))?;
                offset += length as u64;
            } else if hasher.digest128() == checksum {
                file.write_and_sync(offset, piece.into()).await.map_err(self.mount.failed(path))?;
                return Ok(offset + length as u64);
            } else {
                return Err(Error::local(source, "its checksum is wrong"));
            }
        }
    }

    /// Makes a verified local copy of `table`, in place of any that there is.
    pub(crate) async fn download(&self, shard: ShardId, table: &Table) -> Result<()> {
        let _turn = self.downloads.acquire().await;
        let path = layout::shard_file(shard, table.file(), FileKind::Table);
        let local = self.local.clone();
        let mut copy = self.blocking.run(move || local.download()).await?;
        let (mut hasher, mut offset) = (Box::new(Xxh3::new()), 0);
        while offset < table.size {
            let piece =
                self.mount.read(&path, offset, PIECE_BYTES).await.map_err(self.mount.unreadable(&path))?;
            if piece.is_empty() {
                break;
            }
            offset += piece.len() as u64;
            let write = move || {
                hasher.update(&piece);
                copy.write_all(&piece).at(copy.path())?;
                Ok::<_, Error>((copy, hasher))
            };
            (copy, hasher) = self.blocking.run(write).await?;
        }
        if hasher.digest128().to_be_bytes()[..] != table.checksum {
            return Err(Error::damaged(self.mount.locate(&path), "its checksum is wrong"));
        }
        let (local, table) = (self.local.clone(), table.clone());
        let keep = move || {
            copy.as_file().sync_data().at(copy.path())?;
            local.keep_copy(shard, &table, copy.path())
        };
        self.blocking.run(keep).await
    }

    /// Where an engine can read `table` in place. Checks that it is there, and whole.
    pub(crate) async fn locate_table(&self, shard: ShardId, table: &Table) -> Result<PathBuf> {
        let path = layout::shard_file(shard, table.file(), FileKind::Table);
        match self.mount.size(&path).await.map_err(self.mount.unreadable(&path))? {
            size if size == table.size => Ok(self.mount.locate(&path)),
            size => Err(Error::damaged(
                self.mount.locate(&path),
                format!("it has {size} bytes, not {}", table.size),
            )),
        }
    }

    /// Copies a checkpoint's tables before the shard moves here. Its owner may delete them meanwhile.
    pub async fn warm(&self, shard: ShardId, checkpoint: FileId) -> Result<()> {
        for table in self.read_checkpoint(shard, checkpoint).await?.tables {
            if !self.has_copy(shard, &table).await {
                self.download(shard, &table).await?;
            }
        }
        Ok(())
    }

    pub(crate) async fn has_copy(&self, shard: ShardId, table: &Table) -> bool {
        let (local, table) = (self.local.clone(), table.clone());
        self.blocking.run(move || local.has_copy(shard, &table)).await
    }

    /// Deletes the shard's files of `epoch` and earlier, except `live` and the proof that `epoch` has served (I8).
    pub(crate) async fn keep_only(
        &self,
        shard: ShardId,
        epoch: Epoch,
        live: &BTreeSet<FileId>,
    ) -> Result<()> {
        let folder = layout::shard_folder(shard);
        let names = self.mount.list(&folder).await.map_err(self.mount.failed(&folder))?;
        let files = names.iter().filter_map(|name| layout::parse_shard_file(name));
        let garbage = files.filter(|(id, kind)| match kind {
            FileKind::Served => id.epoch < epoch,
            FileKind::Table | FileKind::Checkpoint => id.epoch <= epoch && !live.contains(id),
        });
        self.remove_all(garbage.map(|(id, kind)| layout::shard_file(shard, id, kind)).collect()).await
    }

    /// The incarnations that have a log segment or an address on the mount.
    pub async fn logs(&self) -> Result<BTreeSet<IncarnationId>> {
        let logs = self.segments().await?.map(|at| at.log);
        let servers = self.mount.names(layout::SERVERS).await?;
        Ok(logs.chain(servers.iter().filter_map(|name| layout::parse_server(name))).collect())
    }

    /// The caller must have proved that no record names these logs, or ever can (I8).
    pub async fn remove_logs(&self, logs: &BTreeSet<IncarnationId>) -> Result<()> {
        let segments = self.segments().await?;
        self.remove_all(segments.filter(|at| logs.contains(&at.log)).map(layout::segment).collect()).await?;
        self.remove_all(logs.iter().copied().map(layout::server).collect()).await
    }

    async fn segments(&self) -> Result<impl Iterator<Item = LogPosition> + use<>> {
        let names = self.mount.list(layout::LOGS).await.map_err(self.mount.failed(layout::LOGS))?;
        Ok(names.into_iter().filter_map(|name| layout::parse_segment(&name)))
    }

    async fn remove_all(&self, paths: Vec<String>) -> Result<()> {
        stream::iter(paths)
            .map(|path| async move { self.mount.remove(&path).await.map_err(self.mount.failed(&path)) })
            .buffer_unordered(CALLS_AT_ONCE)
            .try_collect()
            .await
    }
}

/// XXH3-128 of a local file.
pub(crate) fn checksum_of(file: &Path) -> std::io::Result<u128> {
    let (mut reader, mut hasher, mut piece) = (File::open(file)?, Xxh3::new(), vec![0; 64 << 10]);
    loop {
        match reader.read(&mut piece)? {
            0 => return Ok(hasher.digest128()),
            length => hasher.update(&piece[..length]),
        }
    }
}
