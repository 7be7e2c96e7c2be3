//! Warns when one shard holds most of a large namespace.

use disco_proto::v1::{Mode, Namespace, NamespaceStats};

use super::Observer;
use super::stats::{Measurements, stats_of};

/// A namespace is large from either of these on.
const LARGE_KEYS: u64 = 10_000;
const LARGE_BYTES: u64 = 64 << 20;

impl Observer {
    /// One for each such namespace that the caller may read. A namespace with no figure in time gets none.
    pub(super) async fn skew_warnings(&self, may_read: impl Fn(&Namespace) -> bool) -> Vec<String> {
        let map = &self.member.cluster.routing.get().map;
        let namespaces = map.namespaces.iter().filter(|namespace| can_skew(namespace) && may_read(namespace));
        let namespaces: Vec<_> = namespaces.cloned().collect();
        if namespaces.is_empty() {
            return Vec::new();
        }
        let Some(measured) = self.measure_quickly(&namespaces).await else { return Vec::new() };
        skewed(&namespaces, &measured, map.shards.len()).map(|(it, stats)| warning(it, &stats)).collect()
    }
}

/// The other modes hash whole keys, which spreads them evenly.
fn can_skew(namespace: &Namespace) -> bool {
    matches!(namespace.mode(), Mode::Locality | Mode::Delimiter)
}

pub fn skewed<'a>(
    namespaces: &'a [Namespace],
    measured: &Measurements,
    shards: usize,
) -> impl Iterator<Item = (&'a Namespace, NamespaceStats)> {
    let sums = measured.sums().unwrap_or_default();
    let with_stats = namespaces.iter().filter_map(move |it| Some((it, stats_of(it, &sums)?)));
    with_stats.filter(move |(namespace, stats)| can_skew(namespace) && is_skewed(stats, shards))
}

fn is_skewed(stats: &NamespaceStats, shards: usize) -> bool {
    // With one or two shards, half is no more than an even share.
    let most = f64::max(0.5, 1.5 / shards as f64);
    (stats.keys >= LARGE_KEYS || stats.bytes >= LARGE_BYTES) && stats.largest_shard_share > most
}

fn warning(namespace: &Namespace, stats: &NamespaceStats) -> String {
    let (rule, remedy) = match namespace.mode() {
        Mode::Delimiter => (
            format!("are the same in their first {} segments", namespace.segments),
            "more `--segments`, or another `--delimiter`",
        ),
        _ => (
            format!("have the same first {} bytes", namespace.prefix_len),
            "`--mode locality --delimiter D --segments N` (for tenants/NAME/…, `--delimiter / --segments 2`)",
        ),
    };
    format!(
        "shard {} holds {:.0}% of the namespace {} ({}{} keys), so one server does most of its work: keys that {rule} \
         share a shard. To spread them, create a namespace with {remedy}, and copy the keys with `export` and `import`",
        stats.largest_shard(),
        100.0 * stats.largest_shard_share,
        stats.name,
        if stats.estimated { "about " } else { "" },
        stats.keys,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_takes_a_large_namespace_and_an_uneven_majority() {
        for (keys, bytes, largest_shard_share, shards, expected) in [
            (10_000, 1, 0.51, 64, true),
            (1, 64 << 20, 0.51, 64, true),
            (9_999, (64 << 20) - 1, 1.0, 64, false),
            (10_000, 1, 0.5, 64, false),
            (10_000, 1, 0.7, 2, false),
            (10_000, 1, 0.8, 2, true),
            (10_000, 1, 1.0, 1, false),
        ] {
            let stats = NamespaceStats { keys, bytes, largest_shard_share, ..Default::default() };
            assert_eq!(is_skewed(&stats, shards), expected, "{stats:?} in {shards} shards");
        }
    }
}
