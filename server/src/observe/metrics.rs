//! A server's metrics. Events are counted as they happen, and all else is read at the scrape.
//!
//! Every label has a fixed set of values. None names a key, a namespace, a shard or a server.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use disco_proto::ids::ShardId;
use disco_storage::Histogram;
use tokio::time::Instant;

use super::calls::CallMeter;
use super::exposition::Exposition;
use crate::Node;
use crate::access::Guard;
use crate::incarnation::Incarnation;

/// They last as long as the process, through all its incarnations.
#[derive(Default)]
pub struct Metrics {
    pub calls: Arc<CallMeter>,
    pub log_syncs: Arc<Histogram>,
    pub incarnations: AtomicU64,
    failovers: Histogram,
    planned_takeovers: Histogram,
}

/// How a takeover began.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub granted: Instant,
    /// The last owner did not release the shard, so its log is replayed.
    pub is_failover: bool,
}

impl Metrics {
    pub fn took_over(&self, arrival: Arrival) {
        let times = if arrival.is_failover { &self.failovers } else { &self.planned_takeovers };
        times.record(arrival.granted.elapsed());
    }
}

/// Waits for no disk and no other server.
pub fn scrape(node: &Node, guard: &Guard) -> String {
    let (mut out, incarnation) = (Exposition::default(), node.incarnation());
    calls(&mut out, &node.metrics.calls);
    membership(&mut out, node, incarnation.as_deref());
    shards(&mut out, node, incarnation.as_deref());
    storage(&mut out, node, incarnation.as_deref());
    certificate(&mut out, guard);
    out.finish()
}

fn certificate(out: &mut Exposition, guard: &Guard) {
    let expiry = guard.certificate_expiry().and_then(|expiry| expiry.duration_since(UNIX_EPOCH).ok());
    out.gauge(
        "disco_certificate_expiry_timestamp_seconds",
        "When others begin to refuse the TLS certificate.",
    )
    .value(expiry.map_or("+Inf".to_owned(), |expiry| expiry.as_secs().to_string()));
}

fn calls(out: &mut Exposition, meter: &CallMeter) {
    out.counter("disco_calls_total", "Gets and writes received.");
    meter.series().for_each(|(labels, series)| out.sample(&labels, series.count.load(Relaxed)));
    out.histogram("disco_call_duration_seconds", "From a call's arrival to its reply. Streams are sampled.");
    meter.series().for_each(|(labels, series)| out.buckets(&labels, &series.latency));
    out.counter(
        "disco_call_failures_total",
        "Gets and writes that failed, and RPCs refused by a token or a limit.",
    );
    for (reason, count) in meter.failures() {
        let reason = reason.as_str_name().trim_start_matches("REASON_").to_ascii_lowercase();
        out.sample(&format!("reason=\"{reason}\""), count);
    }
    out.counter("disco_ranges_total", "Ranges that clients asked for.").value(meter.ranges.load(Relaxed));
}

fn membership(out: &mut Exposition, node: &Node, incarnation: Option<&Incarnation>) {
    out.gauge("disco_build_info", "The version of this server.")
        .sample(concat!("version=\"", env!("CARGO_PKG_VERSION"), "\""), 1);
    out.gauge("disco_ready", "1 if this server should be sent calls.")
        .value(u8::from(node.readiness().is_ok()));
    out.gauge("disco_draining", "1 from a drain until the restart.")
        .value(u8::from(node.drain_order.stands()));
    let is_master = incarnation.is_some_and(|it| node.view.get().master.record.holder == Some(it.id()));
    out.gauge("disco_master", "1 on the master.").value(u8::from(is_master));
    out.gauge("disco_cluster_servers", "Members, as this server sees them.")
        .value(node.routing.get().map.servers.len());
    out.gauge("disco_lease_margin_seconds", "How long the lease would last with no further renewal.")
        .value(incarnation.map_or(Duration::ZERO, |it| it.lease().margin()).as_secs_f64());
    out.gauge("disco_lease_length_seconds", "The length of a lease.")
        .value(node.config.lease().as_secs_f64());
    out.counter("disco_incarnations_total", "Times that this process has joined the cluster.")
        .value(node.metrics.incarnations.load(Relaxed));
}

fn shards(out: &mut Exposition, node: &Node, incarnation: Option<&Incarnation>) {
    let view = node.view.get();
    let owned = incarnation.map_or(0, |it| view.shards_of(it.id()));
    let is_damaged = |&id: &u32| incarnation.is_some_and(|it| it.problems.damage(ShardId(id)).is_some());
    out.gauge("disco_cluster_shards", "Shards in the cluster.").value(node.config.shards);
    out.gauge("disco_shards_owned", "Shards whose records name this server.").value(owned);
    out.gauge("disco_shards_served", "Shards that this server would answer for now.")
        .value(incarnation.map_or(0, |it| it.serving().len()));
    out.gauge("disco_shards_damaged", "Shards of this server with a damaged or missing file.")
        .value((0..node.config.shards).filter(is_damaged).count());
    out.histogram("disco_takeover_duration_seconds", "From being given a shard to serving it.");
    out.buckets("cause=\"failover\"", &node.metrics.failovers);
    out.buckets("cause=\"planned\"", &node.metrics.planned_takeovers);
}

fn storage(out: &mut Exposition, node: &Node, incarnation: Option<&Incarnation>) {
    let budget = &node.storage.budget;
    out.histogram("disco_log_fsync_duration_seconds", "Writing and syncing one group of the commit log.")
        .buckets("", &node.metrics.log_syncs);
    out.gauge(
        "disco_mount_wait_seconds",
        "How long the log or the space check has been waiting for the mount.",
    )
    .value(incarnation.map_or(Duration::ZERO, Incarnation::mount_wait).as_secs_f64());
    out.gauge("disco_log_bytes", "The untrimmed commit log.")
        .value(incarnation.map_or(0, |it| it.log.untrimmed_bytes()));
    out.gauge("disco_log_target_bytes", "The size that checkpoints keep the log near.")
        .value(budget.log_target());
    out.gauge("disco_memtable_bytes", "Writes that are not in a table yet.").value(budget.buffered());
    out.gauge("disco_memtable_limit_bytes", "Past this, writers wait.").value(budget.memtable_limit());

    let disks = incarnation.map(|it| it.space.readings()).unwrap_or_default();
    let disks = || {
        let labelled = ["disk=\"shared\"", "disk=\"local\""].into_iter().zip(disks);
        labelled.filter_map(|(labels, space)| Some((labels, space?)))
    };
    out.gauge("disco_disk_free_bytes", "Free space.");
    disks().for_each(|(labels, space)| out.sample(labels, space.free));
    out.gauge("disco_disk_size_bytes", "The size of the file system.");
    disks().for_each(|(labels, space)| out.sample(labels, space.total));
    out.gauge("disco_disk_reserve_bytes", "With less than this free, puts are refused.");
    disks().for_each(|(labels, space)| {
        out.sample(labels, crate::space::reserve_of(space, node.settings.reserve))
    });
}
