//! Puts, gets and YCSB A and B on the three stores, with what an operation costs.

use super::IN_FLIGHT;
use crate::compare::Result;
use crate::compare::findings::{Findings, Goal};
use crate::compare::lab::{DISCO, ETCD, Lab, REDIS, STORES};
use crate::load::Workload;
use crate::page::number;
use crate::page::plot::{Plot, Style};

pub async fn run(lab: &mut Lab, findings: &mut Findings) -> Result<()> {
    let sizes = lab.sizes;
    let cases = [
        ("Gets", Workload::Get, sizes.cached_keys, 25.0),
        ("Puts", Workload::Put, sizes.cached_keys, 10.0),
        ("YCSB B", Workload::B, sizes.many_keys, 15.0),
        ("YCSB A", Workload::A, sizes.many_keys, 10.0),
    ];
    let mut ratios = Vec::new();
    for (case, workload, keys, times_etcd) in cases {
        let sites = lab.sites(keys).await?;
        for _ in 0..sizes.rounds {
            for site in &sites {
                findings.add(case, site.name(), site.run(workload, IN_FLIGHT, sizes.unit * 2).await?);
            }
        }
        let [disco, etcd, redis] = STORES.map(|store| findings.median(case, store, "ops_per_sec"));
        findings.judge(
            &format!("{case}, {IN_FLIGHT} in flight"),
            disco / etcd,
            Goal::AtLeast(times_etcd),
            " × etcd",
        );
        ratios.push(
            [case.to_owned()]
                .into_iter()
                .chain([keys as f64, disco / etcd, disco / redis].map(number))
                .collect(),
        );
    }

    let names = cases.map(|case| case.0);
    let title = format!("Throughput with {IN_FLIGHT} in flight");
    let plot = Plot { style: Style::Bars, title: &title, x: "", y: "operations a second" };
    findings.plot(plot, &names, &STORES, "ops_per_sec")?;
    findings.grid("Operations a second", &names, &STORES, "ops_per_sec");
    findings.table(&["", "Keys", &format!("{DISCO} / {ETCD}"), &format!("{DISCO} / {REDIS}")], ratios);
    findings.grid("p50, µs", &names, &STORES, "p50_us");
    findings.grid("p99, µs", &names, &STORES, "p99_us");
    findings.grid("CPU of all servers for an operation, µs", &names, &STORES, "server_cpu_us");
    findings.grid("CPU of the client for an operation, µs", &names, &STORES, "client_cpu_us");
    findings.grid("Peak resident memory of a server so far, MiB", &names, &STORES, "peak_rss_mib");
    Ok(())
}
