//! `disco restore`: a new cluster from a backup, or a new namespace from one of its namespaces.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use disco_maintenance::{Restored, VerifiedBackup};
use disco_transfer::Restore;

use super::location::Location;
use super::logging;
use crate::client::{Options, parse_timeout, restore_namespace};
use crate::credentials::Credentials;
use crate::failure::Failure;
use crate::output::say;
use crate::process::runtime;
use crate::progress::meter;

/// The end of the year 9999, the last that can be printed.
const LAST_SECOND: u64 = 253_402_300_799;

const NOTES: &str = "\
It verifies the backup first, and never overwrites a cluster. The new cluster has a new id, so clients must connect \
anew and servers need empty local directories. If it is interrupted, run it again. The backup and the new cluster may \
each be in a directory or a bucket, and every s3:// URL uses the same AWS_* variables.

With --namespace and --as it is a client of a running cluster, which --endpoints or --coordinator finds. It creates a \
namespace with the old one's settings, and writes its keys with the lifetimes that they had left. It needs room for \
one shard in TMPDIR. If it is interrupted, drop the new namespace and run it again.

Examples:
  disco restore /backups/disco --coordinator zk://zk1:2181/disco-2 --shared /mnt/disco-2
  disco restore s3://backups/disco --coordinator zk://zk1:2181/disco-2 --shared s3://data/disco-2
  disco restore my-backup --dir restored && disco dev --dir restored
  disco restore /backups/disco --namespace orders --as orders-copy --endpoints db1:7400";

#[derive(clap::Args)]
#[command(after_help = NOTES)]
pub struct Args {
    /// What `disco backup` wrote: a directory, or s3://BUCKET/PREFIX
    #[arg(value_name = "PLACE")]
    backup: PathBuf,
    #[command(flatten)]
    location: Location,
    #[command(flatten)]
    one: OneNamespace,
}

// `client::Options` has flags that `Location` has too.
#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "One namespace, into a running cluster")]
struct OneNamespace {
    /// The namespace in the backup
    #[arg(long, value_name = "NAME", requires = "new_name", conflicts_with_all = ["shared", "config", "dir"])]
    namespace: Option<String>,
    /// The name of its copy, which must not exist yet
    #[arg(long = "as", value_name = "NAME")]
    new_name: Option<String>,
    /// Servers to start from; one that answers is enough [env: DISCO_ENDPOINTS] [default: 127.0.0.1:7400]
    #[arg(long, value_name = "HOST:PORT,…")]
    endpoints: Option<String>,
    /// Give up when one write takes this long [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout)]
    timeout: Option<Duration>,
    #[command(flatten)]
    credentials: Credentials,
}

pub fn run(Args { backup, location, one }: Args) -> Result<(), Failure> {
    logging::start("warn", logging::Format::Text)?;
    if one == OneNamespace::default() {
        return whole_cluster(&backup, location);
    }
    let OneNamespace { namespace, new_name, endpoints, timeout, credentials } = one;
    let (Some(old), Some(new)) = (namespace.filter(|name| !name.is_empty()), new_name) else {
        return Err(Failure::Refused(
            "only one namespace can be restored into a running cluster; name it with --namespace, and its copy with --as"
                .to_owned(),
        ));
    };
    let ((coordinator, coordinator_auth), namespace) = (location.into_coordinator(), Some(old.clone()));
    let options = Options { endpoints, coordinator, namespace, timeout, credentials, coordinator_auth };
    // It outlives the runtime, whose threads may still be writing there after a failure.
    let scratch = Restore::scratch().map_err(|error| Failure::Refused(error.to_string()))?;
    let (began, summary) = runtime()?.block_on(restore_namespace(&backup, options, &new, scratch.path()))?;
    say(format_args!("restored the namespace {old} as of {} as {new}: {summary}", time(began)))
}

fn whole_cluster(backup: &Path, location: Location) -> Result<(), Failure> {
    let cluster = location.resolve()?;
    cluster.require_coordinator()?;
    let Restored { cluster_id, from_cluster_id, began } = runtime()?.block_on(async {
        let running = cluster.connect_if_running()?;
        let backup = VerifiedBackup::open(backup, &cluster.shared, &meter("verifying")).await?;
        let connection = running.map_or_else(|| cluster.connect(), Ok)?;
        Ok::<_, Failure>(backup.restore(&*connection.coordinator, &meter("copying")).await?)
    })?;
    say(format_args!(
        "restored cluster {from_cluster_id} as of {} as the new cluster {cluster_id}",
        time(began)
    ))?;
    say(cluster.next_step())
}

fn time(seconds: u64) -> impl Display {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND)))
}
