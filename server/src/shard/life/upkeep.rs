//! The one task that does a shard's slow work, a step at a time: checkpoints, compaction, repair and its release.

use std::sync::Arc;

use disco_coordinator::View;
use disco_proto::ids::{Epoch, FileId, LogPosition, ShardId, Version};
use disco_proto::timing::{LONG_RETRY, MOVE_TURN, SLOW_RETRY};
use disco_storage::Cut;
use disco_storage::log::Hold;
use futures::FutureExt;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::pins::Pins;
use super::publish::{Deposed, publish};
use super::{MAX_OWN_FAILURES, Owner, sweep};
use crate::env::Point;
use crate::shard::host::{Job, Resolved, Shard};

/// With more polls waiting on a server, they get no mark at each checkpoint.
const FEW_POLLS: usize = 200;

enum Error {
    Storage(disco_storage::Error),
    Deposed,
    /// The local instance has lost something that only the log has, or its disk keeps failing.
    Broken,
}

impl From<disco_storage::Error> for Error {
    fn from(error: disco_storage::Error) -> Self {
        Self::Storage(error)
    }
}

impl From<Deposed> for Error {
    fn from(_: Deposed) -> Self {
        Self::Deposed
    }
}

/// Why a checkpoint is published.
#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Takeover,
    Routine,
    Release,
}

impl Purpose {
    fn points(self) -> [Point; 3] {
        match self {
            Self::Takeover => [Point::TakeoverFlushed, Point::TakeoverShipped, Point::TakeoverPublished],
            Self::Routine => [Point::CheckpointFlushed, Point::CheckpointShipped, Point::CheckpointPublished],
            Self::Release => [Point::ReleaseFlushed, Point::ReleaseShipped, Point::ReleasePublished],
        }
    }
}

struct Upkeep {
    owner: Arc<Owner>,
    shard: Arc<Shard>,
    epoch: Epoch,
    /// Never after the position that the record names, or that a write in flight would make it name.
    hold: Hold,
    /// The published checkpoint and the last version that it holds, unless the tables have changed since or lack some of it.
    published: Option<(FileId, Version)>,
    /// The last version of a checkpoint whose record has moved on in the log without it.
    idle_at: Option<Version>,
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
pub async fn run(owner: Arc<Owner>, shard: Arc<Shard>, on_served: impl FnOnce()) {
    let epoch = shard.with_machine(|machine| machine.applied().epoch());
    let (hold, now) = (owner.host.log.hold(), Instant::now());
    let mut upkeep = Upkeep {
        owner,
        shard,
        epoch,
        hold,
        published: None,
        idle_at: None,
        pins: Pins::default(),
        has_turn_to_move: false,
        may_compact: true,
        may_reclaim: false,
        next_fetch: now,
        next_repair: now,
        own_failures: 0,
    };
    let (owner, shard) = (upkeep.owner.clone(), upkeep.shard.clone());
    match upkeep.live(on_served).await {
        Ok(()) => {
            if owner.host.shards.remove_if(&shard.id, |_, current| Arc::ptr_eq(current, &shard)).is_some() {
                upkeep.resolve(Resolved::All);
            }
            upkeep.hold.release();
            owner.host.cluster.progress.notify_waiters();
            tracing::debug!(shard = %shard.id, "released");
        }
        Err(Error::Deposed) => owner.host.end(format!("shard {} has another owner", shard.id)),
        Err(_) => owner.sync_and_end(format!("the local instance of shard {} is unusable", shard.id)).await,
    }
}

impl Upkeep {
    async fn live(&mut self, on_served: impl FnOnce()) -> Result<(), Error> {
        let garbage = self.publish_takeover().await?;
        self.resolve(Resolved::All);
        on_served();
        self.shard.clock.start(&self.owner.host.lease);
        self.owner.host.shards.insert(self.shard.id, self.shard.clone());
        self.owner.host.cluster.progress.notify_waiters();
        tracing::debug!(shard = %self.shard.id, epoch = self.epoch.0, "serving");
        let (released, sweeps) =
            (CancellationToken::new(), sweep::run(self.owner.clone(), self.shard.clone()));
        self.owner.host.tasks.spawn(released.clone().run_until_cancelled_owned(sweeps).map(drop));
        let _released = released.drop_guard();
        self.collect(garbage).await;
        loop {
            let result = match self.is_due_for_release() {
                true => self.release().await.map(|()| true),
                false => self.step().await.map(|()| false),
            };
            match result {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error) => self.recover_from(error).await?,
            }
        }
    }

