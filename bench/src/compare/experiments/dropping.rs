//! What it costs to drop a small namespace beside a large one.

use super::*;

const TINY_KEYS: u64 = 300;
const VALUE_BYTES: u64 = 10_000;

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, mut cases) = (context.sizes, Vec::new());
    for bytes in sizes.tenth_and_all(1_000_000_000) {
        let cluster = context.plan().servers(1).start().await?;
        let servers = Servers::of(DISCO, &cluster);
        // Written first, so that its keys share tables with the others.
        let tiny = servers.namespace("tiny").await?;
        put_all(&tiny, (0..TINY_KEYS).map(numbered), b"tiny").await?;
        servers.fill(Shape { value_bytes: VALUE_BYTES, ..Shape::of(bytes / VALUE_BYTES) }).await?;
        machine::until_idle(&servers.pids, sizes.idle_checkpoint * 2).await?;

        let before = servers.tables();
        tiny.drop_namespace("tiny").await?;
        machine::until_idle(&servers.pids, sizes.idle_checkpoint).await?;
        let new = servers.tables().into_iter().filter(|(table, _)| !before.contains_key(table));
        let shipped = new.map(|(_, size)| size).sum::<u64>() as f64 / 1e6;
        let case = format!("{} MB", number(bytes as f64 / 1e6));
        results.add(&case, DISCO, figures([("shipped_mb", shipped)]));
        let what = format!("Tables written for a drop of {TINY_KEYS} keys beside {case}");
        results.headline(&what, shipped, Goal::AtMost(1.0), " MB");
        cases.push(case);
    }
    results.columns("Other data", &cases, &[("New tables on the mount, MB", DISCO, "shipped_mb")]);
    Ok(())
}
