//! `status`.

use clap::Args;
use disco_client::ServerStatus;
use disco_proto::ids::Format;
use serde_json::{Value, json};

use super::options::Target;
use crate::failure::Failure;
use crate::output::{Printable, print_line, table};

#[derive(Args)]
#[command(after_help = "Exits with 0 whenever a server answers. For health, read `healthy` from --json.")]
pub struct Status {
    /// Print one JSON object: cluster_id, healthy, servers (address, pid, master, shards) and more
    #[arg(long)]
    json: bool,
}

impl Status {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let status = target.connect().await?.status().await?;
        if self.json { print_line(as_json(&status)) } else { print_line(report(&status)) }
    }
}

fn as_json(status: &disco_client::Status) -> Value {
    let server = |server: &ServerStatus| {
        json!({
            "address": server.address,
            "pid": server.pid,
            "master": server.master,
            "shards": server.shards,
            "reachable": server.reachable,
            "draining": server.draining,
            "conflicts": server.conflicts,
            "old_intents": server.old_intents,
        })
    };
    json!({
        "cluster_id": status.cluster_id,
        "healthy": status.healthy,
        "servers": Value::from_iter(status.servers.iter().map(server)),
        "shards": status.shards,
        "shards_served": status.shards_served,
        "shards_moving": status.shards_moving,
        "problems": status.problems,
        "warnings": status.warnings,
        "format": status.format,
    })
}

fn report(status: &disco_client::Status) -> String {
    let health = if status.healthy { "healthy" } else { "NOT healthy" };
    let (id, served, shards) = (Printable(&status.cluster_id), status.shards_served, status.shards);
    let moving =
        if status.shards_moving > 0 { format!(", {} moving", status.shards_moving) } else { String::new() };
    let mut rows = vec![["SERVER", "PID", "SHARDS", ""].map(String::from)];
    rows.extend(status.servers.iter().map(|server| {
        let drain = server.draining.then_some(if server.shards == 0 { "drained" } else { "draining" });
        let conflicts =
            (server.conflicts > 0).then(|| format!("transaction conflicts: {}", server.conflicts));
        let unreachable = (!server.reachable).then_some("unreachable");
        let notes = [server.master.then_some("master"), drain, unreachable, conflicts.as_deref()];
        let notes = notes.into_iter().flatten().collect::<Vec<_>>().join(", ");
        [Printable(&server.address).to_string(), server.pid.to_string(), server.shards.to_string(), notes]
    }));
    let mut parts =
        vec![format!("cluster {id} is {health}: {served} of {shards} shards served{moving}"), table(&rows)];
    let problems: Vec<_> =
        status.problems.iter().map(|problem| format!("problem: {}", Printable(problem))).collect();
    parts.extend((!problems.is_empty()).then(|| problems.join("\n")));
    parts.extend(status.warnings.iter().map(|warning| format!("warning: {}", Printable(warning))));
    if status.format < Format::NEWEST.0 {
        parts.push(format!(
            "the cluster is at format {}; once every server runs this version, `disco upgrade` switches on the new features",
            status.format
        ));
    }
    parts.join("\n\n")
}
