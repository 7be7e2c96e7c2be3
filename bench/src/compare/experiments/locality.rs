//! What LOCALITY mode gains in ranges, and what it costs in puts: section 5.3 of the paper.

use disco_client::{Mode, NamespaceOptions};

use super::borrowed;
use crate::compare::Result;
use crate::compare::findings::{Findings, Goal};
use crate::compare::lab::{DISCO, Lab};
use crate::load::{PREFIX_BYTES, Shape, Workload};
use crate::page::number;
use crate::page::plot::{Plot, Style};

const READS: [&str; 4] = ["LOCALITY getrange", "DEFAULT getrange", "etcd range", "DEFAULT gets"];
const MODES: [&str; 2] = ["LOCALITY", "DEFAULT"];
const CALLERS: [u64; 3] = [1, 16, 256];
const ALL_KEYS: &str = "All keys";

pub async fn run(lab: &mut Lab, findings: &mut Findings) -> Result<()> {
    let (sizes, [disco, etcd, _]) = (lab.sizes, lab.servers().await?);
    let (shape, keys) = (Shape::of(sizes.range_keys), sizes.range_keys as f64);
    let by_prefix = NamespaceOptions::new(Mode::Locality).prefix_len(PREFIX_BYTES as u32);
    let (locality, default) = (disco.fill_in(by_prefix, shape).await?, disco.fill(shape).await?);
    let etcd = etcd.fill(shape).await?;
    let ways = [
        (&locality, Workload::Range, 1.0),
        (&default, Workload::Range, 1.0),
        (&etcd, Workload::Range, 1.0),
        (&default, Workload::Get, keys),
    ];
    for _ in 0..sizes.rounds {
        for (case, (site, workload, calls)) in READS.into_iter().zip(ways) {
            let mut figures = site.run(workload, 1, sizes.unit).await?;
            figures.insert("ms".into(), figures["mean_us"] * calls / 1e3);
            findings.add(case, ALL_KEYS, figures);
        }
    }
    let labels = CALLERS.map(|callers| callers.to_string());
    for _ in 0..sizes.rounds {
        for (case, callers) in labels.iter().zip(CALLERS) {
            for (mode, site) in MODES.into_iter().zip([&locality, &default]) {
                findings.add(case, mode, site.run(Workload::Put, callers, sizes.unit / 2).await?);
            }
        }
    }

    let [range, _, etcd, gets] = READS.map(|case| findings.median(case, ALL_KEYS, "ms"));
    let what = format!("Speed of a getrange of {} keys in LOCALITY", number(keys));
    findings.judge(&what, gets / range, Goal::AtLeast(200.0), " × one-by-one gets");
    findings.judge(&what, etcd / range, Goal::AtLeast(4.0), " × etcd");
    findings.say(&format!(
        "All keys share one prefix, so in LOCALITY mode one shard of {DISCO} has them. A time is the mean of a run, and \
         includes verifying every entry. That of the gets is the mean get, with one in flight, times the number of keys."
    ));
    let title = format!("Reading {} keys", number(keys));
    findings.plot(Plot { style: Style::Bars, title: &title, x: "", y: "ms" }, &READS, &[ALL_KEYS], "ms")?;
    findings.grid("ms", &READS, &[ALL_KEYS], "ms");
    let plot =
        Plot { style: Style::Bars, title: "Mean latency of puts under one prefix", x: "in flight", y: "µs" };
    findings.plot(plot, &borrowed(&labels), &MODES, "mean_us")?;
    findings.grid("Mean put in µs, by calls in flight", &borrowed(&labels), &MODES, "mean_us");
    findings.grid("Puts a second, by calls in flight", &borrowed(&labels), &MODES, "ops_per_sec");
    Ok(())
}
