//! Checks and copies tables, a piece at a time.

use disco_catalog::Error;
use disco_proto::ids::ShardId;
use disco_storage::checkpoint::Table;
use disco_storage::mount::Objects;
use disco_storage::table::{self, SharedReader};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Semaphore;

use crate::{Problem, ProblemKind};

/// Of all shards together. To or from a bucket, each holds about 10 MiB.
pub const TABLES_AT_ONCE: usize = 8;

/// Is told of each run of bytes that has been read.
pub type Progress<'a> = &'a (dyn Fn(u64) + Sync);

pub fn problem(error: disco_storage::Error, files: &Objects, shard: ShardId, table: &Table) -> Problem {
    Problem::of(error, files.locate(&table::path(shard, table)))
}

pub async fn check(
    files: &Objects,
    shard: ShardId,
    table: &Table,
    progress: Progress<'_>,
) -> Result<(), Problem> {
    let read = async {
        let mut reader = SharedReader::open(files, shard, table).await?;
        while let Some(piece) = reader.next().await? {
            progress(piece.len() as u64);
        }
        Ok(())
    };
    read.await.map_err(|error| problem(error, files, shard, table))
}

pub struct Copier<'a> {
    from: &'a Objects,
    to: &'a Objects,
    progress: Progress<'a>,
    turns: Semaphore,
}

impl<'a> Copier<'a> {
    pub fn new(from: &'a Objects, to: &'a Objects, progress: Progress<'a>) -> Self {
        Self { from, to, progress, turns: Semaphore::new(TABLES_AT_ONCE) }
    }

    /// Gives `to` a synced, verified copy of each. Returns the sizes of those that it lacked. The caller syncs the folder.
    pub async fn copy_all(&self, shard: ShardId, tables: &[Table]) -> Result<Vec<u64>, Error> {
        let copies = stream::iter(tables).map(|table| self.ensure(shard, table));
        let sizes: Vec<_> = copies.buffer_unordered(TABLES_AT_ONCE).try_collect().await?;
        Ok(sizes.into_iter().flatten().collect())
    }

    async fn ensure(&self, shard: ShardId, table: &Table) -> Result<Option<u64>, Error> {
        let (to, path, _turn) = (self.to, table::path(shard, table), self.turns.acquire().await);
        match check(to, shard, table, self.progress).await {
            // An interrupted run may have left it whole and unsynced.
            Ok(()) => return Ok(to.sync(&path).await.map(|()| None)?),
            Err(found) if found.kind == ProblemKind::Unreadable => {
                return Err(Error::Unavailable(found.to_string()));
            }
            // An object is never torn, and a delete could land after its successor.
            Err(_) if to.is_bucket() => self.copy(shard, table).await?,
            Err(_) => {
                to.remove(&path).await?;
                if let Err(error) = self.copy(shard, table).await {
                    let _ = to.remove(&path).await;
                    return Err(error.into());
                }
            }
        }
        Ok(Some(table.size))
    }

    async fn copy(&self, shard: ShardId, table: &Table) -> disco_storage::Result<()> {
        let (path, mut reader) =
            (table::path(shard, table), SharedReader::open(self.from, shard, table).await?);
        if self.to.is_bucket() && table.size <= Objects::ONE_PUT_BYTES {
            let mut whole = Vec::with_capacity(table.size as usize);
            while let Some(piece) = reader.next().await? {
                (self.progress)(piece.len() as u64);
                whole.extend_from_slice(&piece);
            }
            return self.to.overwrite(&path, whole.into()).await;
        }
        let mut file = self.to.upload(&path).await?;
        while let Some(piece) = reader.next().await? {
            (self.progress)(piece.len() as u64);
            file.write(piece).await?;
        }
        file.write_and_sync(bytes::Bytes::new()).await
    }
}
