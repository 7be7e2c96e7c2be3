//! Times the local work that is running, so that a disk that hangs can be told from one that is idle.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Clone, Default)]
pub struct Stopwatch {
    running: Arc<Mutex<Vec<Instant>>>,
}

/// Move it into the work, so that it runs on after its caller has given up.
pub struct Lap {
    stopwatch: Stopwatch,
    started: Instant,
}

impl Stopwatch {
    pub(crate) fn start(&self) -> Lap {
        let started = Instant::now();
        self.running.lock().push(started);
        Lap { stopwatch: self.clone(), started }
    }

    pub fn longest(&self) -> Duration {
        self.running.lock().iter().min().map_or(Duration::ZERO, Instant::elapsed)
    }
}

impl Drop for Lap {
    fn drop(&mut self) {
        let mut running = self.stopwatch.running.lock();
        if let Some(index) = running.iter().position(|&started| started == self.started) {
            running.swap_remove(index);
        }
    }
}
