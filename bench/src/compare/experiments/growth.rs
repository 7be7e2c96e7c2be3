//! The same load on two clusters, one with ten times the keys, and gets that have to wait for the disk.

use disco_testbed::cluster::Cluster;

use super::*;
use crate::compare::page_cache;

const PUTS: &str = "Puts";
const GETS: &str = "Gets";
const FROM_DISK: &str = "Gets without the page cache";
const CACHED: &str = "Cached gets";
const ALONE: &str = "Alone";
const BESIDE_SOME: &str = "Beside paced gets from the disk";
const BESIDE_MOST: &str = "Beside all that the servers can do";
const HOT_KEYS: u64 = 500;
/// Few enough to leave the cores free, so that a delay comes from the disk.
const DISK_GETS_A_SECOND: u64 = 2_000;

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, clusters) =
        (context.sizes, tokio::try_join!(context.plan().start(), context.plan().start())?);
    let [few, many] = [sizes.many_keys, sizes.most_keys].map(|keys| format!("{} keys", number(keys as f64)));
    let spaces = [
        Servers::of(&few, &clusters.0).fill(Shape::of(sizes.many_keys)).await?,
        Servers::of(&many, &clusters.1).fill(Shape::of(sizes.most_keys)).await?,
    ];
    for (case, workload) in [(PUTS, Workload::Put), (GETS, Workload::Get)] {
        turns::rest(sizes, &spaces).await?;
        turns::measure_for(sizes, results, case, workload, &spaces, |_| sizes.long()).await?;
    }
    for _ in 0..sizes.rounds {
        for (cluster, space) in [&clusters.0, &clusters.1].into_iter().zip(&spaces) {
            let gets = space.options(Workload::Get, IN_FLIGHT, sizes.long());
            results.add(FROM_DISK, space.name(), from_disk(cluster, space, gets).await?);
        }
        cached_gets(sizes, results, &clusters.1, &spaces[1]).await?;
    }
    report(results, &few, &many, machine::peak_rss_mib(&spaces[1].servers.pids)?)
}

async fn from_disk(cluster: &Cluster, space: &Space, gets: Options) -> Result<Figures> {
    let before = machine::bytes_from_disk(&space.servers.pids)?;
    let mut figures = page_cache::without(cluster, space.run_with(gets)).await?;
    figures.extend(disk_use(space, before, figures["calls"])?);
    figures.insert("seconds".into(), gets.duration.as_secs_f64());
    Ok(figures)
}

/// Shows that the gets did reach the disk.
fn disk_use(space: &Space, before: f64, gets: f64) -> Result<Figures> {
    Ok(figures([("disk_bytes", (machine::bytes_from_disk(&space.servers.pids)? - before) / gets)]))
}

async fn cached_gets(sizes: Sizes, results: &mut Results, cluster: &Cluster, space: &Space) -> Result<()> {
    let hot = Space { shape: Shape::of(HOT_KEYS), ..space.clone() };
    results.add(ALONE, CACHED, hot.run(Workload::Get, 1, sizes.long()).await?);
    for (case, rate, length) in
        [(BESIDE_SOME, Some(DISK_GETS_A_SECOND), sizes.long()), (BESIDE_MOST, None, sizes.long() / 5)]
    {
        let before = machine::bytes_from_disk(&space.servers.pids)?;
        let cold = space.run_unsettled(Options { rate, ..space.options(Workload::Get, IN_FLIGHT, length) });
        let both = async { tokio::try_join!(hot.run(Workload::Get, 1, length), cold) };
        let (hot, mut cold) = page_cache::without(cluster, both).await?;
        cold.extend(disk_use(space, before, cold["calls"])?);
        results.add(case, FROM_DISK, cold);
        results.add(case, CACHED, hot);
    }
    Ok(())
}

fn report(results: &mut Results, few: &str, many: &str, memory: f64) -> Result<()> {
    let cases = [(PUTS, Goal::AtLeast(70.0)), (GETS, Goal::AtLeast(70.0)), (FROM_DISK, Goal::None)];
    for (case, goal) in cases {
        let share = 100.0 * results.ratio(case, many, few, RATE).median;
        let also = format!("{} a second", number(results.median(case, many, RATE)));
        results.headline(&format!("{case}, {many} against {few}"), share, goal, "%").also = also;
    }
    let [usual, some, most] =
        [ALONE, BESIDE_SOME, BESIDE_MOST].map(|case| results.median(case, CACHED, "p99_us"));
    let what = "p99 of cached gets beside gets that wait for the disk";
    results.headline(what, some / usual, Goal::AtMost(2.0), " × its usual").also =
        format!("{} µs; {} × beside {IN_FLIGHT} in flight", number(some), number(most / usual));
    let budget = Goal::AtMost((disco_server::DEFAULT_MEMORY >> 20) as f64);
    results.headline(&format!("Peak resident memory of a server with {many}"), memory, budget, " MiB");

    results.paragraph(&format!(
        "The keys are uniform, and the gets follow the puts. The peak of memory includes the preload. Without the page \
         cache, `posix_fadvise` drops the pages of the servers' local files every {} ms. The servers keep their own \
         caches, and so does the host of a virtual disk.",
        page_cache::PERIOD.as_millis(),
    ));
    turns::report(results, &cases.map(|case| case.0), &[few, many])?;
    results.grid("Bytes from the disk for a get", &[FROM_DISK], &[few, many], "disk_bytes");
    results.paragraph(&format!(
        "One client gets {HOT_KEYS} of the {many}, one at a time. Another gets any of them without the page cache: {} a \
         second, and then, for a fifth of the time, as many as it can with {IN_FLIGHT} in flight, which also fills \
         the cores.",
        number(DISK_GETS_A_SECOND as f64),
    ));
    let columns = [
        ("p50, µs", CACHED, "p50_us"),
        ("p99, µs", CACHED, "p99_us"),
        ("Other gets a second", FROM_DISK, RATE),
        ("Their p50, µs", FROM_DISK, "p50_us"),
        ("Bytes from the disk for each", FROM_DISK, "disk_bytes"),
    ];
    results.columns(CACHED, &[ALONE, BESIDE_SOME, BESIDE_MOST], &columns);
    Ok(())
}
