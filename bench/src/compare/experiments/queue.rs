//! A queue and a stack, whose deleted items lie where the next read begins.

use std::time::Instant;

use super::*;

const WAYS: [&str; 3] = ["Queue", "Stack", "Queue after `deleterange`"];
const NEW: &str = "New";
const ITEMS_A_STEP: u64 = 1_000;

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, cluster) = (context.sizes, context.plan().servers(1).start().await?);
    let servers = Servers::of(DISCO, &cluster);
    servers.fill(Shape::of(sizes.cached_keys)).await?;
    let ages = sizes.tenth_and_all(200_000);
    let cases = ages.map(|items| format!("After {} items", number(items as f64)));
    for (index, way) in WAYS.into_iter().enumerate() {
        let client = servers.namespace(&format!("queue{index}")).await?;
        let head = if way == WAYS[1] { Range::all().reverse() } else { Range::all() }.limit(1);
        let mut queue = Queue { client, head, next: 0 };
        queue.measure(sizes, results, NEW, way).await?;
        for (items, case) in ages.into_iter().zip(&cases) {
            queue.age(items, way == WAYS[2]).await?;
            queue.measure(sizes, results, case, way).await?;
        }
        let [new, tenth, all] = [NEW, &cases[0], &cases[1]].map(|case| results.median(case, way, "mean_us"));
        let what = format!("{way}: reading the next item {}", cases[1].to_lowercase());
        results.headline(&what, all / new, Goal::AtMost(3.0), " × at first").also =
            format!("{} µs; {} × {}", number(all), number(tenth / new), cases[0].to_lowercase());
    }
    results.paragraph(&format!(
        "One caller puts an item at the tail, reads with `getrange --limit 1`, and deletes what it read. A stack reads in \
         reverse. Only the read is timed. Between measurements, items are put and deleted {} at a time with one read \
         after each step, or all deleted by one `deleterange`. The shards also hold {} other keys.",
        number(ITEMS_A_STEP as f64),
        number(sizes.cached_keys as f64),
    ));
    results.grid("Mean read, µs", &[NEW, &cases[0], &cases[1]], &WAYS, "mean_us");
    Ok(())
}

struct Queue {
    client: Client,
    head: Range,
    next: u64,
}

impl Queue {
    async fn measure(&mut self, sizes: Sizes, results: &mut Results, case: &str, way: &str) -> Result<()> {
        for _ in 0..sizes.rounds {
            let (calls, mut seconds) = (sizes.range_keys / 50, 0.0);
            for key in (self.next..self.next + calls).map(numbered) {
                self.client.put(&key, "item").await?;
                let start = Instant::now();
                let found = keys_of(&self.client, self.head.clone()).await?;
                seconds += start.elapsed().as_secs_f64();
                if found != [key.as_bytes()] {
                    return Err(format!("the next item is {key}, and not {found:?}").into());
                }
                self.client.delete(&key).await?;
            }
            self.next += calls;
            results.add(case, way, figures([("mean_us", seconds * 1e6 / calls as f64)]));
        }
        Ok(())
    }

    /// Goes on until this many items have been put and deleted.
    async fn age(&mut self, items: u64, deletes_a_range: bool) -> Result<()> {
        while self.next < items {
            let keys = (self.next..items.min(self.next + ITEMS_A_STEP)).map(numbered);
            self.next += keys.clone().count() as u64;
            put_all(&self.client, keys.clone(), b"item").await?;
            if !deletes_a_range {
                try_join_all(keys.map(|key| self.client.delete(key))).await?;
                keys_of(&self.client, self.head.clone()).await?;
            }
        }
        if deletes_a_range {
            self.client.delete_range(Range::all()).await?;
        }
        Ok(())
    }
}
