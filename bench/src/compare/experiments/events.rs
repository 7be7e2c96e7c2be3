//! How many events a second reach one watcher, and many on one prefix.

use std::cell::Cell;
use std::time::{Duration, Instant};

use disco_adapters::Connection;

use super::*;
use crate::compare::watchers::Watchers;

/// As long as the routing prefix, so that in LOCALITY mode its keys share a shard.
const PREFIX: &str = "watched/";
const BATCH_KEYS: u64 = 100;
const BATCHES_IN_FLIGHT: u64 = 16;
/// Writers wait for the watchers after making this many events, so that no backlog grows without end.
const WAVE_EVENTS: u64 = 1_000_000;
const BACKLOG_KEYS: u64 = 100_000;

#[derive(Clone, Copy, PartialEq)]
enum Source {
    Puts,
    Batches,
    Backlog,
}

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cases) = (context.sizes, Vec::new());
    let [many, most] = sizes.tenth_and_all(10_000);
    for count in [1, many, most] {
        let rivals = Rivals::start(context.plan()).await?;
        let sources = [(Source::Puts, "puts"), (Source::Batches, "batches"), (Source::Backlog, "a backlog")];
        for (source, name) in
            sources.into_iter().filter(|&(source, _)| count == 1 || source != Source::Backlog)
        {
            let case =
                format!("{} watcher{}, of {name}", number(count as f64), if count == 1 { "" } else { "s" });
            for servers in (0..sizes.rounds).flat_map(|_| &rivals.servers) {
                results.add(&case, &servers.name, measure(sizes, servers, count, source).await?);
                machine::until_idle(&servers.pids, Duration::ZERO).await?;
            }
            let (ratio, rate) =
                (results.ratio(&case, DISCO, ETCD, RATE).median, results.median(&case, DISCO, RATE));
            let goal = if count == most { Goal::None } else { Goal::AtLeast(5.0) };
            let also =
                format!("{} a second, {} resets", number(rate), results.spread(&case, DISCO, "resets").sum);
            results.headline(&format!("Events to {case}"), ratio, goal, " × etcd").also = also;
            cases.push(case);
        }
    }

    results.paragraph(&format!(
        "Every watcher follows the same prefix. Writers put new keys with values of 100 B: {IN_FLIGHT} puts in flight, or \
         {BATCHES_IN_FLIGHT} atomic batches of {BATCH_KEYS}. DISCO takes the puts in DEFAULT mode, and the batches in one \
         shard in LOCALITY mode. After {} events the writers wait until every watcher has caught up. The time runs from \
         the first put to the last event. The keys of a snapshot after a reset do not count as events.",
        number((WAVE_EVENTS / sizes.divisor) as f64),
    ));
    results.paragraph(&format!(
        "Where the writers wait for little of the time, they are the limit. A backlog shows the watch alone: {} keys are \
         written in batches first, and then a watcher resumes from before them. For that DISCO's namespace has history.",
        number((BACKLOG_KEYS / sizes.divisor) as f64),
    ));
    for (heading, figure) in [
        ("Events received a second", RATE),
        ("Resets", "resets"),
        ("Time in which the writers waited for the watchers, %", "waited_percent"),
        ("CPU of all servers for an event, µs", "server_cpu_us"),
        ("Peak resident memory of a server, MiB", "peak_rss_mib"),
    ] {
        results.grid(heading, &cases, &Rivals::NAMES, figure);
    }
    Ok(())
}

async fn measure(sizes: Sizes, servers: &Servers, count: u64, source: Source) -> Result<Figures> {
    let namespace = match source {
        Source::Puts => NamespaceOptions::default(),
        Source::Batches => space::by_prefix(),
        Source::Backlog => space::by_prefix().history(Duration::from_secs(3_600)),
    };
    let space = servers.new_space(namespace).await?;
    let writer = Writer { store: space.access.connect().await?, source, written: Cell::new(0) };
    let cursor = match source {
        Source::Backlog => Some(writer.leave_backlog(BACKLOG_KEYS / sizes.divisor).await?),
        _ => None,
    };
    let now = || Result::<_>::Ok((Instant::now(), machine::cpu_seconds(&space.pids)?));
    let resumed = now()?;
    let watchers = Watchers::start(&space, count, |_| PREFIX.into(), cursor.as_deref()).await?;
    let ((start, cpu), mut waited) = (if cursor.is_some() { resumed } else { now()? }, Duration::ZERO);
    let received = loop {
        if cursor.is_none() {
            writer.write(WAVE_EVENTS / sizes.divisor / count, start + sizes.short()).await?;
        }
        let (written, received) = (Instant::now(), watchers.until_all_know(writer.written.get()).await?);
        waited += written.elapsed();
        if cursor.is_some() || start.elapsed() >= sizes.short() {
            break received;
        }
    };
    let (seconds, events) = (start.elapsed().as_secs_f64(), received.events as f64);
    Ok(figures([
        (RATE, events / seconds),
        ("resets", received.resets as f64),
        ("waited_percent", 100.0 * waited.as_secs_f64() / seconds),
        ("server_cpu_us", (now()?.1 - cpu) * 1e6 / events),
        ("peak_rss_mib", machine::peak_rss_mib(&space.pids)?),
    ]))
}

struct Writer {
    store: Connection,
    source: Source,
    written: Cell<u64>,
}

impl Writer {
    /// Puts this many new keys, or fewer if the time is over.
    async fn write(&self, keys: u64, until: Instant) -> Result<()> {
        let (step, in_flight) =
            if self.source == Source::Puts { (1, IN_FLIGHT) } else { (BATCH_KEYS, BATCHES_IN_FLIGHT) };
        let end = self.written.get() + keys;
        let pair = |number| (format!("{PREFIX}{number:08}").into_bytes(), vec![b'v'; 100]);
        let caller = async |_| {
            while self.written.get() < end && Instant::now() < until {
                let first = self.written.replace(self.written.get() + step);
                match &Vec::from_iter((first..first + step).map(pair))[..] {
                    [(key, value)] => self.store.put(key, value).await?,
                    pairs => self.store.put_together(pairs).await?,
                }
            }
            Result::<()>::Ok(())
        };
        try_join_all((0..in_flight).map(caller)).await.map(drop)
    }

    /// Returns a cursor from before the keys.
    async fn leave_backlog(&self, keys: u64) -> Result<String> {
        let first = self.store.watch(Watched::Prefix(PREFIX.as_bytes()), None).await?.try_next().await?;
        let Some(Event::Ready(cursor)) = first else {
            return Err(format!("a watch began with {first:?}").into());
        };
        self.write(keys, Instant::now() + disco_testbed::wait::MAX_WAIT).await?;
        Ok(cursor)
    }
}
