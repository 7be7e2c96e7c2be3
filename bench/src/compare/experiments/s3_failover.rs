//! A server on a bucket is killed under load, with little stored and with much.

use super::failover::{choose_victim, store_more};
use super::s3::{self, FAR, NEAR};
use super::*;

const LONGEST: &str = "longest_ms";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cluster) = (context.sizes, s3::start(context, NEAR.1).await?);
    let space = Servers::of(DISCO, &cluster).fill(Shape::of(sizes.cached_keys)).await?;
    let labels = sizes.stored_bytes.map(|bytes| format!("{} MB", number(bytes as f64 / 1e6)));
    let (mut stored, mut failed) = (space.shape.keys * space.shape.pair_bytes(), Vec::new());
    let failures = sizes.failures.max(sizes.rounds);
    for (case, bytes) in labels.iter().zip(sizes.stored_bytes) {
        cluster.bucket_links().for_each(|link| link.set_latency(NEAR.1));
        store_more(sizes, &cluster, bytes - stored).await?;
        stored = bytes;
        for (series, latency) in [NEAR, FAR] {
            cluster.bucket_links().for_each(|link| link.set_latency(latency));
            for turn in 0..failures {
                let victim = choose_victim(&cluster, turn % 2 == 1, &failed).await?;
                failed.push(victim);
                let kill = async {
                    cluster.kill(victim);
                    cluster.settle().await.map(|_| Figures::new())
                };
                results.add(case, series, outage::during(&space, sizes.long() / 2, kill).await?);
                cluster.start(victim)?;
                cluster.settle().await?;
                machine::until_idle(&Servers::of(DISCO, &cluster).pids, sizes.idle_checkpoint).await?;
            }
        }
    }
    for (series, goal) in [(NEAR.0, Goal::AtMost(1_000.0)), (FAR.0, Goal::None)] {
        let outage = results.spread(&labels[1], series, LONGEST);
        let what = format!("{series}: the worst outage after `kill -9`, {} stored", labels[1]);
        results.headline(&what, outage.most, goal, " ms").also =
            format!("median {} ms", number(outage.median));
    }
    results.paragraph(&format!(
        "{}. The cluster is on MinIO, behind proxies that add the latency. The load has {} keys, and runs for {} s before each \
         kill, so that there is a log to replay. The rest of the data is values of 64 KiB in the same shards, which standbys \
         get time to copy. Each figure is of {failures} kills, half of them the master's.",
        outage::METHOD,
        number(sizes.cached_keys as f64),
        number(sizes.long().as_secs_f64() / 2.0),
    ));
    results.grid("Longest call, ms", &labels, &[NEAR.0, FAR.0], LONGEST);
    Ok(())
}
