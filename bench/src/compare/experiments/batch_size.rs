//! What WRITE mode's batch size does to puts, and to the gets that wait for them: section 5.4 of the paper.

use disco_client::{Mode, NamespaceOptions};

use crate::compare::Result;
use crate::compare::findings::Findings;
use crate::compare::lab::{DISCO, Lab};
use crate::compare::site::{Servers, options};
use crate::load::{Mix, Options, Shape, Workload};
use crate::page::number;
use crate::page::plot::{Plot, Style};

const BATCH_SIZES: [u32; 5] = [1, 10, 100, 1_000, 10_000];
const CALLERS: u64 = 16;
const PUT_PERCENT: u8 = 90;

pub async fn run(lab: &mut Lab, findings: &mut Findings) -> Result<()> {
    let (sizes, cluster) = (lab.sizes, lab.plan().start().await?);
    let (servers, shape) = (Servers::of(DISCO, &cluster), Shape::of(sizes.range_keys));
    let mut sites = vec![("DEFAULT".to_owned(), servers.fill(shape).await?)];
    for size in BATCH_SIZES {
        let namespace = NamespaceOptions::new(Mode::Write).batch_size(size);
        sites.push((number(size.into()), servers.fill_in(namespace, shape).await?));
    }
    let mix = Mix { puts: PUT_PERCENT, ..Mix::default() };
    for _ in 0..sizes.rounds {
        for (case, site) in &sites {
            let mixed = Options { mix, ..options(Workload::Put, shape, CALLERS, sizes.unit * 2 / 3) };
            findings.add(case, DISCO, site.run_with(mixed).await?);
        }
    }

    findings.say(&format!(
        "{CALLERS} callers do {PUT_PERCENT}% puts and otherwise gets, of {} uniform keys. A get of a key with a buffered \
         write waits for its flush. DEFAULT mode is there for comparison.",
        number(shape.keys as f64)
    ));
    let cases: Vec<_> = sites.iter().map(|(case, _)| case.as_str()).collect();
    let plot = Plot { style: Style::Bars, title: "Mean latency in WRITE mode", x: "batch size", y: "µs" };
    findings.plot_columns(plot, &cases, &[("Put", DISCO, "put_mean_us"), ("Get", DISCO, "get_mean_us")])?;
    let columns = [
        ("Mean put, µs", DISCO, "put_mean_us"),
        ("p99 put, µs", DISCO, "put_p99_us"),
        ("Mean get, µs", DISCO, "get_mean_us"),
        ("p99 get, µs", DISCO, "get_p99_us"),
        ("Operations a second", DISCO, "ops_per_sec"),
    ];
    findings.columns("Batch size", &cases, &columns);
    Ok(())
}
