//! Runs many seeds, on every core.

use std::ops::Range;
use std::time::Instant;

use parking_lot::Mutex;

use crate::scenario;
use crate::trace::Tally;

const ORDINARY_SEEDS: Range<u64> = 0..200;

fn number(text: &str) -> u64 {
    text.parse().unwrap_or_else(|_| panic!("{text:?} is not a number"))
}

/// Those of `SIM_SEEDS`.
pub fn seeds_or(ordinary: Range<u64>) -> Range<u64> {
    let seeds = std::env::var("SIM_SEEDS").map_or(ordinary, |text| match text.split_once("..") {
        Some((first, end)) => number(first)..number(end),
        None => number(&text)..number(&text) + 1,
    });
    assert!(!seeds.is_empty(), "SIM_SEEDS names no seed");
    seeds
}

pub struct Sweep {
    seeds: Range<u64>,
    servers: Option<usize>,
    traced: bool,
}

impl Sweep {
    pub fn from_environment() -> Self {
        let seeds = seeds_or(ORDINARY_SEEDS);
        let servers = std::env::var("SIM_SERVERS").ok().map(|text| number(&text) as usize);
        assert!(servers.is_none_or(|count| (1..=100).contains(&count)), "SIM_SERVERS must be from 1 to 100");
        Self { seeds, servers, traced: std::env::var_os("SIM_TRACE").is_some() }
    }

    pub fn is_ordinary(&self) -> bool {
        self.seeds == ORDINARY_SEEDS && self.servers.is_none()
    }

    /// Starts no more seeds after a failure, and panics with the lowest seed that failed.
    pub fn run(&self) -> Tally {
        let (started, waiting) = (Instant::now(), Mutex::new(self.seeds.clone()));
        let (tally, failures) = (Mutex::new(Tally::new()), Mutex::new(Vec::new()));
        let next = || waiting.lock().next().filter(|_| failures.lock().is_empty());
        let threads = std::thread::available_parallelism().map_or(1, usize::from);
        std::thread::scope(|scope| {
            for _ in 0..if self.traced { 1 } else { threads } {
                scope.spawn(|| {
                    while let Some(seed) = next() {
                        let run = scenario::run(seed, self.servers, self.traced);
                        failures.lock().extend(run.violation.map(|violation| (seed, violation)));
                        for (event, count) in run.tally {
                            *tally.lock().entry(event).or_default() += count;
                        }
                    }
                });
            }
        });
        if let Some((seed, violation)) = failures.into_inner().into_iter().min() {
            let servers = self.servers.map_or_else(String::new, |count| format!(" SIM_SERVERS={count}"));
            panic!(
                "seed {seed} failed: {violation}\nreplay it with: SIM_SEEDS={seed}{servers} SIM_TRACE=1 \
                 cargo test -p disco-server --test simulation every_seed"
            );
        }
        let tally = tally.into_inner();
        tally.iter().for_each(|(event, count)| println!("{count:>12}  {event}"));
        println!("seeds {:?} passed in {:.1?}", self.seeds, started.elapsed());
        tally
    }
}
