//! A server's metrics. Events are counted as they happen, and all else is read at the scrape.
//!
//! Every label has a fixed set of values. None names a key, a namespace, a shard or a server.

use std::time::{SystemTime, UNIX_EPOCH};

use disco_proto::ids::ShardId;
use disco_proto::v1::{Load, Reason};
use disco_storage::mount::{RequestKind, Space};
use prometheus_client::encoding::{EncodeMetric, MetricEncoder, prometheus_text};
use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::metrics::{MetricType, TypedMetric};
use prometheus_client::registry::Registry;

use super::stats::total_of;
use super::{CallMeter, Observer};
use crate::member::{Incarnation, Member, reserve_of};
use crate::shard::host::Counts;

impl Observer {
    /// Waits for no disk and no other server.
    pub(crate) fn scrape(&self, certificate_expiry: Option<SystemTime>) -> String {
        let (mut out, incarnation) = (Registry::with_prefix("disco"), self.member.incarnation().ok());
        calls(&mut out, &self.calls);
        membership(&mut out, &self.member, incarnation.as_deref());
        shards(&mut out, &self.member, incarnation.as_deref());
        storage(&mut out, &self.member, incarnation.as_deref());
        watches(&mut out, &self.member, incarnation.as_deref());
        transactions(&mut out, self.member.metrics.counts.clone());
        self.usage(&mut out);
        let expiry = certificate_expiry.and_then(|expiry| expiry.duration_since(UNIX_EPOCH).ok());
        let expiry = ConstGauge::new(expiry.map_or(f64::INFINITY, |expiry| expiry.as_secs() as f64));
        out.register(
            "certificate_expiry_timestamp_seconds",
            "When others begin to refuse the TLS certificate",
            expiry,
        );
        let mut text = String::new();
        let _ = prometheus_text::encode(&mut text, &out);
        // A label is text, so this bound would be a new series to those who have scraped it as it was released.
        text.replace("le=\"5e-05\"", "le=\"0.00005\"")
    }

    fn usage(&self, out: &mut Registry) {
        let map = &self.member.cluster.routing.get().map;
        let namespaces: Vec<_> = map.namespaces.iter().map(|namespace| namespace.id).collect();
        // Never 0 for "not measured yet", which would make a sum over the servers too low.
        let total = total_of(&self.sizes.latest(&namespaces), namespaces.len());
        let [keys, bytes] = total.map_or([f64::NAN; 2], |total| [total.keys as f64, total.bytes as f64]);
        let busiest = self.traffic.shard_loads().into_values().map(Load::total).fold(0.0, f64::max);
        out.register(
            "data_keys",
            "Keys in the shards that this server serves, estimated",
            ConstGauge::new(keys),
        );
        out.register(
            "data_bytes",
            "The size of those keys and their values, estimated",
            ConstGauge::new(bytes),
        );
        out.register(
            "busiest_shard_calls_per_second",
            "Reads and writes of this server's busiest shard, lately",
            ConstGauge::new(busiest),
        );
    }
}

