//! A server is killed or frozen under load, and then joins again, with little stored and with much.

use std::time::Duration;

use disco_proto::timing::DEFAULT_LEASE;
use disco_testbed::cluster::Cluster;

use super::*;

const FILLER_VALUE_BYTES: u64 = 64 << 10;
const KILL: &str = "kill -9";
const FREEZE: &str = "Frozen";
const MOVE: &str = "Planned move";
const LONGEST: &str = "longest_ms";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cluster) = (context.sizes, context.plan().start().await?);
    let lease = context.args.init_arg.iter().find_map(|arg| arg.strip_prefix("--lease="));
    let lease = lease.map_or(Ok(DEFAULT_LEASE), humantime::parse_duration)?;
    let space = Servers::of(DISCO, &cluster).fill(Shape::of(sizes.cached_keys)).await?;
    let labels = sizes.stored_bytes.map(|bytes| format!("{} MB", number(bytes as f64 / 1e6)));
    let (mut stored, mut failed) = (space.shape.keys * space.shape.pair_bytes(), Vec::new());
    for (case, bytes) in labels.iter().zip(sizes.stored_bytes) {
        let (servers, keys) = (Servers::of(DISCO, &cluster), (bytes - stored).div_ceil(FILLER_VALUE_BYTES));
        let filler = servers.fill(Shape { value_bytes: FILLER_VALUE_BYTES, ..Shape::of(keys) }).await?;
        turns::rest(sizes, &[filler]).await?;
        stored = bytes;
        for series in [KILL, FREEZE] {
            for turn in 0..sizes.failures.max(sizes.rounds) {
                let is_master = turn % 2 == 1;
                let victim = choose_victim(&cluster, is_master, &failed).await?;
                failed.push(victim);
                let fail = async {
                    if series == KILL {
                        cluster.kill(victim)
                    } else {
                        cluster.freeze(victim)?
                    }
                    cluster.settle().await.map(|_| Figures::new())
                };
                let mut figures = outage::during(&space, sizes.unit * 2, fail).await?;
                figures.insert(if is_master { "master_ms" } else { "follower_ms" }.into(), figures[LONGEST]);
                results.add(case, series, figures);
                if series == KILL {
                    let rejoin = async {
                        cluster.start(victim)?;
                        cluster.settle().await.map(|_| Figures::new())
                    };
                    results.add(case, MOVE, outage::during(&space, sizes.unit / 2, rejoin).await?);
                } else {
                    // Only now that every call has ended, so that the thaw cuts none short.
                    cluster.thaw(victim)?;
                    cluster.settle().await?;
                }
                machine::until_idle(&Servers::of(DISCO, &cluster).pids, sizes.unit).await?;
            }
        }
    }
    report(results, &labels, sizes, lease)
}

/// Followers take turns, since the master is slow to give shards to a server that fails again and again.
async fn choose_victim(cluster: &Cluster, is_master: bool, failed: &[usize]) -> Result<usize> {
    let master = cluster.master().await?;
    let candidates = cluster.running().into_iter().filter(|&server| (server == master) == is_master);
    let failures = |server: &usize| failed.iter().filter(|&victim| victim == server).count();
    Ok(candidates.min_by_key(failures).ok_or("only the master is running")?)
}

fn report(results: &mut Results, labels: &[String], sizes: Sizes, lease: Duration) -> Result<()> {
    let lease_ms = lease.as_secs_f64() * 1e3;
    for case in labels {
        let [kill, freeze, planned] =
            [KILL, FREEZE, MOVE].map(|series| results.spread(case, series, LONGEST));
        let median = |spread: Spread| format!("median {} ms", number(spread.median));
        for (what, measured, limit, also) in [
            ("The median outage after `kill -9`", kill.median, 250.0, String::new()),
            ("The worst outage after `kill -9`", kill.most, 500.0, String::new()),
            ("The worst outage of a frozen server", freeze.most, lease_ms + 200.0, median(freeze)),
            ("The worst pause in a planned move", planned.most, 100.0, median(planned)),
        ] {
            results.headline(&format!("{what}, {case} stored"), measured, Goal::AtMost(limit), " ms").also =
                also;
        }
    }
    results.paragraph(&format!(
        "{}. The load has {} keys, and the rest of the data is values of 64 KiB in the same shards. Standbys get time to \
         copy those before the first failure, and later failures wait only until the servers are idle. At each size, {} \
         servers are killed and as many frozen: a follower and the master in turn. A frozen server stands for a lost \
         machine, whose lease of {} ms has to run out.",
        outage::METHOD,
        number(sizes.cached_keys as f64),
        sizes.failures.max(sizes.rounds),
        number(lease_ms),
    ));
    results.paragraph(
        "The planned move is the killed server's return, with its local directory, to a third of the shards. Its figure \
         is an upper bound on a shard's pause, since it includes every other delay.",
    );
    let plot = Plot::new(Style::Bars, "The longest call while shards change hands", "stored", "ms");
    results.plot(plot, labels, &columns_of(&[KILL, FREEZE, MOVE], LONGEST))?;
    results.grid("Longest call, ms", labels, &[KILL, FREEZE, MOVE], LONGEST);
    results.grid("When a follower fails, ms", labels, &[KILL, FREEZE], "follower_ms");
    results.grid("When the master fails, ms", labels, &[KILL, FREEZE], "master_ms");
    Ok(())
}
