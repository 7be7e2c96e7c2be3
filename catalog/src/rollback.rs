//! Keeps servers off an old copy of the coordinator's data, on which they would serve old values and reuse epochs.

use disco_coordinator::backend::{Coordinator, Folder, Op};
use disco_coordinator::records::{Record, Shard, Versioned};
use disco_proto::ids::{Epoch, ShardId};
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::Objects;
use futures::{StreamExt, stream};

use crate::Error;

const FOLDERS_AT_ONCE: usize = 32;

/// Refuses if a shard has been served in an epoch that its record has not reached (I6, I7).
pub async fn refuse_old_records(
    coordinator: &dyn Coordinator,
    mount: &Objects,
    shards: u32,
) -> Result<(), Error> {
    let served = served_epochs(mount, shards).await?;
    let records = coordinator.list(Folder::Shards).await?;
    for (shard, served) in served {
        let key = Shard::key(shard);
        let Some(stored) = records.get(&key.name) else { continue };
        let Versioned { revision, record } = Shard::decode(&key, stored)?;
        if record.epoch < served {
            // A listing may be stale, so only a transaction proves that the record is still as it was read.
            coordinator.commit(vec![Op::Check(key, revision)]).await?;
            return Err(Error::Refused(format!(
                "the coordinator holds an old copy of its data: it has shard {shard} at epoch {}, and {} shows epoch \
                 {}. Stop every server, and run `disco recover` with an empty --coordinator path",
                record.epoch.0,
                mount.locate(&layout::shard_folder(shard)).display(),
                served.0
            )));
        }
    }
    Ok(())
}

/// A folder that cannot be listed is its own shard's problem, unless none can be.
async fn served_epochs(mount: &Objects, shards: u32) -> Result<Vec<(ShardId, Epoch)>, Error> {
    let listings = stream::iter(0..shards).map(|id| last_served(mount, ShardId(id)));
    let listed: Vec<_> = listings.buffered(FOLDERS_AT_ONCE).collect().await;
    if listed.iter().all(Result::is_err) {
        return Ok(listed.into_iter().collect::<Result<_, _>>()?);
    }
    let warn = |error| tracing::warn!("cannot tell whether a shard's record is current: {error}");
    Ok(listed.into_iter().filter_map(|served| served.map_err(warn).ok()).collect())
}

async fn last_served(mount: &Objects, shard: ShardId) -> disco_storage::Result<(ShardId, Epoch)> {
    let names = mount.names(&layout::shard_folder(shard)).await?;
    let files = names.iter().filter_map(|name| layout::parse_shard_file(name));
    let epochs = files.filter(|(_, kind)| *kind == FileKind::Served).map(|(id, _)| id.epoch);
    Ok((shard, epochs.max().unwrap_or_default()))
}

#[cfg(test)]
mod tests {
    use std::fs;

    use disco_coordinator::backend::memory::Memory;
    use disco_coordinator::backend::{self, Key, Listing, Stored};
    use disco_storage::mount::Mount;
    use futures::stream::BoxStream;

    use super::*;

    struct LosesCommits(Memory);

    #[async_trait::async_trait]
    impl Coordinator for LosesCommits {
        async fn read(&self, key: &Key) -> Result<Option<Stored>, backend::Error> {
            self.0.read(key).await
        }

        async fn list(&self, folder: Folder) -> Result<Listing, backend::Error> {
            self.0.list(folder).await
        }

        async fn commit(&self, _: Vec<Op>) -> Result<(), backend::Error> {
            Err(backend::Error::NoAnswer("the connection was lost".to_owned()))
        }

        fn watch(&self, folder: Folder) -> BoxStream<'static, Listing> {
            self.0.watch(folder)
        }
    }

    #[tokio::test]
    async fn a_server_that_cannot_rule_out_an_old_copy_stays_out() {
        let (root, records) = (tempfile::tempdir().unwrap(), Memory::new());
        let (mount, folder) = (Mount::directory(root.path()).objects, root.path().join("shards"));
        let record = Shard { epoch: Epoch(1), ..Shard::default() };
        records.commit(vec![Op::Create(Shard::key(ShardId(1)), record.encode())]).await.unwrap();

        fs::write(&folder, "no folder").unwrap();
        assert!(matches!(refuse_old_records(&records, &mount, 2).await, Err(Error::Unavailable(_))));

        fs::remove_file(&folder).and_then(|()| fs::create_dir_all(folder.join("1"))).unwrap();
        fs::write(folder.join("0"), "no folder").unwrap();
        fs::write(folder.join("1/1-0.served"), "").unwrap();
        refuse_old_records(&records, &mount, 2).await.unwrap();

        fs::write(folder.join("1/2-0.served"), "").unwrap();
        assert!(matches!(refuse_old_records(&records, &mount, 2).await, Err(Error::Refused(_))));
        let unproven = refuse_old_records(&LosesCommits(records), &mount, 2).await;
        assert!(matches!(unproven, Err(Error::Unavailable(_))));
    }
}
