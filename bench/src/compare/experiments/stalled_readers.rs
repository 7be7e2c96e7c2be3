//! Readers that stop in the middle of a range, and what they cost the others.

use std::cell::Cell;
use std::time::{Duration, Instant};

use disco_testbed::wait::MAX_WAIT;
use futures::future::join_all;

use super::*;

const READERS_A_CLIENT: u64 = 10;
const PROBES: usize = 20;
const PROBE_PAUSE: Duration = Duration::from_millis(20);

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cases) = (context.sizes, Vec::new());
    for readers in sizes.tenth_and_all(1_000) {
        let cluster = context.plan().servers(1).start().await?;
        let shape = Shape { value_bytes: 1_000, ..Shape::of(sizes.cached_keys) };
        let servers = Servers::of(DISCO, &cluster).fill(shape).await?.servers;
        let other = servers.namespace("other").await?;
        other.put("key", "value").await?;
        machine::until_idle(&servers.pids, sizes.idle_checkpoint).await?;

        let clients = try_join_all((0..readers.div_ceil(READERS_A_CLIENT)).map(|_| servers.client())).await?;
        let ranges = clients
            .iter()
            .cycle()
            .take(readers as usize)
            .map(|client| client.with_timeout(MAX_WAIT * 2).get_range(Range::all()));
        let mut stalled: Vec<_> = ranges.collect();
        let (all_begun, mut longest_ms) = (Cell::new(false), 0.0);
        let begin = async {
            let firsts = join_all(stalled.iter_mut().map(|range| range.next())).await;
            all_begun.set(true);
            firsts.iter().filter(|first| matches!(first, Some(Ok(_)))).count()
        };
        let probe = async {
            // The first readers are still filling their windows until then, which takes both cores.
            tokio::time::sleep(sizes.short()).await;
            for _ in (0..).take_while(|&probe| probe < PROBES || !all_begun.get()) {
                let start = Instant::now();
                keys_of(&other, Range::all()).await?.first().ok_or("the other range gave no key")?;
                longest_ms = f64::max(longest_ms, start.elapsed().as_secs_f64() * 1e3);
                tokio::time::sleep(PROBE_PAUSE).await;
            }
            Result::<()>::Ok(())
        };
        let (begun, probed) = tokio::join!(begin, probe);
        probed?;

        let (memory, case) =
            (machine::peak_rss_mib(&servers.pids)?, format!("{} readers", number(readers as f64)));
        let measured = [("longest_ms", longest_ms), ("peak_rss_mib", memory), ("begun", begun as f64)];
        results.add(&case, DISCO, figures(measured));
        results.headline(
            &format!("Another range while {case} stall"),
            longest_ms,
            Goal::AtMost(100.0),
            " ms",
        );
        let twice_the_budget = Goal::AtMost((disco_server::DEFAULT_MEMORY >> 19) as f64);
        results.headline(
            &format!("Peak resident memory while {case} stall"),
            memory,
            twice_the_budget,
            " MiB",
        );
        cases.push(case);
    }
    results.paragraph(&format!(
        "Each reader begins a range of a whole namespace on one server, takes one key, and stops. Until all have, and \
         at least {PROBES} times, another client reads a range of one key in another namespace. The longest counts."
    ));
    let columns = [
        ("Readers that got a key", DISCO, "begun"),
        ("The other range, ms", DISCO, "longest_ms"),
        ("Peak resident memory, MiB", DISCO, "peak_rss_mib"),
    ];
    results.columns("", &cases, &columns);
    Ok(())
}
