//! Gets, puts and YCSB A and B on every store, with what an operation costs.

use disco_adapters::Store;

use super::*;

const SERIALIZABLE: &str = "etcd, serializable";

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let sizes = context.sizes;
    let cases = [
        ("Cached gets", Workload::Get, sizes.cached_keys, Goal::AtLeast(25.0)),
        ("Gets", Workload::Get, sizes.many_keys, Goal::AtLeast(25.0)),
        ("YCSB B", Workload::B, sizes.many_keys, Goal::None),
        ("YCSB A", Workload::A, sizes.many_keys, Goal::None),
        ("Puts", Workload::Put, sizes.many_keys, Goal::AtLeast(15.0)),
    ];
    let (long, short) = (sizes.long(), sizes.long() / 5);
    let length_of = |space: &Space| if space.servers.access.url.store == Store::Etcd { short } else { long };
    for (case, workload, keys, against_etcd) in cases {
        let mut spaces = context.spaces(keys).await?;
        spaces[0].servers.idle_checkpoint = sizes.standbys_copy;
        if keys == sizes.cached_keys {
            spaces.push(spaces[1].with_weak_reads(SERIALIZABLE));
        }
        turns::measure_for(sizes, results, case, workload, &spaces, length_of).await?;

        let what = format!("{case}, {} keys, {IN_FLIGHT} in flight", number(keys as f64));
        let rate = number(results.median(case, DISCO, RATE));
        let [redis, etcd] = [REDIS, ETCD].map(|peer| results.ratio(case, DISCO, peer, RATE).median);
        results.headline(&what, redis, Goal::AtLeast(1.0), " × Redis").also = format!("{rate} a second");
        let also = turns::ratios(results, case, DISCO, &[ONE_ETCD], RATE);
        results.headline(&what, etcd, against_etcd, " × etcd").also = also;
    }

    let names = cases.map(|case| case.0);
    results.paragraph(&format!(
        "A run of DISCO or Redis lasts {} s, and one of etcd only {} s. After DISCO's writes, the next run waits until its \
         standbys have copied the new tables.",
        number(long.as_secs_f64()),
        number(short.as_secs_f64()),
    ));
    results.ratio_grid(&names, DISCO, &STORES[1..], RATE);
    results.paragraph(&format!(
        "etcd's gets are linearizable, as DISCO's are. Its serializable ones may be stale, and need no round to a \
         quorum. Of cached keys it does {} of those a second, and DISCO {} times as many.",
        results.spread(names[0], SERIALIZABLE, RATE),
        results.ratio(names[0], DISCO, SERIALIZABLE, RATE),
    ));
    turns::report(results, &names, &STORES)
}
