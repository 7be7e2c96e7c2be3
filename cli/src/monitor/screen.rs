//! What `disco monitor` prints each second.

use disco_monitor::{Damage, Phi, Snapshot, Visibility};

use super::Args;
use crate::output::{CLEAR_SCREEN, Printable, can_redraw, counted, table};

pub fn describe_damage(Damage { shard, server, instance, file }: &Damage) -> String {
    let (server, file) = (Printable(server), Printable(file));
    format!("the {instance} file {file} of shard {shard} on {server} differs from its checkpoint")
}

pub fn render(args: &Args, snapshot: &Snapshot) -> String {
    if args.json {
        return serde_json::json!(snapshot).to_string();
    }
    let mut lines = vec![
        format!(
            "{}after {:.0} s, over the last {}: {}, {} raced with writes",
            if can_redraw() { CLEAR_SCREEN } else { "" },
            snapshot.elapsed_seconds,
            humantime::format_duration(args.window),
            counted(snapshot.keys as u64, "key"),
            counted(snapshot.raced, "probe"),
        ),
        figures(snapshot),
    ];
    if let Some(error) = &snapshot.survey_error {
        lines.push(format!("cannot list the keys or the servers: {}", Printable(error)));
    }
    if snapshot.failed_canary_writes > 0 {
        lines.push(format!("{} failed", counted(snapshot.failed_canary_writes, "canary write")));
    }
    if let Some(found) = &snapshot.instances {
        let (tables, damaged) = (counted(found.tables, "table"), found.damage.len());
        lines.push(format!(
            "{} of {} shards compared: {tables}, {damaged} damaged",
            found.compared, found.shards
        ));
        lines.extend(found.error.iter().map(|error| format!("cannot compare: {}", Printable(error))));
        lines.extend(found.damage.iter().map(describe_damage));
    }
    lines.join("\n") + "\n"
}

fn figures(snapshot: &Snapshot) -> String {
    let row = |name: String, share: Phi, [misses, errors, note]: [String; 3]| {
        let phi = share.phi.map_or("-".to_owned(), rounded_down);
        [name, phi, share.probes.to_string(), misses, errors, note]
    };
    let mut rows = vec![["", "φ", "probes", "misses", "errors", ""].map(String::from)];
    rows.push(row("all".into(), snapshot.all, [String::new(), String::new(), describe_lag(snapshot.canary)]));
    for (name, share) in &snapshot.groups {
        rows.push(row(format!("group {name}"), *share, Default::default()));
    }
    for replica in &snapshot.replicas {
        let note = match &replica.error {
            Some(error) => format!("unreachable: {}", Printable(error)),
            None => describe_lag(replica.canary),
        };
        let rest = [replica.misses.to_string(), replica.errors.to_string(), note];
        rows.push(row(replica.address.clone(), replica.share, rest));
    }
    table(&rows)
}

fn describe_lag(canary: Option<Visibility>) -> String {
    match canary {
        None => String::new(),
        Some(Visibility { p50_ms: Some(median), max_ms: Some(most), unseen, .. }) => {
            format!("canary seen in {median:.1} ms, at most {most:.1} ms; {unseen} unseen")
        }
        Some(Visibility { unseen, .. }) => format!("no canary seen; {unseen} unseen"),
    }
}

/// So that only full agreement shows as 1.
pub fn rounded_down(phi: f64) -> String {
    format!("{:.4}", (phi * 1e4).floor() / 1e4)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_full_agreement_shows_as_one() {
        assert_eq!([0.999_99, 1.0].map(rounded_down), ["0.9999", "1.0000"]);
    }
}
