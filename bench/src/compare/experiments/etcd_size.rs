//! One large namespace of etcd's API, as it is loaded, rewritten, compacted, counted and taken over.

use std::cell::Cell;
use std::time::{Duration, Instant};

use disco_adapters::etcd_rpc::RANGE;
use disco_etcd::messages::{RangeRequest, RangeResponse};
use disco_testbed::cluster::Cluster;
use tokio::time::sleep;

use super::*;
use crate::compare::etcd::{EtcdClient, Members, key, prefixed, random_value};
use crate::compare::tally::{Tally, repeating};

const PREFIX: &str = "big/";
const BYTES: u64 = 10_000_000_000;
const VALUE_BYTES: usize = 4_096;
const REWRITE_ONE_IN: usize = 4;
/// Half of them put, and half get.
const CALLERS: u64 = 16;
/// After each call, so that the steady load adds little to the namespace.
const PAUSE: Duration = Duration::from_millis(10);
/// Of the rewritten bytes. The size that Status gives is an estimate.
const TRIMMED_ENOUGH: f64 = 0.9;
const WRITES_BEFORE_A_COUNT: u64 = 1_000;
const PHASES: [&str; 4] = ["before", "in the rewrite", "after the rewrite", "after Compact"];
const PUTS: &str = "Puts";
const GETS: &str = "Gets";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cases) = (context.sizes, Vec::new());
    for bytes in sizes.tenth_and_all(BYTES) {
        let (case, keys) = (format!("{} GB", number(bytes as f64 / 1e9)), bytes / VALUE_BYTES as u64);
        // A standby's copy would take half as much of the disk again.
        let (members, mut cluster) =
            Members::of_disco(context.plan().serve_args(&["--standby-space=0B"])).await?;
        let (owner, start) = (members.leader().await?, Instant::now());
        owner.load(PREFIX, 0..keys, VALUE_BYTES).await?;
        let mut all = figures([("load_mb_per_sec", bytes as f64 / 1e6 / start.elapsed().as_secs_f64())]);
        all.insert("loaded_rss_mib".into(), machine::peak_rss_mib(&members.servers.pids)?);
        members.rest().await?;
        all.extend(compact_under_load(sizes, results, &case, members.leader().await?, keys).await?);
        for figure in ["count_s", "next_count_s"] {
            all.extend(count(members.leader().await?, keys, figure).await?);
        }
        all.insert("peak_rss_mib".into(), machine::peak_rss_mib(&members.servers.pids)?);
        all.extend(fail_over(&members, &mut cluster).await?);
        results.add(&case, DISCO, all);
        cases.push(case);
    }
    report(results, &cases);
    Ok(())
}

/// Adds a run of the puts and one of the gets for each of the [`PHASES`].
async fn compact_under_load(
    sizes: Sizes,
    results: &mut Results,
    case: &str,
    client: &EtcdClient,
    keys: u64,
) -> Result<Figures> {
    let (puts, gets, bytes_put) = (Tally::default(), Tally::default(), Cell::new(0.0));
    let call = async |caller: u64| {
        let key = key(PREFIX, fastrand::u64(..keys));
        if caller.is_multiple_of(2) {
            puts.time(client.put(key, random_value(VALUE_BYTES))).await?;
            bytes_put.set(bytes_put.get() + VALUE_BYTES as f64);
        } else {
            gets.time(client.get(key)).await?;
        }
        sleep(PAUSE.mul_f64(2.0 * fastrand::f64())).await;
        Ok(())
    };
    let mut end_phase = |phase: usize| {
        for (series, tally) in [(PUTS, &puts), (GETS, &gets)] {
            results.add(format!("{case}, {}", PHASES[phase]), series, tally.take());
        }
    };
    let size = async || Result::<_>::Ok(client.status().await?.db_size as f64);
    let script = async {
        sleep(sizes.long() / 2).await;
        end_phase(0);
        let revisions = client.load(PREFIX, (0..keys).step_by(REWRITE_ONE_IN), VALUE_BYTES).await?;
        end_phase(1);
        // So that the work which the rewrite leaves is not put down to Compact.
        sleep(sizes.long()).await;
        let (rewritten, largest) = ((revisions.len() * VALUE_BYTES) as f64, size().await?);
        end_phase(2);
        bytes_put.set(0.0);
        let (start, mut trimmed) = (Instant::now(), 0.0);
        client.compact(revisions.into_iter().max().unwrap_or(0)).await?;
        let compact_ms = start.elapsed().as_secs_f64() * 1e3;
        // The least time keeps an estimate that is too low from ending the phase early, and covers a reclaim.
        while start.elapsed() < sizes.long() * if trimmed < TRIMMED_ENOUGH { 6 } else { 4 } {
            sleep(sizes.unit).await;
            trimmed = (largest - size().await? + bytes_put.get()) / rewritten;
        }
        end_phase(3);
        Ok(figures([
            ("compact_ms", compact_ms),
            ("trimmed_percent", 100.0 * trimmed),
            ("largest_gb", largest / 1e9),
            ("trimmed_gb", size().await? / 1e9),
        ]))
    };
    repeating(CALLERS, call, script).await
}

