//! From the call of a put to its event at one watcher.

use std::time::{Duration, Instant};

use super::*;

const CASES: [&str; 2] = ["A key", "A prefix"];
const KEYS: u64 = 1_000;

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, rivals) = (context.sizes, Rivals::start(context.plan()).await?);
    for case in CASES.repeat(sizes.rounds) {
        for servers in &rivals.servers {
            let space = servers.new_space(NamespaceOptions::default()).await?;
            results.add(case, &servers.name, measure(&space, case == CASES[0], sizes.short()).await?);
        }
    }

    results.paragraph(
        "One caller puts 100 B, and waits for the reply and the event. The watcher has connections of its own, in etcd to \
         the leader. The keys of the prefix are spread over all of DISCO's shards.",
    );
    for (name, figure) in [("p50", "p50_us"), ("p99", "p99_us")] {
        for case in CASES {
            let what = format!("From a put to its event, watching {}, {name}", case.to_lowercase());
            let (ratio, micros) =
                (results.ratio(case, DISCO, ETCD, figure), results.median(case, DISCO, figure));
            results.headline(&what, ratio.median, Goal::AtMost(0.5), " × etcd").also =
                format!("{} µs", number(micros));
        }
        results.grid(&format!("{name}, µs"), &CASES, &Rivals::NAMES, figure);
    }
    results.grid("Peak resident memory of a server, MiB", &CASES, &Rivals::NAMES, "peak_rss_mib");
    Ok(())
}

async fn measure(space: &Servers, is_one_key: bool, length: Duration) -> Result<Figures> {
    let (writer, reader) = (space.access.connect().await?, space.access.connect().await?);
    let key = |count: usize| format!("w/{}", numbered(if is_one_key { 0 } else { count as u64 % KEYS }));
    let first = key(0);
    let watched = if is_one_key { Watched::Key(first.as_bytes()) } else { Watched::Prefix(b"w/") };
    let mut events = reader.watch(watched, None).await?.skip(1);
    let (start, mut micros) = (Instant::now(), Vec::new());
    while start.elapsed() < length {
        let (key, called) = (key(micros.len()), Instant::now());
        let event = async { Ok((events.try_next().await?, called.elapsed())) };
        match tokio::try_join!(writer.put(key.as_bytes(), &[b'v'; 100]), event)?.1 {
            (Some(Event::Put(seen)), after) if seen == key => micros.push(after.as_secs_f64() * 1e6),
            (other, _) => return Err(format!("a put of {key} was followed by {other:?}").into()),
        }
    }
    let mut measured = percentiles(micros, "us");
    measured.insert("peak_rss_mib".into(), machine::peak_rss_mib(&space.pids)?);
    Ok(measured)
}
