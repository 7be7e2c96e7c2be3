//! Rebuilds shards from what their records name: a checkpoint, and then their entries in the last owner's log.
//!
//! It only reads those, so after a crash at any step the next owner simply starts again.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use disco_coordinator::records;
use disco_proto::ids::{Epoch, LogPosition, ShardId, Version};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::history::Timeline;
use disco_storage::log::{Frame, LogReader};
use disco_storage::{Error, Instance, Result, Storage, layout};
use futures::future::join_all;

use super::repairs::LogEnd;
use crate::env::{Hook, Point};
use crate::shard::feed::{Feed, FeedMemory};
use crate::shard::host::Shard;
use crate::shard::machine::Machine;

/// A shard's record, as it was when the master made this incarnation its owner.
pub struct Grant {
    pub id: ShardId,
    pub record: records::Shard,
}

/// A shard that is being rebuilt. It cannot be read.
pub struct Rebuilding {
    id: ShardId,
    epoch: Epoch,
    instance: Arc<Instance>,
    machine: Machine,
    /// Watches that were behind the old owner go on from what is replayed.
    feed: Arc<Feed>,
    pub log_end: LogEnd,
}

/// One error of a log may be that of several shards.
type Rebuilt = BTreeMap<ShardId, Result<Rebuilding, Arc<Error>>>;

/// The records of `grants` all name the same log, or none.
pub async fn rebuild(
    storage: &Arc<Storage>,
    memory: &Arc<FeedMemory>,
    hook: &Hook,
    grants: &[Grant],
) -> Rebuilt {
    let opened = join_all(grants.iter().map(|grant| Rebuilding::open(storage, memory, grant))).await;
    hook.reach(Point::TakeoverOpened);
    let mut shards: Rebuilt =
        grants.iter().zip(opened).map(|(grant, opened)| (grant.id, opened.map_err(Arc::new))).collect();
    let mut starts: Vec<_> = grants.iter().filter_map(|grant| Some((grant.id, grant.record.log?))).collect();
    while let Some(mut at) = starts.iter().map(|(_, at)| *at).min_by_key(|at| at.segment) {
        let Err(error) = replay(storage, hook, &mut at, &starts, &mut shards).await else { break };
        // Shards whose records start after the bad segment do not need it.
        let error = Arc::new(error);
        for (id, _) in starts.extract_if(.., |(_, start)| start.segment <= at.segment) {
            shards.insert(id, Err(error.clone()));
        }
    }
    shards
}

/// Reads the log once for all the shards. On an error, `at` is the segment that it is in.
async fn replay(
    storage: &Storage,
    hook: &Hook,
    at: &mut LogPosition,
    starts: &[(ShardId, LogPosition)],
    shards: &mut Rebuilt,
) -> Result<()> {
    let mut reader = LogReader::new(storage.mount.logs.clone(), *at);
    let mut segment = reader.next().await?;
    while let Some((file, frames)) = segment {
        let end = LogEnd { segment: at.segment, frames: frames.len() };
        shards.values_mut().flatten().for_each(|shard| shard.log_end = end);
        let mut wanted: BTreeMap<_, _> = starts.iter().map(|(id, _)| (*id, Vec::new())).collect();
        for frame in frames {
            if let Some(frames) = wanted.get_mut(&frame.shard) {
                frames.push(frame);
            }
        }
        let (_, next) = futures::join!(apply_segment(storage, file.into(), wanted, shards), reader.next());
        hook.reach(Point::TakeoverReplayed);
        at.segment += 1;
        segment = next?;
    }
    if starts.iter().all(|(_, start)| start.segment < at.segment) {
        return Ok(());
    }
    Err(Error::Damaged {
        file: storage.mount.logs.locate(LogPosition { segment: at.segment - 1, ..*at }),
        problem: "the log ends there, but a shard's record names a later segment".to_owned(),
    })
}

async fn apply_segment(
    storage: &Storage,
    file: Arc<Path>,
    wanted: BTreeMap<ShardId, Vec<Frame>>,
    shards: &mut Rebuilt,
) {
    let mut work = Vec::new();
    for (id, frames) in wanted.into_iter().filter(|(_, frames)| !frames.is_empty()) {
        match shards.remove(&id) {
            Some(Ok(shard)) => work.push((id, shard.replay(storage, file.clone(), frames))),
            Some(failed) => drop(shards.insert(id, failed)),
            None => {}
        }
    }
    let done = work.into_iter().map(|(id, replay)| async move { (id, replay.await.map_err(Arc::new)) });
    shards.extend(join_all(done).await);
}

impl Rebuilding {
    async fn open(
        storage: &Arc<Storage>,
        memory: &Arc<FeedMemory>,
        Grant { id, record }: &Grant,
    ) -> Result<Self> {
        let checkpoint = match record.checkpoint {
            Some(file) => storage.read_checkpoint(*id, file).await?,
            None => Checkpoint::default(),
        };
        let (applied, timeline) = (Version(checkpoint.applied), checkpoint.timeline.as_ref());
        if applied.epoch() >= record.epoch {
            let problem = format!(
                "it has versions of an epoch that the shard's record, at {}, has not reached",
                record.epoch.0
            );
            return Err(Error::damaged(storage.mount.objects.locate(&layout::shard_folder(*id)), problem));
        }
        let shard = Self {
            id: *id,
            epoch: record.epoch,
            instance: Instance::open(storage, *id, record.epoch, &checkpoint).await?,
            machine: Machine::new(applied, &checkpoint.requests, timeline.unwrap_or(&Timeline::default()))
                .with_transactions(checkpoint.transactions.clone()),
            feed: Feed::new(*id, applied, timeline, memory.clone()),
            log_end: LogEnd::default(),
        };
        shard.within_budget(storage).await
    }

