//! Events to many watchers of one prefix, from one client of etcd to both stores.

use std::time::Instant;

use super::*;
use crate::compare::etcd::{EtcdClient, Members, Watches, in_turns, key, random_value};

const PREFIX: &str = "watched/";
/// Of a run, to all watchers together.
const EVENTS: u64 = 10_000_000;
const STREAMS: u64 = 100;
/// Each has two connections.
const CLIENTS: usize = 6;
const PUTS_IN_FLIGHT: usize = 64;

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, (both, _processes), mut cases) =
        (context.sizes, Members::of_both(context).await?, Vec::new());
    for (watchers, goal) in [(1_000, Goal::AtLeast(2.0)), (10_000, Goal::None)] {
        let (puts, watchers) = (EVENTS / watchers / sizes.divisor.isqrt(), watchers / sizes.divisor.isqrt());
        let case = format!("{} watchers", number(watchers as f64));
        for members in in_turns(&both, sizes.rounds) {
            results.add(&case, &members.servers.name, deliver(members, watchers, puts).await?);
            members.rest().await?;
        }
        let (ratio, rate) =
            (results.ratio(&case, DISCO, ETCD, RATE).median, results.median(&case, DISCO, RATE));
        results
            .headline(&format!("etcd's API: events to {case} of one prefix"), ratio, goal, " × etcd")
            .also = format!("{} a second", number(rate));
        cases.push(case);
    }
    results.paragraph(&format!(
        "The watchers share {STREAMS} streams on {} connections, which are spread over the three members. Puts of \
         100 B go to the leader, {PUTS_IN_FLIGHT} at a time, and make {} events in all. The time runs from the first \
         put until every watcher has got every revision, once and in order.",
        2 * CLIENTS,
        number((EVENTS / sizes.divisor) as f64)
    ));
    for (heading, figure) in [
        ("Events a second", RATE),
        ("Puts a second meanwhile", "puts_per_sec"),
        ("CPU of all servers for an event, µs", "server_cpu_us"),
        ("CPU of the client for an event, µs", "client_cpu_us"),
        ("Peak resident memory of a server so far, MiB", "peak_rss_mib"),
    ] {
        results.grid(heading, &cases, &Rivals::NAMES, figure);
    }
    Ok(())
}

async fn deliver(members: &Members, watchers: u64, puts: u64) -> Result<Figures> {
    let (leader, streams) = (members.leader().await?, STREAMS.min(watchers));
    let put = |number| leader.put(key(PREFIX, number), random_value(100));
    let revision = put(0).await?;
    let clients = members.addresses.iter().cycle().take(CLIENTS).map(|address| EtcdClient::new(address));
    let clients = clients.collect::<Result<Vec<_>>>()?;
    let open = async |client: &EtcdClient| {
        // Or a member that lags would show that put as an event.
        client.get(key(PREFIX, 0)).await?;
        Watches::open(client, PREFIX, (watchers / streams) as usize, revision).await
    };
    let mut streams = try_join_all(clients.iter().cycle().take(streams as usize).map(open)).await?;

    let (before, start) = (members.servers.cpu_seconds()?, Instant::now());
    let write = async {
        stream::iter(0..puts).map(put).buffer_unordered(PUTS_IN_FLIGHT).try_collect::<Vec<_>>().await?;
        Ok(puts as f64 / start.elapsed().as_secs_f64())
    };
    let read = try_join_all(streams.iter_mut().map(|watches| watches.read_through(revision + puts as i64)));
    let (puts_per_sec, _) = tokio::try_join!(write, read)?;
    let events = (puts * watchers) as f64;
    let mut all = figures([
        (RATE, events / start.elapsed().as_secs_f64()),
        ("puts_per_sec", puts_per_sec),
        ("peak_rss_mib", machine::peak_rss_mib(&members.servers.pids)?),
    ]);
    all.extend(members.servers.cpu_for_each(events, before)?);
    Ok(all)
}
