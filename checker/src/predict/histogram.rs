//! Counts times in buckets 0.1% wide, so that memory does not grow with the trials.
//!
//! Each bucket keeps its largest time, so a quantile is a time that was drawn. Merging is exact in any order,
//! which is why the number of threads makes no difference.

use super::estimate::{Estimate, Z};

/// Bits of a time's mantissa that choose its bucket.
const PRECISION: u32 = 10;
/// From about a nanosecond to twelve days.
const SHORTEST: f64 = 1.0 / (1 << 20) as f64;
const OCTAVES: usize = 50;
const BUCKETS: usize = OCTAVES << PRECISION;

pub struct Histogram {
    /// Times that were not positive.
    zeros: u64,
    counts: Vec<u32>,
    largest: Vec<f64>,
}

impl Histogram {
    pub fn new() -> Self {
        Self { zeros: 0, counts: vec![0; BUCKETS], largest: vec![0.0; BUCKETS] }
    }

    pub fn add(&mut self, time: f64) {
        if time <= 0.0 {
            self.zeros += 1;
            return;
        }
        let above = time.to_bits().saturating_sub(SHORTEST.to_bits()) >> (52 - PRECISION);
        let bucket = (above as usize).min(BUCKETS - 1);
        self.counts[bucket] += 1;
        self.largest[bucket] = self.largest[bucket].max(time);
    }

    pub fn merge(&mut self, other: &Self) {
        self.zeros += other.zeros;
        for (bucket, &count) in other.counts.iter().enumerate().filter(|(_, count)| **count > 0) {
            self.counts[bucket] += count;
            self.largest[bucket] = self.largest[bucket].max(other.largest[bucket]);
        }
    }

    pub fn cumulative(&self) -> Cumulative {
        let mut steps = vec![(0.0, self.zeros)];
        let mut total = self.zeros;
        for (bucket, &count) in self.counts.iter().enumerate().filter(|(_, count)| **count > 0) {
            total += u64::from(count);
            steps.push((self.largest[bucket], total));
        }
        Cumulative { steps, total }
    }
}

/// Rising times from 0, each with the count of those that were no longer.
pub struct Cumulative {
    steps: Vec<(f64, u64)>,
    total: u64,
}

impl Cumulative {
    pub fn share_within(&self, time: f64) -> Estimate {
        let after = self.steps.partition_point(|step| step.0 <= time);
        Estimate::share(self.steps[after.saturating_sub(1)].1, self.total)
    }

    /// The interval is between two order statistics, so it assumes nothing about the distribution.
    pub fn quantile(&self, share: f64) -> Estimate {
        let rank = self.total as f64 * share;
        let reach = Z * (rank * (1.0 - share)).sqrt();
        let at = |rank: f64| {
            let step = self.steps.partition_point(|step| (step.1 as f64) < rank);
            self.steps.get(step).map_or(f64::INFINITY, |step| step.0)
        };
        Estimate { value: at(rank), low: at((rank - reach).floor()), high: at(rank + reach + 1.0) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_within_a_bucket_of_the_sorted_times() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut times: Vec<_> = (0..1_000).map(|_| (rng.f64() * 20.0 - 5.0).exp() - 0.1).collect();
            let (mut even, mut odd) = (Histogram::new(), Histogram::new());
            for pair in times.chunks(2) {
                even.add(pair[0]);
                odd.add(pair[1]);
            }
            even.merge(&odd);
            times.sort_by(f64::total_cmp);
            let all = even.cumulative();
            for rank in [125, 250, 500, 875] {
                let (exact, found) = (times[rank - 1].max(0.0), all.quantile(rank as f64 / 1e3));
                assert!((exact..=exact * 1.001).contains(&found.value), "seed {seed}: {exact} {found:?}");
                assert!(found.low <= found.value && found.value <= found.high, "seed {seed}");
            }
            assert_eq!(all.quantile(0.9999).high, f64::INFINITY);
        }
    }
}
