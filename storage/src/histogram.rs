//! Counts durations by size, with no lock.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

/// The upper ends of the buckets. One more bucket has no end.
const BOUNDS_MICROS: [u64; 17] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000,
    2_500_000, 5_000_000, 10_000_000,
];

#[derive(Default)]
pub struct Histogram {
    counts: [AtomicU64; BOUNDS_MICROS.len() + 1],
    sum_micros: AtomicU64,
}

impl Histogram {
    pub fn record(&self, duration: Duration) {
        let micros = duration.as_micros() as u64;
        self.counts[BOUNDS_MICROS.partition_point(|&bound| bound < micros)].fetch_add(1, Relaxed);
        self.sum_micros.fetch_add(micros, Relaxed);
    }

    /// Each bound, with how many durations were no longer. The last has no bound, and counts them all.
    pub fn cumulative(&self) -> impl Iterator<Item = (Option<Duration>, u64)> {
        self.counts.iter().enumerate().scan(0, |total, (index, count)| {
            *total += count.load(Relaxed);
            Some((BOUNDS_MICROS.get(index).copied().map(Duration::from_micros), *total))
        })
    }

    pub fn sum(&self) -> Duration {
        Duration::from_micros(self.sum_micros.load(Relaxed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_bucket_counts_the_durations_up_to_its_bound() {
        let mut durations = BOUNDS_MICROS.map(Duration::from_micros).to_vec();
        durations.extend((0..26).map(|bits| Duration::from_micros(1 << bits)));
        let histogram = Histogram::default();
        durations.iter().for_each(|&duration| histogram.record(duration));
        for (bound, count) in histogram.cumulative() {
            let within = durations.iter().filter(|&&duration| duration <= bound.unwrap_or(Duration::MAX));
            assert_eq!(count, within.count() as u64, "{bound:?}");
        }
        assert_eq!(histogram.sum(), durations.iter().sum());
    }
}
