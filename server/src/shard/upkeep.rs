//! The one task that does a shard's slow work, a step at a time: checkpoints, compaction, repair and its release.

use std::sync::Arc;
use std::time::Duration;

use disco_proto::ids::{Epoch, FileId, LogPosition, Version};
use disco_storage::Cut;
use disco_storage::log::Hold;
use tokio::time::{Instant, sleep, sleep_until};

use super::pins::Pins;
use super::problems::Resolved;
use super::publish::{Deposed, publish};
use super::{Chore, MAX_OWN_FAILURES, Shard, failure_of, turns};
use crate::incarnation::Incarnation;
use crate::observe::Arrival;
use crate::points::Point;

const RETRY_DELAY: Duration = Duration::from_millis(500);
/// Verifying every table is slow, so a stream of failed reads does not start it again at once.
const REPAIR_PAUSE: Duration = Duration::from_secs(1);

enum Setback {
    Storage(disco_storage::Error),
    Deposed,
    /// The local instance has lost something that only the log has, or its disk keeps failing.
    Broken,
}

impl From<disco_storage::Error> for Setback {
    fn from(error: disco_storage::Error) -> Self {
        Self::Storage(error)
    }
}

impl From<Deposed> for Setback {
    fn from(_: Deposed) -> Self {
        Self::Deposed
    }
}

/// Why a checkpoint is published.
#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    Takeover,
    Routine,
    Release,
}

impl Occasion {
    fn points(self) -> [Point; 3] {
        match self {
            Self::Takeover => [Point::TakeoverFlushed, Point::TakeoverShipped, Point::TakeoverPublished],
            Self::Routine => [Point::CheckpointFlushed, Point::CheckpointShipped, Point::CheckpointPublished],
            Self::Release => [Point::ReleaseFlushed, Point::ReleaseShipped, Point::ReleasePublished],
        }
    }
}

struct Upkeep {
    incarnation: Arc<Incarnation>,
    shard: Arc<Shard>,
    epoch: Epoch,
    arrival: Arrival,
    /// Never after the position that the record names, or that a write in flight would make it name.
    hold: Hold,
    /// The published checkpoint and the last version that it holds, unless the tables have changed since.
    published: Option<(FileId, Version)>,
    pins: Pins,
    has_turn_to_move: bool,
    may_compact: bool,
    may_reclaim: bool,
    next_fetch: Instant,
    next_repair: Instant,
    /// Of the local disk, in a row, while they keep the shard from being served.
    own_failures: u32,
}

/// Publishes a recovered shard under this incarnation's name, serves it, and ends when it is released.
pub async fn run(incarnation: Arc<Incarnation>, shard: Arc<Shard>, epoch: Epoch, arrival: Arrival) {
    let (hold, now) = (incarnation.log.hold(), Instant::now());
    let mut upkeep = Upkeep {
        incarnation,
        shard,
        epoch,
        arrival,
        hold,
        published: None,
        pins: Pins::default(),
        has_turn_to_move: false,
        may_compact: true,
        may_reclaim: false,
        next_fetch: now,
        next_repair: now,
        own_failures: 0,
    };
    let (incarnation, shard) = (upkeep.incarnation.clone(), upkeep.shard.clone());
    match upkeep.live().await {
        Ok(()) => {
            if incarnation.shards.remove_if(&shard.id, |_, current| Arc::ptr_eq(current, &shard)).is_some() {
                upkeep.resolve(Resolved::All);
            }
            upkeep.hold.release();
            tracing::debug!(shard = %shard.id, "released");
        }
        Err(Setback::Deposed) => incarnation.end(format!("shard {} has another owner", shard.id)),
        Err(_) => {
            incarnation.drain_and_end(format!("the local instance of shard {} is unusable", shard.id)).await
        }
    }
}

impl Upkeep {
    async fn live(&mut self) -> Result<(), Setback> {
        // This settles the fate of the old owner's unacknowledged writes, once, before anyone can see them.
        let garbage = loop {
            match self.publish_takeover().await {
                Ok(published) => break published,
                Err(setback) => self.recover_from(setback).await?,
            }
        };
        self.resolve(Resolved::All);
        self.incarnation.node.metrics.took_over(self.arrival);
        self.incarnation.shards.insert(self.shard.id, self.shard.clone());
        self.incarnation.node.progress.notify_waiters();
        let took = self.arrival.granted.elapsed();
        tracing::debug!(shard = %self.shard.id, epoch = self.epoch.0, ?took, "serving");
        self.collect(garbage).await;
        loop {
            let result = match self.is_due_for_release() {
                true => self.release().await.map(|()| true),
                false => self.step().await.map(|()| false),
            };
            match result {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(setback) => self.recover_from(setback).await?,
            }
        }
    }