type Labels = Vec<(&'static str, String)>;

/// The series of one metric.
#[derive(Debug)]
struct Labelled<M>(Vec<(Labels, M)>);

impl<M: EncodeMetric + TypedMetric> EncodeMetric for Labelled<M> {
    fn encode(&self, mut encoder: MetricEncoder) -> std::fmt::Result {
        self.0.iter().try_for_each(|(labels, metric)| metric.encode(encoder.encode_family(labels)?))
    }

    fn metric_type(&self) -> MetricType {
        M::TYPE
    }
}

fn by<M>(label: &'static str, series: impl IntoIterator<Item = (impl ToString, M)>) -> Labelled<M> {
    Labelled(series.into_iter().map(|(value, metric)| (vec![(label, value.to_string())], metric)).collect())
}

fn count(value: impl TryInto<i64>) -> ConstGauge {
    ConstGauge::new(value.try_into().unwrap_or(i64::MAX))
}

fn calls(out: &mut Registry, meter: &CallMeter) {
    let counts = Labelled(meter.series().map(|(labels, series)| (labels, series.count.clone())).collect());
    let times = Labelled(meter.series().map(|(labels, series)| (labels, series.latency.clone())).collect());
    let name = |reason: Reason| reason.as_str_name().trim_start_matches("REASON_").to_ascii_lowercase();
    let failures =
        by("reason", meter.failures().map(|(reason, count)| (name(reason), ConstCounter::new(count))));
    out.register("calls", "Gets and writes received", counts);
    out.register("call_duration_seconds", "From a call's arrival to its reply. Streams are sampled", times);
    out.register(
        "call_failures",
        "Gets and writes that failed, and RPCs refused by a token or a limit",
        failures,
    );
    out.register("ranges", "Ranges that clients asked for", meter.ranges.clone());
}

fn membership(out: &mut Registry, member: &Member, incarnation: Option<&Incarnation>) {
    let cluster = &member.cluster;
    let is_master =
        incarnation.is_some_and(|it| cluster.view.get().master.record.holder == Some(it.membership.id));
    let margin = incarnation.map_or(0.0, |it| it.host.lease.margin().as_secs_f64());
    out.register(
        "build_info",
        "The version of this server",
        by("version", [(env!("CARGO_PKG_VERSION"), count(1))]),
    );
    out.register("ready", "1 if this server should be sent calls", count(member.readiness().is_ok()));
    out.register(
        "draining",
        "1 from a drain until an undrain or a restart",
        count(member.drain_order.stands()),
    );
    out.register("master", "1 on the master", count(is_master));
    out.register(
        "cluster_servers",
        "Members, as this server sees them",
        count(cluster.routing.get().map.servers.len()),
    );
    out.register(
        "lease_margin_seconds",
        "How long the lease would last with no further renewal",
        ConstGauge::new(margin),
    );
    out.register(
        "lease_length_seconds",
        "The length of a lease",
        ConstGauge::new(cluster.config.lease().as_secs_f64()),
    );
    out.register(
        "incarnations",
        "Times that this process has joined the cluster",
        member.metrics.incarnations.clone(),
    );
}

fn shards(out: &mut Registry, member: &Member, incarnation: Option<&Incarnation>) {
    let (all, times) = (member.cluster.config.shards, &member.metrics.takeovers);
    let owned = incarnation.map_or(0, |it| member.cluster.view.get().shards_of(it.membership.id));
    let served = incarnation.map_or(0, |it| it.host.serving().len());
    let damaged = (0..all).filter_map(|id| incarnation?.host.problems.damage(ShardId(id))).count();
    out.register("cluster_shards", "Shards in the cluster", count(all));
    out.register("shards_owned", "Shards whose records name this server", count(owned));
    out.register("shards_served", "Shards that this server would answer for now", count(served));
    out.register("shards_damaged", "Shards of this server with a damaged or missing file", count(damaged));
    let times = by("cause", [("failover", times.failover.clone()), ("planned", times.planned.clone())]);
    out.register("takeover_duration_seconds", "From being given a shard to serving it", times);
}

fn watches(out: &mut Registry, member: &Member, incarnation: Option<&Incarnation>) {
    let Counts { expired, events, gaps, .. } = member.metrics.counts.clone();
    let waiting = incarnation.map_or(0, |it| it.host.waiters.count());
    out.register("watches", "Watches that wait for a change of this server's shards", count(waiting));
    out.register("watch_events", "Changes sent to watches", events);
    out.register("watch_resets", "Times that a watch was further behind than changes are kept", gaps);
    out.register("expired_keys", "Keys whose lifetime ran out", expired);
}

fn transactions(out: &mut Registry, Counts { commits, conflicts, intents, old_intents, .. }: Counts) {
    out.register("transaction_commits", "Transactions across shards that this server has committed", commits);
    out.register(
        "transaction_conflicts",
        "Attempts of this server that gave way to an older transaction",
        conflicts,
    );
    out.register(
        "transaction_intents",
        "Transactions that keep keys of this server's shards locked",
        intents,
    );
    out.register("transaction_old_intents", "Those of them that have done so for over 5 s", old_intents);
}

fn storage(out: &mut Registry, member: &Member, incarnation: Option<&Incarnation>) {
    let (budget, syncs) = (&member.storage.budget, member.metrics.log_syncs.clone());
    let wait = ConstGauge::new(member.storage.mount.disk().overdue().as_secs_f64());
    out.register("log_fsync_duration_seconds", "Writing and syncing one group of the commit log", syncs);
    out.register("mount_wait_seconds", "How late the latest call to the mount is", wait);
    let requests = member.storage.mount.requests.clone().unwrap_or_default();
    let sent = by("kind", RequestKind::ALL.map(|kind| (kind.name(), ConstCounter::new(requests.sent(kind)))));
    out.register("bucket_requests", "Requests to the bucket, with their repeats", sent);
    let repeats = ConstCounter::new(requests.repeated());
    out.register("bucket_repeats", "Those that failed or went unanswered, and were sent again", repeats);
    out.register(
        "log_bytes",
        "The untrimmed commit log",
        count(incarnation.map_or(0, |it| it.host.log.untrimmed_bytes())),
    );
    out.register(
        "log_target_bytes",
        "The size that checkpoints keep the log near",
        count(budget.log_target()),
    );
    out.register("memtable_bytes", "Writes that are not in a table yet", count(budget.buffered()));
    out.register("memtable_limit_bytes", "Past this, writers wait", count(budget.memtable_limit()));

    let standby = count(incarnation.map_or(0, |it| it.standby.bytes()));
    out.register(
        "standby_bytes",
        "Local copies of tables of shards that would come here in a failover",
        standby,
    );
    let left_out = count(incarnation.map_or(0, |it| it.standby.left_out_bytes()));
    out.register("standby_left_out_bytes", "Tables of those shards that there is no room to copy", left_out);

    let readings = incarnation.map(|it| it.space.readings()).unwrap_or_default();
    let of_disks = |bytes: &dyn Fn(Space) -> u64| {
        let disks = ["shared", "local"].into_iter().zip(readings);
        by("disk", disks.filter_map(|(disk, space)| Some((disk, count(bytes(space?))))))
    };
    let reserve = of_disks(&|space| reserve_of(space, member.settings.reserve));
    out.register("disk_free_bytes", "Free space", of_disks(&|space| space.free));
    out.register("disk_size_bytes", "The size of the file system", of_disks(&|space| space.total));
    out.register("disk_reserve_bytes", "With less than this free, puts are refused", reserve);
}
