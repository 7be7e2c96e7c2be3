//! Named steps at which a fault test can stop a server. `disco serve` installs no hook, so there they do nothing.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

/// Is told of each named step, in the task that takes it.
#[derive(Clone, Default)]
pub struct Hook(Option<Arc<dyn Fn(Point) + Send + Sync>>);

impl Hook {
    pub fn new(hook: impl Fn(Point) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(hook)))
    }

    pub(crate) fn reach(&self, point: Point) {
        self.0.iter().for_each(|hook| hook(point));
    }
}

macro_rules! points {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum Point {
            $($(#[$doc])* $variant,)*
        }

        impl Point {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

points! {
    /// After it has evicted any dead process that had its local directory.
    JoinEvicted = "join.evicted",
    JoinRecorded = "join.recorded",
    JoinLogCreated = "join.log-created",
    /// After the read, and before the lease is checked.
    GetRead = "get.read",
    PutQueued = "put.queued",
    PutSynced = "put.synced",
    /// Before the lease is checked.
    PutApplied = "put.applied",
    /// At a transaction's home, before it asks the other shards.
    TransactionChecked = "txn.checked",
    /// At another shard.
    IntentQueued = "txn.intent-queued",
    /// At the home, once the others have answered.
    TransactionPrepared = "txn.prepared",
    CommitQueued = "txn.commit-queued",
    /// Once the commit is durable, and before the caller or any other shard is told.
    TransactionCommitted = "txn.committed",
    /// At another shard.
    ApplyQueued = "txn.apply-queued",
    ReleaseQueued = "txn.release-queued",
    /// At the home, before it forgets the commit.
    TransactionApplied = "txn.applied",
    /// At another shard, before it releases an intent that the home has disowned.
    IntentDisowned = "txn.disowned",
    RangeSnapshot = "range.snapshot",
    RangeChunk = "range.chunk",
    /// Before the lease is checked.
    PollRead = "poll.read",
    /// A write of etcd's API has been decided on a snapshot, and is not yet logged.
    RevisionScanned = "revision.scanned",
    /// The rows of compacted revisions.
    RevisionsTrimQueued = "revision.trim-queued",
    ExpiryQueued = "expiry.queued",
    TrimQueued = "trim.queued",
    /// After each table.
    StandbyCopied = "standby.copied",
    MoveWarmed = "move.warmed",
    ReleaseStopped = "release.stopped",
    ReleaseFlushed = "release.flushed",
    ReleaseShipped = "release.shipped",
    ReleasePublished = "release.published",
    TakeoverGranted = "takeover.granted",
    TakeoverOpened = "takeover.opened",
    /// After each log segment.
    TakeoverReplayed = "takeover.replayed",
    TakeoverFlushed = "takeover.flushed",
    TakeoverShipped = "takeover.shipped",
    TakeoverPublished = "takeover.published",
    CheckpointFlushed = "checkpoint.flushed",
    CheckpointShipped = "checkpoint.shipped",
    CheckpointPublished = "checkpoint.published",
    /// Before a shard's obsolete files are deleted.
    GarbageDue = "garbage.due",
    GarbageCollected = "garbage.collected",
    MasterElected = "master.elected",
    MasterRevoked = "master.revoked",
    MasterEvicted = "master.evicted",
    MasterGranted = "master.granted",
    MasterPlannedMoves = "master.planned-moves",
    /// It has planned moves by load and size.
    MasterWeighed = "master.weighed",
    /// Before the logs of evicted incarnations are deleted.
    MasterProvedLogsDead = "master.proved-logs-dead",
    MasterRemovedLogs = "master.removed-logs",
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl FromStr for Point {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        Self::ALL
            .iter()
            .copied()
            .find(|point| point.name() == name)
            .ok_or_else(|| format!("no step is named {name:?}"))
    }
}
