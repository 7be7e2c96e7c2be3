//! All calls go to a few shards of one server. How soon does the master spread them, and does it then stop?

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::*;
use crate::compare::placed::Placed;
use crate::compare::sites::Sites;

const HOT_SHARDS: usize = 8;
const KEYS_A_SHARD: u64 = 125;
/// Four of the eight on one of three servers are just 1.5 times the mean, which must not pass by chance.
const EVEN_BELOW: f64 = 1.45;
const SAMPLES_TO_BALANCE: u32 = 20;
const SERVERS: [&str; 3] = ["Busiest server", "Second", "Third"];
const WHOLE: &str = "The whole run";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let sizes = context.sizes;
    for _ in 0..sizes.rounds {
        let (cluster, sites) = Sites::start(context.plan()).await?;
        let (servers, first) = (Servers::of(DISCO, &cluster), cluster.address(0));
        let owned = servers.route_map().await?.shards.into_iter().filter(|shard| shard.server == first);
        let hot: Vec<_> = owned.map(|shard| shard.id).take(HOT_SHARDS).collect();
        if hot.len() < HOT_SHARDS {
            return Err(format!("a server must own at least {HOT_SHARDS} shards").into());
        }
        let placed = Placed::fill(&servers, &hot, Shape::of(HOT_SHARDS as u64 * KEYS_A_SHARD)).await?;
        let load =
            async |control: &_| placed.load(outage::options(&placed.space, Duration::ZERO), control).await;
        let figures = outage::under(load, Duration::ZERO, watch(sizes, results, &servers, &sites)).await?;
        results.add(WHOLE, DISCO, figures);
    }
    report(results, sizes)
}

/// Each sample's time from the start.
fn schedule(sizes: Sizes) -> impl Iterator<Item = Duration> {
    (1..=2 * SAMPLES_TO_BALANCE).map(move |sample| sizes.balancing * sample / SAMPLES_TO_BALANCE)
}

/// Until the load is even and no shard has moved for a while, or the schedule ends.
async fn watch(sizes: Sizes, results: &mut Results, servers: &Servers, sites: &Sites) -> Result<Figures> {
    let calls = async || sites.metric("disco_calls_total").await;
    let (start, mut before, mut owners) = (Instant::now(), calls().await?, servers.route_map().await?.shards);
    let (mut even_since, mut last_move, mut quiet, mut moves, mut busiest) = (None, None, None, 0, f64::NAN);
    for time in schedule(sizes) {
        sleep_until(start + time).await;
        let after = calls().await?;
        let mut loads: Vec<_> = after.iter().zip(&before).map(|(after, before)| after - before).collect();
        loads.sort_by(|one, other| other.total_cmp(one));
        let mean = loads.iter().sum::<f64>() / loads.len() as f64;
        for (series, load) in SERVERS.into_iter().zip(&loads) {
            results.add(number(time.as_secs_f64()), series, figures([("of_mean", load / mean)]));
        }
        (before, busiest) = (after, loads[0] / mean);
        even_since = even_since.or(Some(time)).filter(|_| busiest < EVEN_BELOW);
        for (known, now) in owners.iter_mut().zip(servers.route_map().await?.shards) {
            if !now.server.is_empty() && now.server != known.server {
                (*known, moves, last_move) = (now, moves + 1, Some(time));
            }
        }
        quiet = last_move.map(|last| time - last);
        if even_since.is_some() && quiet >= Some(sizes.balancing / 2) {
            break;
        }
    }
    let seconds = |time: Option<Duration>| time.map_or(f64::INFINITY, |time| time.as_secs_f64());
    Ok(figures([
        ("even_s", seconds(even_since)),
        ("last_move_s", seconds(last_move)),
        ("quiet_s", seconds(quiet.or(Some(Duration::ZERO)))),
        ("moves", moves.into()),
        ("busiest", busiest),
    ]))
}

fn report(results: &mut Results, sizes: Sizes) -> Result<()> {
    let [even, busiest, quiet, moves] =
        ["even_s", "busiest", "quiet_s", "moves"].map(|figure| results.spread(WHOLE, DISCO, figure));
    let what = format!("{HOT_SHARDS} hot shards on one server: no server has 1.5 times the mean load after");
    results.headline(&what, even.most, Goal::AtMost(60.0), " s").also =
        format!("the busiest ends at {} × the mean", number(busiest.most));
    results
        .headline("No shard moves after the last of those moves for", quiet.least, Goal::AtLeast(30.0), " s")
        .also = format!("{} moves in all", number(moves.most));
    let [period, calm, longest] =
        [sizes.balancing / SAMPLES_TO_BALANCE, sizes.balancing / 2, sizes.balancing * 2]
            .map(|time| number(time.as_secs_f64()));
    results.paragraph(&format!(
        "64 callers do half gets and half puts, evenly over {HOT_SHARDS} shards that one of three servers owns. Every \
         {period} s each server's count of calls is read, and the route map. The load is even from the first sample after \
         which no server reaches {EVEN_BELOW} times the mean: half of the hot shards are just 1.5 times, and must not pass \
         by chance. A run ends when the load is even and no shard has moved for {calm} s, or else after {longest} s. The \
         worst round counts."
    ));
    let times = schedule(sizes).map(|time| number(time.as_secs_f64()));
    let times: Vec<_> =
        times.filter(|time| results.median(time, SERVERS[0], "of_mean").is_finite()).collect();
    let plot = Plot::new(Style::Lines, "Each server's calls", "s", "times the mean");
    results.plot(plot, &times, &columns_of(&SERVERS, "of_mean"))?;
    let columns = [
        ("Even after, s", DISCO, "even_s"),
        ("Last move, s", DISCO, "last_move_s"),
        ("Moves", DISCO, "moves"),
        ("Calls a second", DISCO, RATE),
        ("Longest call, ms", DISCO, "longest_ms"),
    ];
    results.columns("", &[WHOLE], &columns);
    Ok(())
}
