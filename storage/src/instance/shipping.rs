//! Copies an instance to the mount as a checkpoint, and deletes what that makes obsolete.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use disco_proto::ids::{FileId, LogPosition, Version};
use disco_proto::timing::BULK_ALLOWANCE;
use futures::{StreamExt, stream};

use super::Instance;
use crate::Result;
use crate::checkpoint::{self, Checkpoint, Table};
use crate::engine::ImageTable;
use crate::history::Timeline;
use crate::mount::CALLS_AT_ONCE;
use crate::requests::SavedRequests;
use crate::transactions::Unfinished;

/// What a checkpoint holds besides the engine's files, as it was when the engine was sealed.
#[derive(Default)]
pub struct Cut {
    pub applied: Version,
    pub requests: SavedRequests,
    pub log: Option<LogPosition>,
    pub timeline: Option<Timeline>,
    pub transactions: Option<Unfinished>,
    /// Nothing has been applied since the last checkpoint, and the log may have been trimmed past that one's position.
    pub marks_idle: bool,
}

impl Instance {
    /// Whether what was sealed is little enough to be shipped without a flush.
    pub fn may_skip_flush(&self) -> bool {
        self.sealed.lock().bytes <= self.storage.budget.log_target().min(checkpoint::MAX_BYTES as u64 / 2)
    }

    /// Uploads the new tables and writes a checkpoint, which itself holds whatever was sealed and not flushed. It counts
    /// only once the shard record names it.
    pub async fn ship(self: &Arc<Self>, cut: Cut) -> Result<(FileId, Checkpoint)> {
        let image = self.on_engine(Duration::ZERO, |engine| engine.image()).await?;
        let uploads: Vec<_> = image.tables.iter().map(|table| self.ship_table(table)).collect();
        // Every upload runs to its end, so that none is left half done when another fails.
        let tables: Vec<_> = stream::iter(uploads).buffered(CALLS_AT_ONCE).collect().await;
        // They are in memory twice more until the file is written.
        let bytes = self.sealed.lock().bytes;
        let _memory = self.storage.reserve_upload(2 * bytes).await;
        let unflushed = self.on_engine(Duration::ZERO, |engine| engine.sealed()).await;
        let checkpoint = Checkpoint {
            cluster_id: self.storage.cluster_id.clone(),
            shard: self.shard.0,
            engine_format: self.storage.engines.format().to_owned(),
            tables: tables.into_iter().collect::<Result<_>>()?,
            small_files: image.small_files,
            applied: cut.applied.0,
            requests: cut.requests,
            log: cut.log.map(Into::into),
            timeline: cut.timeline,
            transactions: cut.transactions,
            unflushed,
        };
        Ok((self.storage.write_checkpoint(self.epoch, &checkpoint, cut.marks_idle).await?, checkpoint))
    }

    async fn ship_table(&self, table: &ImageTable) -> Result<Table> {
        if let Some(shipped) = self.shipped.lock().get(&table.path) {
            return Ok(shipped.clone());
        }
        let source = self.locate(&table.path);
        let shipped = self.storage.upload(self.shard, self.epoch, table, &source).await?;
        self.shipped.lock().insert(table.path.clone(), shipped.clone());
        let shard = self.shard;
        self.storage.on_local(move |local| local.keep_copy(shard, &shipped, &source).map(|()| shipped)).await
    }

    /// Deletes what `checkpoint` has made obsolete. It must be the last one shipped, and be published (I8).
    ///
    /// `pinned` are the checkpoints that the record kept for backups when it was published.
    pub async fn collect_garbage(&self, id: FileId, checkpoint: Checkpoint, pinned: &[FileId]) -> Result<()> {
        let mut live: BTreeSet<_> = checkpoint.tables.iter().map(Table::file).chain([id]).collect();
        self.shipped.lock().retain(|_, table| live.contains(&table.file()));
        *self.published.lock() = Some(id);
        let (local, shard) = (self.storage.local.clone(), self.shard);
        let remove_copies = move || local.keep_only_copies(shard, &checkpoint.tables);
        self.storage.local_disk.run_within(BULK_ALLOWANCE, remove_copies).await;
        for &pin in pinned.iter().filter(|&&pin| pin != id) {
            let tables = self.storage.read_checkpoint(shard, pin).await?.tables;
            live.extend(tables.iter().map(Table::file).chain([pin]));
        }
        self.storage.keep_only(shard, self.epoch, &live).await
    }
}