/// A count that fails is shown on the page, and does not lose the other figures.
async fn count(client: &EtcdClient, keys: u64, figure: &str) -> Result<Figures> {
    client.load(PREFIX, 0..WRITES_BEFORE_A_COUNT.min(keys), VALUE_BYTES).await?;
    let start = Instant::now();
    match client.call(RANGE, RangeRequest { count_only: true, ..prefixed(PREFIX) }).await {
        Ok(RangeResponse { count, .. }) if count as u64 != keys => {
            Err(format!("counted {count} of {keys} keys").into())
        }
        Ok(_) => Ok(figures([(figure, start.elapsed().as_secs_f64())])),
        Err(error) => {
            eprintln!("the count failed: {error}");
            Ok(figures([("errors", 1.0)]))
        }
    }
}

async fn fail_over(members: &Members, cluster: &mut Cluster) -> Result<Figures> {
    let (owner, survivor, start) = (members.leader_at().await?, members.follower().await?, Instant::now());
    cluster.kill(owner);
    // The next owner's copy needs the room.
    let folder = cluster.local_dir(owner);
    let removal = tokio::task::spawn_blocking(|| std::fs::remove_dir_all(folder));
    while let Err(error) = survivor.put(key(PREFIX, 0), random_value(VALUE_BYTES)).await {
        if start.elapsed() > outage::LONGEST_EVENT {
            return Err(error);
        }
        sleep(PAUSE).await;
    }
    survivor.get(key(PREFIX, 1)).await?;
    let failover_ms = start.elapsed().as_secs_f64() * 1e3;
    removal.await??;
    Ok(figures([("failover_ms", failover_ms)]))
}

fn report(results: &mut Results, cases: &[String]) {
    let phases_of = |case: &String| PHASES.map(|phase| format!("{case}, {phase}"));
    let (case, budget) = (&cases[1], Goal::AtMost((disco_server::DEFAULT_MEMORY >> 20) as f64));
    let what = format!("etcd's API: peak resident memory of a server with {case} in one namespace");
    results.headline(&what, results.median(case, DISCO, "peak_rss_mib"), budget, " MiB");
    let [before, rewrite, after, compact] = phases_of(case)
        .map(|phase| results.median(&phase, PUTS, "gap_ms").max(results.median(&phase, GETS, "gap_ms")));
    let what = format!("etcd's API: the longest time with no answer while {case} are compacted");
    results.headline(&what, compact, Goal::None, " ms").also = format!(
        "{} ms before, and {} ms in or after the rewrite",
        number(before),
        number(rewrite.max(after))
    );

    results.paragraph(&format!(
        "Txns load random values of {} B into one namespace, on servers with the default `--memory` and no standbys. \
         {CALLERS} callers then put or get random keys at the owner, and pause for about {} ms after each call. \
         Meanwhile Txns rewrite one key in {REWRITE_ONE_IN} as fast as they can, and Compact is called. The last \
         phase is up to half as long again while `dbSize` shows less than {}% of the old values gone. That size is \
         estimated from samples, so the share is rough. A gap is a time in which no call of that kind was answered. \
         Each size is run once.",
        number(VALUE_BYTES as f64),
        PAUSE.as_millis(),
        100.0 * TRIMMED_ENOUGH
    ));
    let columns = [
        ("Length, s", PUTS, "seconds"),
        ("Puts' p99, ms", PUTS, "p99_ms"),
        ("Their longest gap, ms", PUTS, "gap_ms"),
        ("Gets' p99, ms", GETS, "p99_ms"),
        ("Their longest gap, ms", GETS, "gap_ms"),
    ];
    results.columns("", &cases.iter().flat_map(phases_of).collect::<Vec<_>>(), &columns);
    let mut table = |columns: &[(&str, &str)]| {
        results.columns(
            "",
            cases,
            &Vec::from_iter(columns.iter().map(|&(heading, figure)| (heading, DISCO, figure))),
        );
    };
    table(&[
        ("The call of Compact, ms", "compact_ms"),
        ("`dbSize` before, GB", "largest_gb"),
        ("After, GB", "trimmed_gb"),
        ("Old values gone, %", "trimmed_percent"),
    ]);
    table(&[
        ("Loading, MB a second", "load_mb_per_sec"),
        ("Peak memory by then, MiB", "loaded_rss_mib"),
        ("Before the failover, MiB", "peak_rss_mib"),
        ("A count of all keys, s", "count_s"),
        ("The next, after 1,000 puts, s", "next_count_s"),
        ("Failover, ms", "failover_ms"),
    ]);
    results.paragraph(
        "A failover lasts from `kill -9` of the owner until another server has answered a put and a get. The dead \
         server's files are removed meanwhile, since all share one disk.",
    );
}
