//! How long a server waits for what, and why.
//!
//! What detects a failure follows from the lease, so that one setting makes a cluster quicker or more tolerant.

use std::time::Duration;

const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub const DEFAULT_LEASE: Duration = ms(1_500);
pub const MIN_LEASE: Duration = ms(200);
pub const MAX_LEASE: Duration = ms(60_000);

/// The times that follow from a cluster's lease. The figures in comments are for the default one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Timing {
    pub lease: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self { lease: DEFAULT_LEASE }
    }
}

impl Timing {
    /// 300 ms, so that several renewals in a row may fail.
    pub fn renewal(self) -> Duration {
        self.lease / 5
    }

    /// 1 s. A connection that brings nothing for this long is replaced, with time left to renew on the next.
    ///
    /// A busy machine exceeds the lower bound, and ZooKeeper grants no session that outlasts the upper one.
    pub fn silence(self) -> Duration {
        (self.lease * 2 / 3).clamp(ms(750), ms(20_000))
    }

    /// 3 s. Every call to the coordinator ends by then, the wait for a connection included.
    pub fn coordinator_call(self) -> Duration {
        self.silence() * 3
    }

    /// 200 ms. A member that misses [`HEARTBEATS_TO_EVICT`] in a row has been silent for [`silence`](Self::silence).
    pub fn heartbeat(self) -> Duration {
        self.silence() / HEARTBEATS_TO_EVICT
    }
}

pub const HEARTBEATS_TO_EVICT: u32 = 5;

// Trying again.

/// For a call or a commit that somebody waits for. Also the longest that a wait goes without looking again.
pub const RETRY: Duration = ms(25);
/// For work that nobody waits for, and for errors that take a while to pass, such as a lack of descriptors.
pub const SLOW_RETRY: Duration = ms(500);
/// For work that is costly to repeat, such as copying tables.
pub const LONG_RETRY: Duration = ms(2_000);
/// Takeovers and joins pause for twice as long after each failure, from here up to [`LONG_RETRY`].
pub const FIRST_BACKOFF: Duration = ms(50);
/// A coordinator that is back must be found within a small part of a lease.
pub const RECONNECT: (Duration, Duration) = (ms(10), ms(150));
/// How long a command, or a server that starts, tries a coordinator that does not answer.
pub const COORDINATOR_WAIT: Duration = ms(8_000);

// Calls.

/// How long a call waits on one server before its caller is told to try again.
pub const CALL_WAIT: Duration = ms(2_000);
/// How long a forwarded call may go unanswered: longer than the owner lets it wait.
pub const FORWARD_WAIT: Duration = ms(6_000);
/// What a reply gets to arrive in: before its caller's deadline, or from an owner that has just released the shard.
pub const REPLY_IN_FLIGHT: Duration = ms(100);
/// How long a range may go without progress: enough for a failover.
pub const RANGE_WAIT: Duration = ms(8_000);
/// How long a range's reader may stall when memory is short, and when it is not. Its snapshot keeps old tables.
pub const RANGE_STALL: (Duration, Duration) = (ms(250), ms(600_000));
/// The deadline of an RPC that gives none.
pub const DEFAULT_DEADLINE: Duration = ms(10_000);
/// A write is not retried for longer than shards remember it.
pub const MAX_DEADLINE: Duration = ms(90_000);
/// A cluster's *tick* grows once in this time. Shards forget requests by it, and it expires pins.
pub const TICK: Duration = ms(5_000);
/// Two minutes.
pub const TICKS_REMEMBERED: u64 = 24;

// Disks.

/// A read that has queued this long is behind one that waits for a disk, and gets a thread of its own.
pub const READ_QUEUED: Duration = ms(1);
/// How long a buffered write of WRITE mode may wait for others to share its fsync.
pub const LAZY_SYNC: Duration = ms(50);
/// How long a busy log waits for the callers that it has just answered to write again.
pub const GROUP_GATHER: Duration = ms(1);
/// A call that moves many bytes is late only after this long. Any other is late from its start.
pub const BULK_ALLOWANCE: Duration = ms(10_000);
/// A server with a call this late gets no shards, and the others are asked to try the mount.
pub const DISK_SLOW: Duration = ms(2_000);
/// `status` reports a call this late.
pub const DISK_HUNG: Duration = ms(3_000);
/// A server with a call this late is evicted, if the mount works for another.
pub const DISK_EVICT: Duration = ms(5_000);
/// How often free space is read under writes, and otherwise.
pub const SPACE_CHECK: (Duration, Duration) = (ms(100), ms(500));

