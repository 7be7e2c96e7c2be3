//! A shard's shared instance: its tables and checkpoints on the mount.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use disco_proto::ids::{Epoch, FileId, IncarnationId, ShardId};
use disco_proto::timing::BULK_ALLOWANCE;

use crate::checkpoint::{Checkpoint, IdleMark, Table};
use crate::engine::ImageTable;
use crate::error::AtLocal;
use crate::layout::{self, FileKind};
use crate::storage::UPLOADS_AT_ONCE;
use crate::table::{LocalReader, SharedReader, WRONG_CHECKSUM};
use crate::{Error, Result, Storage};

impl Storage {
    fn new_file(&self, epoch: Epoch) -> FileId {
        FileId { epoch, number: self.files_made.fetch_add(1, Relaxed) }
    }

    pub async fn read_checkpoint(&self, shard: ShardId, id: FileId) -> Result<Checkpoint> {
        let checkpoint = Checkpoint::read(&self.mount.objects, &self.cluster_id, shard, id).await?;
        if checkpoint.engine_format != self.engines.format() {
            let file = self.mount.objects.locate(&layout::shard_file(shard, id, FileKind::Checkpoint));
            let (file, found, known) = (file.display(), &checkpoint.engine_format, self.engines.format());
            return Err(Error::Refused(format!(
                "{file} holds {found:?} tables, and this server reads {known:?}"
            )));
        }
        Ok(checkpoint)
    }

    /// Also makes the names of the tables uploaded before it durable, since they share its folder.
    pub(crate) async fn write_checkpoint(
        &self,
        epoch: Epoch,
        checkpoint: &Checkpoint,
        marks_idle: bool,
    ) -> Result<FileId> {
        let (mount, shard, id) = (&self.mount.objects, ShardId(checkpoint.shard), self.new_file(epoch));
        let [mark, file] =
            [FileKind::Idle, FileKind::Checkpoint].map(|kind| layout::shard_file(shard, id, kind));
        let write = async {
            if marks_idle {
                mount.put(&mark, IdleMark { applied: checkpoint.applied }.to_file()).await?;
            }
            mount.put(&file, checkpoint.to_file()).await
        };
        let written = write.await;
        // It may read as whole and yet not be durable, so `recover` must not find it (I9). While it stays, its mark does.
        // In a bucket it is durable if it is there at all, and may yet arrive, so both stay.
        if written.is_err() && !mount.is_bucket() && mount.remove(&file).await.is_ok() && marks_idle {
            let _ = mount.remove(&mark).await;
        }
        written.map(|()| id)
    }

    /// Leaves proof that the takeover in this checkpoint was published, so that its epoch may have served.
    pub async fn mark_served(&self, shard: ShardId, takeover: FileId) -> Result<()> {
        self.mount.objects.put(&layout::shard_file(shard, takeover, FileKind::Served), Bytes::new()).await
    }

    /// Copies the table at `source` to a new file on the mount.
    pub(crate) async fn upload(
        &self,
        shard: ShardId,
        epoch: Epoch,
        table: &ImageTable,
        source: &Path,
    ) -> Result<Table> {
        let _memory = self.reserve_upload(self.memory_to_upload(source).await?).await;
        let id = self.new_file(epoch);
        let path = layout::shard_file(shard, id, FileKind::Table);
        let copied = self.copy_to_mount(source, &path, table.checksum).await;
        if copied.is_err() {
            // Nothing names it, and a full mount needs the room.
            let _ = self.mount.objects.remove(&path).await;
        }
        let checksum = table.checksum.to_be_bytes().to_vec();
        Ok(Table { path: table.path.clone(), epoch: epoch.0, number: id.number, size: copied?, checksum })
    }

    /// A bucket takes a table in whole parts. A directory takes each piece as it is read, which needs the least share.
    async fn memory_to_upload(&self, source: &Path) -> Result<u64> {
        if !self.mount.is_bucket() {
            return Ok(1);
        }
        let source = source.to_owned();
        let size = self.local_disk.run(move || source.metadata().at(&source)).await?.len();
        Ok(size.clamp(1, disco_bucket::PART_BYTES as u64))
    }

