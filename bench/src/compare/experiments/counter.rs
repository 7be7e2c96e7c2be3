//! `add` on one key from many callers, against puts on one key.

use std::time::Instant;

use super::*;

const CALLS: [&str; 2] = ["`add`", "Put"];
const ONE_KEY: &str = "One key";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, cluster) = (context.sizes, context.plan().start().await?);
    let client = Servers::of(DISCO, &cluster).namespace("counter").await?;
    let mut added = 0;
    for name in CALLS.repeat(sizes.rounds) {
        let (start, adds) = (Instant::now(), name == CALLS[0]);
        let caller = async || {
            let mut calls = 0;
            while start.elapsed() < sizes.short() {
                if adds {
                    client.add("sum", 1).await.map(drop)
                } else {
                    client.put("value", "1").await.map(drop)
                }?;
                calls += 1;
            }
            Result::<i64>::Ok(calls)
        };
        let calls: i64 = try_join_all((0..IN_FLIGHT).map(|_| caller())).await?.into_iter().sum();
        results.add(ONE_KEY, name, figures([(RATE, calls as f64 / start.elapsed().as_secs_f64())]));
        added += if adds { calls } else { 0 };
    }
    let sum = client.add("sum", 0).await?;
    if sum != added {
        return Err(format!("{added} adds of 1 came to {sum}").into());
    }

    let share = 100.0 * results.ratio(ONE_KEY, CALLS[0], CALLS[1], RATE).median;
    let what = format!("`add` on one key from {IN_FLIGHT} callers");
    results.headline(&what, share, Goal::AtLeast(80.0), "% of puts").also =
        format!("{} a second", number(results.median(ONE_KEY, CALLS[0], RATE)));
    results.paragraph("The sum is checked against the number of calls.");
    results.grid("Calls a second", &[ONE_KEY], &CALLS, RATE);
    Ok(())
}
