//! One call at a time, against the least that a round trip and an fsync take.

use std::io::{self, Seek, Write};
use std::time::{Duration, Instant};

use super::IN_FLIGHT;
use crate::compare::Result;
use crate::compare::echo::EchoServers;
use crate::compare::findings::{Figures, Findings, Goal, figures};
use crate::compare::lab::{DISCO, ETCD, Lab, REDIS, STORES};
use crate::compare::site::{figures_of, options};
use crate::load::Workload;
use crate::page::Spread;
use crate::page::plot::{Plot, Style};

const FLOOR: &str = "Floor";
const ECHO: &str = "Echo";
const APPEND: &str = "Append and fdatasync";
const OVERWRITE: &str = "Overwrite and fdatasync";
/// About what a log takes for one put.
const RECORD: [u8; 200] = [b'r'; 200];

pub async fn run(lab: &mut Lab, findings: &mut Findings) -> Result<()> {
    let (sites, unit) = (lab.sites(lab.sizes.cached_keys).await?, lab.sizes.unit);
    let echoes = EchoServers::start(&lab.settings.binary).await?;
    let echo =
        async |in_flight| match echoes.load(options(Workload::Get, sites[0].shape, in_flight, unit)).await? {
            report if report.errors == 0 => Result::<_>::Ok(figures_of(&report)),
            report => Err(report.first_error.unwrap_or_default().into()),
        };
    let many_echoes = format!("Echo, {IN_FLIGHT} in flight");
    for _ in 0..lab.sizes.rounds {
        let floors =
            [(ECHO, echo(1).await?), (APPEND, syncs(unit / 2, false)?), (OVERWRITE, syncs(unit / 2, true)?)];
        let [echo_us, sync_us] = [0, 1].map(|floor| floors[floor].1["p50_us"]);
        floors.into_iter().for_each(|(case, figures)| findings.add(case, FLOOR, figures));
        for (case, workload, floor) in
            [("Get", Workload::Get, echo_us), ("Put", Workload::Put, echo_us + sync_us)]
        {
            findings.add(case, FLOOR, figures([("p50_us", floor)]));
            for site in &sites {
                findings.add(case, site.name(), site.run(workload, 1, unit).await?);
            }
        }
        findings.add(&many_echoes, FLOOR, echo(IN_FLIGHT).await?);
    }

    for (case, limit, unit) in [("Get", 1.3, " × echo"), ("Put", 1.5, " × (fsync + echo)")] {
        let ratio = findings.median(case, DISCO, "p50_us") / findings.median(case, FLOOR, "p50_us");
        findings.judge(&format!("{case}, one in flight, p50"), ratio, Goal::AtMost(limit), unit);
    }
    // A busy log overwrites its padding, and so has the lower of the two floors.
    let floor = findings.median(ECHO, FLOOR, "p50_us") + findings.median(OVERWRITE, FLOOR, "p50_us");
    let (what, ratio) =
        ("The same put, against an fsync that overwrites", findings.median("Put", DISCO, "p50_us") / floor);
    findings.judge(what, ratio, Goal::AtMost(1.5), " × (fsync + echo)");
    let (cases, series) = (["Get", "Put"], [DISCO, ETCD, REDIS, FLOOR]);
    let plot = Plot { style: Style::Bars, title: "Median latency with one in flight", x: "", y: "µs" };
    findings.plot(plot, &cases, &series, "p50_us")?;
    findings.grid("p50, µs", &cases, &series, "p50_us");
    findings.grid("p99, µs", &cases, &STORES, "p99_us");
    findings
        .say("The floor of a get is an echo. That of a put is an echo, and an append with its fdatasync.");
    let columns = [("p50, µs", FLOOR, "p50_us"), ("A second", FLOOR, "ops_per_sec")];
    findings.columns(FLOOR, &[ECHO, &many_echoes, APPEND, OVERWRITE], &columns);
    Ok(())
}

/// On the file system that the stores use. Overwriting changes no size, so it has less to sync.
fn syncs(duration: Duration, overwrites: bool) -> io::Result<Figures> {
    let (mut file, start, mut micros) = (tempfile::NamedTempFile::new()?, Instant::now(), Vec::new());
    while start.elapsed() < duration {
        if overwrites {
            file.rewind()?;
        }
        let begun = Instant::now();
        file.write_all(&RECORD)?;
        file.as_file().sync_data()?;
        micros.push(begun.elapsed().as_secs_f64() * 1e6);
    }
    let rate = micros.len() as f64 / start.elapsed().as_secs_f64();
    Ok(figures([("ops_per_sec", rate), ("p50_us", Spread::of(micros).median)]))
}
