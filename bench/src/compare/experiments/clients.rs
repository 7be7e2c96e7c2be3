//! Many clients with one call in flight each, so that no client can batch.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use disco_adapters::Error;

use super::*;
use crate::compare::echo::EchoServers;
use crate::compare::space::Connect;
use crate::compare::unary::Destination;

const CLIENTS: u64 = 64;
const GETS: &str = "Gets";
const PUTS: &str = "Puts";
const TO_OWNER: &str = "Unary, to the owner";
const TO_ANY: &str = "Unary, to any server";
const ECHO: &str = "Unary echo";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, spaces) = (context.sizes, context.spaces(context.sizes.cached_keys).await?);
    let [disco, .., redis] = &spaces[..] else { return Err("there is no Redis".into()) };
    let (access, echoes) = (&disco.servers.access, EchoServers::start()?);
    let any = Destination {
        addresses: access.url.addresses.clone(),
        namespace: access.space().to_owned(),
        map: None,
    };
    let echo = Destination { addresses: echoes.addresses.clone(), ..any.clone() };
    for (case, workload, unary_length) in
        [(GETS, Workload::Get, sizes.long()), (PUTS, Workload::Put, sizes.long() / 5)]
    {
        for _ in 0..sizes.rounds {
            for space in [redis, disco] {
                let access = space.servers.access.clone();
                let connect = async move || access.connect().await;
                results.add(case, space.name(), run_apart(space, connect, workload, sizes.long()).await?);
            }
            let owner = Destination { map: Some(Arc::new(disco.servers.route_map().await?)), ..any.clone() };
            for (series, destination) in [(TO_OWNER, owner), (TO_ANY, any.clone()), (ECHO, echo.clone())] {
                if series != ECHO || case == GETS {
                    let connect = async move || destination.connect().await;
                    results.add(case, series, run_apart(disco, connect, workload, unary_length).await?);
                }
            }
        }
    }
    report(results, sizes)
}

fn report(results: &mut Results, sizes: Sizes) -> Result<()> {
    let rate =
        |results: &Results, case, series| format!("{} a second", number(results.median(case, series, RATE)));
    for case in [GETS, PUTS] {
        let what = format!("{case} from {CLIENTS} clients, one in flight each");
        let ratio = results.ratio(case, DISCO, REDIS, RATE).median;
        results.headline(&what, ratio, Goal::AtLeast(1.0), " × Redis").also = rate(results, case, DISCO);
    }
    for (case, goal) in [(GETS, Goal::AtLeast(70.0)), (PUTS, Goal::None)] {
        for (series, whom) in [(TO_OWNER, "the owner"), (TO_ANY, "any server")] {
            let what = format!("{case} in plain gRPC, sent to {whom}");
            let share = 100.0 * results.median(case, series, RATE) / results.median(GETS, ECHO, RATE);
            results.headline(&what, share, goal, "% of a unary echo").also = rate(results, case, series);
        }
    }
    results.paragraph(&format!(
        "Each of {CLIENTS} clients has its own connection to every server, and one call in flight. All run on one thread. \
         There are {} uniform keys. A run lasts {} s, and one of unary puts a fifth of that. A unary caller either finds \
         the owner in the route map, or picks a server at random, which forwards two calls in three. The echo is a unary \
         get to three one-thread servers that store nothing. They run in the client's process, so their CPU counts as its.",
        number(sizes.cached_keys as f64),
        number(sizes.long().as_secs_f64()),
    ));
    let title = format!("Throughput of {CLIENTS} separate clients");
    turns::report_rates(results, &title, &[GETS, PUTS], &[DISCO, REDIS, TO_OWNER, TO_ANY, ECHO])
}

async fn run_apart<T: Target>(
    space: &Space,
    connect: impl Connect<T>,
    workload: Workload,
    length: Duration,
) -> Result<Figures> {
    let connect_all =
        async move || Ok(Idle(Mutex::new(try_join_all((0..CLIENTS).map(|_| connect())).await?)));
    space.run_through(connect_all, space.options(workload, CLIENTS, length)).await
}

/// The clients that have no call in flight. A call takes one, and gives it back.
struct Idle<T>(Mutex<Vec<T>>);

impl<T> Idle<T> {
    fn take(&self) -> T {
        self.0.lock().unwrap().pop().expect("there are as many clients as callers")
    }

    fn give_back(&self, client: T) {
        self.0.lock().unwrap().push(client);
    }
}

impl<T: Target> Target for Idle<T> {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let client = self.take();
        let read = client.get(key).await;
        self.give_back(client);
        read
    }

    async fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let client = self.take();
        let written = client.put(key, value).await;
        self.give_back(client);
        written
    }
}
