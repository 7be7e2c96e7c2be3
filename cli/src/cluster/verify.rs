//! `disco verify`: the state of the files on a mount or in a backup.

use std::collections::BTreeSet;
use std::path::PathBuf;

use bytesize::ByteSize;
use disco_maintenance::{self as maintenance, Problem, Report};
use disco_proto::ids::ShardId;
use serde_json::json;

use super::location::Location;
use crate::failure::Failure;
use crate::output::{print_line, say};
use crate::process::runtime;
use crate::progress::meter;

const NOTES: &str = "\
It reads every table, checkpoint and log, changes nothing, and may run beside the servers. With a coordinator it also \
checks what the records name. Exit 3 if a file is damaged, missing or unreadable; orphaned files are only listed.

Examples:
  disco verify /backups/disco
  disco verify s3://backups/disco
  disco verify --config /etc/disco/disco.toml";

#[derive(clap::Args)]
#[command(after_help = NOTES)]
pub struct Args {
    /// A backup or a cluster's shared storage, as a path or an s3:// URL; or the directory of `disco dev`
    #[arg(value_name = "PLACE")]
    target: Option<PathBuf>,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    location: Location,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let cluster = match &args.target {
        Some(dir) => args.location.resolve_as(dir)?,
        None => args.location.resolve()?,
    };
    let report = runtime()?.block_on(async {
        let connection = cluster.connect_if_running()?;
        let coordinator = connection.as_ref().map(|connection| &*connection.coordinator);
        maintenance::verify(&cluster.shared, coordinator, &meter("verifying")).await.map_err(Failure::from)
    })?;
    let printed = if args.json { print_json(&report) } else { print(&report) };
    match report.is_sound() {
        true => printed,
        false => Err(Failure::Unavailable(format!(
            "{} files are damaged, missing or unreadable; put back good copies, or restore a backup",
            report.faults.len()
        ))),
    }
}

fn print(report: &Report) -> Result<(), Failure> {
    for (fault, shards) in &report.faults {
        let ids: Vec<_> = shards.iter().map(ToString::to_string).collect();
        match ids.as_slice() {
            [] => say(format_args!("{fault} (the whole cluster)"))?,
            [id] => say(format_args!("{fault} (shard {id})"))?,
            ids => say(format_args!("{fault} (shards {})", ids.join(", ")))?,
        }
    }
    report.orphans.iter().try_for_each(say)?;
    let of = report.cluster_id.as_ref().map(|id| format!(" of cluster {id}")).unwrap_or_default();
    say(format_args!(
        "the {}{of} is {}: {} good tables, {}; {} orphaned files",
        kind(report),
        if report.is_sound() { "sound" } else { "not sound" },
        report.tables,
        ByteSize(report.bytes),
        report.orphans.len()
    ))
}

fn kind(report: &Report) -> &'static str {
    if report.is_backup { "backup" } else { "mount" }
}

fn print_json(report: &Report) -> Result<(), Failure> {
    let none = BTreeSet::new();
    let describe = |(fault, shards): (&Problem, &BTreeSet<ShardId>)| {
        let (file, state) = (fault.file.to_string_lossy(), fault.kind.name());
        json!({"file": file, "state": state, "detail": fault.detail, "shards": shards})
    };
    let files = report.faults.iter().chain(report.orphans.iter().map(|orphan| (orphan, &none)));
    print_line(json!({
        "kind": kind(report),
        "cluster_id": report.cluster_id,
        "sound": report.is_sound(),
        "tables": report.tables,
        "bytes": report.bytes,
        "files": files.map(describe).collect::<Vec<_>>(),
    }))
}
