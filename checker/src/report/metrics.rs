//! Adds up the measures of all keys.

use serde::Serialize;

use super::describe;
use crate::history::{ABSENT, History, KeyId};
use crate::limits::TIME_BUCKETS;
use crate::zones::{Anomalies, Kind, Measure, Staleness, Unmeasurable};

pub const UNFINISHED: &str = "the check did not finish";

/// Γ or Δ: the worst of the keys that have one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Worst {
    pub nanos: u64,
    pub keys: usize,
    /// Why the first of the other measured keys has none.
    pub undefined: Option<&'static str>,
}

impl Worst {
    fn add(&mut self, of_key: Result<u64, &'static str>) {
        self.nanos = self.nanos.max(of_key.unwrap_or(0));
        self.keys += usize::from(of_key.is_ok());
        self.undefined = self.undefined.or(of_key.err());
    }

    pub fn of_all(self) -> Option<u64> {
        self.undefined.is_none().then_some(self.nanos)
    }
}

/// Of the keys that could be measured.
#[derive(Debug, Default)]
pub struct Metrics {
    pub measured_keys: usize,
    /// Why the first of the other keys could not be.
    pub left_out: Option<String>,
    pub unsafe_reads: u64,
    pub irregular_reads: u64,
    pub anomalies: Anomalies,
    pub gamma: Worst,
    pub delta: Worst,
    pub values: u64,
    pub anomalous_values: u64,
    /// The least, the quartiles and the greatest of the positive scores.
    pub quartiles: Option<[f64; 5]>,
    pub abridged: bool,
    /// The keys that are not atomic, worst first.
    pub keys: Vec<KeyMetrics>,
    /// The spans of time in which Γ is positive.
    pub over_time: Vec<Bucket>,
}

#[derive(Debug, Serialize)]
pub struct KeyMetrics {
    #[serde(skip)]
    pub id: KeyId,
    #[serde(flatten)]
    pub name: describe::KeyName,
    pub gamma_ns: Option<u64>,
    pub delta_ns: Option<u64>,
    pub violations: u64,
}

#[derive(Debug, Serialize)]
pub struct Bucket {
    pub start: i64,
    pub end: i64,
    pub gamma_ns: u64,
    pub values: u64,
}

impl Metrics {
    /// Takes the measure of each key, in order.
    pub fn gather(history: &History, measures: Vec<Result<Measure, Unmeasurable>>) -> Self {
        let (mut metrics, mut scores, mut points) = (Self::default(), Vec::new(), Vec::new());
        for (key, measure) in (0..).zip(measures) {
            let Ok(measure) = measure else {
                metrics.left_out =
                    metrics.left_out.or_else(|| measure.err().map(|reason| explain(history, key, reason)));
                continue;
            };
            metrics.measured_keys += 1;
            metrics.values += measure.values;
            let Some(mut staleness) = measure.staleness else {
                metrics.gamma.add(Ok(0));
                metrics.delta.add(Ok(0));
                continue;
            };
            metrics.add(history, key, &staleness);
            scores.append(&mut staleness.scores.positive);
            points.append(&mut staleness.scores.values);
        }
        metrics.keys.sort_by_key(|key| std::cmp::Reverse((key.gamma_ns.unwrap_or(u64::MAX), key.violations)));
        metrics.anomalous_values = points.len() as u64;
        if metrics.gamma.undefined.is_none() {
            metrics.quartiles = quartiles(scores);
            metrics.over_time = buckets(history, &points);
        }
        metrics
    }

    pub fn none(reason: &str) -> Self {
        Self { left_out: Some(reason.into()), ..Self::default() }
    }

