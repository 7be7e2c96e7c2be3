//! `restore --namespace`, which imports from a backup.

use std::path::Path;

use disco_client::ErrorKind;
use disco_proto::validate;
use disco_transfer::{Copied, Restore};

use super::failure_of;
use crate::client::Options;
use crate::failure::Failure;
use crate::output::counted;
use crate::process::StopSignals;
use crate::progress::{self, Unit};

/// Copies the namespace of `options` to a new one. Returns when the backup began, and what went in.
pub async fn restore_namespace(
    backup: &Path,
    options: Options,
    name: &str,
    scratch: &Path,
) -> Result<(u64, String), Failure> {
    validate::namespace_name(name)?;
    let (target, source) = (options.over(Options::default())?, backup.to_string_lossy());
    let client = target.connect().await?.with_timeout(target.timeout);
    let restore = Restore::open(backup, &target.namespace, scratch).await;
    let restore = restore.map_err(|cause| failure_of(&source, &cause, "Nothing was written"))?;
    let again = format!("`disco namespace drop {name}`, and then this command again");
    let mut signals = StopSignals::catch()?;
    let client = client.create_namespace(name, restore.options()).await.map_err(|error| match error.kind() {
        ErrorKind::NamespaceExists => Failure::Refused(format!(
            "the namespace {name:?} exists, and restore never overwrites one; give --as a new name. If an interrupted \
             restore has left it, run {again}"
        )),
        _ => error.into(),
    })?;
    let bar = progress::bar("restoring", Unit::Records, None, true);
    let progress = move |keys| bar.set_position(keys);
    let copied = restore.write(client, progress, async move { signals.next().await }).await;
    let extent = format!("The namespace {name:?} is incomplete; to start anew, run {again}");
    let Copied { keys, expiring, leases, revision, .. } =
        copied.map_err(|stopped| failure_of(&source, &stopped.cause, &extent))?;
    let mut summary = counted(keys, "key");
    summary.extend((expiring > 0).then(|| format!(", {expiring} with a lifetime")));
    summary.extend(leases.map(|leases| format!(" and {}", counted(leases, "lease"))));
    summary.extend(revision.map(|revision| format!(", at revision {revision}")));
    Ok((restore.began(), summary))
}
