//! Takes a place for a backup: a directory by a lock on its marker, and a prefix of a bucket by a conditional put.

use std::fs::{self, File, TryLockError};
use std::io::{self, Read, Write};
use std::path::Path;

use disco_catalog::Error;
use disco_storage::identity::Marker;
use disco_storage::layout;
use disco_storage::mount::Objects;

use crate::archive::MARKER;
use crate::place::{MAX_MARKER_BYTES, check_conditions, kind_of_place};

/// For reading. A bucket has no lock.
pub async fn shared(place: &Path, files: &Objects) -> Result<Option<File>, Error> {
    let none = |why: &dyn std::fmt::Display| {
        Error::Refused(format!("{} holds no backup: cannot open its {MARKER}: {why}", place.display()))
    };
    if files.is_bucket() {
        return match files.size(MARKER).await {
            Err(error) if error.is_missing() => Err(none(&"it is missing")),
            found => Ok(found.map(|_| None)?),
        };
    }
    let lock = File::open(place.join(MARKER)).map_err(|error| none(&error))?;
    locked(place, lock.try_lock_shared()).map(|()| Some(lock))
}

/// For writing. The place must be new or empty, or have this cluster's backup.
pub async fn for_cluster(place: &Path, files: &Objects, cluster_id: &str) -> Result<Option<File>, Error> {
    let (content, lock) = match files.is_bucket() {
        true => (mark_prefix(place, files, cluster_id).await?, None),
        false => lock_directory(place, cluster_id).map(|(content, lock)| (content, Some(lock)))?,
    };
    match Marker::decode(&content, &place.join(MARKER))?.cluster_id {
        found if found == cluster_id => Ok(lock),
        found => Err(Error::Refused(format!(
            "{} holds a backup of another cluster, {found}; give a new or empty {}",
            place.display(),
            kind_of_place(files)
        ))),
    }
}

/// Returns the marker's content.
async fn mark_prefix(place: &Path, files: &Objects, cluster_id: &str) -> Result<Vec<u8>, Error> {
    // Listed first: the marker of a backup that begins meanwhile is there before its other files.
    let names = files.names("").await?;
    if files.tag(MARKER).await?.is_none()
        && let Some(name) = names.iter().find(|name| !name.ends_with(&layout::condition_probe("")))
    {
        return Err(foreign(place, name, "prefix"));
    }
    check_conditions(files).await?;
    files.put_if(MARKER, None, Marker::new(cluster_id).encode().into()).await?;
    Ok(files.read(MARKER, 0, MAX_MARKER_BYTES).await?.into())
}

/// Returns the marker's content, and the lock.
fn lock_directory(dir: &Path, cluster_id: &str) -> Result<(Vec<u8>, File), Error> {
    let (shown, marker) = (dir.display(), dir.join(MARKER));
    let unusable = |error: io::Error| Error::Refused(format!("cannot keep a backup in {shown}: {error}"));
    fs::create_dir_all(dir).map_err(unusable)?;
    let names = fs::read_dir(dir).and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
    let names: Vec<_> = names.map_err(unusable)?;
    let other = names.iter().find(|name| *name != MARKER && *name != "lost+found");
    let refuse_foreign = || other.map_or(Ok(()), |name| Err(foreign(dir, name, "directory")));
    if !marker.exists() {
        refuse_foreign()?;
    }
    let mut options = File::options();
    let mut lock =
        options.read(true).write(true).create(true).truncate(false).open(&marker).map_err(unusable)?;
    locked(dir, lock.try_lock())?;
    let mut content = Vec::new();
    (&lock).take(MAX_MARKER_BYTES as u64).read_to_end(&mut content).map_err(unusable)?;
    if content.is_empty() {
        refuse_foreign()?;
        content = Marker::new(cluster_id).encode();
        let mut write = || {
            lock.write_all(&content)?;
            lock.sync_all()?;
            File::open(dir)?.sync_all()?;
            File::open(dir.join(".."))?.sync_all()
        };
        write().map_err(|error| Error::Unavailable(format!("cannot write {}: {error}", marker.display())))?;
    }
    Ok((content, lock))
}

fn foreign(place: &Path, name: &dyn std::fmt::Debug, kind: &str) -> Error {
    Error::Refused(format!("{} holds {name:?}, and no backup; give a new or empty {kind}", place.display()))
}

fn locked(dir: &Path, outcome: Result<(), TryLockError>) -> Result<(), Error> {
    outcome.map_err(|error| match error {
        TryLockError::WouldBlock => Error::Refused(format!(
            "{} is in use by another backup, restore or verify; wait for it to end",
            dir.display()
        )),
        TryLockError::Error(error) => Error::Unavailable(format!("cannot lock {}: {error}", dir.display())),
    })
}
