//! One task of the load, and the counts that all of them keep together.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::{AddAssign, Range};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use disco_client::{Client, Error, ErrorKind, Version};
use disco_proto::ids::ShardId;
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::keys::Layout;

const MAX_PROBLEMS: usize = 5;

pub struct Caller {
    pub shared: Arc<Shared>,
    pub rng: Rng,
    pub client: Client,
    /// Its place in [`Tally::rounds`], for a task that has no name.
    pub number: Option<usize>,
    /// As in [`Tally::awaited`].
    pub name: String,
}

#[derive(Default)]
pub struct Shared {
    pub layout: Layout,
    pub timeout: Option<Duration>,
    pub excused: &'static [ErrorKind],
    pub values: AtomicU64,
    pub tally: Mutex<Tally>,
    /// For each large value, the newest version that is known to be durable.
    pub durable: Mutex<HashMap<String, Version>>,
    pub stopped: AtomicBool,
    /// The load is about to stop, and waits for progress.
    pub finishing: AtomicBool,
}

#[derive(Clone, Default)]
pub struct Tally {
    /// The calls that are in the trace.
    pub calls: usize,
    pub succeeded: usize,
    /// How often each task has gone round its loop.
    pub rounds: Vec<u64>,
    /// The tasks with a name that have yet to make progress.
    pub awaited: BTreeSet<String>,
    pub counts: Counts,
    /// The longest that one shard went without taking a write and a read.
    pub longest_outage: Duration,
    pub last_served: BTreeMap<ShardId, Instant>,
    /// Errors that are not excused.
    pub problems: BTreeSet<String>,
    /// A wrong answer that the load saw by itself, with no checker.
    pub violation: Option<String>,
}

/// How much a load has done with lifetimes, watches and locks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    /// Those that a watcher saw.
    pub expiries: u64,
    /// Changes, at each watcher that got them.
    pub events: u64,
    pub resets: u64,
    pub holds: u64,
}

impl AddAssign for Counts {
    fn add_assign(&mut self, other: Self) {
        self.expiries += other.expiries;
        self.events += other.events;
        self.resets += other.resets;
        self.holds += other.holds;
    }
}

impl Caller {
    pub fn note_progress(&self, has_made_some: bool) {
        if has_made_some {
            self.shared.tally.lock().awaited.remove(&self.name);
        }
    }

    /// Begins a round. False once the load is stopped.
    pub async fn pause(&mut self, pause_ms: Range<u64>) -> bool {
        self.number.inspect(|&number| self.shared.tally.lock().rounds[number] += 1);
        sleep(Duration::from_millis(self.rng.u64(pause_ms))).await;
        !self.shared.is_stopped()
    }

    /// The same, and returns one of these timeouts.
    pub async fn next_timeout(&mut self, pause_ms: Range<u64>, timeouts_ms: &[u64]) -> Option<Duration> {
        let timeout =
            self.shared.timeout.or(self.rng.choice(timeouts_ms).copied().map(Duration::from_millis))?;
        self.pause(pause_ms).await.then_some(timeout)
    }

    /// The same, and returns a client with that timeout.
    pub async fn next_round(&mut self, pause_ms: Range<u64>, timeouts_ms: &[u64]) -> Option<Client> {
        self.next_timeout(pause_ms, timeouts_ms).await.map(|timeout| self.client.with_timeout(timeout))
    }
}

impl Shared {
    pub fn is_stopped(&self) -> bool {
        self.stopped.load(Relaxed)
    }

    pub fn violate(&self, violation: String) {
        self.tally.lock().violation.get_or_insert(violation);
    }

    pub fn unique_value(&self) -> String {
        self.values.fetch_add(1, Relaxed).to_string()
    }

    /// Counts a traced call.
    pub fn count<T>(&self, outcome: Result<T, Error>) -> Result<T, Error> {
        self.tally.lock().calls += 1;
        outcome.inspect(|_| self.tally.lock().succeeded += 1).inspect_err(|error| self.check(error))
    }

    pub fn check(&self, error: &Error) {
        // The load's own calls cause these two, by colliding.
        let is_collision = matches!(error.kind(), ErrorKind::ConditionFailed | ErrorKind::RangeChanged);
        let problems = &mut self.tally.lock().problems;
        if !is_collision && !self.excused.contains(&error.kind()) && problems.len() < MAX_PROBLEMS {
            problems.insert(format!("a client was told what no fault explains: {error}"));
        }
    }
}
