//! Decides when, and at what priority, an instance's tables are merged.

use std::collections::BTreeSet;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use disco_proto::timing::BULK_ALLOWANCE;

use super::usage::{namespaces_in, usage_in};
use super::{Instance, MAX_BACKLOG};
use crate::engine::Engine;
use crate::{Result, keys};

/// A shard is rewritten for dropped namespaces once it is at most this many times their size, or is tiny.
const MAX_REWRITTEN_PER_DROPPED: u64 = 10;
const TINY_SHARD_BYTES: u64 = 64 << 10;
/// About what a table spends on a key besides the user's bytes.
const TABLE_ENTRY_BYTES: u64 = 16;

impl Instance {
    /// Does one step of compaction. Returns false if none was needed.
    pub async fn compact(self: &Arc<Self>) -> Result<bool> {
        if self.reads_mount() {
            return Ok(false);
        }
        let blocking = self.storage.local_disk.blocking;
        let compact = move |engine: &dyn Engine| match engine.backlog() < MAX_BACKLOG / 2 {
            true => blocking.at_low_priority(|| engine.compact()),
            false => engine.compact(),
        };
        self.on_engine(self.rewrite_allowance(), compact).await
    }

    /// Frees the room of deleted keys and dropped namespaces, if it is worth it. Returns whether it did.
    pub async fn reclaim(
        self: &Arc<Self>,
        is_dropped: impl Fn(u32) -> bool + Send + 'static,
    ) -> Result<bool> {
        if self.reads_mount() {
            return Ok(false);
        }
        let this = self.clone();
        let reclaim = move |engine: &dyn Engine| {
            let present = namespaces_in(&*engine.snapshot()?)?.into_iter();
            let dropped = present.filter(|&id| keys::user_of(id).is_some_and(&is_dropped)).collect();
            let has_dropped_tables = engine.drop_tables(&dropped)?;
            let left = this.bytes_left_of(&dropped)?;
            let worthwhile = engine.is_wasteful()
                || (left > 0 && engine.bytes() <= TINY_SHARD_BYTES.max(left * MAX_REWRITTEN_PER_DROPPED));
            if worthwhile {
                engine.compact_fully(&dropped)?;
                this.dropped_bytes.lock().clear();
            }
            Ok(worthwhile || has_dropped_tables)
        };
        self.on_engine(self.rewrite_allowance(), reclaim).await
    }

    /// What the tables still hold of these namespaces. Each is measured once, since none can grow.
    fn bytes_left_of(&self, dropped: &BTreeSet<u32>) -> Result<u64> {
        let mut measured = self.dropped_bytes.lock();
        measured.retain(|id, _| dropped.contains(id));
        for &id in dropped {
            if let Entry::Vacant(unknown) = measured.entry(id) {
                let usage = usage_in(&*self.engine().snapshot()?, &keys::stored(id, b""))?;
                unknown.insert(usage.bytes + usage.keys * TABLE_ENTRY_BYTES);
            }
        }
        Ok(measured.values().sum())
    }

    /// Compacts until it is no longer [backlogged](Self::is_backlogged), which first takes a copy of every table.
    pub async fn catch_up(self: &Arc<Self>) -> Result<()> {
        while self.is_backlogged() && self.reads_mount() {
            self.fetch_next().await?;
        }
        while self.is_backlogged() && self.compact().await? {}
        Ok(())
    }

    /// A compaction may rewrite every table, and one that does less than 1 MiB a second is as good as hung.
    fn rewrite_allowance(&self) -> Duration {
        BULK_ALLOWANCE + Duration::from_secs(self.engine().bytes() >> 20)
    }
}
