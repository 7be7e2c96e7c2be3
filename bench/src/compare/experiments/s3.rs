//! A cluster on MinIO, made as slow as S3 Express or S3, beside one on a mount. And what it asks of the store.

use std::time::{Duration, Instant};

use disco_testbed::cluster::{Cluster, Store};
use disco_testbed::s3::{Proxy, Usage};

use super::*;

const MOUNT: &str = "Mount";
pub const NEAR: (&str, Duration) = ("S3, 5 ms", Duration::from_millis(5));
pub const FAR: (&str, Duration) = ("S3, 50 ms", Duration::from_millis(50));
const SERIES: [&str; 3] = [MOUNT, NEAR.0, FAR.0];
const UPLOAD: &str = "One upload";
const GETS: &str = "Gets";
const IDLE: &str = "Idle";
const EXPIRING: &str = "Idle, while keys wait to expire";
const CALLERS: [u64; 5] = [1, 16, 256, 4_000, 12_000];
/// About a group with one put.
const UPLOAD_BYTES: usize = 200;
/// Dollars for a million, on S3 Standard in us-east-1: puts and listings, and gets. Deletes are free.
const PRICES: (f64, f64) = (5.0, 0.4);
const MONTH_SECONDS: f64 = 30.0 * 86_400.0;

fn puts(callers: u64) -> String {
    format!("Puts, {} in flight", number(callers as f64))
}

pub async fn start(context: &Context, latency: Duration) -> Result<Cluster> {
    let cluster = context.plan().store(Store::Bucket).bucket_latency(latency).start().await?;
    if cluster.bucket().is_some_and(|store| !store.is_minio()) {
        return Err("it measures MinIO, and `minio` is not on PATH".into());
    }
    Ok(cluster)
}

/// Adds the requests that a server made in a second of `work`, on average.
async fn counting(cluster: &Cluster, work: impl Future<Output = Result<Figures>>) -> Result<Figures> {
    let usage = || cluster.bucket_links().map(Proxy::usage).sum::<Usage>();
    let (before, began, mut all) = (usage(), Instant::now(), work.await?);
    let (used, server_seconds) =
        (usage() - before, began.elapsed().as_secs_f64() * cluster.running().len() as f64);
    let [puts, gets, lists, deletes] = [used.puts, used.gets + used.heads, used.lists, used.deletes]
        .map(|count| count as f64 / server_seconds);
    let dollars = ((puts + lists) * PRICES.0 + gets * PRICES.1) / 1e6 * MONTH_SECONDS;
    all.extend(figures([("puts", puts), ("gets", gets), ("lists", lists), ("deletes", deletes)]));
    all.extend(figures([("requests", puts + gets + lists + deletes), ("dollars", dollars)]));
    Ok(all)
}

/// Conditional puts of new objects through a server's proxy, with the client that servers use.
async fn time_uploads(cluster: &Cluster, length: Duration) -> Result<Figures> {
    let url = cluster.bucket().ok_or("no bucket")?.url(&format!("probe-{}", fastrand::u64(..))).parse()?;
    let bucket = disco_bucket::Bucket::with_variables(url, cluster.bucket_link(0).env())?;
    let (began, mut times) = (Instant::now(), Vec::new());
    while began.elapsed() < length {
        let sent = Instant::now();
        bucket.create(&times.len().to_string(), vec![vec![7; UPLOAD_BYTES].into()]).await?;
        times.push(sent.elapsed().as_secs_f64() * 1e6);
    }
    Ok(percentiles(times, "us"))
}

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let sizes = context.sizes;
    let clusters =
        [context.plan().start().await?, start(context, NEAR.1).await?, start(context, FAR.1).await?];
    let mut spaces = Vec::new();
    for (name, cluster) in SERIES.into_iter().zip(&clusters) {
        let servers = Servers { idle_checkpoint: sizes.idle_checkpoint, ..Servers::of(name, cluster) };
        spaces.push(servers.fill(Shape::of(sizes.cached_keys)).await?);
    }
    turns::rest(sizes, &spaces).await?;
    let loads = CALLERS.map(|callers| (puts(callers), Workload::Put, callers));
    for _ in 0..sizes.rounds {
        for (case, workload, callers) in loads.iter().chain([&(GETS.to_owned(), Workload::Get, IN_FLIGHT)]) {
            for (space, cluster) in spaces.iter().zip(&clusters) {
                let length = if *callers > IN_FLIGHT { sizes.long() / 2 } else { sizes.unit * 4 };
                let options = space.options(*workload, *callers, length);
                let mut figures = counting(cluster, space.run_unsettled(options)).await?;
                machine::until_idle(&space.servers.pids, sizes.idle_checkpoint * u32::from(case != GETS))
                    .await?;
                if *callers == 1 && cluster.bucket().is_some() {
                    let upload = time_uploads(cluster, length).await?;
                    figures.insert("uploads".into(), figures["p50_us"] / upload["p50_us"]);
                    results.add(UPLOAD, space.name(), upload);
                }
                results.add(case, space.name(), figures);
            }
        }
    }
    measure_idle(sizes, results, &spaces[1..], &clusters[1..]).await?;
    report(results, sizes)
}

