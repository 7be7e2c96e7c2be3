//! Everything around the servers. All of it runs on one thread, and draws from one seeded generator.

mod bucket;
mod coordinator;
mod files;
mod local;
mod mount;
pub mod network;
mod process;
mod weather;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

pub use coordinator::{Session, Store};
use fastrand::Rng;
pub use files::{Files, names_in};
pub use mount::MountClient;
use parking_lot::Mutex;
pub use process::{Blow, Place, Process, Trap};
use tempfile::TempDir;
use tokio::time::Instant;
pub use weather::{Trouble, Weather};

use crate::oracle::Oracle;
use crate::shape::Shape;
use crate::trace::Trace;

pub struct World {
    pub shape: Shape,
    pub trace: Arc<Trace>,
    pub oracle: Mutex<Oracle>,
    pub weather: Weather,
    pub store: Store,
    pub files: Mutex<Files>,
    pub traps: Mutex<Vec<Trap>>,
    /// By address: the latest process, dead or alive.
    processes: Mutex<Vec<Option<Arc<Process>>>>,
    local_disks: TempDir,
    started: Instant,
    rng: Mutex<Rng>,
}

impl World {
    pub fn new(seed: u64, servers: Option<usize>, traced: bool) -> Arc<Self> {
        let mut rng = Rng::with_seed(seed);
        let (shape, trace) = (Shape::draw(&mut rng, servers, seed % 3 == 2), Arc::new(Trace::new(traced)));
        trace.event(format_args!("seed {seed}: {shape:?}"));
        let local_disks =
            TempDir::with_prefix_in("disco-simulation-", "/dev/shm").or_else(|_| TempDir::new());
        Arc::new(Self {
            oracle: Mutex::new(Oracle::new(shape.shards, shape.format, trace.clone())),
            weather: Weather::default(),
            store: Store::default(),
            files: Mutex::new(Files::new(shape.has_bucket)),
            traps: Mutex::default(),
            processes: Mutex::new(vec![None; shape.servers]),
            local_disks: local_disks.unwrap(),
            started: Instant::now(),
            rng: Mutex::new(rng),
            shape,
            trace,
        })
    }

    pub fn fork_rng(&self) -> Rng {
        self.rng.lock().fork()
    }

    pub fn one_in(&self, times: u32) -> bool {
        self.rng.lock().u32(..times) == 0
    }

    pub fn below(&self, bound: usize) -> usize {
        self.rng.lock().usize(..bound)
    }

    pub fn millis(&self, range: RangeInclusive<u64>) -> Duration {
        Duration::from_millis(self.rng.lock().u64(range))
    }

    pub async fn wait(&self, millis: RangeInclusive<u64>) {
        tokio::time::sleep(self.millis(millis)).await;
    }

    /// The live process at an address.
    pub fn process(&self, server: usize) -> Option<Arc<Process>> {
        self.processes.lock()[server].clone().filter(|process| !process.is_dead())
    }

    pub fn live_processes(&self) -> Vec<Arc<Process>> {
        (0..self.shape.servers).filter_map(|server| self.process(server)).collect()
    }

    /// Applies one check of the oracle's, and ends the run if it fails.
    pub fn check(&self, check: impl FnOnce(&mut Oracle) -> Result<(), String>) {
        let verdict = check(&mut self.oracle.lock());
        self.trace.require(verdict);
    }

    /// Processes refer to the world, so it must let go of them to be freed.
    pub fn end(&self) {
        self.live_processes().iter().for_each(|process| process.kill());
        self.processes.lock().fill(None);
    }
}
