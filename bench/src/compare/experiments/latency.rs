//! One call at a time, against the least that a round trip and an fsync take.

use std::io::{self, Seek, Write};
use std::time::{Duration, Instant};

use super::*;
use crate::compare::echo::EchoServers;

const FLOOR: &str = "Floor";
const ECHO: &str = "Echo";
const APPEND: &str = "Append and fdatasync";
const OVERWRITE: &str = "Overwrite and fdatasync";
/// About what a log takes for one put.
const RECORD: [u8; 200] = [b'r'; 200];

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (spaces, unit) = (context.spaces(context.sizes.cached_keys).await?, context.sizes.unit);
    let echoes = EchoServers::start()?;
    let echo = async |in_flight| match echoes.load(spaces[0].options(Workload::Get, in_flight, unit)).await? {
        report if report.errors == 0 => Result::<_>::Ok(space::figures_of(&report)),
        report => Err(report.first_error.unwrap_or_default().into()),
    };
    let many_echoes = format!("Echo, {IN_FLIGHT} in flight");
    for _ in 0..context.sizes.rounds {
        let floors =
            [(ECHO, echo(1).await?), (APPEND, syncs(unit / 2, false)?), (OVERWRITE, syncs(unit / 2, true)?)];
        let [echo_us, sync_us] = [0, 1].map(|floor| floors[floor].1["p50_us"]);
        floors.into_iter().for_each(|(case, figures)| results.add(case, FLOOR, figures));
        for (case, workload, floor) in
            [("Get", Workload::Get, echo_us), ("Put", Workload::Put, echo_us + sync_us)]
        {
            results.add(case, FLOOR, figures([("p50_us", floor)]));
            for space in &spaces {
                results.add(case, space.name(), space.run(workload, 1, unit).await?);
            }
        }
        results.add(&many_echoes, FLOOR, echo(IN_FLIGHT).await?);
    }

    for (case, limit, unit) in [("Get", 1.2, " × echo"), ("Put", 1.3, " × (fsync + echo)")] {
        let (what, ratio) =
            (format!("{case}, one in flight, p50"), results.ratio(case, DISCO, FLOOR, "p50_us"));
        let p50 = number(results.median(case, DISCO, "p50_us"));
        let also = format!("{p50} µs, {}", turns::ratios(results, case, DISCO, &STORES[1..], "p50_us"));
        results.headline(&what, ratio.median, Goal::AtMost(limit), unit).also = also;
    }
    // A busy log overwrites its padding, and so has the lower of the two floors.
    let floor = results.median(ECHO, FLOOR, "p50_us") + results.median(OVERWRITE, FLOOR, "p50_us");
    let (what, ratio) =
        ("The same put, against an fsync that overwrites", results.median("Put", DISCO, "p50_us") / floor);
    results.headline(what, ratio, Goal::AtMost(1.3), " × (fsync + echo)");
    let (cases, series) = (["Get", "Put"], [&STORES[..], &[FLOOR]].concat());
    let plot = Plot::new(Style::Bars, "Median latency with one in flight", "", "µs");
    results.plot(plot, &cases, &columns_of(&series, "p50_us"))?;
    results.grid("p50, µs", &cases, &series, "p50_us");
    results.grid("p99, µs", &cases, &STORES, "p99_us");
    results.paragraph(
        "The floor of a get is an echo. That of a put is an echo, and an append with its fdatasync.",
    );
    let columns = [("p50, µs", FLOOR, "p50_us"), ("A second", FLOOR, RATE)];
    results.columns(FLOOR, &[ECHO, &many_echoes, APPEND, OVERWRITE], &columns);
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
    Ok(figures([(RATE, rate), ("p50_us", Spread::of(micros).median)]))
}
