//! What LOCALITY mode gains in ranges, and what it costs in puts: section 5.3 of the paper.

use super::*;

const READS: [&str; 5] =
    ["LOCALITY getrange", "DEFAULT getrange", "etcd range", "Gets in turn", "Gets at once"];
const MODES: [&str; 2] = ["LOCALITY", "DEFAULT"];
const CALLERS: [u64; 3] = [1, 16, 256];
const ALL_KEYS: &str = "All keys";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, [disco, etcd, ..]) = (context.sizes, context.servers().await?);
    let (shape, keys) = (Shape::of(sizes.range_keys), sizes.range_keys as f64);
    let (locality, default) = (disco.fill_in(space::by_prefix(), shape).await?, disco.fill(shape).await?);
    let etcd = etcd.fill(shape).await?;
    machine::until_idle(&disco.pids, sizes.idle_checkpoint).await?;
    let ways = [
        (&locality, Workload::Range, 1),
        (&default, Workload::Range, 1),
        (&etcd, Workload::Range, 1),
        (&default, Workload::Get, 1),
        (&default, Workload::Get, IN_FLIGHT),
    ];
    for _ in 0..sizes.rounds {
        for (case, (space, workload, in_flight)) in READS.into_iter().zip(ways) {
            let mut figures = space.run(workload, in_flight, sizes.unit).await?;
            let calls = if workload == Workload::Get { keys } else { 1.0 };
            figures.insert("ms".into(), figures["mean_us"] * calls / in_flight as f64 / 1e3);
            results.add(case, ALL_KEYS, figures);
        }
    }
    for _ in 0..sizes.rounds {
        for callers in CALLERS {
            for (mode, space) in MODES.into_iter().zip([&locality, &default]) {
                results.add(callers, mode, space.run(Workload::Put, callers, sizes.unit / 2).await?);
            }
        }
    }

    let [range, spread_range, etcd, in_turn, at_once] =
        READS.map(|case| results.median(case, ALL_KEYS, "ms"));
    let what = format!("Speed of a getrange of {} keys in LOCALITY", number(keys));
    results.headline(&what, in_turn / range, Goal::AtLeast(200.0), " × one-by-one gets").also =
        format!("{} ms, {} × gets with {IN_FLIGHT} in flight", number(range), number(at_once / range));
    results.headline(&what, etcd / range, Goal::AtLeast(4.0), " × etcd").also =
        format!("{} × etcd in DEFAULT mode", number(etcd / spread_range));
    results.paragraph(&format!(
        "All keys share one prefix, so in LOCALITY mode one shard of {DISCO} has them. A time is the mean of a run, and \
         includes verifying every entry. The gets are in DEFAULT mode, one at a time or with {IN_FLIGHT} in flight, and \
         their time is that of as many gets as there are keys."
    ));
    let title = format!("Reading {} keys", number(keys));
    results.plot(Plot::new(Style::Bars, &title, "", "ms"), &READS, &columns_of(&[ALL_KEYS], "ms"))?;
    results.grid("ms", &READS, &[ALL_KEYS], "ms");
    let plot = Plot::new(Style::Bars, "Mean latency of puts under one prefix", "in flight", "µs");
    results.plot(plot, &CALLERS, &columns_of(&MODES, "mean_us"))?;
    results.grid("Mean put in µs, by calls in flight", &CALLERS, &MODES, "mean_us");
    results.grid("Puts a second, by calls in flight", &CALLERS, &MODES, RATE);
    Ok(())
}
