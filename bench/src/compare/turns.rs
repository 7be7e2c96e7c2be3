//! The throughput of several stores, which take turns so that a drift in the machine's speed falls on all alike.

use std::time::Duration;

use disco_load::Workload;

use super::Result;
use super::results::{Results, columns_of};
use super::sizes::Sizes;
use super::space::Space;
use crate::machine;
use crate::page::number;
use crate::page::plot::{Plot, Style};

pub const IN_FLIGHT: u64 = 256;
pub const RATE: &str = "ops_per_sec";

/// As [`measure_for`], with runs that are no longer than it takes to meet the work that writes cause.
pub async fn measure(
    sizes: Sizes,
    results: &mut Results,
    case: &str,
    workload: Workload,
    spaces: &[Space],
) -> Result<()> {
    let length_of = |space: &Space| match workload.mix().writes {
        ..50 => sizes.short(),
        _ if space.servers.mount.is_some() => sizes.long(),
        // The peers are set up never to compact, so a longer run would show nothing more.
        _ => sizes.long() / 4,
    };
    measure_for(sizes, results, case, workload, spaces, length_of).await
}

/// Adds a run for each space and round. Work that a run leaves its servers to finish counts as part of its time.
pub async fn measure_for(
    sizes: Sizes,
    results: &mut Results,
    case: &str,
    workload: Workload,
    spaces: &[Space],
    length_of: impl Fn(&Space) -> Duration,
) -> Result<()> {
    let mut order: Vec<_> = spaces.iter().collect();
    for _ in 0..sizes.rounds {
        for space in &order {
            let length = length_of(space);
            let mut figures = space.run(workload, IN_FLIGHT, length).await?;
            let seconds = length.as_secs_f64();
            figures.insert(RATE.into(), figures[RATE] * seconds / (seconds + figures["busy_after_s"]));
            figures.insert("seconds".into(), seconds);
            results.add(case, space.name(), figures);
        }
        order.reverse();
    }
    Ok(())
}

/// Lets servers checkpoint and copy what was written to them, which they would otherwise do during a later run.
pub async fn rest(sizes: Sizes, spaces: &[Space]) -> Result<()> {
    let pids: Vec<_> = spaces.iter().flat_map(|space| space.servers.pids.clone()).collect();
    machine::until_idle(&pids, sizes.standbys_copy).await.map(drop)
}

/// Words the rate, latency and CPU of any runs.
pub fn report_rates(results: &mut Results, title: &str, cases: &[&str], series: &[&str]) -> Result<()> {
    results.plot(
        Plot::new(Style::Bars, title, "", "operations a second"),
        cases,
        &columns_of(series, RATE),
    )?;
    for (heading, figure) in [
        ("Operations a second", RATE),
        ("p50, µs", "p50_us"),
        ("p99, µs", "p99_us"),
        ("CPU of all servers for an operation, µs", "server_cpu_us"),
        ("CPU of the client for an operation, µs", "client_cpu_us"),
    ] {
        results.grid(heading, cases, series, figure);
    }
    Ok(())
}

/// Words what [`measure`] has added.
pub fn report(results: &mut Results, cases: &[&str], series: &[&str]) -> Result<()> {
    report_rates(results, &format!("Throughput with {IN_FLIGHT} in flight"), cases, series)?;
    for (heading, figure) in [
        ("Peak resident memory of a server so far, MiB", "peak_rss_mib"),
        ("Length of a run, s", "seconds"),
        ("Work after a run, which is charged to it, s", "busy_after_s"),
    ] {
        results.grid(heading, cases, series, figure);
    }
    report_compactions(results, cases, series);
    Ok(())
}

pub fn report_compactions(results: &mut Results, cases: &[&str], series: &[&str]) {
    let has_mount = |series: &&str| results.spread(cases[0], series, "tables_compacted_away").sum.is_finite();
    let series: Vec<_> = series.iter().copied().filter(has_mount).collect();
    results.grid("Shards that checkpointed in a run", cases, &series, "shards_checkpointed");
    results.grid("Earlier tables that a run compacted away", cases, &series, "tables_compacted_away");
}

/// As in "12 × etcd, 0.5 × Redis".
pub fn ratios(results: &Results, case: &str, series: &str, others: &[&str], figure: &str) -> String {
    let ratio =
        |other: &&str| format!("{} × {other}", number(results.ratio(case, series, other, figure).median));
    others.iter().map(ratio).collect::<Vec<_>>().join(", ")
}
