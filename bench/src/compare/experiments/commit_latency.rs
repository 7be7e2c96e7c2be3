//! One caller's commits of two keys, by where the keys are, against its puts.

use std::time::Instant;

use disco_client::{Location, Transaction};

use super::*;
use crate::compare::accounts::{self, OPENING_BALANCE};

const ACCOUNTS: u64 = 500;
const PUT: &str = "Put";
const COMMITS: [&str; 3] = ["Two shards, on two servers", "Two shards, on one server", "One shard"];
const CASE: &str = "One in flight";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, cluster) = (context.sizes, context.plan().start().await?);
    let servers = Servers::of(DISCO, &cluster).new_space(NamespaceOptions::default()).await?;
    let (store, client) = (servers.access.connect().await?, servers.client().await?);
    accounts::open(&store, ACCOUNTS).await?;
    let keys = Vec::from_iter((0..ACCOUNTS).map(numbered));
    let places = try_join_all(keys.iter().map(|key| client.locate(key))).await?;
    // Nobody else writes, so the caller knows every balance without a read.
    let mut balances = vec![OPENING_BALANCE; keys.len()];
    let series = [&[PUT][..], &COMMITS].concat();
    for name in series.repeat(sizes.rounds) {
        let (start, mut latencies_us) = (Instant::now(), Vec::new());
        while start.elapsed() < sizes.short() {
            let pairs = std::iter::repeat_with(|| [(); 2].map(|()| fastrand::usize(..keys.len())));
            let fits =
                |&[a, b]: &[usize; 2]| a != b && (name == PUT || name == kind_of(&places[a], &places[b]));
            let [payer, payee] = pairs.take(1_000_000).find(fits).ok_or(format!("no keys for: {name}"))?;
            let called = Instant::now();
            if name == PUT {
                client.put(&keys[payer], balances[payer].to_string()).await?;
            } else {
                balances[payer] -= 1;
                balances[payee] += 1;
                let put = |txn: Transaction, at: usize| txn.put(&keys[at], balances[at].to_string());
                client.commit([payer, payee].into_iter().fold(Transaction::new(), put)).await?;
            }
            latencies_us.push(called.elapsed().as_secs_f64() * 1e6);
        }
        results.add(CASE, name, percentiles(latencies_us, "us"));
        accounts::verify_total(&store, ACCOUNTS).await?;
    }

    let [apart, on_one_server, in_one_shard] =
        COMMITS.map(|name| results.ratio(CASE, name, PUT, "p50_us").median);
    let what = "A commit on two shards of two servers, one in flight, p50";
    results.headline(what, apart, Goal::AtMost(3.0), " × a put").also = format!(
        "{} µs; {} × on one server, {} × in one shard",
        number(results.median(CASE, COMMITS[0], "p50_us")),
        number(on_one_server),
        number(in_one_shard),
    );
    results.paragraph(&format!(
        "A commit puts the balances of two of {ACCOUNTS} accounts. The total is verified after each run."
    ));
    results.grid("p50, µs", &[CASE], &series, "p50_us");
    results.grid("p99, µs", &[CASE], &series, "p99_us");
    Ok(())
}

fn kind_of(a: &Location, b: &Location) -> &'static str {
    COMMITS[usize::from(a.server == b.server) + usize::from(a.shard == b.shard)]
}