    async fn publish_takeover(&mut self) -> Result<Published, Setback> {
        let published = self.publish_checkpoint(Occasion::Takeover).await?;
        self.incarnation.node.storage.mark_served(self.shard.id, published.0).await?;
        Ok(published)
    }

    fn is_wanted_elsewhere(&self) -> bool {
        let view = self.incarnation.node.view.get();
        let record = view.shard(self.shard.id);
        record.epoch == self.epoch && record.moving.is_some_and(|moving| moving.warm)
    }

    fn is_due_for_release(&self) -> bool {
        // A shard that waits for its turn does not compact, so one whose writers need that goes at once.
        (self.is_wanted_elsewhere() && (self.has_turn_to_move || self.shard.instance.is_backlogged()))
            || self.incarnation.is_releasing()
            || !self.shard.is_serving()
            || self.shard.needs_new_epoch()
    }

    /// Does the most pressing thing, or waits for there to be one.
    async fn step(&mut self) -> Result<(), Setback> {
        let (shard, incarnation) = (self.shard.clone(), self.incarnation.clone());
        self.has_turn_to_move = false;
        self.pins.take_requests(&incarnation, &shard).await;
        if self.pins.has_freed_garbage(&incarnation.node.view.get(), shard.id) {
            self.published = None;
            shard.request(Chore::Checkpoint);
        }
        if shard.take(Chore::Checkpoint) {
            self.checkpoint().await.inspect_err(|_| shard.request(Chore::Checkpoint))?;
            // Asked for again while it ran, on figures that it has changed.
            shard.take(Chore::Checkpoint);
        } else if Instant::now() >= self.next_repair && shard.take(Chore::Repair) {
            self.repair().await?;
        } else if self.is_wanted_elsewhere() {
            tokio::select! {
                biased;
                () = turns::to_move(&incarnation, shard.id, self.epoch) => self.has_turn_to_move = true,
                () = shard.wake.notified() => {}
            }
        } else if shard.instance.reads_mount() && Instant::now() >= self.next_fetch {
            self.fetch().await;
        } else if shard.take(Chore::Tidy) {
            self.checkpoint().await.inspect_err(|_| shard.request(Chore::Tidy))?;
            self.may_reclaim = true;
        } else if !shard.instance.reads_mount() && (self.may_compact || self.may_reclaim) {
            // The wait for a turn may be long, and must not hold up a checkpoint or a release.
            tokio::select! {
                biased;
                _turn = incarnation.turns.compactions.acquire() => match self.may_compact {
                    true => self.compact().await?,
                    false => self.reclaim().await?,
                },
                () = shard.wake.notified() => {}
            }
        } else {
            let timers =
                [self.next_fetch, self.next_repair].into_iter().filter(|&due| due > Instant::now()).min();
            let due = timers.or(shard.instance.reads_mount().then_some(self.next_fetch));
            tokio::select! {
                biased;
                () = shard.wake.notified() => {}
                () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
            }
        }
        Ok(())
    }

    async fn recover_from(&mut self, setback: Setback) -> Result<(), Setback> {
        let Setback::Storage(error) = setback else { return Err(setback) };
        self.report(&error);
        if let disco_storage::Error::Local { .. } = error {
            let is_served = self.incarnation.shard(self.shard.id).is_some_and(|shard| shard.is_serving());
            self.own_failures = if is_served { 0 } else { self.own_failures + 1 };
            if self.own_failures >= MAX_OWN_FAILURES {
                return Err(Setback::Broken);
            }
            self.repair().await?;
        }
        sleep(RETRY_DELAY).await;
        Ok(())
    }

    async fn repair(&mut self) -> Result<(), Setback> {
        let repaired = self.shard.instance.repair().await;
        self.next_repair = Instant::now() + REPAIR_PAUSE;
        match repaired {
            Ok(true) => self.resolve(Resolved::Damage),
            Ok(false) => return Err(Setback::Broken),
            Err(error) => self.report(&error),
        }
        Ok(())
    }

