//! Callers that move money between two random accounts, over and over.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use disco_adapters::{Connection, Retry};

use super::*;
use crate::compare::accounts::{self, balance};

const AT_ONCE: &str = "etcd, with no pauses";
const WITH_PAUSES: &str = "etcd, with pauses";
const SERIES: [&str; 3] = [DISCO, AT_ONCE, WITH_PAUSES];
const FEW_ACCOUNTS: u64 = 10;
const CONTENDERS: u64 = 64;

pub async fn among_many(context: &mut Context, results: &mut Results) -> Result<()> {
    let case = run(context, results, context.sizes.cached_keys, IN_FLIGHT, Goal::AtLeast(3.0)).await?;
    let larger = run(context, results, context.sizes.many_keys, IN_FLIGHT, Goal::None).await?;
    describe(context.sizes, results, &[&case, &larger]);
    Ok(())
}

pub async fn among_few(context: &mut Context, results: &mut Results) -> Result<()> {
    let case = run(context, results, FEW_ACCOUNTS, CONTENDERS, Goal::AtLeast(1.0)).await?;
    let [disco, at_once, with_pauses] = SERIES.map(|series| {
        [results.spread(&case, series, "least").least, results.spread(&case, series, "most").most]
    });
    let span = |done: [f64; 2]| done.map(number).join(" to ");
    let what = format!("Transfers of the caller that did the fewest, among {case}, in any round");
    let share = results.spread(&case, DISCO, "least_share").least;
    results.headline(&what, 100.0 * share, Goal::AtLeast(10.0), "% of the mean").also =
        format!("each did {}; in etcd {}, or with pauses {}", span(disco), span(at_once), span(with_pauses));
    describe(context.sizes, results, &[&case]);
    Ok(())
}

/// Returns the name of its case.
async fn run(
    context: &Context,
    results: &mut Results,
    accounts: u64,
    callers: u64,
    goal: Goal,
) -> Result<String> {
    let (sizes, rivals, mut banks) = (context.sizes, Rivals::start(context.plan()).await?, Vec::new());
    let (case, length) =
        (format!("{} accounts, {callers} callers", number(accounts as f64)), run_length(sizes));
    // The work that a store leaves for later must not fall into the other's turn.
    let rest = async |servers: &Servers| {
        machine::until_idle(&servers.pids, sizes.idle_checkpoint * u32::from(servers.mount.is_some())).await
    };
    for servers in &rivals.servers {
        let store = servers.new_space(NamespaceOptions::default()).await?.access.connect().await?;
        accounts::open(&store, accounts).await?;
        rest(servers).await?;
        banks.push((servers, store));
    }
    let [disco, etcd] = [&banks[0], &banks[1]];
    let mut ways = [
        (DISCO, disco, Retry::AfterPause),
        (AT_ONCE, etcd, Retry::AtOnce),
        (WITH_PAUSES, etcd, Retry::AfterPause),
    ];
    for _ in 0..sizes.rounds {
        for (series, (servers, store), retry) in &ways {
            results.add(&case, series, transfer(store, *retry, accounts, callers, length).await?);
            accounts::verify_total(store, accounts).await?;
            store.shrink_buffers().await?;
            rest(servers).await?;
        }
        ways.reverse();
    }

    let [of_at_once, of_pauses] =
        [AT_ONCE, WITH_PAUSES].map(|etcd| results.ratio(&case, DISCO, etcd, RATE).median);
    let (what, rate) = (format!("Transfers among {case}"), results.median(&case, DISCO, RATE));
    results.headline(&what, of_at_once.min(of_pauses), goal, " × etcd at its best").also =
        format!("{} a second; {} × etcd with no pauses", number(rate), number(of_at_once));
    Ok(case)
}

fn describe(sizes: Sizes, results: &mut Results, cases: &[&str]) {
    results.paragraph(&format!(
        "A transfer reads two random accounts, and writes both unless either has changed. In DISCO it is a closure of \
         `transact`, which sends both gets at once, and after a conflict pauses at random and reads again. In etcd one \
         Txn reads both accounts at the leader, with no round to a quorum, and a second writes them. If its compare \
         fails, it either returns the fresh values for a new try at once, or the caller pauses as DISCO's does. The \
         faster way counts. A run takes {} s, and the total is verified after each.",
        number(run_length(sizes).as_secs_f64())
    ));
    for (heading, figure) in [
        ("Transfers a second", RATE),
        ("Tries for a transfer", "tries"),
        ("Transfers of the caller that did the fewest", "least"),
        ("Transfers of the caller that did the most", "most"),
        ("p50, ms", "p50_ms"),
        ("p99, ms", "p99_ms"),
        ("The longest transfer, ms", "max_ms"),
    ] {
        results.grid(heading, cases, &SERIES, figure);
    }
}

fn run_length(sizes: Sizes) -> Duration {
    sizes.long() / 2
}

async fn transfer(
    store: &Connection,
    retry: Retry,
    accounts: u64,
    callers: u64,
    length: Duration,
) -> Result<Figures> {
    let from = Instant::now() + length / 10;
    let (measured, tries, latencies_ms) = (from..from + length, Cell::new(0_u64), RefCell::new(Vec::new()));
    let caller = async |_| {
        let mut done = 0.0;
        while let called = Instant::now()
            && called < measured.end
        {
            let (payer, amount) = (fastrand::u64(..accounts), fastrand::i64(1..100));
            let keys = [payer, (payer + fastrand::u64(1..accounts)) % accounts].map(numbered);
            let change = |[payer, payee]: [bytes::Bytes; 2]| {
                tries.set(tries.get() + 1);
                [balance(&payer) - amount, balance(&payee) + amount].map(|it| it.to_string().into_bytes())
            };
            store.change_two(keys.each_ref().map(String::as_bytes), retry, change).await?;
            // One that ends late counts here, or the wait of a starved caller would not show.
            latencies_ms.borrow_mut().push(called.elapsed().as_secs_f64() * 1e3);
            done += f64::from(measured.contains(&Instant::now()));
        }
        Result::<f64>::Ok(done)
    };
    let done = Spread::of(try_join_all((0..callers).map(caller)).await?);
    let tries = tries.get() as f64 / latencies_ms.borrow().len() as f64;
    let rate = done.sum / length.as_secs_f64();
    let mut all = figures([(RATE, rate), ("tries", tries), ("least", done.least), ("most", done.most)]);
    all.extend(figures([("least_share", done.least * callers as f64 / done.sum)]));
    all.extend(percentiles(latencies_ms.into_inner(), "ms"));
    Ok(all)
}
