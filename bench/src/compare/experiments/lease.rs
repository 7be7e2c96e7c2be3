//! How short a lease can be before healthy servers are evicted: under load, and while ZooKeeper elects a leader.

use std::time::{Duration, Instant};

use disco_testbed::cluster::Plan;
use disco_testbed::{Ensemble, wait};
use tokio::time::sleep;

use super::*;
use crate::compare::sites::Sites;

const LOAD: &str = "Under full load";
const ELECTION: &str = "Through a ZooKeeper election";
const PROBE_PAUSE: Duration = Duration::from_millis(20);

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, mut ensemble) = (context.sizes, Ensemble::start(3).await?);
    for round in 0..sizes.rounds {
        for &lease in sizes.leases_ms {
            for (at, series) in [LOAD, ELECTION].into_iter().enumerate() {
                // A cluster for each, since the master remembers evictions.
                let plan =
                    context.plan().coordinator_url(ensemble.url(&format!("disco-{round}-{lease}-{at}")));
                let plan = plan.init_args(&["--lease", &format!("{lease}ms")]);
                let figures = match series {
                    LOAD => {
                        trial(sizes, plan, async {
                            sleep(sizes.long() / 2).await;
                            Ok(Figures::new())
                        })
                        .await?
                    }
                    _ => trial(sizes, plan, elect(&mut ensemble, sizes.unit * 4)).await?,
                };
                results.add(lease, series, figures);
                ensemble.revive().await?;
            }
        }
    }
    report(results, sizes);
    Ok(())
}

/// It goes on for a while after the election, since a new lease has to pass before the master evicts anybody.
async fn elect(ensemble: &mut Ensemble, aftermath: Duration) -> Result<Figures> {
    let leader = async |ensemble: &Ensemble| {
        wait::until("a leader", async || ensemble.leader().await.ok_or("there is none".to_owned())).await
    };
    ensemble.kill(leader(ensemble).await?);
    let start = Instant::now();
    leader(ensemble).await?;
    let took = start.elapsed();
    sleep(aftermath).await;
    Ok(figures([("election_ms", took.as_secs_f64() * 1e3)]))
}

async fn trial(sizes: Sizes, plan: Plan, event: impl Future<Output = Result<Figures>>) -> Result<Figures> {
    let (cluster, sites) = Sites::start(plan).await?;
    let servers = Servers::of(DISCO, &cluster).new_space(NamespaceOptions::default()).await?;
    let space = Space { servers, shape: Shape::of(sizes.many_keys) };
    let puts =
        Options { warmup: sizes.unit / 2, ..space.options(Workload::Put, IN_FLIGHT, outage::LONGEST_EVENT) };
    let mut lapsed = Duration::ZERO;
    let mut figures = tokio::select! {
        figures = outage::under(async |control| space.load(puts, control).await, sizes.unit, event) => figures?,
        Err(error) = time_lapses(&sites, &mut lapsed) => return Err(error),
    };
    // A server that was evicted is ready only once it has joined again, which its count then shows.
    let ready =
        async || sites.are_ready().await.unwrap_or(false).then_some(()).ok_or("one is not".to_owned());
    wait::until("every server to be ready", ready).await?;
    let evictions = sites.metric("disco_incarnations_total").await?.iter().map(|joins| joins - 1.0).sum();
    figures.insert("evictions".into(), evictions);
    figures.insert("lapsed_ms".into(), lapsed.as_secs_f64() * 1e3);
    Ok(figures)
}

/// Ends only with an error.
async fn time_lapses(sites: &Sites, lapsed: &mut Duration) -> Result<()> {
    loop {
        let start = Instant::now();
        sleep(PROBE_PAUSE).await;
        if !sites.are_ready().await? {
            *lapsed += start.elapsed();
        }
    }
}

fn report(results: &mut Results, sizes: Sizes) {
    for (series, when) in [(LOAD, "under full load"), (ELECTION, "through a ZooKeeper election")] {
        let [holds, evicts_nobody] = [&["evictions", "lapsed_ms"][..], &["evictions"]].map(|figures| {
            let is_clean = |lease: &&u64| {
                figures.iter().all(|figure| results.spread(&lease.to_string(), series, figure).most == 0.0)
            };
            sizes.leases_ms.iter().rev().take_while(is_clean).last().map_or(f64::NAN, |&lease| lease as f64)
        });
        results.headline(&format!("The shortest lease that holds {when}"), holds, Goal::None, " ms").also =
            match evicts_nobody.is_nan() {
                true => "even the longest got a server evicted".to_owned(),
                false => format!("no eviction from {} ms on", number(evicts_nobody)),
            };
    }
    results.paragraph(&format!(
        "Three servers take puts with {IN_FLIGHT} in flight, on an ensemble of three ZooKeepers that shares their cores \
         and disk. The load runs for {} s, or else ZooKeeper's leader is killed under it. A lease *lapses* if a server stops \
         answering until it can renew. It *holds* if neither it nor a longer one lapses, or gets a server evicted, in any \
         round. Lapses are found by asking for `/ready` every {} ms, so a shorter one may be missed.",
        number((sizes.long() / 2 + sizes.unit).as_secs_f64()),
        PROBE_PAUSE.as_millis(),
    ));
    for series in [LOAD, ELECTION] {
        let columns = [
            ("Evictions", series, "evictions"),
            ("Some lease was lapsed for, ms", series, "lapsed_ms"),
            ("Longest call, ms", series, "longest_ms"),
            ("Puts a second", series, RATE),
            ("The election, ms", series, "election_ms"),
        ];
        let shown = columns.len() - usize::from(series == LOAD);
        results.columns(&format!("{series}, by lease in ms"), sizes.leases_ms, &columns[..shown]);
    }
}
