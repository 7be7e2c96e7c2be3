//! Rebuilds shards from what their records name. The same path follows a crash, a move and a restart.
//!
//! It only reads the record's inputs, so after a crash at any step the next owner simply starts again.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use disco_coordinator::records;
use disco_proto::ids::{Epoch, LogPosition, ShardId, Version};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::identity::Marker;
use disco_storage::log::{Frame, LogReader};
use disco_storage::requests::{Decision, Requests};
use disco_storage::{Error, Instance, Result, Storage, layout};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use super::{MAX_OWN_FAILURES, Shard, failure_of, upkeep};
use crate::Node;
use crate::incarnation::Incarnation;
use crate::observe::Arrival;
use crate::points::Point;

const FIRST_RETRY_DELAY: Duration = Duration::from_millis(50);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(2);

/// A shard's record, as it was when the master made this incarnation its owner.
pub struct Grant {
    pub id: ShardId,
    pub record: records::Shard,
}

/// A shard that is being rebuilt. It cannot be read.
struct Recovering {
    id: ShardId,
    epoch: Epoch,
    instance: Arc<Instance>,
    applied: Version,
    requests: Requests,
}

/// Takes over shards whose records all name the same log, or none, and tries until each is served.
pub async fn take_over(incarnation: Arc<Incarnation>, mut grants: Vec<Grant>) {
    incarnation.reach(Point::TakeoverGranted);
    let is_failover = grants.iter().any(|grant| grant.record.log.is_some());
    let arrival = Arrival { granted: Instant::now(), is_failover };
    let (mut delay, mut own_failures) = (FIRST_RETRY_DELAY, 0);
    loop {
        let mut own_failure = None;
        for (id, recovered) in recover(&incarnation.node, &grants).await {
            match recovered {
                Ok(Recovering { id, epoch, instance, requests, .. }) => {
                    grants.retain(|grant| grant.id != id);
                    let shard = Shard::new(id, instance, Version::start_of(epoch), requests);
                    incarnation.spawn(|incarnation| upkeep::run(incarnation, shard, epoch, arrival));
                }
                Err(error) => {
                    incarnation.problems.report(id, failure_of(&error), incarnation.lease());
                    if is_own_failure(&incarnation.node, &error).await {
                        own_failure = Some(error);
                    }
                }
            }
        }
        own_failures = own_failure.as_ref().map_or(0, |_| own_failures + 1);
        if let Some(error) = own_failure.filter(|_| own_failures >= MAX_OWN_FAILURES) {
            return incarnation.drain_and_end(error.to_string()).await;
        }
        if grants.is_empty() {
            return;
        }
        sleep(delay).await;
        delay = (delay * 2).min(MAX_RETRY_DELAY);
    }
}

/// Whether another server might do better. A file that fails on a mount that works would fail there too.
async fn is_own_failure(node: &Node, error: &Error) -> bool {
    match error {
        Error::Local { .. } => true,
        Error::Mount { .. } => !matches!(Marker::read(&*node.env.mount).await, Ok(Some(_))),
        Error::Damaged { .. } | Error::Refused(_) => false,
    }
}

/// One error of a log may be that of several shards.
type Recovered = BTreeMap<ShardId, Result<Recovering, Arc<Error>>>;

async fn recover(node: &Node, grants: &[Grant]) -> Recovered {
    let opened = join_all(grants.iter().map(|grant| Recovering::open(&node.storage, grant))).await;
    node.env.reach(Point::TakeoverOpened);
    let mut shards: Recovered =
        grants.iter().zip(opened).map(|(grant, opened)| (grant.id, opened.map_err(Arc::new))).collect();
    let mut starts: Vec<_> = grants.iter().filter_map(|grant| Some((grant.id, grant.record.log?))).collect();
    while let Some(mut at) = starts.iter().map(|(_, at)| *at).min_by_key(|at| at.segment) {
        let Err(error) = replay(node, &mut at, &starts, &mut shards).await else { break };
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
    node: &Node,
    at: &mut LogPosition,
    starts: &[(ShardId, LogPosition)],
    shards: &mut Recovered,
) -> Result<()> {
    let storage = &node.storage;
    let mut reader = LogReader::new(storage.mount.clone(), storage.blocking, *at);
    let mut segment = reader.next().await?;
    while let Some((file, frames)) = segment {
        let mut wanted: BTreeMap<_, _> = starts.iter().map(|(id, _)| (*id, Vec::new())).collect();
        for frame in frames {
            if let Some(frames) = wanted.get_mut(&frame.shard) {
                frames.push(frame);
            }
        }
        let (_, next) = futures::join!(apply_segment(storage, file.into(), wanted, shards), reader.next());
        node.env.reach(Point::TakeoverReplayed);
        at.segment += 1;
        segment = next?;
    }
    if starts.iter().all(|(_, start)| start.segment < at.segment) {
        return Ok(());
    }
    Err(Error::Damaged {
        file: storage.mount.locate(&layout::segment(LogPosition { segment: at.segment - 1, ..*at })),
        problem: "the log ends there, but a shard's record names a later segment".to_owned(),
    })
}

async fn apply_segment(
    storage: &Storage,
    file: Arc<Path>,
    wanted: BTreeMap<ShardId, Vec<Frame>>,
    shards: &mut Recovered,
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

impl Recovering {
    async fn open(storage: &Arc<Storage>, Grant { id, record }: &Grant) -> Result<Self> {
        let checkpoint = match record.checkpoint {
            Some(file) => storage.read_checkpoint(*id, file).await?,
            None => Checkpoint::default(),
        };
        Ok(Self {
            id: *id,
            epoch: record.epoch,
            instance: Instance::open(storage, *id, record.epoch, &checkpoint).await?,
            applied: Version(checkpoint.applied),
            requests: Requests::load(&checkpoint.requests),
        })
    }

    async fn replay(mut self, storage: &Storage, file: Arc<Path>, frames: Vec<Frame>) -> Result<Self> {
        let apply = move || frames.iter().try_for_each(|frame| self.apply(&file, frame)).map(|()| self);
        let shard = storage.blocking.run(apply).await?;
        if storage.budget.buffered() > storage.budget.memtable_limit() {
            shard.instance.seal();
            shard.instance.flush().await?;
        }
        Ok(shard)
    }

    fn apply(&mut self, file: &Path, frame: &Frame) -> Result<()> {
        let damaged = |problem| Error::Damaged { file: file.to_owned(), problem };
        if frame.version <= self.applied {
            return Ok(());
        }
        if self.applied.next() != Some(frame.version) {
            return Err(damaged(format!(
                "entries of shard {} are missing before version {}",
                self.id, frame.version.0
            )));
        }
        let entry = frame.entry().map_err(damaged)?;
        self.instance.apply(frame.version, &entry.writes)?;
        self.requests.record(&entry.request, Decision { version: frame.version, unmet: entry.unmet });
        self.applied = frame.version;
        Ok(())
    }
}
