//! The time and memory that a check may use, and its progress.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

/// The limit that stopped a check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spent {
    Time,
    Memory,
}

/// How far a check has come. See [`Checker::on_progress`](crate::Checker::on_progress).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// Whether the input is still being read.
    pub reading: bool,
    /// Bytes read so far, or keys decided so far.
    pub done: u64,
    /// What `done` will reach, or 0 where that is not known.
    pub total: u64,
}

pub type Observer = Arc<dyn Fn(Progress) + Send + Sync>;

/// Asking the system for the memory in use costs a system call.
const MEMORY_POLL_MICROS: u64 = 1_000;

pub struct Budget {
    began: Instant,
    timeout: Option<Duration>,
    memory: u64,
    next_poll: AtomicU64,
    spent: OnceLock<Spent>,
    observer: Option<Observer>,
    /// Told to the observer again at each poll, so that a long search of one key does not look like a hang.
    progress: Mutex<Option<Progress>>,
}

impl Budget {
    pub fn new(timeout: Option<Duration>, memory: u64, observer: Option<Observer>) -> Self {
        let (next_poll, spent, progress) = Default::default();
        Self { began: Instant::now(), timeout, memory, next_poll, spent, observer, progress }
    }

    pub fn unlimited() -> Self {
        Self::new(None, u64::MAX, None)
    }

    /// Fails, from then on, once a limit is passed.
    pub fn check(&self) -> Result<(), Spent> {
        if let Some(&spent) = self.spent.get() {
            return Err(spent);
        }
        let elapsed = self.began.elapsed();
        if self.timeout.is_some_and(|timeout| elapsed >= timeout) {
            return Err(*self.spent.get_or_init(|| Spent::Time));
        }
        let micros = elapsed.as_micros() as u64;
        if micros >= self.next_poll.load(Relaxed) {
            self.next_poll.store(micros + MEMORY_POLL_MICROS, Relaxed);
            if let (Some(observer), Ok(latest)) = (&self.observer, self.progress.try_lock()) {
                latest.iter().for_each(|&progress| observer(progress));
            }
            return self.reserve(0);
        }
        Ok(())
    }

    /// Fails if `bytes` more would pass the memory limit.
    pub fn reserve(&self, bytes: usize) -> Result<(), Spent> {
        if self.memory == u64::MAX {
            return Ok(());
        }
        let used = memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem);
        if used.saturating_add(bytes) as u64 > self.memory {
            return Err(*self.spent.get_or_init(|| Spent::Memory));
        }
        Ok(())
    }

    /// Checks the limits before work that allocates `bytes` at once.
    pub fn check_before(&self, bytes: usize) -> Result<(), Spent> {
        self.check()?;
        if bytes >= 1 << 20 { self.reserve(bytes) } else { Ok(()) }
    }

    /// How many bytes may be read between two checks, so that neither limit is passed by more than a few percent.
    pub fn stride(&self) -> usize {
        let in_time = self.timeout.map_or(u128::MAX, |timeout| timeout.as_millis() << 11);
        usize::try_from(in_time.min(u128::from(self.memory / 256))).unwrap_or(usize::MAX)
    }

    pub fn spent(&self) -> Option<Spent> {
        self.spent.get().copied()
    }

    pub fn time_left(&self) -> Option<Duration> {
        self.timeout.map(|timeout| timeout.saturating_sub(self.began.elapsed()))
    }

    pub fn report(&self, progress: Progress) {
        if let (Some(observer), Ok(mut latest)) = (&self.observer, self.progress.lock()) {
            *latest = Some(progress);
            observer(progress);
        }
    }
}