// Shards.

/// How often a member looks for shards that should checkpoint.
pub const HOUSEKEEPING: Duration = ms(100);
/// A shard frees the room of deleted keys after this long with no write, or this long with writes.
pub const RECLAIM_AFTER: (Duration, Duration) = (ms(5_000), ms(60_000));
/// Copies of shards that live elsewhere are kept this long, in case a restart brings them back.
pub const COPIES_KEPT: Duration = ms(20_000);
/// How often a standby looks for tables to copy. It takes those that were there at its last look too.
pub const STANDBY_PASS: Duration = ms(5_000);
/// The same on a bucket, where a takeover must first download every table that it lacks. So it takes new ones too.
pub const BUCKET_STANDBY_PASS: Duration = ms(1_000);
/// The master grants many shards in one transaction, but they may come into view one by one.
pub const GRANTS_GATHER: Duration = ms(5);
/// A move that takes longer, or fails, does not hold up the next.
pub const MOVE_TURN: Duration = ms(250);
/// A shard's problem is over once it has not come back for this long, unless it is damage.
pub const PROBLEM_LIFE: Duration = ms(5_000);

// Lifetimes and watches.

/// How often an idle shard logs its time: while keys wait to expire, and while only history waits to be trimmed.
pub const STAMP: (Duration, Duration) = (ms(1_000), ms(60_000));
/// The first of those on a bucket, where each stamp is a request that is paid for.
pub const BUCKET_STAMP: Duration = ms(2_000);
/// Keys of a shard that fall due within this time are expired together.
pub const EXPIRY_GATHER: Duration = ms(40);
/// A long sweep of due keys starts over after this, since transactions wait for the locked keys that it has left behind.
pub const EXPIRY_SLICE: Duration = ms(250);
/// How often a shard looks for history that is too old.
pub const TRIM: Duration = ms(1_000);
/// How long an idle watch goes without a mark: usually, and at most.
pub const MARK: (Duration, Duration) = (ms(1_000), ms(60_000));
/// A server with many watches asks for a period of this much for each, which keeps its marks to 200 a second.
pub const MARK_A_WATCH: Duration = ms(5);
/// A shard's sweeps no longer rest once they are this far behind.
pub const SWEEP_BEHIND: Duration = ms(30_000);
/// How long the first in line for a lock has to put its key, before the next is told that it is free.
pub const LOCK_TURN: Duration = ms(50);
/// After this long without a word, a server may be frozen or cut off, and a caller looks for another.
pub const STALL: Duration = ms(300);

// etcd's API.

/// How often an idle watch is told its progress, if it has asked for that.
pub const ETCD_PROGRESS: Duration = ms(5_000);
/// Watches that share a poll pause between messages for this much each: a few times what a message costs the server.
pub const ETCD_GATHER_A_WATCH: Duration = Duration::from_micros(30);
/// The least and the most of that pause.
pub const ETCD_GATHER: (Duration, Duration) = (ms(1), ms(50));
/// A watch that requires a leader ends when a poll and then a read have each found no owner for this long.
pub const ETCD_NO_OWNER: Duration = ms(4_000);

// Transactions.

/// How often a server looks for commits that nobody finishes, and for intents that were there at its last look too.
pub const SETTLE: Duration = ms(100);
/// A call that waits for a locked key is woken when its turn comes. It also looks this often by itself.
pub const LOCK_RECHECK: Duration = ms(500);
/// A backup lifts its hold, and tries again, when no further shard has answered for so long.
pub const HOLD_PATIENCE: Duration = ms(5_000);
/// `status` and the metrics count an intent as old after this long.
pub const OLD_INTENT: Duration = ms(5_000);
/// What a transaction with writes has read is kept for a repeat of it, as long as its request is remembered.
pub const RESULT_KEPT: Duration = TICK.saturating_mul(TICKS_REMEMBERED as u32);
/// A backup's hold lapses 5 to 10 s after its last renewal.
pub const HOLD_TICKS: u64 = 2;

