//! One shard takes a bulk load. Only its own writers should have to wait.

use std::sync::Arc;
use std::time::Instant;

use disco_load::Data;

use super::*;
use crate::compare::placed::{Placed, shard_finder};

const BULK_BYTES: u64 = 1_000_000_000;
const BULK_VALUE_BYTES: u64 = 1_000;
const OTHER_PUTS_A_SECOND: u64 = 1_000;
const USUAL: &str = "Usual";
const MEANWHILE: &str = "During the load";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let sizes = context.sizes;
    let cases =
        sizes.tenth_and_all(BULK_BYTES).map(|bytes| (format!("{} MB", number(bytes as f64 / 1e6)), bytes));
    for _ in 0..sizes.rounds {
        for (case, bytes) in &cases {
            // A cluster for each, so that the work that one load leaves behind is not in the next one's usual puts.
            let cluster = context.plan().start().await?;
            let [usual, meanwhile] = measure(sizes, &Servers::of(DISCO, &cluster), *bytes).await?;
            results.add(case, USUAL, usual);
            results.add(case, MEANWHILE, meanwhile);
        }
    }
    report(results, &cases.map(|case| case.0));
    Ok(())
}

async fn measure(sizes: Sizes, servers: &Servers, bytes: u64) -> Result<[Figures; 2]> {
    let keys = bytes / BULK_VALUE_BYTES;
    let shape = Shape { value_bytes: BULK_VALUE_BYTES, range_len: keys, ..Shape::of(keys) };
    let (bulk, mut key) =
        (Space { servers: servers.new_space(space::by_prefix()).await?, shape }, Vec::new());
    Data::new(shape).key(0, &mut key);
    let loaded = shard_finder(&bulk.servers).await?(&key);
    let shards = servers.route_map().await?.shards.into_iter().map(|shard| shard.id);
    let others: Vec<_> = shards.filter(|&shard| Some(shard) != loaded).collect();
    if others.is_empty() {
        return Err("it needs more than one shard".into());
    }
    let other = Placed::fill(servers, &others, Shape::of(sizes.range_keys)).await?;
    let steady = |duration| Options {
        rate: Some(OTHER_PUTS_A_SECOND),
        warmup: sizes.unit,
        ..other.space.options(Workload::Put, IN_FLIGHT, duration)
    };
    let usual = other.load(steady(sizes.long()), &Arc::default()).await?;
    let bulk_load = async {
        let start = Instant::now();
        bulk.preload().await?;
        let seconds = start.elapsed().as_secs_f64();
        Ok(figures([("load_s", seconds), ("load_mb_per_sec", bytes as f64 / 1e6 / seconds)]))
    };
    let puts = async |control: &_| other.load(steady(outage::LONGEST_EVENT), control).await;
    Ok([space::figures_of(&usual), outage::under(puts, sizes.unit, bulk_load).await?])
}

fn report(results: &mut Results, cases: &[String]) {
    for case in cases {
        let [usual, p99] = [USUAL, MEANWHILE].map(|series| results.median(case, series, "p99_us") / 1e3);
        let what = format!("p99 of other puts while {case} is loaded into one shard");
        results.headline(&what, p99, Goal::None, " ms").also = format!("usually {} ms", number(usual));
        let [usual, longest] =
            [USUAL, MEANWHILE].map(|series| results.spread(case, series, "max_us").most / 1e3);
        let what = format!("The longest other put while {case} is loaded into one shard");
        results.headline(&what, longest, Goal::None, " ms").also = format!("usually {} ms", number(usual));
    }
    results.paragraph(&format!(
        "One client loads values of {} B under one prefix in LOCALITY mode, as fast as it can. Another does {} puts a \
         second, on a schedule, in another namespace and on all other shards, a third of which have the loaded shard's \
         server. Its latency counts from when a put was due. Its usual figures are from just before the load.",
        number(BULK_VALUE_BYTES as f64),
        number(OTHER_PUTS_A_SECOND as f64),
    ));
    for (heading, figure) in [("p50, µs", "p50_us"), ("p99, µs", "p99_us"), ("Longest, µs", "max_us")] {
        results.grid(heading, cases, &[USUAL, MEANWHILE], figure);
    }
    results.columns(
        "The load",
        cases,
        &[("Seconds", MEANWHILE, "load_s"), ("MB a second", MEANWHILE, "load_mb_per_sec")],
    );
}
