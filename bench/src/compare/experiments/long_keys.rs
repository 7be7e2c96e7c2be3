//! Memory and room for many long keys, under a small budget.

use super::*;

const BUDGET_MIB: f64 = 32.0;
/// What a server may take beyond a small budget.
const OVERHEAD_MIB: f64 = 64.0;
const KEYS_A_CALL: u64 = 100;
const READ_CALLS: u64 = 20;

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let mut cases = Vec::new();
    for (key_kib, most) in [(8, 200_000), (1, 1_000_000)] {
        for keys in context.sizes.tenth_and_all(most) {
            let plan = context.plan().servers(1).serve_args(&["--memory", &format!("{BUDGET_MIB}MiB")]);
            let cluster = plan.start().await?;
            let (servers, key_bytes) = (Servers::of(DISCO, &cluster), key_kib << 10);
            let client = servers.namespace("long").await?;
            let calls = keys.div_ceil(KEYS_A_CALL);
            let puts = (0..calls).map(|call| put_all(&client, random_keys(call, key_bytes), b""));
            stream::iter(puts).buffer_unordered(2).try_collect::<()>().await?;
            machine::until_idle(&servers.pids, context.sizes.idle_checkpoint).await?;
            for call in (0..calls).step_by(calls.div_ceil(READ_CALLS) as usize) {
                for entry in client.get_many(random_keys(call, key_bytes)).await? {
                    entry?.ok_or("a key is missing")?;
                }
            }

            let stored =
                servers.tables().values().sum::<u64>() as f64 / (calls * KEYS_A_CALL * key_bytes) as f64;
            let memory = machine::peak_rss_mib(&servers.pids)?;
            let case = format!("{} keys of {key_kib} KiB", number(keys as f64));
            results.add(&case, DISCO, figures([("peak_rss_mib", memory), ("stored", stored)]));
            let what = format!("Peak resident memory with {case}, at `--memory {BUDGET_MIB}MiB`");
            results.headline(&what, memory, Goal::AtMost(BUDGET_MIB + OVERHEAD_MIB), " MiB").also =
                format!("{} × their size on the mount", number(stored));
            cases.push(case);
        }
    }
    results.paragraph(
        "One server is given random keys with empty values, and some of them are then read. The peak includes both.",
    );
    let columns = [("Peak resident memory, MiB", DISCO, "peak_rss_mib"), ("Tables ÷ keys", DISCO, "stored")];
    results.columns("", &cases, &columns);
    Ok(())
}

fn random_keys(seed: u64, key_bytes: u64) -> impl Iterator<Item = Vec<u8>> {
    let mut rng = fastrand::Rng::with_seed(seed);
    (0..KEYS_A_CALL).map(move |_| {
        let mut key = vec![0; key_bytes as usize];
        rng.fill(&mut key);
        key
    })
}