    /// Settles the fate of the old owner's unacknowledged writes, once, before anyone can see them (I3).
    async fn publish_takeover(&mut self) -> Result<Published, Error> {
        let mut named = None;
        loop {
            let attempt = async {
                let published = self.publish_checkpoint(Purpose::Takeover).await?;
                named = Some(published.0);
                self.owner.storage.mark_served(self.shard.id, published.0).await?;
                Ok(published)
            };
            match attempt.await {
                Err(error) => self.recover_from(error).await?,
                published => return published,
            }
            // The shard has no entry in this log, so it must not keep the others' entries from being trimmed.
            let end = self.owner.host.log.position();
            match named {
                Some(checkpoint) => {
                    let applied = self.shard.with_machine(|machine| machine.applied());
                    self.move_on(checkpoint, applied, end).await?
                }
                None => self.hold.advance(end.segment),
            }
        }
    }

    fn is_wanted_elsewhere(&self) -> bool {
        let view = self.owner.view().get();
        let record = view.shard(self.shard.id);
        // With no log, the pending writes that a release waits for would never be durable.
        record.epoch == self.epoch
            && record.moving.is_some_and(|moving| moving.warm)
            && !self.owner.host.log.is_closed()
    }

    fn is_due_for_release(&self) -> bool {
        // A shard that waits for its turn does not compact, so one whose writers need that goes at once.
        (self.is_wanted_elsewhere() && (self.has_turn_to_move || self.shard.instance.is_backlogged()))
            || self.owner.is_releasing()
            || !self.shard.is_serving()
            || self.shard.with_machine(|machine| machine.needs_new_epoch())
    }

    /// A backup's cut would have to wait for it, and with that the transactions of the whole cluster.
    fn has_time_to_compact(&self) -> bool {
        let awaits_cut = self.owner.view().get().shard(self.shard.id).holds().next().is_some();
        !self.shard.instance.reads_mount() && (!awaits_cut || self.shard.instance.is_backlogged())
    }

