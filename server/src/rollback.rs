//! Keeps servers off an old copy of the coordinator's data, on which they would serve old values and reuse epochs.

use disco_coordinator::backend::{Coordinator, Op};
use disco_coordinator::records::{self, Shard, Versioned};
use disco_proto::ids::{Epoch, ShardId};
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::Mount;
use futures::{StreamExt, stream};

use crate::{Error, Node};

const FOLDERS_AT_ONCE: usize = 32;

/// Refuses if a shard has been served in an epoch that its record has not reached (I6, I7).
pub async fn refuse_old_records(node: &Node) -> Result<(), Error> {
    let (coordinator, mount) = (&*node.env.coordinator, &*node.env.mount);
    let served = stream::iter(0..node.config.shards).map(|id| last_served(mount, ShardId(id)));
    let served: Vec<_> = served.buffered(FOLDERS_AT_ONCE).collect().await;
    let view = node.view.get();
    for (shard, served) in (0..).map(ShardId).zip(served) {
        if served > view.shard(shard).epoch
            && let Some(recorded) = proven_epoch(coordinator, shard).await.filter(|&epoch| epoch < served)
        {
            return Err(Error::Refused(format!(
                "the coordinator holds an old copy of its data: it has shard {shard} at epoch {}, and {} shows epoch \
                 {}. Stop every server, and run `disco recover` on an empty path",
                recorded.0,
                mount.locate(&layout::shard_folder(shard)).display(),
                served.0
            )));
        }
    }
    Ok(())
}

/// A folder that cannot be listed is its own shard's problem, and must not keep the others from being served.
async fn last_served(mount: &dyn Mount, shard: ShardId) -> Epoch {
    let names = mount.list(&layout::shard_folder(shard)).await.unwrap_or_default();
    let files = names.iter().filter_map(|name| layout::parse_shard_file(name));
    files.filter(|(_, kind)| *kind == FileKind::Served).map(|(id, _)| id.epoch).max().unwrap_or_default()
}

/// A read may be stale, so only a transaction proves that the record is still as it was read.
async fn proven_epoch(coordinator: &dyn Coordinator, shard: ShardId) -> Option<Epoch> {
    let key = Shard::key(shard);
    let Versioned { revision, record } = records::read::<Shard>(coordinator, &key).await.ok()??;
    coordinator.commit(vec![Op::Check(key, revision)]).await.ok().map(|()| record.epoch)
}
