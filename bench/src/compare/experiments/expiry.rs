//! How long after its deadline a watcher hears that a key has expired.

use std::time::{Duration, Instant};

use disco_testbed::wait::MAX_WAIT;
use tokio::time::{sleep_until, timeout};

use super::*;

/// The shortest that etcd grants.
const TTL: Duration = Duration::from_secs(2);

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, rivals, mut cases) = (context.sizes, Rivals::start(context.plan()).await?, Vec::new());
    for rate in [100, 1_000] {
        let case = format!("{} keys a second", number(rate.into()));
        for servers in &rivals.servers {
            let space =
                servers.with_lifetime(Lifetime::Each(TTL)).new_space(NamespaceOptions::default()).await?;
            let late_ms = timeout(MAX_WAIT, lateness(&space, rate, sizes.unit * 4)).await??;
            results.add(&case, &servers.name, percentiles(late_ms, "ms"));
        }
        let [latest, of_etcd] = Rivals::NAMES.map(|series| results.median(&case, series, "max_ms"));
        results.headline(&format!("The latest expiry, of {case}"), latest, Goal::AtMost(250.0), " ms").also =
            format!("etcd's is {} ms", number(of_etcd));
        cases.push(case);
    }
    results.paragraph(&format!(
        "Keys are put at a steady rate, each with a lifetime of {TTL:?}, which in etcd is a lease of its own. The deadline \
         counts from the call of the put, and the expiry from its event, so both trips are included. An early expiry \
         fails the experiment."
    ));
    for (heading, figure) in [("p50, ms", "p50_ms"), ("p99, ms", "p99_ms"), ("The latest, ms", "max_ms")] {
        results.grid(heading, &cases, &Rivals::NAMES, figure);
    }
    Ok(())
}

async fn lateness(space: &Servers, rate: u32, length: Duration) -> Result<Vec<f64>> {
    let (store, keys) = (space.access.connect().await?, (length.as_secs_f64() * f64::from(rate)) as usize);
    let mut events = store.watch(Watched::Prefix(b""), None).await?;
    let start = Instant::now();
    let put = async |number: usize| {
        sleep_until((start + Duration::from_secs(number as u64) / rate).into()).await;
        let due = Instant::now() + TTL;
        Result::<_>::Ok(store.put(numbered(number as u64).as_bytes(), b"value").await.map(|()| due)?)
    };
    let expiries = async {
        let mut expiries = Vec::new();
        while expiries.len() < keys {
            if let Some(Event::Gone(key)) = events.try_next().await? {
                expiries.push((str::from_utf8(&key)?.parse::<usize>()?, Instant::now()));
            }
        }
        Ok(expiries)
    };
    let (due, expiries) = tokio::try_join!(try_join_all((0..keys).map(put)), expiries)?;
    let late_ms = |(number, heard): (usize, Instant)| match heard.checked_duration_since(due[number]) {
        Some(late) => Ok(late.as_secs_f64() * 1e3),
        None => Err(format!("in {}, key {number} expired early", space.name).into()),
    };
    expiries.into_iter().map(late_ms).collect()
}