    async fn fetch(&mut self) {
        match self.shard.instance.fetch_next().await {
            Ok(()) if !self.shard.instance.reads_mount() => self.resolve(Resolved::All),
            Ok(()) => {}
            Err(error) => {
                self.report(&error);
                self.next_fetch = Instant::now() + RETRY_DELAY * 4;
            }
        }
    }

    fn report(&self, error: &disco_storage::Error) {
        self.incarnation.problems.report(self.shard.id, failure_of(error), self.incarnation.lease());
    }

    fn resolve(&self, resolved: Resolved) {
        self.incarnation.problems.resolve(self.shard.id, resolved);
    }

    async fn compact(&mut self) -> Result<(), Setback> {
        // After a failure the next flush is soon enough to try again, unless writers are waiting for this.
        self.may_compact = self.shard.instance.is_backlogged();
        self.may_compact = self.shard.instance.compact().await?;
        if self.may_compact {
            self.published = None;
        }
        Ok(())
    }

    /// Ends a tidying: brings the local instance to its least size, and has that shipped.
    async fn reclaim(&mut self) -> Result<(), Setback> {
        let namespaces = self.incarnation.node.view.get().namespaces.clone();
        if self.shard.instance.reclaim(move |id| namespaces.record.is_dropped(id)).await? {
            self.published = None;
        }
        self.may_reclaim = false;
        if self.published.is_none() {
            self.shard.request(Chore::Checkpoint);
        }
        Ok(())
    }

    async fn checkpoint(&mut self) -> Result<(), Setback> {
        if let Some((file, applied)) = self.published
            && let Some(position) = self.shard.position_if_at(&self.incarnation, applied)
        {
            if position.segment > self.hold.segment() || self.pins.is_awaited() {
                self.publish(file, Some(position)).await?;
            }
            return Ok(());
        }
        let published = self.publish_checkpoint(Occasion::Routine).await?;
        self.resolve(Resolved::AllButDamage);
        self.collect(published).await;
        Ok(())
    }

    async fn publish_checkpoint(&mut self, occasion: Occasion) -> Result<Published, Setback> {
        let (release, [flushed, shipped, published]) = (occasion == Occasion::Release, occasion.points());
        let turn = if release { None } else { Some(self.incarnation.turns.flushes.acquire().await) };
        let cut = self.shard.cut(&self.incarnation);
        let (applied, log) = (cut.applied, cut.log.filter(|_| !release));
        self.shard.instance.flush().await?;
        drop(turn);
        self.incarnation.reach(flushed);
        self.incarnation.node.progress.notify_waiters();
        (self.may_compact, self.published) = (true, None);
        let (file, checkpoint) = self.shard.instance.ship(Cut { log, ..cut }).await?;
        self.incarnation.reach(shipped);
        self.publish(file, log).await?;
        self.incarnation.reach(published);
        self.published = Some((file, applied));
        Ok((file, checkpoint))
    }

    async fn publish(&mut self, checkpoint: FileId, log: Option<LogPosition>) -> Result<(), Deposed> {
        publish(&self.incarnation, self.shard.id, self.epoch, checkpoint, log, &mut self.pins).await?;
        if let Some(position) = log {
            self.hold.advance(position.segment);
            self.shard.set_held_segment(position.segment);
        }
        Ok(())
    }

    async fn collect(&mut self, (file, checkpoint): Published) {
        self.incarnation.reach(Point::GarbageDue);
        let pinned = self.pins.spare(file);
        if let Err(error) = self.shard.instance.collect_garbage(file, checkpoint, &pinned).await {
            tracing::warn!(shard = %self.shard.id, "garbage stays until the next checkpoint: {error}");
        }
        self.incarnation.reach(Point::GarbageCollected);
    }

    /// Once the shard has stopped it never serves again in this epoch, even if this fails and is tried again.
    async fn release(&mut self) -> Result<(), Setback> {
        let incarnation = self.incarnation.clone();
        let _turn = incarnation.turns.releases.acquire().await;
        if self.shard.is_serving() {
            // Most of the work is done while it still serves, and a mount that fails now does not stop it.
            self.checkpoint().await?;
            self.shard.stop();
            tracing::debug!(shard = %self.shard.id, "stopped for its release");
            incarnation.reach(Point::ReleaseStopped);
        }
        self.shard.drain(&incarnation).await;
        self.publish_checkpoint(Occasion::Release).await.map(drop)
    }
}

type Published = (FileId, disco_storage::checkpoint::Checkpoint);
