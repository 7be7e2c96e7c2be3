//! `disco backup`: a copy of a running cluster.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use disco_maintenance::{BackedUp, backup};

use super::location::Location;
use super::logging;
use crate::failure::Failure;
use crate::output::say;
use crate::process::{StopSignals, runtime};
use crate::progress::meter;

const NOTES: &str = "\
Each shard is copied at one point in time, with every write acknowledged before the backup began. The cluster goes on \
serving. A later backup to the same place copies only new tables, and replaces the earlier one once it is whole. \
Every s3:// URL uses the same AWS_* variables.

Examples:
  disco backup /backups/disco --config /etc/disco/disco.toml
  disco backup s3://backups/disco --config /etc/disco/disco.toml
  disco backup my-backup --dir disco-data";

#[derive(clap::Args)]
#[command(after_help = NOTES)]
pub struct Args {
    /// A new or empty directory or s3://BUCKET/PREFIX, or one with this cluster's last backup
    #[arg(value_name = "PLACE")]
    backup: PathBuf,
    /// Give up after this long without another shard's checkpoint
    #[arg(long, value_name = "DURATION", default_value = "90s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    location: Location,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let cluster = args.location.resolve()?;
    if cluster.lacks_coordinator() {
        let dir = cluster.dev_dir.unwrap_or_default();
        return Err(Failure::Refused(format!(
            "{dir:?} holds no cluster of `disco dev`, or not its coordinator"
        )));
    }
    logging::start("warn", logging::Format::Text)?;
    let BackedUp { cluster_id, tables, bytes, copied_tables, copied_bytes } = runtime()?.block_on(async {
        let (connection, mut signals) = (cluster.connect()?, StopSignals::catch()?);
        let (coordinator, progress) = (&*connection.coordinator, meter("copying"));
        let done =
            backup(coordinator, &cluster.shared, &args.backup, args.timeout, &progress, signals.next());
        done.await.map_err(Failure::from)
    })?;
    let (dir, bytes, copied_bytes) = (args.backup.display(), ByteSize(bytes), ByteSize(copied_bytes));
    say(format_args!(
        "backed up cluster {cluster_id} to {dir}: {tables} tables, {bytes}; copied {copied_tables} tables, {copied_bytes}"
    ))
}
