//! Puts with a lifetime, and puts in a namespace with history, against plain ones.

use std::time::{Duration, Instant};

use super::*;

const CASE: &str = "Puts";
const LIFETIME: &str = "DISCO with a lifetime";
const HISTORY: &str = "DISCO with history";
const SHARED_LEASES: &str = "etcd with shared leases";
const OWN_LEASE: &str = "etcd with a lease for each";
const HOUR: Duration = Duration::from_secs(3_600);

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, rivals) = (context.sizes, Rivals::start(context.plan()).await?);
    let ([disco, etcd], plain, mut spaces) = (&rivals.servers, NamespaceOptions::default, Vec::new());
    let series = [
        (DISCO, disco.clone(), plain()),
        (LIFETIME, disco.with_lifetime(Lifetime::Each(HOUR)), plain()),
        (HISTORY, disco.clone(), plain().history(HOUR)),
        (ETCD, etcd.clone(), plain()),
        (SHARED_LEASES, etcd.with_lifetime(Lifetime::Until(Instant::now() + HOUR)), plain()),
        (OWN_LEASE, etcd.with_lifetime(Lifetime::Each(HOUR)), plain()),
    ];
    let names = series.each_ref().map(|series| series.0);
    for (name, servers, namespace) in series {
        let mut space = servers.fill_in(namespace, Shape::of(sizes.cached_keys)).await?;
        space.servers.name = name.to_owned();
        space.servers.idle_checkpoint = sizes.idle_checkpoint * u32::from(space.servers.mount.is_some());
        spaces.push(space);
    }
    let shorter = Sizes { long_units: sizes.long_units.div_ceil(5), ..sizes };
    turns::measure(shorter, results, CASE, Workload::Put, &spaces).await?;

    for (what, series, least) in
        [("Puts with a lifetime", LIFETIME, 70.0), ("Puts with history", HISTORY, 50.0)]
    {
        let (share, rate) =
            (results.ratio(CASE, series, DISCO, RATE).median, results.median(CASE, series, RATE));
        results.headline(what, 100.0 * share, Goal::AtLeast(least), "% of plain puts").also =
            format!("{} a second", number(rate));
    }
    results.paragraph(&format!(
        "{} uniform keys are overwritten. Lifetimes and history last an hour, so nothing expires or is trimmed. etcd always \
         keeps history. Its keys have deadlines of their own only with a lease for each, which takes one more call.",
        number(sizes.cached_keys as f64),
    ));
    turns::report(results, &[CASE], &names)
}
