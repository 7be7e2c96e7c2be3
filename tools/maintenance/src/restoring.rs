//! The marker of a restore. It is written first, and becomes the mount's marker last. In between no server starts, and a
//! repeat goes on.
//!
//! In a directory it is locked. In a bucket it lets in only runs with the same backup and coordinator. Those write files
//! that can stand for each other, so any number may run at once, and one that was killed holds up none.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};

use bytes::Bytes;
use disco_catalog::Error;
use disco_catalog::init::{new_cluster_id, refuse_leftovers};
use disco_coordinator::backend::Coordinator;
use disco_storage::identity::Marker;
use disco_storage::layout::{MARKER, RESTORING};
use disco_storage::mount::Objects;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::archive::{self, Manifest};
use crate::place::{MAX_MARKER_BYTES, check_conditions, kind_of_place, size_if_there};
use crate::records;

pub struct Restoring<'a> {
    mount: &'a Objects,
    /// The new cluster's, which an interrupted run may have chosen.
    pub cluster_id: String,
    content: Bytes,
    _lock: Option<File>,
}

#[derive(Serialize, Deserialize)]
struct Content {
    #[serde(flatten)]
    marker: Marker,
    /// The checksum of the backup's manifest.
    restored_from: String,
    /// In a bucket: the coordinator's tag. Two coordinators must never govern one mount (I10).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    restored_to: Option<String>,
}

impl<'a> Restoring<'a> {
    pub async fn begin(
        mount: &'a Objects,
        manifest: &Manifest,
        coordinator: &dyn Coordinator,
    ) -> Result<Self, Error> {
        let ours = Content {
            marker: Marker::new(&new_cluster_id()?),
            restored_from: format!("{:016x}", xxh3_64(&manifest.sealed())),
            restored_to: if mount.is_bucket() { Some(records::tag(coordinator).await?) } else { None },
        };
        let line = Bytes::from(format!("{}\n", serde_json::json!(ours)));
        let (content, lock) = match mount.is_bucket() {
            true => (put(mount, line).await?, None),
            false => lock(mount, line).await.map(|(content, lock)| (content, Some(lock)))?,
        };
        let advice = match serde_json::from_slice::<Content>(&content) {
            Ok(found) if found.restored_from != ours.restored_from => "of another backup; empty it first",
            Ok(found) if mount.is_bucket() && found.restored_to != ours.restored_to => {
                "with another --coordinator or --dir; give the same one, or a new prefix"
            }
            Ok(_) => {
                let cluster_id = Marker::decode(&content, &mount.locate(RESTORING))?.cluster_id;
                return Ok(Self { mount, cluster_id, content, _lock: lock });
            }
            Err(_) => "of another backup; empty it first",
        };
        Err(unusable(mount, &format!("it holds an unfinished restore {advice}")))
    }

    pub async fn finish(self) -> Result<(), Error> {
        let mount = self.mount;
        if !mount.is_bucket() {
            return archive::rename(mount, RESTORING, MARKER).await;
        }
        if !mount.put_if(MARKER, None, self.content).await? {
            return Err(unusable(mount, &"another cluster has been made there meanwhile"));
        }
        if let Err(error) = mount.remove(RESTORING).await {
            tracing::warn!("the restore is whole, but a file that nothing needs stays: {error}");
        }
        Ok(())
    }
}

/// Writes `line` unless there is a marker, and returns the marker's content.
async fn put(mount: &Objects, line: Bytes) -> Result<Bytes, Error> {
    check_conditions(mount).await?;
    let is_ours = mount.put_if(RESTORING, None, line).await?;
    let content = mount.read(RESTORING, 0, MAX_MARKER_BYTES).await;
    // Another restore may have finished since we looked.
    if let Err(refusal) = refuse_occupied(mount).await {
        if is_ours && matches!(refusal, Error::Refused(_)) {
            let _ = mount.remove(RESTORING).await;
        }
        return Err(refusal);
    }
    Ok(content?)
}

/// The same in a directory, with the lock.
async fn lock(mount: &Objects, line: Bytes) -> Result<(Bytes, File), Error> {
    let (path, failed) = (mount.locate(RESTORING), |error: io::Error| unusable(mount, &error));
    fs::create_dir_all(mount.locate("")).map_err(failed)?;
    let mut options = File::options();
    let mut file = options.read(true).write(true).create(true).truncate(false).open(&path).map_err(failed)?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => unusable(mount, &"another restore is running there"),
        TryLockError::Error(error) => failed(error),
    })?;
    if let Err(refusal) = refuse_occupied(mount).await {
        let _ = fs::remove_file(&path);
        return Err(refusal);
    }
    let mut content = Vec::new();
    (&file).take(MAX_MARKER_BYTES as u64).read_to_end(&mut content).map_err(failed)?;
    if !content.is_empty() {
        return Ok((content.into(), file));
    }
    file.write_all(&line)
        .and_then(|()| file.sync_all())
        .map_err(|source| disco_storage::Error::Mount { file: path, source })?;
    mount.sync("").await?;
    Ok((line, file))
}

fn unusable(mount: &Objects, why: &dyn std::fmt::Display) -> Error {
    Error::Refused(format!("cannot restore into {}: {why}", mount.locate("").display()))
}

pub async fn refuse_occupied(mount: &Objects) -> Result<(), Error> {
    let (shared, kind) = (mount.locate("").display().to_string(), kind_of_place(mount));
    if let Some(Marker { cluster_id, .. }) = Marker::read(mount).await? {
        return Err(Error::Refused(format!(
            "{shared} already holds cluster {cluster_id}, and restore never overwrites one; give a new {kind}"
        )));
    }
    if size_if_there(mount, archive::MARKER).await?.is_some() {
        return Err(Error::Refused(format!("{shared} holds a backup; restore into a new {kind}")));
    }
    match size_if_there(mount, RESTORING).await? {
        Some(1..) => Ok(()),
        _ => refuse_leftovers(mount).await,
    }
}
