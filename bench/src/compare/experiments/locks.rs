//! Contenders that take one lock and release it at once, over and over.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use disco_adapters::{Connection, Locking};

use super::*;

const RECIPE: &str = "etcd, in the client";
const SERVICE: &str = "etcd's Lock service";
const SERIES: [&str; 3] = [DISCO, RECIPE, SERVICE];

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, rivals, mut cases) = (context.sizes, Rivals::start(context.plan()).await?, Vec::new());
    let [disco, etcd] = &rivals.servers;
    let ways = [(disco, Locking::InClient), (etcd, Locking::InClient), (etcd, Locking::InServer)];
    for (contenders, goal) in [(16, Goal::AtLeast(3.0)), (160_u64.div_ceil(sizes.divisor), Goal::None)] {
        let case = format!("{contenders} contenders");
        for (series, (servers, way)) in (0..sizes.rounds).flat_map(|_| SERIES.into_iter().zip(ways)) {
            let space = servers.new_space(NamespaceOptions::default()).await?;
            let clients = try_join_all((0..contenders).map(|_| space.access.connect())).await?;
            results.add(&case, series, contend(&clients, way, sizes.short()).await?);
        }
        let [of_recipe, of_service] =
            [RECIPE, SERVICE].map(|etcd| results.ratio(&case, DISCO, etcd, RATE).median);
        let [rate, least, most] =
            [RATE, "least", "most"].map(|figure| number(results.median(&case, DISCO, figure)));
        let what = format!("Hand-overs of a lock among {case}");
        results.headline(&what, of_recipe.min(of_service), goal, " × etcd at its best").also =
            format!("{rate} a second; each got it {least} to {most} times");
        cases.push(case);
    }

    results.paragraph(
        "Each contender has connections of its own. A hand-over is a hold by another contender than the last. Both stores \
         serve them in the order of their coming. Two holders at once fail the experiment.",
    );
    for (heading, figure) in [
        ("Hand-overs a second", RATE),
        ("Holds a second, also those by the last holder", "holds_per_sec"),
        ("Holds of the contender that had the fewest", "least"),
        ("Holds of the contender that had the most", "most"),
        ("Longest wait, ms", "longest_wait_ms"),
    ] {
        results.grid(heading, &cases, &SERIES, figure);
    }
    Ok(())
}

async fn contend(clients: &[Connection], way: Locking, length: Duration) -> Result<Figures> {
    // The first part lets every contender join the line.
    let from = Instant::now() + length / 5;
    let (measured, holders) = (from..from + length, RefCell::new(Vec::new()));
    let (holder, was_shared, longest_wait) = (Cell::new(None), Cell::new(false), Cell::new(Duration::ZERO));
    let contender = async |(number, client): (usize, &Connection)| {
        while let called = Instant::now()
            && called < measured.end
        {
            let hold = async {
                was_shared.set(holder.replace(Some(number)).is_some() || was_shared.get());
                longest_wait.set(called.elapsed().max(longest_wait.get()));
                holders.borrow_mut().extend(measured.contains(&Instant::now()).then_some(number));
                tokio::task::yield_now().await;
                holder.set(None);
            };
            client.with_lock(b"lock", way, hold).await?;
        }
        Result::<()>::Ok(())
    };
    try_join_all(clients.iter().enumerate().map(contender)).await?;
    if was_shared.get() {
        return Err("two contenders held the lock at once".into());
    }
    let (holders, seconds) = (holders.into_inner(), length.as_secs_f64());
    let holds_of = |number| holders.iter().filter(|&&holder| holder == number).count() as f64;
    let holds = Spread::of((0..clients.len()).map(holds_of).collect());
    Ok(figures([
        (RATE, holders.windows(2).filter(|pair| pair[0] != pair[1]).count() as f64 / seconds),
        ("holds_per_sec", holds.sum / seconds),
        ("least", holds.least),
        ("most", holds.most),
        ("longest_wait_ms", longest_wait.get().as_secs_f64() * 1e3),
    ]))
}
