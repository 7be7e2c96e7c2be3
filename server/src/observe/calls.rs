//! Counts and times calls, at a cost that the request path does not feel.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Calls, EtcdCall, Failure, Reason, Reply, etcd_call};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::histogram::Histogram;
use tokio::time::Instant;

use super::latency::RecentLatency;
use crate::member::BUCKETS;

/// Of the calls on a stream, one in this many is timed.
const SAMPLE: u64 = 64;
/// Odd, and with no pattern in its bits, so that any series of call ids is sampled evenly.
const SCATTER: u64 = 0x9e37_79b9_7f4a_7c15;
const RATE_WINDOW: Duration = Duration::from_secs(1);
const MAX_REASONS: usize = 32;

#[derive(Clone, Copy)]
enum Via {
    Unary,
    Stream,
    /// From another server, which has counted the call too.
    Forwarded,
}

const VIAS: [&str; 3] = ["unary", "stream", "forwarded"];
const OPS: [&str; 7] = ["get", "write", "add", "get_many", "delete_range", "renew", "transaction"];

/// An index into [`OPS`].
type Op = usize;
const GET_MANY: Op = 3;

/// With how many calls it stands for. A peek stands for the keys that it reads, which only its reply tells.
/// A poll stands for none, and neither does a step of a transaction.
fn op_of(operation: Option<&Operation>) -> (Op, u64) {
    match operation {
        Some(Operation::Get(_)) | None => (0, 1),
        Some(Operation::Update(it))
            if it.changes.iter().any(|it| matches!(it.action, Some(Action::Add(_)))) =>
        {
            (2, 1)
        }
        Some(Operation::Write(_) | Operation::Update(_)) => (1, 1),
        Some(Operation::Peek(_)) => (GET_MANY, 0),
        Some(Operation::ShardVersion(_) | Operation::DeletePiece(_)) => (4, 1),
        Some(Operation::Renewal(_)) => (5, 1),
        Some(Operation::Transaction(_)) => (6, 1),
        Some(Operation::Poll(_) | Operation::Internal(_)) => (0, 0),
        Some(Operation::Etcd(call)) => op_of_etcd(call),
    }
}

fn op_of_etcd(call: &EtcdCall) -> (Op, u64) {
    match call.kind() {
        etcd_call::Kind::Read => (0, 1),
        etcd_call::Kind::Write => (1, 1),
        etcd_call::Kind::Poll => (0, 0),
    }
}

pub struct Series {
    pub count: Counter,
    pub latency: Histogram,
}

impl Default for Series {
    fn default() -> Self {
        Self { count: Counter::default(), latency: Histogram::new(BUCKETS) }
    }
}

#[derive(Default)]
pub struct CallMeter {
    series: [[Series; OPS.len()]; VIAS.len()],
    failures: [AtomicU64; MAX_REASONS],
    pub ranges: Counter,
    /// Of reads, and of writes.
    pub(super) recent: [RecentLatency; 2],
    unary_in_flight: AtomicU64,
    streams: AtomicU64,
    rate: Mutex<Option<Rate>>,
}

struct Rate {
    since: Instant,
    total_then: u64,
    per_second: u64,
}

struct InFlight<'a>(&'a AtomicU64);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl CallMeter {
    fn of(&self, via: Via, op: Op) -> &Series {
        &self.series[via as usize][op]
    }

    /// Times a call that stands for `weight` of them.
    fn time(&self, via: Via, op: Op, started: Instant, weight: u32) {
        let took = started.elapsed();
        self.of(via, op).latency.observe(took.as_secs_f64());
        match OPS[op] {
            "get" | "get_many" => self.recent[0].observe(took, weight),
            "write" | "add" | "renew" => self.recent[1].observe(took, weight),
            _ => {}
        }
    }

    pub fn fail(&self, failure: &Failure) {
        if let Some(count) = self.failures.get(failure.reason() as usize) {
            count.fetch_add(1, Relaxed);
        }
    }

    /// Counts and times the call that `execute` makes of `operation`.
    pub async fn unary<F: Future<Output = Result<Outcome, Failure>>>(
        &self,
        operation: Operation,
        execute: impl FnOnce(Operation) -> F,
    ) -> Result<Outcome, Failure> {
        self.measure(op_of(Some(&operation)).0, || execute(operation)).await
    }