    fn add(&mut self, history: &History, id: KeyId, staleness: &Staleness) {
        self.unsafe_reads += staleness.unsafe_reads;
        self.irregular_reads += staleness.irregular_reads;
        self.anomalies.add(&staleness.anomalies);
        self.abridged |= staleness.scores.abridged;
        let gamma = match staleness.anomalies.of(Kind::Unwritten) {
            0 if history.clocked() => Ok(staleness.scores.gamma),
            0 => Err("a Jepsen history has an order but no clock"),
            _ => Err("a read returned a value that nobody wrote"),
        };
        let delta = gamma.and(staleness.delta.ok_or("a read ended before its write began"));
        self.gamma.add(gamma);
        self.delta.add(delta);
        let (name, violations) = (describe::KeyName::new(history, id), staleness.anomalies.total());
        self.keys.push(KeyMetrics { id, name, gamma_ns: gamma.ok(), delta_ns: delta.ok(), violations });
    }

    /// The share of values that are in an anomaly, and its standard error.
    pub fn proportion(&self) -> (f64, f64) {
        let values = self.values.max(1) as f64;
        let share = self.anomalous_values as f64 / values;
        (share, (share * (1.0 - share) / values).sqrt())
    }

    /// Each level, with the number of reads that violate it.
    pub fn levels(&self) -> [(&'static str, u64); 3] {
        [("safe", self.unsafe_reads), ("regular", self.irregular_reads), ("atomic", self.anomalies.total())]
    }
}

fn explain(history: &History, key: KeyId, reason: Unmeasurable) -> String {
    let what = match reason {
        Unmeasurable::Repeats(ABSENT) => "a delete, which writes \"absent\" again".into(),
        Unmeasurable::Repeats(value) => format!("repeated writes of {}", describe::value(history, value)),
        Unmeasurable::Unfinished => return UNFINISHED.into(),
        Unmeasurable::Conditions(operation) if history.is_txn(operation) => {
            let key = describe::key(history, key);
            return format!(
                "they need plain reads and writes, and a transaction tests {key}, or reads and writes it"
            );
        }
        Unmeasurable::Conditions(_) => "conditional writes".into(),
        Unmeasurable::UnknownStart => "an unknown initial value that a write may repeat".into(),
        Unmeasurable::Appends => "appends".into(),
        Unmeasurable::Adds => "adds".into(),
        Unmeasurable::RangeDeletes => "range deletes".into(),
        Unmeasurable::Lifetimes => "values that may expire".into(),
        Unmeasurable::KeysOnly => "reads with no value".into(),
    };
    format!("they need unique written values, and {} has {what}", describe::key(history, key))
}

/// Interpolates between neighbours, as R and NumPy do by default.
fn quartiles(mut scores: Vec<u64>) -> Option<[f64; 5]> {
    let last = scores.len().checked_sub(1)?;
    Some([0, 1, 2, 3, 4].map(|quarter| {
        let (_, &mut below, rest) = scores.select_nth_unstable(last * quarter / 4);
        let above = rest.iter().copied().min().unwrap_or(below);
        below as f64 + (above - below) as f64 * (last * quarter % 4) as f64 / 4.0
    }))
}

fn buckets(history: &History, points: &[(i64, u64)]) -> Vec<Bucket> {
    let starts = || history.operations.iter().map(|operation| operation.start);
    let Some((first, last)) = points.first().and_then(|_| starts().min().zip(starts().max())) else {
        return Vec::new();
    };
    let width = last.abs_diff(first) / TIME_BUCKETS as u64 + 1;
    let edge = |at: u64| first.saturating_add_unsigned(at.saturating_mul(width));
    let empty = |at| Bucket { start: edge(at), end: edge(at + 1), gamma_ns: 0, values: 0 };
    let mut buckets: Vec<_> = (0..TIME_BUCKETS as u64).map(empty).collect();
    for &(time, score) in points {
        let bucket = &mut buckets[(time.clamp(first, last).abs_diff(first) / width) as usize];
        (bucket.gamma_ns, bucket.values) = (bucket.gamma_ns.max(score), bucket.values + 1);
    }
    buckets.retain(|bucket| bucket.values > 0);
    buckets
}