    async fn replay(mut self, storage: &Storage, file: Arc<Path>, frames: Vec<Frame>) -> Result<Self> {
        let apply = move || frames.iter().try_for_each(|frame| self.apply(&file, frame)).map(|()| self);
        storage.local_disk.blocking.run(apply).await?.within_budget(storage).await
    }

    async fn within_budget(self, storage: &Storage) -> Result<Self> {
        if storage.budget.memtable_room().is_none() && self.instance.buffered_bytes() > 0 {
            self.instance.seal();
            self.instance.flush().await?;
            // The log of a server with far more memory makes more tables than an engine can hold unmerged.
            self.instance.catch_up().await?;
        }
        Ok(self)
    }

    fn apply(&mut self, file: &Path, frame: &Frame) -> Result<()> {
        let damaged = |problem| Error::Damaged { file: file.to_owned(), problem };
        if frame.version <= self.machine.applied() {
            return Ok(());
        }
        if self.machine.applied().next() != Some(frame.version) {
            return Err(damaged(format!(
                "entries of shard {} are missing before version {}",
                self.id, frame.version.0
            )));
        }
        self.machine.append(frame.version, frame.entry().map_err(damaged)?);
        let (_, effects) = self.machine.apply();
        self.instance.apply(&effects.writes)?;
        self.feed.append(frame.version, effects, None);
        Ok(())
    }

    pub fn into_shard(mut self) -> Arc<Shard> {
        self.machine.start_epoch(self.epoch);
        self.feed.start_epoch(self.machine.applied());
        Shard::new(self.id, self.instance, self.machine, self.feed)
    }
}

#[cfg(test)]
mod tests {
    use disco_proto::ids::IncarnationId;
    use disco_storage::engine::LsmEngines;
    use disco_storage::identity::Marker;
    use disco_storage::log::{Entry, Write, segment};
    use disco_storage::mount::Mount;
    use disco_storage::{Budget, Cut, LocalDisk, keys};

    use super::*;

    const SHARD: ShardId = ShardId(0);

    fn at(segment: u32) -> LogPosition {
        LogPosition { log: IncarnationId(1), segment }
    }

    async fn storage_in(root: &Path) -> Arc<Storage> {
        let (mount, budget) = (Mount::directory(&root.join("mount")), Budget::new(1 << 10));
        Marker::new("test").format(&mount.objects, 1).await.unwrap();
        let local = LocalDisk::open(&root.join("local"), "test").unwrap();
        Storage::new("test", mount, local, Arc::new(LsmEngines::new(&budget)), budget)
    }

    /// It has one put of `key` for each shard and version.
    fn write_segment(storage: &Storage, number: u32, puts: &[(ShardId, u64)], is_sealed: bool) {
        let write = Write { key: keys::stored(1, b"key"), value: Some(vec![7; 1 << 10].into()) };
        let entry = Entry { writes: vec![write], ..Entry::default() };
        let mut group = vec![0; segment::GROUP_HEADER_BYTES];
        for &(shard, version) in puts {
            Frame::put(&mut group, shard, Version(version), &entry);
        }
        segment::seal_group(&mut group, at(number), segment::HEADER_BYTES, is_sealed);
        let content = [&segment::header(at(number))[..], &group].concat();
        std::fs::write(storage.mount.logs.locate(at(number)), content).unwrap();
    }

    async fn rebuilt(storage: &Arc<Storage>) -> Rebuilding {
        let record = records::Shard { epoch: Epoch(1), log: Some(at(0)), ..Default::default() };
        let mut shards =
            rebuild(storage, &FeedMemory::new(0, 1), &Hook::default(), &[Grant { id: SHARD, record }]).await;
        shards.remove(&SHARD).unwrap().map_err(|error| error.to_string()).unwrap()
    }

    #[tokio::test]
    async fn a_log_that_takes_hundreds_of_flushes_gives_a_shard_that_can_be_checkpointed() {
        const SEGMENTS: u32 = 300;
        let root = tempfile::tempdir().unwrap();
        let storage = storage_in(root.path()).await;
        for number in 0..SEGMENTS {
            write_segment(&storage, number, &[(SHARD, (number + 1).into())], number + 1 < SEGMENTS);
        }
        let instance = rebuilt(&storage).await.instance;
        instance.ship(Cut::default()).await.unwrap();
        let row = instance.fetch_row(keys::stored(1, b"key")).unwrap();
        assert_eq!(row.record.unwrap().version, Version(SEGMENTS.into()));
    }

    /// The shard's next entry may be in the part that has yet to be copied.
    #[tokio::test]
    async fn a_log_that_has_grown_by_the_entries_of_other_shards_has_another_end() {
        let root = tempfile::tempdir().unwrap();
        let storage = storage_in(root.path()).await;
        write_segment(&storage, 0, &[(SHARD, 1)], false);
        let first = rebuilt(&storage).await.log_end;
        assert_eq!(rebuilt(&storage).await.log_end, first);
        write_segment(&storage, 0, &[(SHARD, 1), (ShardId(1), 1)], false);
        assert_ne!(rebuilt(&storage).await.log_end, first);
    }
}
