//! Many busy namespaces of etcd's API on one cluster, each used as if it were an etcd of its own.

use std::cell::Cell;
use std::time::{Duration, Instant};

use disco_adapters::etcd_rpc::{GRANT, KEEP_ALIVE, PUT};
use disco_etcd::messages::{HeaderResponse, LeaseGrantRequest, LeaseId, LeaseResponse, PutRequest};
use tokio::time::timeout;

use super::*;
use crate::compare::etcd::{EtcdClient, Members, Watches, key, random_value};
use crate::compare::tally::{Tally, repeating};

const PREFIX: &str = "busy/";
const NAMESPACES: u64 = 100;
const WRITERS: u64 = 4;
const KEYS: u64 = 1_000;
const VALUE_BYTES: usize = 1_000;
const LEASE_SECONDS: i64 = 15;

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, (members, _cluster)) = (context.sizes, Members::of_disco(context.plan()).await?);
    let (count, length, period) = ((NAMESPACES / sizes.divisor).max(4), sizes.long() * 3, sizes.unit * 3);
    let (case, mut clients) = (format!("{count} busy namespaces"), Vec::new());
    for number in 0..count {
        clients.push(members.create_namespace(&format!("tenant-{number}")).await?);
    }
    let (all, end) = (Tally::default(), Instant::now() + length);
    let each = try_join_all(clients.iter().map(|client| keep_busy(client, &all, end, period))).await?;
    let [rates, gaps] = [RATE, "gap_ms"].map(|figure| Spread::of(each.iter().map(|it| it[figure]).collect()));
    let (mut all, share) = (all.take(), 100.0 * rates.least * count as f64 / rates.sum);
    all.extend(figures([(RATE, rates.sum), ("least_percent", share), ("gap_ms", gaps.most)]));
    results.add(&case, DISCO, all);
    let mut servers = Vec::new();
    for (at, &pid) in (1..).zip(&members.servers.pids) {
        results.add(at, DISCO, figures([("peak_rss_mib", machine::peak_rss_mib(&[pid])?)]));
        servers.push(at);
    }

    let budget = Goal::AtMost((disco_server::DEFAULT_MEMORY >> 20) as f64);
    let what = format!("etcd's API: peak resident memory of a server with {case}");
    results.headline(&what, machine::peak_rss_mib(&members.servers.pids)?, budget, " MiB").also =
        format!("{} puts a second in all", number(rates.sum));
    let what = format!("etcd's API: the longest time with no answer in any of {case}");
    results.headline(&what, gaps.most, Goal::None, " ms").also =
        format!("the slowest did {}% of the mean", number(share));
    results.paragraph(&format!(
        "In each namespace, {WRITERS} callers put values of {} B to {} keys at its owner, as fast as they can for {} \
         s. A watcher must get every revision. Every {} s the namespace's lease is renewed, and Compact is called \
         with the revision of the time before. It is run once.",
        number(VALUE_BYTES as f64),
        number(KEYS as f64),
        number(length.as_secs_f64()),
        number(period.as_secs_f64())
    ));
    let columns = [
        ("Puts a second", DISCO, RATE),
        ("The slowest namespace, % of the mean", DISCO, "least_percent"),
        ("p50, ms", DISCO, "p50_ms"),
        ("p99, ms", DISCO, "p99_ms"),
        ("The longest gap between two answers of a namespace, ms", DISCO, "gap_ms"),
    ];
    results.columns("", &[case], &columns);
    results.columns("Server", &servers, &[("Peak resident memory, MiB", DISCO, "peak_rss_mib")]);
    Ok(())
}

/// Returns the figures of its own puts, which count in `all` too.
async fn keep_busy(client: &EtcdClient, all: &Tally, end: Instant, period: Duration) -> Result<Figures> {
    let LeaseResponse { id, .. } =
        client.call(GRANT, LeaseGrantRequest { ttl: LEASE_SECONDS, id: 0 }).await?;
    let leased = PutRequest { key: key(PREFIX, KEYS), lease: id, ..Default::default() };
    let first = client.call::<HeaderResponse>(PUT, leased).await?.header.unwrap_or_default().revision;
    let (mut watches, newest, own) =
        (Watches::open(client, PREFIX, 1, first).await?, Cell::new(first), Tally::default());
    let put = async |_| {
        let put = client.put(key(PREFIX, fastrand::u64(..KEYS)), random_value(VALUE_BYTES));
        let revision = own.time(all.time(put)).await?;
        newest.set(revision.max(newest.get()));
        Ok(())
    };
    let tend = async {
        // The namespaces do not all compact at the same moment.
        let (mut wait, mut compacted, mut earlier) = (period.mul_f64(fastrand::f64()), 0, first);
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            timeout(wait.min(left), watches.read_through(i64::MAX)).await.unwrap_or(Ok(()))?;
            let mut renewals =
                client.stream::<LeaseResponse>(KEEP_ALIVE, stream::iter([LeaseId { id }])).await?;
            renewals.message().await?.filter(|lease| lease.ttl > 0).ok_or("a lease expired")?;
            if earlier > compacted {
                client.compact(earlier).await?;
            }
            (wait, compacted, earlier) = (period, earlier, watches.revision());
        }
        Ok(own.take())
    };
    let figures = repeating(WRITERS, put, tend).await?;
    watches.read_through(newest.get()).await?;
    Ok(figures)
}
