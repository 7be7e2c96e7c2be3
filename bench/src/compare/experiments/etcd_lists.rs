//! Kubernetes' paged list, from one client of etcd to both stores.

use std::time::Instant;

use disco_adapters::etcd_rpc::{DELETE_RANGE, RANGE};
use disco_etcd::messages::{DeleteRangeRequest, RangeRequest, RangeResponse};

use super::*;
use crate::compare::etcd::{EtcdClient, Members, in_turns, key, prefixed, put_op, random_value};

const LIMITS: [u64; 2] = [500, 10_000];
const REWRITTEN_KEYS: u64 = 100;
/// etcd counts the rest of the keys for every page, so a list of more takes it minutes.
const MOST_PAGES_OF_ETCD: u64 = 1_000;

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, (both, _processes), mut cases) =
        (context.sizes, Members::of_both(context).await?, Vec::new());
    let twice = Goal::AtLeast(2.0);
    for (prefix, keys, bytes, goal) in [
        ("few/", sizes.cached_keys, 100, twice),
        ("big/", sizes.cached_keys, 1_000, twice),
        ("all/", sizes.many_keys, 100, Goal::None),
    ] {
        for members in &both {
            members.leader().await?.load(prefix, 0..keys, bytes).await?;
            members.rest().await?;
        }
        for limit in LIMITS.map(|limit| limit.div_ceil(sizes.divisor)) {
            let [of_keys, of_bytes, of_page] = [keys, bytes as u64, limit].map(|count| number(count as f64));
            let case = format!("{of_keys} keys of {of_bytes} B, in pages of {of_page}");
            for members in in_turns(&both, sizes.rounds) {
                let name = &members.servers.name;
                if name == DISCO || keys / limit <= MOST_PAGES_OF_ETCD {
                    // With bounds that no store has counted yet.
                    let end = format!("{prefix}~{}", fastrand::u64(..)).into();
                    let request = RangeRequest { range_end: end, limit: limit as i64, ..prefixed(prefix) };
                    let mut all = list(members.leader().await?, request.clone(), prefix, keys, bytes).await?;
                    let again = list(members.leader().await?, request, prefix, keys, bytes).await?;
                    all.insert("again_ms".into(), again["ms"]);
                    results.add(&case, name, all);
                }
            }
            let (ratio, ms) =
                (results.ratio(&case, ETCD, DISCO, "ms").median, results.median(&case, DISCO, "ms"));
            let ratio_again = results.ratio(&case, ETCD, DISCO, "again_ms").median;
            if ratio.is_finite() {
                results
                    .headline(&format!("etcd's API: a list of {case}"), ratio, goal, " × etcd's speed")
                    .also = format!("{} ms; {} × when it is listed again", number(ms), number(ratio_again));
            }
            cases.push(case);
        }
    }
    results.paragraph(&format!(
        "One client of etcd's API lists a prefix at the leader, as Kubernetes does: each later page starts after the \
         last key, at the revision of the first page. After that page, {REWRITTEN_KEYS} keys all over the prefix are \
         rewritten and one is added, so the others are read from the past. Every key and every page's count is \
         verified. Only the time of the pages' calls counts. etcd counts the rest of the keys for each page, and is \
         not asked for lists of more than {} pages. The first list of a range is the one that is judged. For the \
         next, DISCO counts only the changes since.",
        number(MOST_PAGES_OF_ETCD as f64)
    ));
    for (heading, figure) in [
        ("The whole list, ms", "ms"),
        ("The same list again, ms", "again_ms"),
        ("The median page, ms", "p50_ms"),
        ("The slowest page, ms", "max_ms"),
    ] {
        results.grid(heading, &cases, &Rivals::NAMES, figure);
    }
    Ok(())
}

async fn list(
    client: &EtcdClient,
    mut request: RangeRequest,
    prefix: &str,
    keys: u64,
    bytes: usize,
) -> Result<Figures> {
    let (limit, mut pages_ms) = (request.limit as u64, Vec::new());
    for first in (0..keys).step_by(limit as usize) {
        let called = Instant::now();
        let page: RangeResponse = client.call(RANGE, request.clone()).await?;
        pages_ms.push(called.elapsed().as_secs_f64() * 1e3);
        if first == 0 {
            request.revision = page.header.unwrap_or_default().revision;
            // The last of them is new.
            let numbers = (1..=REWRITTEN_KEYS + 1).map(|at| at * keys / (REWRITTEN_KEYS + 1));
            client
                .write_all(numbers.map(|at| put_op(key(prefix, at), random_value(bytes))).collect())
                .await?;
        }
        let end = keys.min(first + limit);
        let as_it_was =
            page.kvs.iter().filter(|it| it.mod_revision <= request.revision && it.value.len() == bytes);
        if !as_it_was.map(|it| it.key.clone()).eq((first..end).map(|at| key(prefix, at)))
            || (page.count as u64, page.more) != (keys - first, end < keys)
        {
            return Err(
                format!("the page from key {first} of {keys} is wrong; its count is {}", page.count).into()
            );
        }
        request.key = [&key(prefix, end - 1)[..], &[0]].concat().into();
    }
    client
        .call::<()>(DELETE_RANGE, DeleteRangeRequest { key: key(prefix, keys), ..Default::default() })
        .await?;
    let mut all = figures([("ms", pages_ms.iter().sum())]);
    all.extend(percentiles(pages_ms, "ms"));
    Ok(all)
}