    async fn copy_to_mount(&self, source: &Path, path: &str, checksum: u128) -> Result<u64> {
        let reader = LocalReader::open(&self.local_disk, source).await.at(source)?;
        let mut reader = reader.within(self.budget.upload_limit() as usize / UPLOADS_AT_ONCE);
        let mut file = self.mount.objects.upload(path).await?;
        while let Some(piece) = reader.next().await? {
            match reader.checksum() {
                None => file.write(piece).await?,
                Some(found) if found == checksum => file.write_and_sync(piece).await?,
                Some(_) => return Err(Error::local(source, WRONG_CHECKSUM)),
            }
        }
        Ok(file.offset() as u64)
    }

    /// Makes a verified local copy of `table`, in place of any that there is.
    pub(crate) async fn download(&self, shard: ShardId, table: &Table) -> Result<()> {
        let _memory = self.reserve_download(table.size).await;
        let mut reader = SharedReader::open(&self.mount.objects, shard, table).await?;
        let mut copy = self.local_disk.hold(self.on_local(|local| local.download()).await?);
        while let Some(piece) = reader.next().await? {
            copy = self.local_disk.run(move || copy.write_all(&piece).at(copy.path()).map(|()| copy)).await?;
        }
        let (local, table) = (self.local.clone(), table.clone());
        let keep = move || {
            copy.as_file().sync_data().at(copy.path())?;
            local.keep_copy(shard, &table, copy.path())
        };
        self.local_disk.run_within(BULK_ALLOWANCE, keep).await
    }

    /// Copies a checkpoint's tables before the shard moves here. Its owner may delete them meanwhile.
    pub async fn warm(&self, shard: ShardId, checkpoint: FileId) -> Result<()> {
        for table in self.read_checkpoint(shard, checkpoint).await?.tables {
            self.ensure_copy(shard, &table).await?;
        }
        Ok(())
    }

    /// Returns whether the table had to be copied.
    pub async fn ensure_copy(&self, shard: ShardId, table: &Table) -> Result<bool> {
        match self.has_copy(shard, table).await {
            true => Ok(false),
            false => self.download(shard, table).await.map(|()| true),
        }
    }

    pub(crate) async fn has_copy(&self, shard: ShardId, table: &Table) -> bool {
        let table = table.clone();
        self.on_local(move |local| local.has_copy(shard, &table)).await
    }

    /// Deletes the shard's files of `epoch` and earlier, except `live` and the proof that `epoch` has served (I8).
    pub(crate) async fn keep_only(
        &self,
        shard: ShardId,
        epoch: Epoch,
        live: &BTreeSet<FileId>,
    ) -> Result<()> {
        let files = self.mount.objects.shard_files(shard).await?.into_iter();
        let garbage = files.filter(|(id, kind)| match kind {
            FileKind::Served => id.epoch < epoch,
            FileKind::Idle => id.epoch <= epoch,
            FileKind::Table | FileKind::Checkpoint => id.epoch <= epoch && !live.contains(id),
        });
        let paths: Vec<_> = garbage.map(|(id, kind)| layout::shard_file(shard, id, kind)).collect();
        self.mount.objects.remove_all(&paths).await
    }

    /// The incarnations that have a log segment, an address or a probe on the mount.
    pub async fn logs(&self) -> Result<BTreeSet<IncarnationId>> {
        let logs = self.mount.logs.list_with_leftovers().await?.into_iter().map(|at| at.log);
        let servers = self.mount.objects.names(layout::SERVERS).await?;
        Ok(logs.chain(servers.iter().filter_map(|name| name.split_once('.')?.0.parse().ok())).collect())
    }

    /// The caller must have proved that no record names these logs, or ever can (I8).
    pub async fn remove_logs(&self, logs: &BTreeSet<IncarnationId>) -> Result<()> {
        let mut segments = self.mount.logs.list_with_leftovers().await?;
        segments.retain(|at| logs.contains(&at.log));
        self.mount.logs.remove_all(segments).await?;
        let paths: Vec<_> = logs.iter().flat_map(|&id| [layout::server(id), layout::probe(id)]).collect();
        self.mount.objects.remove_all(&paths).await
    }

    /// Fails unless the mount takes a file of this size now.
    pub async fn probe_room(&self, id: IncarnationId, bytes: u64) -> Result<()> {
        let path = layout::probe(id);
        let written = self.mount.objects.put(&path, vec![1; bytes as usize].into()).await;
        self.mount.objects.remove(&path).await.and(written)
    }
}
