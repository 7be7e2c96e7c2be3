//! A server is killed or frozen under load, and then joins again, with little stored and with much.

use std::io;
use std::time::Duration;

use disco_proto::timing::DEFAULT_LEASE;
use disco_testbed::cluster::Cluster;

use super::*;

const FILLER_VALUE_BYTES: u64 = 64 << 10;
const KILL: &str = "kill -9";
const FREEZE: &str = "Frozen";
const DRAIN: &str = "Drain and undrain";
const RETURN: &str = "Return after a kill";
const NOTHING: &str = "No event";
const SERIES: [&str; 5] = [KILL, FREEZE, DRAIN, RETURN, NOTHING];
const LONGEST: &str = "longest_ms";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cluster) = (context.sizes, context.plan().start().await?);
    let lease = context.args.init_arg.iter().find_map(|arg| arg.strip_prefix("--lease="));
    let lease = lease.map_or(Ok(DEFAULT_LEASE), humantime::parse_duration)?;
    let space = Servers::of(DISCO, &cluster).fill(Shape::of(sizes.cached_keys)).await?;
    let labels = sizes.stored_bytes.map(|bytes| format!("{} MB", number(bytes as f64 / 1e6)));
    let (mut stored, mut failed) = (space.shape.keys * space.shape.pair_bytes(), Vec::new());
    for (case, bytes) in labels.iter().zip(sizes.stored_bytes) {
        store_more(sizes, &cluster, bytes - stored).await?;
        stored = bytes;
        for _ in 0..sizes.failures.max(sizes.rounds) {
            let moved = outage::during(&space, sizes.unit / 2, drain_and_undrain(&mut cluster)).await?;
            results.add(case, DRAIN, moved);
            let nothing = async { Ok(Figures::new()) };
            results.add(case, NOTHING, outage::during(&space, sizes.unit * 2, nothing).await?);
        }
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
                    results.add(case, RETURN, outage::during(&space, sizes.unit / 2, rejoin).await?);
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

/// Adds large values, and lets standbys copy them.
pub async fn store_more(sizes: Sizes, cluster: &Cluster, bytes: u64) -> Result<()> {
    let shape = Shape { value_bytes: FILLER_VALUE_BYTES, ..Shape::of(bytes.div_ceil(FILLER_VALUE_BYTES)) };
    turns::rest(sizes, &[Servers::of(DISCO, cluster).fill(shape).await?]).await
}

async fn drain_and_undrain(cluster: &mut Cluster) -> io::Result<Figures> {
    let address = cluster.address(cluster.follower().await?);
    let admin =
        Client::connect(&address).await.map_err(io::Error::other)?.with_timeout(outage::LONGEST_EVENT);
    admin.drain(&address).await.map_err(io::Error::other)?;
    admin.undrain(&address).await.map_err(io::Error::other)?;
    cluster.settle().await.map(|_| Figures::new())
}

/// Followers take turns, since the master is slow to give shards to a server that fails again and again.
pub async fn choose_victim(cluster: &Cluster, is_master: bool, failed: &[usize]) -> Result<usize> {
    let master = cluster.master().await?;
    let candidates = cluster.running().into_iter().filter(|&server| (server == master) == is_master);
    let failures = |server: &usize| failed.iter().filter(|&victim| victim == server).count();
    Ok(candidates.min_by_key(failures).ok_or("only the master is running")?)
}

fn report(results: &mut Results, labels: &[String], sizes: Sizes, lease: Duration) -> Result<()> {
    let lease_ms = lease.as_secs_f64() * 1e3;
    for case in labels {
        let [kill, freeze, drain, back, nothing] = SERIES.map(|series| results.spread(case, series, LONGEST));
        let median = |spread: Spread| format!("median {} ms", number(spread.median));
        let beside_nothing = format!("{}; {} ms with no move", median(drain), number(nothing.most));
        for (what, measured, limit, also) in [
            ("The median outage after `kill -9`", kill.median, 250.0, String::new()),
            ("The worst outage after `kill -9`", kill.most, 500.0, String::new()),
            ("The worst outage of a frozen server", freeze.most, lease_ms + 200.0, median(freeze)),
            ("The worst pause in a drain and undrain", drain.most, 100.0, beside_nothing),
            ("The worst pause as a killed server takes its shards back", back.most, 100.0, median(back)),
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
        "There are two kinds of planned move, each of a third of the shards. A drain and its undrain come before the \
         failures, and move shards to servers that have their tables. A killed server returns at once, with its local \
         directory, while the others copy the tables that they have just become standbys for. Each figure is an upper \
         bound on a shard's pause, since it includes every other delay, as the runs with no event show.",
    );
    let plot = Plot::new(Style::Bars, "The longest call while shards change hands", "stored", "ms");
    results.plot(plot, labels, &columns_of(&SERIES, LONGEST))?;
    results.grid("Longest call, ms", labels, &SERIES, LONGEST);
    results.grid("When a follower fails, ms", labels, &[KILL, FREEZE], "follower_ms");
    results.grid("When the master fails, ms", labels, &[KILL, FREEZE], "master_ms");
    Ok(())
}