async fn measure_idle(
    sizes: Sizes,
    results: &mut Results,
    spaces: &[Space],
    clusters: &[Cluster],
) -> Result<()> {
    for case in [IDLE, EXPIRING] {
        for space in spaces.iter().filter(|_| case == EXPIRING) {
            let servers = space.servers.with_lifetime(Lifetime::Each(Duration::from_secs(3_600)));
            servers.fill(Shape::of(sizes.range_keys)).await?;
        }
        tokio::time::sleep(sizes.standbys_copy).await;
        let nothing = async || {
            tokio::time::sleep(sizes.long() * 3).await;
            Ok(Figures::new())
        };
        let counted = try_join_all(clusters.iter().map(|cluster| counting(cluster, nothing()))).await?;
        spaces.iter().zip(counted).for_each(|(space, figures)| results.add(case, space.name(), figures));
    }
    Ok(())
}

fn report(results: &mut Results, sizes: Sizes) -> Result<()> {
    let loads: Vec<_> = CALLERS.map(puts).into_iter().chain([GETS.to_owned()]).collect();
    let best = |results: &Results, series| {
        let rates = CALLERS.map(|callers| (results.median(&puts(callers), series, RATE), callers));
        rates.into_iter().max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default()
    };
    for (series, _) in [NEAR, FAR] {
        let uploads = results.median(&puts(1), series, "uploads");
        results.headline(&format!("{series}: one put, p50"), uploads, Goal::AtMost(1.3), " × one upload");
        let ((rate, callers), (on_mount, _)) = (best(results, series), best(results, MOUNT));
        results
            .headline(&format!("{series}: puts a second"), rate / on_mount, Goal::AtLeast(0.5), " × a mount")
            .also = format!("{} with {} in flight", number(rate), number(callers as f64));
        let gets = results.ratio(GETS, series, MOUNT, RATE).median;
        results.headline(&format!("{series}: gets a second"), gets, Goal::AtLeast(0.9), " × a mount");
    }
    let [idle, expiring] = [IDLE, EXPIRING].map(|case| results.median(case, NEAR.0, "requests"));
    results.headline("S3: requests of an idle server", idle, Goal::AtMost(1.0), " a second").also =
        format!("{} while keys wait to expire", number(expiring));
    results.paragraph(&format!(
        "Three clusters of three servers take turns: one on a local directory, and two on MinIO behind proxies that add 5 ms \
         or 50 ms to each request. MinIO and the proxies share the cores and the disk with the servers and the client. Nothing \
         ran on Amazon's S3. There are {} keys. The rates of puts compare each cluster's best. *One upload* is a conditional \
         put of {UPLOAD_BYTES} B through the same proxy, by the code that servers use. Gets have {IN_FLIGHT} in flight, and \
         within a tenth counts as the same, since runs differ by that much.",
        number(sizes.cached_keys as f64)
    ));
    let plot = Plot::new(Style::Bars, "Puts and gets on S3 and on a mount", "", "operations a second");
    results.plot(plot, &loads, &columns_of(&SERIES, RATE))?;
    results.grid("Operations a second", &loads, &SERIES, RATE);
    results.grid("p50, µs", &loads, &SERIES, "p50_us");
    results.grid("p99, µs", &loads, &SERIES, "p99_us");
    results.grid("p50, µs", &[UPLOAD], &SERIES[1..], "p50_us");
    results.grid("Peak resident memory of a server so far, MiB", &loads, &SERIES, "peak_rss_mib");
    results.paragraph(&format!(
        "Requests for each server and second, as the proxies counted them while the load ran, with the default `--log-rate`. \
         The cost is that of keeping this up for 30 days at S3 Standard's prices in us-east-1: ${} for a million puts or \
         listings, ${:.2} for a million gets, and nothing for deletes.",
        PRICES.0, PRICES.1
    ));
    let cases: Vec<_> = [IDLE, EXPIRING].map(str::to_owned).into_iter().chain(loads).collect();
    for (series, _) in [NEAR, FAR] {
        let columns = [
            ("Puts", "puts"),
            ("Gets", "gets"),
            ("Listings", "lists"),
            ("Deletes", "deletes"),
            ("$ a month", "dollars"),
        ];
        results.columns(series, &cases, &columns.map(|(heading, figure)| (heading, series, figure)));
    }
    Ok(())
}
