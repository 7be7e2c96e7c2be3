//! `namespace stats`.

use bytesize::ByteSize;
use disco_client::NamespaceStats;
use disco_proto::clock::millis;
use disco_proto::validate;
use humantime::format_duration;
use serde_json::json;

use super::options::Target;
use crate::failure::Failure;
use crate::output::{Printable, print_line, table};

pub(super) async fn run(target: &Target, name: Option<&str>, json: bool) -> Result<(), Failure> {
    name.map_or(Ok(()), validate::namespace_name)?;
    let client = target.connect().await?;
    let namespaces = match name {
        Some(name) => vec![client.namespace_stats(name).await?],
        None => client.all_namespace_stats().await?,
    };
    if !json {
        return print_line(report(&namespaces));
    }
    namespaces.iter().try_for_each(|stats| {
        let mut line = json!({
            "name": stats.name,
            "keys": stats.keys,
            "bytes": stats.bytes,
            "estimated": stats.estimated,
            "largest_shard": stats.largest_shard,
            "largest_shard_share": stats.largest_shard_share,
        });
        if has_history(stats) {
            line["history_ms"] = millis(stats.history).into();
            line["history_bytes"] = stats.history_bytes.into();
        }
        print_line(line)
    })
}

fn report(namespaces: &[NamespaceStats]) -> String {
    let mut rows = vec![["NAMESPACE", "KEYS", "SIZE", "LARGEST SHARD", ""].map(String::from)];
    rows.extend(namespaces.iter().map(|stats| {
        let share = |shard| format!("{:.0}% in shard {shard}", 100.0 * stats.largest_shard_share);
        [
            Printable(&stats.name).to_string(),
            stats.keys.to_string(),
            ByteSize(stats.bytes).to_string(),
            stats.largest_shard.map_or("-".to_owned(), share),
            notes(stats),
        ]
    }));
    table(&rows)
}

/// One that was just switched off still takes space.
fn has_history(stats: &NamespaceStats) -> bool {
    !stats.history.is_zero() || stats.history_bytes > 0
}

fn notes(stats: &NamespaceStats) -> String {
    let history = format!("history {} ({})", format_duration(stats.history), ByteSize(stats.history_bytes));
    let notes = [stats.estimated.then_some("estimated"), has_history(stats).then_some(&history)];
    notes.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