    /// The same for a call on the etcd port. A poll is neither.
    pub async fn etcd<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        call: EtcdCall,
        execute: impl FnOnce(EtcdCall) -> F,
    ) -> Result<T, Failure> {
        match op_of_etcd(&call) {
            (_, 0) => execute(call).await,
            (op, _) => self.measure(op, || execute(call)).await,
        }
    }

    async fn measure<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        op: Op,
        execute: impl FnOnce() -> F,
    ) -> Result<T, Failure> {
        let started = Instant::now();
        self.of(Via::Unary, op).count.inc();
        self.unary_in_flight.fetch_add(1, Relaxed);
        let _in_flight = InFlight(&self.unary_in_flight);
        let result = execute().await;
        self.time(Via::Unary, op, started, 1);
        result.inspect_err(|failure| self.fail(failure))
    }

    pub fn unary_in_flight(&self) -> u64 {
        self.unary_in_flight.load(Relaxed)
    }

    /// Each series, with its labels.
    pub fn series(&self) -> impl Iterator<Item = (Vec<(&'static str, String)>, &Series)> {
        VIAS.iter().zip(&self.series).flat_map(|(via, by_op)| {
            OPS.iter()
                .zip(by_op)
                .map(move |(op, series)| (vec![("op", op.to_string()), ("via", via.to_string())], series))
        })
    }

    pub fn failures(&self) -> impl Iterator<Item = (Reason, u64)> {
        let known = |(number, count): (i32, &AtomicU64)| Some((number.try_into().ok()?, count.load(Relaxed)));
        (0..).zip(&self.failures).filter_map(known)
    }

    /// Over the last window that has ended. The master's heartbeats ask often enough to keep windows short.
    pub fn per_second(&self) -> u64 {
        let total = self.series.iter().flatten().map(|series| series.count.get()).sum();
        let (mut rate, now) = (self.rate.lock(), Instant::now());
        let rate = rate.get_or_insert(Rate { since: now, total_then: total, per_second: 0 });
        if now - rate.since >= RATE_WINDOW {
            let per_second = total.saturating_sub(rate.total_then) as f64 / (now - rate.since).as_secs_f64();
            *rate = Rate { since: now, total_then: total, per_second: per_second.round() as u64 };
        }
        rate.per_second
    }
}

/// Meters one stream, a message at a time. Only a sampled call reads the clock or takes a lock.
pub struct StreamMeter {
    meter: Arc<CallMeter>,
    /// Differs between streams, since most number their calls alike.
    offset: u64,
    /// By call id. No larger than the stream's unanswered calls.
    timed: Mutex<BTreeMap<u64, (Instant, Via, Op)>>,
}

impl StreamMeter {
    pub fn new(meter: &Arc<CallMeter>) -> Arc<Self> {
        let offset = meter.streams.fetch_add(1, Relaxed);
        Arc::new(Self { meter: meter.clone(), offset, timed: Mutex::default() })
    }

    fn is_sampled(&self, id: u64) -> bool {
        id.wrapping_add(self.offset).wrapping_mul(SCATTER) <= u64::MAX / SAMPLE
    }

    pub fn received(&self, message: &Calls) {
        let (via, mut counts) =
            (if message.no_forward { Via::Forwarded } else { Via::Stream }, [0; OPS.len()]);
        for call in &message.calls {
            let (op, count) = op_of(call.operation.as_ref());
            counts[op] += count;
            if self.is_sampled(call.id) && (count > 0 || op == GET_MANY) {
                self.timed.lock().insert(call.id, (Instant::now(), via, op));
            }
        }
        for (series, count) in self.meter.series[via as usize].iter().zip(counts) {
            if count > 0 {
                series.count.inc_by(count);
            }
        }
    }

    pub fn answered(&self, replies: &[Reply]) {
        for reply in replies {
            match &reply.outcome {
                Some(Outcome::Failure(failure)) => self.meter.fail(failure),
                Some(Outcome::Peeked(peeked)) => {
                    _ = self.meter.of(Via::Stream, GET_MANY).count.inc_by(peeked.reads.len() as u64)
                }
                _ => {}
            }
            if self.is_sampled(reply.id)
                && let Some((started, via, op)) = self.timed.lock().remove(&reply.id)
            {
                self.meter.time(via, op, started, SAMPLE as u32);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use disco_proto::v1::Call;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn every_call_is_counted_and_a_fair_sample_is_timed_however_they_are_numbered() {
        for stride in [1, SAMPLE, 1 << 32] {
            let meter = Arc::new(CallMeter::default());
            let (stream, ids) = (StreamMeter::new(&meter), (0..100 * SAMPLE).map(|id| id * stride));
            assert_eq!(meter.per_second(), 0);
            let get = |id| Call { id, namespace_id: 1, operation: Some(Operation::Get("k".into())) };
            stream.received(&Calls { calls: ids.clone().map(get).collect(), ..Default::default() });
            tokio::time::advance(2 * RATE_WINDOW).await;
            let refusal = |id| Reply { id, outcome: Some(Outcome::Failure(Failure::unavailable("no"))) };
            stream.answered(&ids.map(refusal).collect::<Vec<_>>());

            let gets = meter.of(Via::Stream, 0);
            let (mut registry, mut text) = (prometheus_client::registry::Registry::default(), String::new());
            registry.register("gets", "", gets.latency.clone());
            prometheus_client::encoding::text::encode(&mut text, &registry).unwrap();
            let sample =
                |name| text.lines().find_map(|line| line.strip_prefix(name)?.parse::<f64>().ok()).unwrap();
            let timed = sample("gets_count ") as u64;
            assert!((90..=110).contains(&timed), "{timed} were timed at a stride of {stride}");
            assert_eq!(sample("gets_sum "), (2 * RATE_WINDOW * timed as u32).as_secs_f64());
            assert_eq!((gets.count.get(), meter.per_second()), (100 * SAMPLE, 50 * SAMPLE));
            assert!(meter.failures().any(|failed| failed == (Reason::Unavailable, 100 * SAMPLE)));
            assert!(stream.timed.lock().is_empty());
        }
    }
}
