//! Puts at a fixed rate, for long enough to meet checkpoints and compactions.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use super::IN_FLIGHT;
use crate::compare::Result;
use crate::compare::findings::{Findings, Goal};
use crate::compare::lab::{DISCO, ETCD, Lab};
use crate::compare::site::options;
use crate::load::{Options, Workload};
use crate::page::number;
use crate::page::plot::{Plot, Style};

const PEAK: &str = "Peak";
const HALF: &str = "Half of the peak";
const MOST_IN_FLIGHT: u64 = 1_024;

pub async fn run(lab: &mut Lab, findings: &mut Findings) -> Result<()> {
    let (sizes, mount) = (lab.sizes, lab.mount().await?);
    let length = sizes.unit * sizes.long_units;
    let [disco, etcd, _] = lab.sites(sizes.many_keys).await?;
    for _ in 0..sizes.rounds {
        for site in [&disco, &etcd] {
            findings.add(PEAK, site.name(), site.run(Workload::Put, IN_FLIGHT, sizes.unit * 2).await?);
        }
    }
    for _ in 0..sizes.rounds {
        for site in [&disco, &etcd] {
            let rate = Some((findings.median(PEAK, site.name(), "ops_per_sec") as u64 / 2).max(1));
            let paced = options(Workload::Put, site.shape, MOST_IN_FLIGHT, length);
            let before = shard_files(&mount);
            let mut figures = site.run_with(Options { rate, warmup: sizes.unit / 2, ..paced }).await?;
            let after = shard_files(&mount);
            for (figure, kind) in [("shards_checkpointed", "checkpoint"), ("tables_compacted_away", "table")]
            {
                let gone =
                    before.difference(&after).filter(|file| file.extension().is_some_and(|end| end == kind));
                figures.extend((site.name() == DISCO).then(|| (figure.to_owned(), gone.count() as f64)));
            }
            findings.add(HALF, site.name(), figures);
        }
    }

    let ratio = findings.median(HALF, DISCO, "p99_us") / findings.median(HALF, ETCD, "p99_us");
    findings.judge("p99 of puts at half of the peak", ratio, Goal::AtMost(0.25), " × etcd");
    let stall = findings.spread(HALF, DISCO, "max_us").most / 1e3;
    findings.judge("The longest put at half of the peak, in any round", stall, Goal::AtMost(100.0), " ms");
    findings.say(&format!(
        "Puts of {} uniform keys. Each store runs at half of its own peak for {} s a round, with up to \
         {MOST_IN_FLIGHT} in flight. Latency counts from when a put was due.",
        number(sizes.many_keys as f64),
        number(length.as_secs_f64()),
    ));
    findings.grid("Puts a second", &[PEAK, HALF], &[DISCO, ETCD], "ops_per_sec");
    // As cases of their own, so that they lie along the axis.
    let quantiles = [("p50", "p50_us"), ("p99", "p99_us"), ("p99.9", "p999_us"), ("Longest", "max_us")];
    quantiles.into_iter().for_each(|(case, figure)| findings.copy_as(HALF, figure, case, "us"));
    let cases = quantiles.map(|quantile| quantile.0);
    let plot = Plot {
        style: Style::LogLines,
        title: "Latency of puts at half of each store's peak",
        x: "",
        y: "µs",
    };
    findings.plot(plot, &cases, &[DISCO, ETCD], "us")?;
    findings.grid("µs", &cases, &[DISCO, ETCD], "us");
    let upkeep = [
        ("Shards that checkpointed", DISCO, "shards_checkpointed"),
        ("Earlier tables that were compacted away", DISCO, "tables_compacted_away"),
    ];
    findings.columns("In a round", &[HALF], &upkeep);
    Ok(())
}

fn shard_files(mount: &Path) -> BTreeSet<PathBuf> {
    let list =
        |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    list(mount.join("shards")).flat_map(list).collect()
}