    /// Does the most pressing thing, or waits for there to be one.
    async fn step(&mut self) -> Result<(), Error> {
        let (shard, owner) = (self.shard.clone(), self.owner.clone());
        self.has_turn_to_move = false;
        self.pins.take_requests(&owner.host, &shard).await;
        if self.pins.has_freed_garbage(&owner.view().get(), shard.id) {
            self.published = None;
            shard.request(Job::Checkpoint);
        }
        if shard.take(Job::Checkpoint) {
            self.checkpoint().await.inspect_err(|_| shard.request(Job::Checkpoint))?;
            // Asked for again while it ran, on figures that it has changed.
            shard.take(Job::Checkpoint);
        } else if Instant::now() >= self.next_repair && shard.take(Job::Repair) {
            self.repair().await?;
        } else if self.is_wanted_elsewhere() {
            tokio::select! {
                biased;
                () = turn_to_move(&owner, shard.id, self.epoch) => self.has_turn_to_move = true,
                () = shard.wake.notified() => {}
            }
        } else if shard.instance.reads_mount() && Instant::now() >= self.next_fetch {
            self.fetch().await;
        } else if shard.take(Job::Reclaim) {
            self.checkpoint().await.inspect_err(|_| shard.request(Job::Reclaim))?;
            self.may_reclaim = true;
        } else if (self.may_compact || self.may_reclaim) && self.has_time_to_compact() {
            // The wait for a turn may be long, and must not hold up a checkpoint or a release.
            tokio::select! {
                biased;
                _turn = owner.compactions.acquire() => match self.may_compact {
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

    async fn recover_from(&mut self, error: Error) -> Result<(), Error> {
        let Error::Storage(error) = error else { return Err(error) };
        self.report(&error);
        if let disco_storage::Error::Local { .. } = error {
            let is_served = self.owner.host.shard(self.shard.id).is_some_and(|shard| shard.is_serving());
            self.own_failures = if is_served { 0 } else { self.own_failures + 1 };
            if self.own_failures >= MAX_OWN_FAILURES {
                return Err(Error::Broken);
            }
            self.repair().await?;
        }
        sleep(SLOW_RETRY).await;
        Ok(())
    }

    async fn repair(&mut self) -> Result<(), Error> {
        let repaired = self.shard.instance.repair().await;
        // Verifying every table is slow, so a stream of failed reads does not start it again at once.
        self.next_repair = Instant::now() + 2 * SLOW_RETRY;
        match repaired {
            Ok(true) => self.resolve(Resolved::Damage),
            Ok(false) => return Err(Error::Broken),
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
                self.next_fetch = Instant::now() + LONG_RETRY;
            }
        }
    }

    fn report(&self, error: &disco_storage::Error) {
        self.owner.report(self.shard.id, error);
    }

    fn resolve(&self, resolved: Resolved) {
        self.owner.host.problems.resolve(self.shard.id, resolved);
    }

    async fn compact(&mut self) -> Result<(), Error> {
        // After a failure the next flush is soon enough to try again, unless writers are waiting for this.
        self.may_compact = self.shard.instance.is_backlogged();
        self.may_compact = self.shard.instance.compact().await?;
        if self.may_compact {
            self.owner.host.cluster.progress.notify_waiters();
            self.published = None;
        }
        Ok(())
    }

    /// Brings the local instance to its least size, and has that shipped.
    async fn reclaim(&mut self) -> Result<(), Error> {
        let namespaces = self.owner.view().get().namespaces.clone();
        if self.shard.instance.reclaim(move |id| namespaces.record.is_dropped(id)).await? {
            self.published = None;
        }
        self.may_reclaim = false;
        if self.published.is_none() {
            self.shard.request(Job::Checkpoint);
        }
        Ok(())
    }

    async fn checkpoint(&mut self) -> Result<(), Error> {
        if let Some((file, applied)) = self.published
            && let Some(position) = self.shard.position_if_at(&self.owner.host, applied)
        {
            if position.segment > self.hold.segment() || self.pins.is_awaited() {
                self.move_on(file, applied, position).await?;
            }
            return Ok(());
        }
        let published = self.publish_checkpoint(Purpose::Routine).await?;
        self.resolve(Resolved::AllButDamage);
        self.collect(published).await;
        Ok(())
    }

    async fn publish_checkpoint(&mut self, purpose: Purpose) -> Result<Published, Error> {
        let (release, [flushed, shipped, published]) = (purpose == Purpose::Release, purpose.points());
        let owner = self.owner.clone();
        let turn = if purpose == Purpose::Routine { Some(owner.flushes.acquire().await) } else { None };
        let cut = self.shard.cut(&self.owner.host).ok_or(Error::Broken)?;
        let (applied, log) = (cut.applied, cut.log.filter(|_| !release));
        // The next owner will have no change from before the cut in memory, so idle watches need a position after it.
        if release || self.owner.host.waiters.count() <= FEW_POLLS {
            self.owner.host.waiters.wake_readers_of(&self.shard.feed);
        }
        if !self.skips_flush(purpose) {
            let _turn = if purpose == Purpose::Takeover { Some(owner.flushes.acquire().await) } else { None };
            self.shard.instance.flush().await?;
        }
        drop(turn);
        self.owner.host.hook.reach(flushed);
        self.owner.host.cluster.progress.notify_waiters();
        (self.may_compact, self.published) = (true, None);
        let marks_idle = self.idle_at == Some(applied);
        let (file, mut checkpoint) = self.shard.instance.ship(Cut { log, marks_idle, ..cut }).await?;
        let is_all_tables = std::mem::take(&mut checkpoint.unflushed).is_empty();
        self.owner.host.hook.reach(shipped);
        self.publish(file, log).await?;
        self.owner.host.hook.reach(published);
        (self.published, self.idle_at) = (is_all_tables.then_some((file, applied)), None);
        Ok((file, checkpoint))
    }

    /// While callers wait, the checkpoint itself holds the memtable, if every server can read that (I13). A server that
    /// stops leaves tables alone, which other programs can read.
    fn skips_flush(&self, purpose: Purpose) -> bool {
        let format = self.owner.view().get().namespaces.record.offered_format();
        let is_awaited = purpose != Purpose::Routine && !self.owner.is_releasing();
        is_awaited && !format.is_first() && self.shard.instance.may_skip_flush()
    }

    /// Publishes the same checkpoint again, so that an idle shard needs no file to let the log be trimmed.
    async fn move_on(
        &mut self,
        checkpoint: FileId,
        applied: Version,
        to: LogPosition,
    ) -> Result<(), Deposed> {
        if to.segment > self.hold.segment() {
            self.idle_at = Some(applied);
        }
        self.publish(checkpoint, Some(to)).await
    }

    async fn publish(&mut self, checkpoint: FileId, log: Option<LogPosition>) -> Result<(), Deposed> {
        publish(&self.owner, self.shard.id, self.epoch, checkpoint, log, &mut self.pins).await?;
        if let Some(position) = log {
            self.hold.advance(position.segment);
            self.shard.note_hold(&self.hold);
            self.owner.host.cluster.progress.notify_waiters();
        }
        Ok(())
    }

    async fn collect(&mut self, (file, checkpoint): Published) {
        self.owner.host.hook.reach(Point::GarbageDue);
        let pinned = self.pins.spare(file);
        if let Err(error) = self.shard.instance.collect_garbage(file, checkpoint, &pinned).await {
            tracing::warn!(shard = %self.shard.id, "garbage stays until the next checkpoint: {error}");
        }
        self.owner.host.hook.reach(Point::GarbageCollected);
    }

    /// Once the shard has stopped it never serves again in this epoch, even if this fails and is tried again.
    async fn release(&mut self) -> Result<(), Error> {
        let owner = self.owner.clone();
        let _turn = owner.releases.acquire().await;
        if self.shard.is_serving() {
            // Most of the work is done while it still serves, and a mount that fails now does not stop it.
            // So in a move even an idle shard writes a checkpoint, and finds out.
            self.published.take_if(|_| !owner.is_releasing());
            self.checkpoint().await?;
            self.shard.stop();
            tracing::debug!(shard = %self.shard.id, "stopped for its release");
            owner.host.hook.reach(Point::ReleaseStopped);
        }
        self.shard.sync(&owner.host).await;
        self.publish_checkpoint(Purpose::Release).await.map(drop)
    }
}

/// Waits for a shard's turn to move, which ends by itself once an owner after `epoch` has published its takeover.
async fn turn_to_move(owner: &Owner, id: ShardId, epoch: Epoch) {
    let (turn, cluster) = (owner.moves.clone().acquire_owned().await, owner.host.cluster.clone());
    owner.host.tasks.spawn(async move {
        let is_taken_over = |view: &View| view.shard(id).epoch > epoch && view.shard(id).log.is_some();
        let _ = timeout(MOVE_TURN, cluster.view.wait_for(is_taken_over)).await;
        drop(turn);
    });
}

type Published = (FileId, disco_storage::checkpoint::Checkpoint);
