//! Shard time, and the next moment in it at which a key may expire.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use disco_coordinator::Lease;
use disco_proto::timing::STAMP;
use tokio::sync::Notify;
use tokio::time::timeout;

const NONE: u64 = u64::MAX;

/// It resumes from the last time that the log or a checkpoint has, and runs only while the shard is served. So it is
/// never ahead of real time, whatever the owners' clocks read (I14).
pub struct ShardClock {
    resumed_at: u64,
    /// The owner's clock, and what it read then.
    started: OnceLock<(Arc<Lease>, Duration)>,
    /// No deadline row is earlier, but for those that are being expired just now.
    next_deadline: AtomicU64,
    moved_up: Notify,
}

impl ShardClock {
    /// A shard whose time is 0 has never had a deadline.
    pub(super) fn new(time: u64) -> Self {
        let next_deadline = AtomicU64::new(if time == 0 { NONE } else { 0 });
        Self { resumed_at: time.max(1), started: OnceLock::new(), next_deadline, moved_up: Notify::new() }
    }

    pub fn start(&self, lease: &Arc<Lease>) {
        self.started.get_or_init(|| (lease.clone(), lease.now()));
    }

    pub fn now(&self) -> u64 {
        self.resumed_at + self.started.get().map_or(0, |(lease, at)| (lease.now() - *at).as_millis() as u64)
    }

    pub fn has_deadlines(&self) -> bool {
        self.next_deadline.load(SeqCst) != NONE
    }

    /// Call it once the deadline's row is in the engine.
    pub fn note_deadline(&self, deadline: u64) {
        if self.next_deadline.fetch_min(deadline, SeqCst) > deadline {
            self.moved_up.notify_one();
        }
    }

    /// Waits for the next deadline, and takes it. The caller must note the first one that it does not deal with.
    pub async fn take_due(&self) -> u64 {
        loop {
            match (self.next_deadline.load(SeqCst), self.now()) {
                (NONE, _) => self.moved_up.notified().await,
                (next, now) if next <= now => return self.next_deadline.swap(NONE, SeqCst),
                // Timers have another clock, which stands still while the machine is suspended.
                (next, now) => drop(
                    timeout(Duration::from_millis(next - now).min(STAMP.0), self.moved_up.notified()).await,
                ),
            }
        }
    }
}
