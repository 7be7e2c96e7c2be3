//! Chooses the epoch of a restored cluster, and its revisions, so that it gives out none that was given out before (I6, I17).
//!
//! The backed-up cluster went on after the backup, and so did every cluster that was restored from it earlier.

use disco_catalog::Error;
use disco_catalog::init::random;
use disco_proto::first_token;
use disco_proto::ids::{Epoch, ShardId};
use disco_proto::v1::Mode;
use disco_storage::checkpoint::Checkpoint;
use disco_storage::history::Timeline;
use disco_storage::mount::Objects;
use disco_storage::revisions::{Head, MAX_REVISION};

use crate::archive::Manifest;
use crate::backup::unix_seconds;
use crate::recover::epoch_after;

/// In the backup: a file for each restore, named `<epoch>-<seconds since 1970>`. Later backups leave it alone.
const FOLDER: &str = "restores";

/// More than one shard can decide. It leaves room for 270 years.
const REVISIONS_A_SECOND: i64 = 1 << 20;
/// Each restore raises the epoch by at least 65,536. That adds an hour's worth, for a clock that is wrong.
const REVISIONS_AN_EPOCH: i64 = 1 << 16;

/// For a whole cluster.
pub async fn next_epoch(backup: &Objects, manifest: &Manifest) -> Result<Epoch, Error> {
    take_epoch(backup, manifest, "").await
}

/// For the revisions of one namespace. Whole restores pass over these, which may be many, so that their versions stay small.
pub async fn next_epoch_of_namespace(backup: &Objects, manifest: &Manifest) -> Result<Epoch, Error> {
    take_epoch(backup, manifest, "namespace-").await
}

async fn take_epoch(backup: &Objects, manifest: &Manifest, prefix: &str) -> Result<Epoch, Error> {
    loop {
        let (earlier, now) = (backup.names(FOLDER).await?, unix_seconds());
        let parse = |name: &String| {
            let (epoch, at) = name.strip_prefix(prefix).unwrap_or(name).split_once('-')?;
            epoch.parse().ok().zip(at.parse().ok())
        };
        let starts = earlier.iter().filter_map(parse).chain([(backed_up_epoch(manifest), manifest.began)]);
        let reached =
            starts.map(|(epoch, at): (u32, u64)| epoch.saturating_add(epochs_in(now.saturating_sub(at))));
        let epoch = epoch_after(Epoch(reached.fold(0, u32::max)))?;
        let name = format!("{prefix}{}-{now}", epoch.0);
        // In a bucket two puts of the same bytes would both succeed.
        let content = if backup.is_bucket() { format!("{:016x}\n", random()?) } else { String::new() };
        let note = async {
            backup.create_folder(FOLDER).await?;
            backup.sync("").await?;
            backup.put(&format!("{FOLDER}/{name}"), content.into()).await
        };
        match note.await {
            // Another restore has just taken that epoch.
            Err(disco_storage::Error::Mount { source, file })
                if source.kind() == std::io::ErrorKind::AlreadyExists && !file.ends_with(FOLDER) => {}
            Err(error) => {
                tracing::warn!(
                    "only the clock sets this restore's versions apart from a later one's: {error}"
                );
                return Ok(epoch);
            }
            // Of two that have chosen at once, at least one sees the other's note here, and chooses again.
            Ok(()) if backup.names(FOLDER).await?.iter().any(|it| *it != name && !earlier.contains(it)) => {}
            Ok(()) => return Ok(epoch),
        }
    }
}

fn backed_up_epoch(manifest: &Manifest) -> u32 {
    manifest.shards().map(|(_, id)| id.epoch.0).max().unwrap_or(0)
}

/// The shard that has all of a namespace in mode etcd.
pub fn home_of(namespace_id: u32, manifest: &Manifest) -> ShardId {
    let (token, shards) = (disco_proto::token(namespace_id, b""), manifest.catalog.config.shards);
    ShardId((0..shards).rfind(|&shard| first_token(shard, shards) <= token).unwrap_or(0))
}

/// Moves the shard's namespaces in mode etcd past every revision that their clients can have seen, and counts all before
/// as compacted. So those read everything anew, and do not watch on from a state that is gone.
pub fn raise_revisions(checkpoint: &mut Checkpoint, manifest: &Manifest, epoch: Epoch) -> Result<(), Error> {
    let shard = ShardId(checkpoint.shard);
    let is_here = |id| home_of(id, manifest) == shard;
    let seconds = unix_seconds().saturating_sub(manifest.began) as i64;
    let rise =
        seconds * REVISIONS_A_SECOND + i64::from(epoch.0 - backed_up_epoch(manifest)) * REVISIONS_AN_EPOCH;
    for namespace in
        manifest.catalog.namespaces.list.iter().filter(|it| it.mode == Mode::Etcd && is_here(it.id))
    {
        let first = || Timeline { others_unchanged_after: checkpoint.applied, ..Timeline::default() };
        let heads = &mut checkpoint.timeline.get_or_insert_with(first).heads;
        let saved = heads.extract_if(.., |head| head.namespace_id == namespace.id).last();
        let head = saved.unwrap_or(Head::first(namespace.id));
        if head.revision + rise >= MAX_REVISION {
            return Err(Error::Refused(format!(
                "the namespace {:?} would pass the highest revision; check this machine's clock",
                namespace.name
            )));
        }
        heads.push(head.skip_to(head.revision + rise));
    }
    Ok(())
}

/// Sets apart the restores of a backup that is read-only, or was copied. It grows quickly at first and then slowly,
/// so that versions stay under 2^53, and exact in a JSON float, for a backup that is years old.
fn epochs_in(seconds: u64) -> u32 {
    seconds.saturating_mul(1 << 14).isqrt() as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn copies_of_a_backup_that_was_restored_before_differ_by_the_time_since() {
        let manifest = serde_json::json!({
            "config": {"cluster_id": "c", "shards": 1, "engine": "lsm", "lease_ms": 1500},
            "namespaces": {"generation": 1, "next_id": 2, "list": []},
            "began": unix_seconds(),
            "checkpoints": [null],
        });
        let restored_at = async |seconds_ago: u64| {
            let dir = tempfile::tempdir().unwrap();
            std::fs::create_dir(dir.path().join(FOLDER)).unwrap();
            std::fs::write(dir.path().join(format!("{FOLDER}/70000-{}", unix_seconds() - seconds_ago)), "")
                .unwrap();
            let backup = disco_storage::mount::Mount::directory(dir.path()).objects;
            next_epoch(&backup, &serde_json::from_value(manifest.clone()).unwrap()).await.unwrap()
        };
        assert!(restored_at(3_660).await > restored_at(3_600).await);

        let (dir, manifest) = (tempfile::tempdir().unwrap(), serde_json::from_value(manifest).unwrap());
        let backup = disco_storage::mount::Mount::directory(dir.path()).objects;
        let first = next_epoch_of_namespace(&backup, &manifest).await.unwrap();
        let second = next_epoch_of_namespace(&backup, &manifest).await.unwrap();
        assert!(first < second && next_epoch(&backup, &manifest).await.unwrap() < second);
    }

    #[test]
    fn age_alone_sets_restores_apart_and_keeps_versions_exact_in_json() {
        let (hour, day) = (3_600, 86_400);
        assert!(
            epochs_in(11) - epochs_in(10) >= 16 && epochs_in(30 * day + hour) - epochs_in(30 * day) >= 128
        );
        assert!(epoch_after(Epoch(epochs_in(7 * 365 * day))).unwrap().0 < 1 << 21);
    }
}
