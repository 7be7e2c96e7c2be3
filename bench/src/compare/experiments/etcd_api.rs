//! Puts, Kubernetes' updates and gets, from one client of etcd to both stores.

use std::cell::Cell;
use std::time::Duration;

use tokio::time::sleep;

use super::*;
use crate::compare::etcd::{Members, in_turns, key, random_value};
use crate::compare::tally::{Tally, repeating};

#[derive(Clone, Copy, PartialEq)]
enum Call {
    Put,
    Update,
    Get,
}

#[derive(Clone, Copy, PartialEq)]
enum Via {
    Leader,
    Follower,
}

/// With the bytes of a value.
type Case = (&'static str, Call, usize);

const PUTS: Case = ("Puts of 100 B", Call::Put, 100);
const UPDATES: Case = ("Updates of 100 B", Call::Update, 100);

pub async fn at_leader(context: &mut Context, results: &mut Results) -> Result<()> {
    let gets = ("Gets of 100 B", Call::Get, 100);
    let cases =
        [gets, PUTS, UPDATES, ("Puts of 1 KB", Call::Put, 1_000), ("Updates of 1 KB", Call::Update, 1_000)];
    run(context, results, &cases, Via::Leader).await
}

pub async fn at_follower(context: &mut Context, results: &mut Results) -> Result<()> {
    run(context, results, &[PUTS, UPDATES], Via::Follower).await
}

async fn run(context: &Context, results: &mut Results, cases: &[Case], via: Via) -> Result<()> {
    let (sizes, (both, _processes)) = (context.sizes, Members::of_both(context).await?);
    let keys = sizes.cached_keys.next_multiple_of(IN_FLIGHT);
    for cases in cases.chunk_by(|one, next| one.2 == next.2) {
        let (bytes, stores) = (cases[0].2, both.each_ref());
        let stores = [Keys::load(stores[0], keys, bytes).await?, Keys::load(stores[1], keys, bytes).await?];
        for &(case, call, _) in cases {
            for store in in_turns(&stores, sizes.rounds) {
                results.add(
                    case,
                    &store.members.servers.name,
                    store.measure(call, via, run_length(sizes)).await?,
                );
            }
        }
    }

    let place = if via == Via::Leader { "the leader" } else { "a member that is not the leader" };
    for &(case, call, _) in cases {
        let goal = if via == Via::Leader && call != Call::Get { Goal::AtLeast(2.5) } else { Goal::None };
        let (ratio, rate) =
            (results.ratio(case, DISCO, ETCD, RATE).median, results.median(case, DISCO, RATE));
        results.headline(&format!("etcd's API: {case}, at {place}"), ratio, goal, " × etcd").also =
            format!("{} a second", number(rate));
    }
    results.paragraph(&format!(
        "One client of etcd's API sends every call to {place}. DISCO's leader is the namespace's owner. Each of \
         {IN_FLIGHT} callers has its own share of {} keys. An update is Kubernetes' Txn: if the key's `mod_revision` \
         is the one last seen it puts the key, and otherwise gets it. Gets are linearizable. A run takes {} s.",
        number(keys as f64),
        number(run_length(sizes).as_secs_f64())
    ));
    let cases: Vec<_> = cases.iter().map(|case| case.0).collect();
    for (heading, figure) in [
        ("Calls a second", RATE),
        ("p50, ms", "p50_ms"),
        ("p99, ms", "p99_ms"),
        ("CPU of all servers for a call, µs", "server_cpu_us"),
        ("CPU of the client for a call, µs", "client_cpu_us"),
        ("Work after a run, which is charged to it, s", "busy_after_s"),
    ] {
        results.grid(heading, &cases, &Rivals::NAMES, figure);
    }
    Ok(())
}

fn run_length(sizes: Sizes) -> Duration {
    sizes.unit * 5
}

/// Keys of one store whose values have one size.
struct Keys<'a> {
    members: &'a Members,
    prefix: String,
    bytes: usize,
    /// Of each key's last write.
    revisions: Vec<Cell<i64>>,
}

impl<'a> Keys<'a> {
    async fn load(members: &'a Members, keys: u64, bytes: usize) -> Result<Self> {
        let prefix = format!("{bytes}/");
        let revisions = members.leader().await?.load(&prefix, 0..keys, bytes).await?;
        members.rest().await?;
        Ok(Self { members, prefix, bytes, revisions: revisions.into_iter().map(Cell::new).collect() })
    }

    async fn measure(&self, call: Call, via: Via, length: Duration) -> Result<Figures> {
        let (members, tally) = (self.members, Tally::default());
        let client = if via == Via::Leader { members.leader().await? } else { members.follower().await? };
        let once = async |caller| {
            let number = fastrand::u64(..self.revisions.len() as u64 / IN_FLIGHT) * IN_FLIGHT + caller;
            let (key, revision) = (key(&self.prefix, number), &self.revisions[number as usize]);
            revision.set(match call {
                Call::Put => client.put(key, random_value(self.bytes)).await?,
                Call::Update => client.update(key, random_value(self.bytes), revision.get()).await?,
                Call::Get => client.get(key).await?.mod_revision,
            });
            Ok(())
        };
        let script = async {
            sleep(length / 10).await;
            tally.take();
            let before = members.servers.cpu_seconds()?;
            sleep(length).await;
            let mut all = tally.take();
            all.extend(members.servers.cpu_for_each(all["calls"], before)?);
            Ok(all)
        };
        let mut all = repeating(IN_FLIGHT, async |caller| tally.time(once(caller)).await, script).await?;
        let busy = if call == Call::Get { 0.0 } else { members.rest().await?.as_secs_f64() };
        all.extend(figures([(RATE, all["calls"] / (all["seconds"] + busy)), ("busy_after_s", busy)]));
        Ok(all)
    }
}
