//! What watchers cost the writers of their namespace, when they have nothing to read, or never read.

use std::time::{Duration, Instant};

use super::*;
use crate::compare::watchers::Watchers;

const NONE: &str = "No watchers";
const STALLED: &str = "One watcher that never reads";
const SHARE: &str = "percent_of_none";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cases) = (context.sizes, vec![NONE.to_owned(), STALLED.to_owned()]);
    let counts = sizes.tenth_and_all(100_000);
    let idle = |count, age| format!("{} idle watchers, {age}", number(count as f64));
    cases.extend(counts.into_iter().flat_map(|count| [idle(count, "new"), idle(count, "settled")]));
    let rivals = Rivals::start(context.plan().serve_args(&["--max-watches", "200000"])).await?;
    for servers in &rivals.servers {
        let space = servers.fill(Shape::of(sizes.cached_keys)).await?;
        let mut runs = Runs { sizes, space: &space, results, none: None, since_none: Vec::new() };
        runs.without_watchers().await?;

        let client = space.servers.access.connect().await?;
        let stalled = client.watch(Watched::Prefix(b""), None).await?;
        runs.beside(STALLED.into()).await?;
        drop((stalled, client));
        runs.without_watchers().await?;

        for count in counts {
            let watchers =
                Watchers::start(&space.servers, count, |number| format!("idle/{number}/"), None).await?;
            let started = Instant::now();
            runs.beside(idle(count, "new")).await?;
            // An idle watch of etcd does nothing, however old it is.
            if servers.name == DISCO {
                tokio::time::sleep(sizes.watches_settle.saturating_sub(started.elapsed())).await;
                runs.beside(idle(count, "settled")).await?;
            }
            watchers.until_all_know(0).await?;
            drop(watchers);
            runs.without_watchers().await?;
        }
    }

    let budget = Goal::AtMost((disco_server::DEFAULT_MEMORY >> 20) as f64);
    for (at, case) in cases.iter().enumerate().skip(1) {
        let (what, goal) =
            (format!("Puts beside {}", case.to_lowercase()), (at < 4).then_some(Goal::AtLeast(90.0)));
        let (share, memory) =
            (results.median(case, DISCO, SHARE), results.spread(case, DISCO, "peak_rss_mib").most);
        results.headline(&what, share, goal.unwrap_or(Goal::None), "% of none").also =
            format!("{} MiB resident at most", number(memory));
    }
    let memory = results.spread(&cases[3], DISCO, "peak_rss_mib").most;
    results.headline(&format!("Peak resident memory with {}", cases[3]), memory, budget, " MiB");
    results.paragraph(&format!(
        "{IN_FLIGHT} puts are in flight. Each idle watcher follows a prefix of its own, which gets no puts, in the \
         namespace that does. So in DISCO it waits at every shard. It is new in its first seconds, and settled after \
         {} s, when its marks have slowed down. The watcher that never reads follows the whole namespace. Each case is \
         compared with the runs without watchers just before and after it. The watchers' client shares the cores.",
        sizes.watches_settle.as_secs(),
    ));
    for (heading, figure) in [
        ("Puts a second", RATE),
        ("The same, % of that without watchers", SHARE),
        ("p99, µs", "p99_us"),
        ("CPU of all servers for a put, µs", "server_cpu_us"),
        ("CPU of the clients for a put, µs", "client_cpu_us"),
        ("Peak resident memory of a server so far, MiB", "peak_rss_mib"),
    ] {
        results.grid(heading, &cases, &Rivals::NAMES, figure);
    }
    Ok(())
}

/// Watchers take too long to start and to settle for the cases to take turns.
struct Runs<'a> {
    sizes: Sizes,
    space: &'a Space,
    results: &'a mut Results,
    /// The last rate without watchers.
    none: Option<f64>,
    since_none: Vec<(String, Figures)>,
}

impl Runs<'_> {
    async fn rounds(&self) -> Result<Vec<Figures>> {
        let length = if self.space.name() == DISCO { self.sizes.short() } else { self.sizes.unit };
        let options = self.space.options(Workload::Put, IN_FLIGHT, length);
        stream::iter(0..self.sizes.rounds).then(|_| self.space.run_unsettled(options)).try_collect().await
    }

    async fn beside(&mut self, case: String) -> Result<()> {
        let rounds = self.rounds().await?;
        self.since_none.extend(rounds.into_iter().map(|figures| (case.clone(), figures)));
        Ok(())
    }

    async fn without_watchers(&mut self) -> Result<()> {
        machine::until_idle(&self.space.servers.pids, Duration::ZERO).await?;
        let rounds = self.rounds().await?;
        let after = Spread::of(rounds.iter().map(|figures| figures[RATE]).collect()).median;
        let before = self.none.replace(after);
        if before.is_none() {
            rounds.into_iter().for_each(|figures| self.results.add(NONE, self.space.name(), figures));
        }
        for (case, mut figures) in self.since_none.drain(..) {
            figures.insert(SHARE.into(), 100.0 * figures[RATE] / after.midpoint(before.unwrap_or(after)));
            self.results.add(case, self.space.name(), figures);
        }
        Ok(())
    }
}
