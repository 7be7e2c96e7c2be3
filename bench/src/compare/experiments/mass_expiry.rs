//! Many keys that are due at the same moment, and what their expiry costs other puts.

use std::sync::Arc;
use std::time::{Duration, Instant};

use disco_adapters::Span;
use disco_load::{Control, Data};
use tokio::time::{sleep, sleep_until, timeout};

use super::*;

const OTHER_PUTS_A_SECOND: u64 = 1_000;
const LONGEST_EXPIRY: Duration = Duration::from_secs(600);
const SAMPLED_KEYS: u64 = 50;
const LOOK_PAUSE: Duration = Duration::from_millis(50);

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, rivals) = (context.sizes, Rivals::start(context.plan()).await?);
    let case = measure_all(sizes, results, &rivals.servers, sizes.many_keys).await?;
    report(results, &case, &Rivals::NAMES, [Goal::AtMost(30.0), Goal::AtMost(3.0)]);
    Ok(())
}

pub async fn run_tenfold(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, cluster) = (context.sizes, context.plan().start().await?);
    let case = measure_all(sizes, results, &[Servers::of(DISCO, &cluster)], sizes.most_keys).await?;
    report(results, &case, &[DISCO], [Goal::None; 2]);
    Ok(())
}

async fn measure_all(sizes: Sizes, results: &mut Results, stores: &[Servers], keys: u64) -> Result<String> {
    let case = format!("{} keys", number(keys as f64));
    for servers in stores {
        results.add(&case, &servers.name, measure(sizes, servers, keys).await?);
    }
    Ok(case)
}

fn report(results: &mut Results, case: &str, series: &[&str], [in_time, of_p99]: [Goal; 2]) {
    let [gone, usual, p99] =
        ["gone_s", "usual_p99_us", "p99_us"].map(|figure| results.median(case, DISCO, figure));
    results.headline(&format!("{case} that are due at once are gone in"), gone, in_time, " s");
    let what = format!("p99 of other puts while {case} expire");
    results.headline(&what, p99 / usual, of_p99, " × its usual").also = format!("{} µs", number(p99));
    results.paragraph(&format!(
        "The keys have values of 100 B, and one deadline. In etcd they share 400 leases. Another namespace takes {} puts a \
         second, on a schedule: just before the deadline, and from it until a range finds none of the keys.",
        number(OTHER_PUTS_A_SECOND as f64),
    ));
    for (heading, figure) in [
        ("From the deadline until all are gone, s", "gone_s"),
        ("Usual p99 of other puts, µs", "usual_p99_us"),
        ("Their p99 meanwhile, µs", "p99_us"),
        ("The longest of them, µs", "max_us"),
        ("Peak resident memory of a server, MiB", "peak_rss_mib"),
    ] {
        results.grid(heading, &[case], series, figure);
    }
}

async fn measure(sizes: Sizes, servers: &Servers, keys: u64) -> Result<Figures> {
    let empty = async |keys| {
        Result::<_>::Ok(Space {
            servers: servers.new_space(NamespaceOptions::default()).await?,
            shape: Shape::of(keys),
        })
    };
    let (other, expiring) = (empty(keys / 10).await?, empty(keys).await?);
    let steady = |duration| Options {
        rate: Some(OTHER_PUTS_A_SECOND),
        ..other.options(Workload::Put, IN_FLIGHT, duration)
    };
    let (usual, meanwhile) =
        (steady(sizes.unit * 4), Options { warmup: sizes.unit / 2, ..steady(LONGEST_EXPIRY) });

    // The deadline is chosen before the keys are put, so a tenth as many show how long that takes.
    let writing = time_preload(&other, Instant::now() + 10 * LONGEST_EXPIRY).await? * 20;
    let quiet = usual.warmup + usual.duration + meanwhile.warmup + Duration::from_secs(1);
    let due = Instant::now() + Duration::from_secs((writing + sizes.idle_checkpoint + quiet).as_secs() + 2);
    time_preload(&expiring, due).await?;
    if Instant::now() + quiet > due {
        return Err(format!("{} took too long over the keys; is the machine busy?", servers.name).into());
    }
    sleep_until((due - quiet).into()).await;
    let usual = other.load(usual, &Arc::default()).await?;

    sleep_until((due - meanwhile.warmup).into()).await;
    let control = Arc::<Control>::default();
    let wait = async {
        sleep_until(due.into()).await;
        let gone =
            timeout(LONGEST_EXPIRY, until_empty(&expiring)).await.map(|empty| empty.map(|()| due.elapsed()));
        sleep_until((due + sizes.unit).into()).await;
        control.stop();
        gone
    };
    let (report, gone) = tokio::join!(other.load(meanwhile, &control), wait);
    let mut measured = space::figures_of(&report?);
    measured.extend(figures([
        ("gone_s", gone??.as_secs_f64()),
        ("usual_p99_us", usual.latency.p99_us),
        ("peak_rss_mib", machine::peak_rss_mib(&servers.pids)?),
    ]));
    Ok(measured)
}

async fn time_preload(space: &Space, due: Instant) -> Result<Duration> {
    let store = space.servers.with_lifetime(Lifetime::Until(due)).access.connect().await?;
    let (start, control) = (Instant::now(), Control::default());
    let written = async {
        // A preload ends with a pause, which would not grow with the keys.
        while control.preloaded.load(std::sync::atomic::Ordering::Relaxed) < space.shape.keys {
            sleep(Duration::from_millis(5)).await;
        }
        Ok(start.elapsed())
    };
    Ok(tokio::try_join!(disco_load::preload(&store, space.shape, &control, None), written)?.1)
}

/// A range over keys that are being deleted is a load in itself, so gets of a sample come first.
async fn until_empty(space: &Space) -> Result<()> {
    let (store, data, mut key) = (space.servers.access.connect().await?, Data::new(space.shape), Vec::new());
    for _ in 0..SAMPLED_KEYS {
        data.key(fastrand::u64(..space.shape.keys), &mut key);
        while store.get(&key).await?.is_some() {
            sleep(LOOK_PAUSE).await;
        }
    }
    loop {
        let mut is_empty = true;
        store.range(Span { prefix: b"", after: b"", limit: Some(1) }, &mut |_, _| is_empty = false).await?;
        if is_empty {
            return Ok(());
        }
        sleep(LOOK_PAUSE).await;
    }
}
