//! Decides when, and at what priority, an instance's tables are merged.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use disco_proto::timing::BULK_ALLOWANCE;

use super::usage::namespaces_in;
use super::{Instance, MAX_BACKLOG};
use crate::Result;
use crate::engine::Engine;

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
        let reclaim = move |engine: &dyn Engine| {
            let dropped: BTreeSet<_> =
                namespaces_in(&*engine.snapshot()?)?.into_iter().filter(|&id| is_dropped(id)).collect();
            let worthwhile = !dropped.is_empty() || engine.is_wasteful();
            if worthwhile {
                engine.compact_fully(&dropped)?;
            }
            Ok(worthwhile)
        };
        self.on_engine(self.rewrite_allowance(), reclaim).await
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
