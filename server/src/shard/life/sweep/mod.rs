//! What a shard deletes by itself as time passes: keys that are due, needless deadline rows, old history and compacted revisions.
//!
//! Each scans a snapshot off the lock, and then writes through the log like any caller. So a replay needs no clock, and
//! nothing that was deleted comes back (I14).

mod expiry;
mod history;
mod revisions;
mod turn;

use std::sync::Arc;

use disco_etcd::messages::commands::command::Kind;
use disco_proto::timing::{HOUSEKEEPING, RETRY, SLOW_RETRY, STAMP, SWEEP_BEHIND};
use disco_storage::{Snapshot, View};
use tokio::time::{Instant, sleep};

use super::Owner;
use crate::shard::host::{Awaited, EtcdCommand, Host, Job, Refusal, Shard, scan};
use crate::shard::machine::Action;

/// Rows in one entry. The shard's lock is held while it is decided, and again while it is applied.
const BATCH_ROWS: usize = 64;
/// Or fewer, once their keys are this large.
const BATCH_BYTES: usize = 128 << 10;

/// After a full batch, a server rests for so many times as long as that took.
const REST: u32 = 2;

struct Sweeper {
    owner: Arc<Owner>,
    shard: Arc<Shard>,
}

/// Runs until it is dropped.
pub async fn run(owner: Arc<Owner>, shard: Arc<Shard>) {
    let sweeper = Sweeper { owner, shard };
    futures::join!(sweeper.expire(), sweeper.prune(), sweeper.keep_histories(), sweeper.keep_revisions());
}

/// Logs the time of an idle shard that waits for something, so that a failover does not set that back far.
pub fn stamp(host: &Host, shard: &Arc<Shard>) {
    let (last, has_history) = shard.with_machine(|machine| (machine.time(), !machine.histories().is_empty()));
    let idle = u128::from(shard.clock.now().saturating_sub(last));
    let waits = [(shard.clock.has_deadlines(), HOUSEKEEPING), (has_history, STAMP.1)];
    if waits.iter().any(|(is_waiting, interval)| *is_waiting && idle >= interval.as_millis()) {
        let _ = shard.write_own(host, Action::Write(Vec::new()), &[], &mut Awaited::default());
    }
}

impl Sweeper {
    /// `read` may wait for a disk.
    async fn scan<T: Send + 'static>(
        &self,
        read: impl FnOnce(&View<'_>, &Snapshot) -> disco_storage::Result<T> + Send + 'static,
    ) -> Result<T, Refusal> {
        let disk = &self.owner.storage.local_disk;
        let snapshot = disk.hold(self.shard.snapshot()?);
        disk.blocking.run(move || scan(&snapshot, |view| read(view, &snapshot))).await
    }

    /// For rows of the shard's own, which nothing locks.
    fn write(&self, action: Action) -> Result<(), Refusal> {
        self.shard.write_own(&self.owner.host, action, &[], &mut Awaited::default())
    }

    async fn write_etcd(&self, namespace_id: u32, kind: Kind) -> Result<(), Refusal> {
        let command = Arc::new(EtcdCommand::own_write(namespace_id, kind));
        Box::pin(self.shard.write_by_scan(&self.owner.host, command, &[], &mut None)).await.map(drop)
    }

    async fn sync(&self) {
        self.shard.sync(&self.owner.host).await
    }

    /// Does not rest if it is far behind with what was `due`.
    async fn rest(&self, began: Instant, due: u64) {
        if u128::from(self.shard.clock.now().saturating_sub(due)) < SWEEP_BEHIND.as_millis() {
            sleep(began.elapsed() * REST).await;
        }
    }

    async fn back_off(&self, refusal: Refusal) {
        if let Refusal::Engine(_) = refusal {
            self.shard.request(Job::Repair);
        }
        sleep(if matches!(refusal, Refusal::Wait(_)) { RETRY } else { SLOW_RETRY }).await;
    }

    fn batch_rows(&self) -> usize {
        self.owner.storage.budget.scale(BATCH_ROWS)
    }
}
