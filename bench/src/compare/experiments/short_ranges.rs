//! Ranges that give a few keys of many: from either end, with large values, and over many shards.

use std::time::Instant;

use disco_client::MAX_VALUE_BYTES;

use super::*;

const ENDS: [&str; 2] = ["First 20", "Last 20"];
const MODES: [&str; 2] = ["DEFAULT", "LOCALITY"];
const MIB: f64 = (1 << 20) as f64;

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    ends(context, results).await?;
    large_values(context, results).await?;
    many_shards(context, results).await
}

async fn ends(context: &Context, results: &mut Results) -> Result<()> {
    let (sizes, cluster) = (context.sizes, context.plan().servers(1).start().await?);
    let shape = Shape { range_len: sizes.many_keys, ..Shape::of(sizes.many_keys) };
    let (servers, mut key) = (Servers::of(DISCO, &cluster), Vec::new());
    let spaces = [servers.fill_in(space::by_prefix(), shape).await?, servers.fill(shape).await?];
    machine::until_idle(&servers.pids, sizes.idle_checkpoint).await?;
    disco_load::Data::new(shape).key(0, &mut key);
    let first = Range::prefix(&key[..disco_load::PREFIX_BYTES]).limit(20);
    for (mode, space) in MODES.into_iter().rev().zip(spaces) {
        let client = space.servers.client().await?;
        for _ in 0..sizes.rounds {
            for (end, range) in ENDS.into_iter().zip([first.clone(), first.clone().reverse()]) {
                let (start, mut calls) = (Instant::now(), 0.0);
                while start.elapsed() < sizes.unit / 3 {
                    keys_of(&client, range.clone()).await?.get(19).ok_or("it gave fewer than 20 keys")?;
                    calls += 1.0;
                }
                results.add(mode, end, figures([("mean_us", start.elapsed().as_secs_f64() * 1e6 / calls)]));
            }
        }
    }
    let [spread, together] = MODES.map(|mode| results.ratio(mode, ENDS[1], ENDS[0], "mean_us").median);
    let what = format!("The last 20 of {} keys under a prefix", number(shape.keys as f64));
    results.headline(&what, together, Goal::AtMost(2.0), " × the first 20").also =
        format!("{} × in DEFAULT mode", number(spread));
    results.grid("Mean µs, with one call in flight", &MODES, &ENDS, "mean_us");
    Ok(())
}

async fn large_values(context: &Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cases) = (context.sizes, Vec::new());
    for values in sizes.tenth_and_all(300) {
        let cluster = context.plan().servers(1).start().await?;
        let shape = Shape { value_bytes: MAX_VALUE_BYTES as u64, ..Shape::of(values) };
        let servers = Servers::of(DISCO, &cluster).fill(shape).await?.servers;
        machine::until_idle(&servers.pids, sizes.idle_checkpoint).await?;
        let (client, before) = (servers.client().await?, machine::bytes_read(&servers.pids)?);
        keys_of(&client, Range::all().limit(1).keys_only()).await?.first().ok_or("it gave no key")?;
        let read = (machine::bytes_read(&servers.pids)? - before) / MIB;
        let case = format!("{values} values of 2 MiB");
        results.add(&case, DISCO, figures([("read_mib", read)]));
        let what = format!("Read from files for `getrange --limit 1` of {case}");
        results.headline(&what, read, Goal::AtMost(2.0 * MAX_VALUE_BYTES as f64 / MIB), " MiB");
        cases.push(case);
    }
    results.columns("`getrange --limit 1` in DEFAULT mode", &cases, &[("MiB read", DISCO, "read_mib")]);
    Ok(())
}

async fn many_shards(context: &Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cases) = (context.sizes, Vec::new());
    for shards in sizes.tenth_and_all(1_024) {
        let cluster = context.plan().servers(1).init_args(&["--shards", &shards.to_string()]).start().await?;
        let (servers, shape) = (Servers::of(DISCO, &cluster), Shape::of(sizes.cached_keys));
        let spaces = [servers.fill(shape).await?, servers.fill_in(space::by_prefix(), shape).await?];
        turns::rest(sizes, &spaces).await?;
        let case = format!("{} shards", number(shards as f64));
        for (mode, space) in MODES.into_iter().zip(&spaces) {
            // A run cannot know the keys that an earlier one has inserted, so there is one.
            let report =
                space.load(space.options(Workload::E, 16, sizes.short()), &Default::default()).await?;
            results.add(&case, mode, space::figures_of(&report));
        }
        let share = 100.0 * results.ratio(&case, MODES[0], MODES[1], RATE).median;
        results.headline(&format!("YCSB E in DEFAULT mode, with {case}"), share, Goal::None, "% of LOCALITY");
        cases.push(case);
    }
    results.paragraph(
        "In DEFAULT mode any shard may have the next key, so even a short scan searches them all.",
    );
    results.grid("YCSB E, operations a second", &cases, &MODES, RATE);
    Ok(())
}
