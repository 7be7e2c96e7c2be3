//! The same load on two clusters, one with ten times the keys.

use super::{IN_FLIGHT, borrowed};
use crate::compare::Result;
use crate::compare::findings::{Findings, Goal};
use crate::compare::lab::{DISCO, Lab};
use crate::compare::site::Servers;
use crate::load::{Shape, Workload};
use crate::machine;
use crate::page::number;
use crate::page::plot::{Plot, Style};

pub async fn run(lab: &mut Lab, findings: &mut Findings) -> Result<()> {
    let (sizes, clusters) = (lab.sizes, tokio::try_join!(lab.plan().start(), lab.plan().start())?);
    let small = Servers::of(DISCO, &clusters.0).fill(Shape::of(sizes.many_keys)).await?;
    let large = Servers::of(DISCO, &clusters.1).fill(Shape::of(sizes.most_keys)).await?;
    machine::quiet(&large.servers.pids, sizes.unit * 5).await?;
    let sites = [small, large];
    let labels = sites.each_ref().map(|site| format!("{} keys", number(site.shape.keys as f64)));
    for (case, workload, units) in [("Puts", Workload::Put, sizes.long_units / 2), ("Gets", Workload::Get, 2)]
    {
        for _ in 0..sizes.rounds {
            for (series, site) in labels.iter().zip(&sites) {
                findings.add(case, series, site.run(workload, IN_FLIGHT, sizes.unit * units).await?);
            }
        }
    }

    let [few, many] = labels.each_ref().map(|series| findings.median("Puts", series, "ops_per_sec"));
    let what = format!("Puts with {}, against {}", labels[1], labels[0]);
    findings.judge(&what, 100.0 * many / few, Goal::AtLeast(70.0), "%");
    let (memory, budget) =
        (machine::peak_rss_mib(&sites[1].servers.pids)?, disco_server::DEFAULT_MEMORY >> 20);
    let what = format!("Peak resident memory of a server with {}", labels[1]);
    findings.judge(&what, memory, Goal::AtMost(budget as f64), " MiB");
    findings
        .say(&format!("Uniform keys, with {IN_FLIGHT} in flight. The peak of memory includes the preload."));
    let (cases, series) = (["Puts", "Gets"], borrowed(&labels));
    let plot = Plot {
        style: Style::Bars,
        title: "Throughput by the number of keys",
        x: "",
        y: "operations a second",
    };
    findings.plot(plot, &cases, &series, "ops_per_sec")?;
    findings.grid("Operations a second", &cases, &series, "ops_per_sec");
    findings.grid("CPU of all servers for an operation, µs", &cases, &series, "server_cpu_us");
    findings.grid("Peak resident memory of a server so far, MiB", &cases, &series, "peak_rss_mib");
    Ok(())
}