// Members.

/// An incarnation that lasted this long is not part of a series of failures.
pub const STABLE_AFTER: Duration = ms(10_000);
/// How long a stopping server waits for others to copy its tables. After that they read them from the mount.
pub const STOP_MOVES: Duration = ms(5_000);
/// How long it then waits for its shards to be released.
pub const STOP_RELEASES: Duration = ms(20_000);
/// How long an ending incarnation waits for its last sync, and for the coordinator to let it leave.
pub const STOP_SYNC: Duration = ms(2_000);
/// How long a companion tries to evict its dead server. By then the master has usually done it.
pub const COMPANION_WAIT: Duration = ms(2_000);
/// How long a stopping server waits for unary calls to finish.
pub const STOP_CALLS: Duration = ms(3_000);
/// Lets a message that was just sent arrive.
pub const LINGER: Duration = ms(50);
/// How long `status` waits for each server.
pub const STATUS_WAIT: Duration = ms(500);

// Sizes and load.

/// `top` and the status page show the load of this long.
pub const LOAD_WINDOW: Duration = ms(10_000);
/// How long a server may measure sizes before it answers `status`, which then has time left to arrive.
pub const SIZES_WAIT: Duration = ms(400);
/// `status`, its page and the metrics accept any size that is this recent.
pub const SIZES_KEPT: Duration = ms(1_000);
/// How long a server measures sizes before it begins to pause between namespaces.
pub const MEASURING_BURST: Duration = ms(2_000);

// The master.

/// How often it looks at the cluster: usually, and while a lease is about to run out and every wait adds to an outage.
pub const MASTER_PERIOD: (Duration, Duration) = (ms(100), ms(10));
/// Lets the view catch up after a transaction that conflicted. Grants wait for it, so it is short.
pub const CONFLICT_PAUSE: Duration = ms(2);
/// A server that stepped down lets the others try first.
pub const ABSTAIN: Duration = ms(3_000);
/// When a cluster starts, its servers get this long to arrive before the first of them is given everything.
pub const SERVERS_GATHER: Duration = ms(250);
/// After its second eviction in a row, a server waits this long for shards, and twice as long after each further one.
pub const FIRST_PENALTY: Duration = ms(500);
/// A shard that was moved for its load or size is not moved for that again so soon, unless the members change.
pub const SHARD_STAYS: Duration = ms(600_000);
/// How often it lists a bucket's logs while none has fallen out of use. Only a late upload can have left one then.
pub const BUCKET_LOGS_PASS: Duration = ms(30_000);
/// A minute with no eviction clears an address's record.
pub const TICKS_TO_FORGIVE: u64 = 12;

// Connections.

pub const HANDSHAKE: Duration = ms(10_000);
/// Frees what a vanished client held, and is slow enough to spare one that is merely paused.
pub const KEEPALIVE: Duration = ms(60_000);
/// An HTTP connection carries one request, and is closed after this long whatever it is doing.
pub const HTTP_CONNECTION: Duration = ms(5_000);
/// `/live` fails if the control thread does not run for this long.
pub const LIVENESS: Duration = ms(3_000);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_longer_lease_tolerates_a_longer_silence_and_leaves_time_to_renew() {
        let usual = Timing::default();
        assert_eq!(
            [usual.silence(), usual.coordinator_call(), usual.heartbeat()],
            [1_000, 3_000, 200].map(ms)
        );
        for lease in (1_500..=30_000).step_by(500).map(ms) {
            let timing = Timing { lease };
            assert!(timing.silence() > lease / 2 && timing.silence() + timing.renewal() < lease, "{lease:?}");
        }
        assert!(MAX_DEADLINE < TICK * TICKS_REMEMBERED as u32);
    }
}
