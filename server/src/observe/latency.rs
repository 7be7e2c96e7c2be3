//! How long calls have taken in the last few seconds. The histograms of the metrics cover the server's whole life.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use disco_proto::v1::Latency;
use parking_lot::Mutex;

use crate::router::Window;

/// So a bucket's middle is within 9% of all that is in it.
const BUCKETS_A_DOUBLING: f64 = 4.0;
/// From 1 µs to over two minutes.
const BUCKETS: usize = 28 * BUCKETS_A_DOUBLING as usize;

pub struct RecentLatency {
    /// Not in the window yet, so that a call takes no lock.
    new: [AtomicU32; BUCKETS],
    window: Mutex<Window<BTreeMap<usize, u64>>>,
}

impl Default for RecentLatency {
    fn default() -> Self {
        Self { new: std::array::from_fn(|_| AtomicU32::new(0)), window: Mutex::default() }
    }
}

impl RecentLatency {
    /// Notes a call that stands for `weight` of them.
    pub fn observe(&self, took: Duration, weight: u32) {
        let bucket = ((took.as_secs_f64() * 1e6).log2() * BUCKETS_A_DOUBLING) as usize;
        self.new[bucket.min(BUCKETS - 1)].fetch_add(weight, Relaxed);
    }

    /// Call it a few times a second.
    pub fn advance(&self) {
        let mut window = self.window.lock();
        let counts = self.new.iter().map(|count| count.swap(0, Relaxed)).enumerate();
        for (bucket, count) in counts.filter(|(_, count)| *count > 0) {
            *window.current().entry(bucket).or_default() += u64::from(count);
        }
    }

    /// To two digits. `None` if no call was timed.
    pub fn percentiles(&self) -> Option<Latency> {
        self.advance();
        let mut counts = [0; BUCKETS];
        self.window.lock().all().0.flatten().for_each(|(&bucket, count)| counts[bucket] += count);
        let total: u64 = counts.iter().sum();
        let percentile = |percent: u64| {
            let mut so_far = 0;
            let bucket = counts.iter().position(|count| {
                so_far += count;
                so_far > 0 && so_far * 100 >= total * percent
            })?;
            let nanos = (((bucket as f64 + 0.5) / BUCKETS_A_DOUBLING).exp2() * 1e3) as u64;
            // Further digits would mean nothing.
            let unit = 10_u64.pow(nanos.ilog10() - 1);
            Some(Duration::from_nanos((nanos + unit / 2) / unit * unit).as_secs_f64())
        };
        Some(Latency { p50_seconds: percentile(50)?, p99_seconds: percentile(99)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn percentiles_are_close_follow_the_weights_and_are_forgotten() {
        let latency = RecentLatency::default();
        for (micros, weight) in [(0, 1), (300, 600), (5_000, 380), (70_000, 15), (u64::MAX, 4)] {
            latency.observe(Duration::from_micros(micros), weight);
        }
        let Latency { p50_seconds, p99_seconds } = latency.percentiles().unwrap();
        assert_eq!([p50_seconds, p99_seconds], [280e-6, 0.071]);
        tokio::time::advance(disco_proto::timing::LOAD_WINDOW).await;
        assert_eq!(latency.percentiles(), None);
    }
}
