//! The figures for one R and W.

use super::histogram::{Cumulative, Histogram};
use super::wars::Tally;
use super::{Estimate, Question, Quorum};

/// The percentiles of latency that are given, with their names in JSON. A sweep compares the last.
pub const PERCENTILES: [(&str, f64); 4] = [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p999", 0.999)];

/// The figures for one R and W. Chances are from 0 to 1.
pub struct Answer {
    /// N, R and W.
    pub quorum: Quorum,
    /// The chance that a read quorum misses a write quorum.
    pub quorum_miss: f64,
    /// k-staleness.
    pub within_k_versions: f64,
    /// The chance that a client reads nothing older than it last read.
    pub monotonic_reads: f64,
    /// The chance that it reads something newer.
    pub strict_monotonic_reads: f64,
    /// ⟨k,t⟩-staleness. With no latency model it is k-staleness.
    pub within_k_versions_at_t: Estimate,
    /// What needs a latency model.
    pub simulated: Option<Simulated>,
}

/// What the WARS simulation found.
pub struct Simulated {
    /// The chance that a read sees a write that committed as the read began.
    pub consistent_at_commit: Estimate,
    /// The same, t later.
    pub consistent_at_t: Estimate,
    /// A lower bound on that, from how far the write has spread: as if reads and acknowledgements took no time.
    pub consistent_at_t_bound: f64,
    /// How long after the commit the chance reaches the question's probability.
    pub t_visibility_ms: Estimate,
    /// At the 50th, 90th, 99th and 99.9th percentile.
    pub read_latency_ms: [Estimate; 4],
    /// Likewise.
    pub write_latency_ms: [Estimate; 4],
    pub(super) windows: Option<Cumulative>,
}

impl Answer {
    pub(super) fn new(question: &Question, quorum: Quorum, simulated: Option<Simulated>) -> Self {
        let k = f64::from(question.k);
        let within_k_versions = quorum.within(k);
        let at_t = |simulated: &Simulated| simulated.consistent_at_t.map(|fresh| 1.0 - (1.0 - fresh).powf(k));
        Self {
            quorum,
            quorum_miss: quorum.misses(quorum.w),
            within_k_versions,
            monotonic_reads: quorum.within(1.0 + question.writes_per_read),
            strict_monotonic_reads: quorum.within(question.writes_per_read),
            within_k_versions_at_t: simulated.as_ref().map_or(Estimate::exact(within_k_versions), at_t),
            simulated,
        }
    }

    /// The whole interval must meet the goal, so that luck in the trials picks nothing.
    pub(super) fn meets(&self, probability: f64, min_w: u32) -> bool {
        // A closed form that equals the goal may come out a rounding error below it.
        self.quorum.w >= min_w && self.within_k_versions_at_t.low >= probability - 1e-15
    }

    /// Read plus write latency at the last percentile or, with no model, the replicas waited for.
    pub(super) fn cost(&self) -> f64 {
        match &self.simulated {
            Some(Simulated { read_latency_ms: [.., read], write_latency_ms: [.., write], .. }) => {
                read.value + write.value
            }
            None => f64::from(self.quorum.r + self.quorum.w),
        }
    }
}

impl Simulated {
    /// For the quorum that is number `at` in the tally.
    pub(super) fn new(question: &Question, quorum: Quorum, tally: &Tally, at: usize) -> Self {
        let percentiles = |by_size: &[(u32, Histogram)], size| {
            let times = by_size[by_size.partition_point(|entry| entry.0 < size)].1.cumulative();
            PERCENTILES.map(|(_, share)| times.quantile(share))
        };
        let strict = Self {
            consistent_at_commit: Estimate::exact(1.0),
            consistent_at_t: Estimate::exact(1.0),
            consistent_at_t_bound: 1.0,
            t_visibility_ms: Estimate::exact(0.0),
            read_latency_ms: percentiles(&tally.reads, quorum.r),
            write_latency_ms: percentiles(&tally.writes, quorum.w),
            windows: None,
        };
        let Some(staleness) = &tally.staleness[at] else { return strict };
        let (windows, trials) = (staleness.window.cumulative(), question.trials());
        let holders = (0..).zip(&staleness.holders).filter(|(_, count)| **count > 0);
        let missed: f64 = holders.map(|(holders, &count)| quorum.misses(holders) * count as f64).sum();
        Self {
            consistent_at_commit: windows.share_within(0.0),
            consistent_at_t: Estimate::share(staleness.fresh_at_t, trials),
            consistent_at_t_bound: 1.0 - missed / trials as f64,
            t_visibility_ms: windows.quantile(question.probability),
            windows: Some(windows),
            ..strict
        }
    }

    /// The chance that a read sees a write that committed `t_ms` before, with `t_ms` rounded down by up to 0.1%.
    pub fn consistent_after(&self, t_ms: f64) -> Estimate {
        self.windows.as_ref().map_or(Estimate::exact(1.0), |windows| windows.share_within(t_ms))
    }
}
