//! At any moment, the mount alone must lead `recover` to all that the records name.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use disco_coordinator::records::Shard;
use disco_maintenance::{LogIndex, State, survey};
use disco_proto::ids::ShardId;
use disco_storage::Blocking;
use disco_storage::mount::{FileSystem, Mount, NewFile, Space};
use futures::FutureExt;

use super::Verdict;
use crate::world::{Files, names_in};

pub const CLUSTER_ID: &str = "simulated";

pub fn check<'a>(shards: impl IntoIterator<Item = (ShardId, &'a Shard)>, files: &Files) -> Verdict {
    let contents = files.contents().map(|(path, data)| (path.to_owned(), Bytes::copy_from_slice(data)));
    let still = Still { files: contents.collect(), is_bucket: files.is_bucket };
    let check = async {
        let logs = LogIndex::read(Mount::new(Arc::new(still), Blocking::Inline))
            .await
            .map_err(|error| error.to_string())?;
        for (id, record) in shards {
            let found = survey(&logs, CLUSTER_ID, id).await;
            let named = State::named_by(&logs, CLUSTER_ID, id, record).await;
            ensure!(named.faults.is_empty(), "I8: verify finds fault with shard {id}: {:?}", named.faults);
            ensure!(found.faults.is_empty(), "recover would refuse shard {id}: {:?}", found.faults);
            ensure!(found.last >= named.last, "recover would take shard {id} back to {:?}", found.last);
            let checkpoint = found.checkpoint.map(|(file, _)| file);
            ensure!(checkpoint >= record.checkpoint, "recover would choose {checkpoint:?} for shard {id}");
            let rebuilt = Shard { checkpoint, log: found.log, ..Shard::default() };
            let rebuilt = State::named_by(&logs, CLUSTER_ID, id, &rebuilt).await;
            let is_whole = rebuilt.faults.is_empty() && rebuilt.last == found.last;
            ensure!(is_whole, "recover would write a record of shard {id} that lacks something");
        }
        Ok(())
    };
    // It never waits, but a stream of many reads yields now and then.
    let mut check = std::pin::pin!(check);
    std::iter::repeat_with(|| check.as_mut().now_or_never()).flatten().next().unwrap()
}

/// The mount as it is at one moment, torn files and all.
struct Still {
    files: BTreeMap<String, Bytes>,
    is_bucket: bool,
}

#[async_trait]
impl FileSystem for Still {
    async fn read(&self, path: &str, offset: u64, length: usize) -> io::Result<Bytes> {
        let data = self.files.get(path).ok_or(ErrorKind::NotFound)?;
        let rest = data.slice(data.len().min(offset as usize)..);
        Ok(rest.slice(..length.min(rest.len())))
    }

    async fn size(&self, path: &str) -> io::Result<u64> {
        Ok(self.files.get(path).ok_or(ErrorKind::NotFound)?.len() as u64)
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        Ok(names_in(&self.files, folder))
    }

    fn locate(&self, path: &str) -> PathBuf {
        path.into()
    }

    fn is_linkable(&self) -> bool {
        false
    }

    fn is_bucket(&self) -> bool {
        self.is_bucket
    }

    async fn create(&self, _: &str) -> io::Result<Box<dyn NewFile>> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    async fn remove(&self, _: &str) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    async fn create_folder(&self, _: &str) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    async fn sync(&self, _: &str) -> io::Result<()> {
        Err(ErrorKind::ReadOnlyFilesystem.into())
    }

    async fn space(&self) -> io::Result<Space> {
        Err(ErrorKind::Unsupported.into())
    }
}
