//! The marker that says which cluster a mount or a local directory belongs to (I10).

use std::io::ErrorKind;
use std::path::Path;

use disco_proto::ids::ShardId;
use futures::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use crate::mount::Objects;
use crate::{Error, Result, layout};

const FORMAT: u32 = 1;
const MAX_BYTES: usize = 64 << 10;
const FOLDERS_AT_ONCE: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Marker {
    format: u32,
    pub cluster_id: String,
}

impl Marker {
    pub fn new(cluster_id: &str) -> Self {
        Self { format: FORMAT, cluster_id: cluster_id.to_owned() }
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut text = serde_json::json!(self).to_string();
        text.push('\n');
        text.into_bytes()
    }

    pub fn decode(data: &[u8], file: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Tag {
            format: u32,
        }
        let foreign = |error| Error::Refused(format!("{} is not a DISCO marker: {error}", file.display()));
        match serde_json::from_slice::<Tag>(data).map_err(foreign)?.format {
            FORMAT => serde_json::from_slice(data).map_err(foreign),
            found => Err(Error::unknown_format(file, found, FORMAT)),
        }
    }

    /// `None` if the mount has no marker.
    pub async fn read(mount: &Objects) -> Result<Option<Self>> {
        match mount.read(layout::MARKER, 0, MAX_BYTES).await {
            Ok(data) => Self::decode(&data, &mount.locate(layout::MARKER)).map(Some),
            Err(error) if error.is_missing() => Ok(None),
            Err(Error::Mount { source, .. }) if source.kind() == ErrorKind::NotADirectory => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Lays out a new cluster on the mount. The marker comes last, and only one of two racing calls can write it.
    pub async fn format(&self, mount: &Objects, shards: u32) -> Result<()> {
        self.check_conditional_puts(mount).await?;
        Self::make_folders(mount, shards).await?;
        mount.put(layout::MARKER, self.encode().into()).await
    }

    /// Refuses a bucket in which a second writer could replace a file (I7), or whose files cannot be listed or deleted.
    pub async fn check_conditional_puts(&self, mount: &Objects) -> Result<()> {
        if !mount.is_bucket() {
            return Ok(());
        }
        let path = layout::condition_probe(&self.cluster_id);
        let refuse = |flaw| {
            let (place, advice) = (mount.locate(""), "use a store that does, or a later version of this one");
            Err(Error::Refused(format!("the store at {} does not {flaw}; {advice}", place.display())))
        };
        let unconditional =
            "honour conditional puts (If-None-Match), without which one writer could replace another's file";
        match mount.put(&path, "first".into()).await {
            Err(error) if error.is_of_kind(ErrorKind::Unsupported) => return refuse(unconditional),
            first => first?,
        }
        let (second, listed) = (mount.put(&path, "second".into()).await, mount.list("").await);
        mount.remove(&path).await?;
        match second {
            Ok(()) => refuse(unconditional),
            Err(error) if !error.is_of_kind(ErrorKind::AlreadyExists) => Err(error),
            Err(_) if listed?.contains(&path) => Ok(()),
            Err(_) => refuse("list an object as soon as it has taken it"),
        }
    }

    pub async fn make_folders(mount: &Objects, shards: u32) -> Result<()> {
        let folders = (0..shards).map(|shard| layout::shard_folder(ShardId(shard)));
        for folder in [layout::CATALOG, layout::LOGS, layout::SERVERS, layout::SHARDS] {
            mount.create_folder(folder).await?;
        }
        stream::iter(folders)
            .map(|folder| async move { mount.create_folder(&folder).await })
            .buffer_unordered(FOLDERS_AT_ONCE)
            .try_collect::<()>()
            .await?;
        mount.sync(layout::SHARDS).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_marker_is_refused_by_its_number_whatever_it_holds() {
        let error = Marker::decode(br#"{"format":2,"name":7}"#, Path::new("cluster.json")).unwrap_err();
        assert!(error.to_string().contains("format 2"), "{error}");
    }
}
