//! Questions to a *place*: a directory, or a prefix in a bucket.

use disco_catalog::Error;
use disco_catalog::init::new_cluster_id;
use disco_storage::identity::Marker;
use disco_storage::layout;
use disco_storage::mount::Objects;

pub const MAX_MARKER_BYTES: usize = 64 << 10;

/// For messages.
pub fn kind_of_place(files: &Objects) -> &'static str {
    if files.is_bucket() { "prefix" } else { "directory" }
}

/// A directory that cannot be read is named by the step that needs it. A bucket may only be out of reach for now.
pub async fn size_if_there(files: &Objects, path: &str) -> Result<Option<u64>, Error> {
    match files.size(path).await {
        Err(error) if files.is_bucket() && !error.is_missing() => Err(error.into()),
        size => Ok(size.ok()),
    }
}

/// Refuses a bucket that ignores either kind of conditional put. No other run, and no late delete, has a probe's name.
pub async fn check_conditions(files: &Objects) -> Result<(), Error> {
    const NO_SUCH_TAG: &str = "\"00000000000000000000000000000000\"";
    Marker::new(&new_cluster_id()?).check_conditional_puts(files).await?;
    let probe = layout::condition_probe(&new_cluster_id()?);
    files.put(&probe, "first".into()).await?;
    let (replaced, _) =
        (files.put_if(&probe, Some(NO_SUCH_TAG), "second".into()).await, files.remove(&probe).await);
    match replaced? {
        false => Ok(()),
        true => Err(Error::Refused(format!(
            "the store at {} does not honour conditional puts (If-Match), without which a delayed request could undo a \
             later one; use a store that does, or a later version of this one",
            files.locate("").display()
        ))),
    }
}
