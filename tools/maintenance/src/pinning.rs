//! A backup's side of the pins in the shard records.

use std::collections::BTreeSet;
use std::time::Duration;

use disco_catalog::Error;
use disco_coordinator::backend::{Coordinator, Op};
use disco_coordinator::records::{Config, Hold, HoldStage, Ledger, Pin, Record, Shard};
use disco_proto::ids::{FileId, ShardId};
use disco_proto::timing::{HOLD_PATIENCE, HOLD_TICKS};
use futures::TryFutureExt;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::records;

/// A minute, renewed when a quarter of it has passed.
const LIFE_TICKS: u64 = 12;
const RENEWAL_TICKS: u64 = 3;
/// One transaction must still be able to rewrite every shard record.
const MAX_PINS: usize = 4;
/// A transaction fails if any of its shards publishes meanwhile.
const SHARDS_A_TRANSACTION: usize = 16;
const POLL: Duration = Duration::from_millis(20);
const RENEWAL_PERIOD: Duration = Duration::from_secs(3);
/// These bits of an id count a backup's pins in a shard, so that the owner takes each for a new request.
const SERIAL: u64 = 0xff;
/// So many times a backup lifts its hold for a shard that is slow, before it keeps transactions waiting for that.
const IMPATIENT_TRIES: u32 = 2;
const LAPSED: &str = "its hold on transactions has lapsed, as it was paused or cut off from the coordinator";

pub struct Pinning<'a> {
    coordinator: &'a dyn Coordinator,
    config: &'a Config,
    id: u64,
    finished: Mutex<BTreeSet<ShardId>>,
}

/// What is asked of every shard. Each goal begins once all have reached the one before (I16).
#[derive(Clone, Copy, PartialEq)]
enum Goal {
    /// Its pin has a checkpoint. That is all in a cluster of format 1, which has no transactions.
    Pinned,
    /// The same, with the hold announced. That keeps the hold short: every shard can checkpoint, and has little to flush.
    Ready,
    /// It has a new pin, and its owner holds up transactions across shards.
    Held,
    /// That pin has a checkpoint.
    Cut,
    /// The hold is gone. Only one that has never lapsed is removed, which proves that it covered every cut.
    Unheld,
}

enum Unreached {
    /// Some shards have not answered in time.
    Late(String),
    Failed(Error),
}

impl From<Unreached> for Error {
    fn from(unreached: Unreached) -> Self {
        match unreached {
            Unreached::Late(why) => Self::Unavailable(why),
            Unreached::Failed(error) => error,
        }
    }
}

impl<'a> Pinning<'a> {
    pub fn new(coordinator: &'a dyn Coordinator, config: &'a Config, id: u64) -> Self {
        Self { coordinator, config, id, finished: Mutex::default() }
    }

    /// Pins, for each shard, a checkpoint with every write acknowledged so far. Together they have all of a transaction
    /// or none. `None` is a shard with no data yet.
    ///
    /// Gives up when no further shard has answered for `max_wait`.
    pub async fn acquire(&self, max_wait: Duration) -> Result<Vec<Option<FileId>>, Error> {
        let is_first_format =
            async || Ok::<_, Error>(records::namespaces(self.coordinator).await?.format.is_first());
        if is_first_format().await? {
            let checkpoints = self.reach(Goal::Pinned, max_wait).await?;
            if is_first_format().await? {
                return Ok(checkpoints);
            }
        }
        let mut tries_left = IMPATIENT_TRIES;
        loop {
            self.reach(Goal::Ready, max_wait).await?;
            let patience = if tries_left > 0 { HOLD_PATIENCE.min(max_wait) } else { max_wait };
            let cut = self.reach(Goal::Held, patience).and_then(|_| self.reach(Goal::Cut, patience));
            let checkpoints = match cut.await {
                Err(Unreached::Late(_)) if tries_left > 0 => {
                    tries_left -= 1;
                    continue;
                }
                cut => cut?,
            };
            self.reach(Goal::Unheld, max_wait).await?;
            return Ok(checkpoints);
        }
    }

    /// Returns the checkpoints that the pins then have.
    async fn reach(&self, goal: Goal, max_wait: Duration) -> Result<Vec<Option<FileId>>, Unreached> {
        let (mut fewest, mut deadline) = (usize::MAX, Instant::now() + max_wait);
        loop {
            let (shards, has_written) = self.update(Some(goal)).await.map_err(Unreached::Failed)?;
            let pins = Vec::from_iter(shards.iter().map(|shard| self.pin_in(shard)));
            if pins.iter().any(|&pin| goal.is_lost(pin)) {
                return Err(Unreached::Failed(Error::Unavailable(LAPSED.to_owned())));
            }
            // A record with our pin was written after the backup began, so it is not too stale.
            let is_done = |id: usize| pins[id].is_some_and(|pin| goal.is_reached(pin, &shards[id]));
            let waiting: Vec<_> = (0..shards.len()).filter(|&id| !is_done(id)).collect();
            let Some(&first) = waiting.first() else {
                return Ok(pins.iter().flatten().map(|pin| pin.checkpoint).collect());
            };
            if waiting.len() < fewest {
                (fewest, deadline) = (waiting.len(), Instant::now() + max_wait);
            } else if Instant::now() >= deadline {
                let cause = match pins[first].is_none() && shards[first].pins.len() >= MAX_PINS {
                    true => format!("{MAX_PINS} other backups are running, or were killed in the last minute"),
                    false => "a shard needs a working owner, unless its last one stopped cleanly; see `disco status`"
                        .to_owned(),
                };
                return Err(Unreached::Late(format!(
                    "{} shards, such as shard {first}, gave no checkpoint in {max_wait:?}: {cause}",
                    waiting.len()
                )));
            }
            if !has_written {
                sleep(POLL).await;
            }
        }
    }

    /// Keeps the pins of unfinished shards from expiring, and removes the others.
    pub async fn renew(&self) -> std::convert::Infallible {
        loop {
            sleep(RENEWAL_PERIOD).await;
            // With no coordinator there is no tick either, so nothing expires.
            if let Err(error) = self.update(None).await {
                tracing::debug!("cannot renew the pins: {error}");
            }
        }
    }

    /// Whether an unfinished shard is known to have lost its pin.
    pub async fn have_expired(&self) -> bool {
        let shards = records::shards(self.coordinator, self.config).await.unwrap_or_default();
        let finished = self.finished.lock();
        (0..)
            .zip(&shards)
            .any(|(id, shard)| !finished.contains(&ShardId(id)) && self.pin_in(&shard.record).is_none())
    }

    pub fn finish(&self, shard: ShardId) {
        self.finished.lock().insert(shard);
    }

    pub async fn release(&self) -> Result<(), Error> {
        self.finished.lock().extend((0..self.config.shards).map(ShardId));
        while self.update(None).await?.0.iter().any(|shard| self.pin_in(shard).is_some()) {}
        Ok(())
    }

    fn pin_in(&self, shard: &Shard) -> Option<Pin> {
        shard.pins.iter().find(|pin| self.owns(pin)).copied()
    }

    fn owns(&self, pin: &Pin) -> bool {
        pin.id | SERIAL == self.id | SERIAL
    }

    /// Tries once to give each record the pin that it should have. Returns the records from before, and whether any
    /// has been written.
    async fn update(&self, goal: Option<Goal>) -> Result<(Vec<Shard>, bool), Error> {
        let tick = records::singleton::<Ledger>(self.coordinator).await?.record.tick;
        let shards = records::shards(self.coordinator, self.config).await?;
        let mut ops = Vec::new();
        for (id, shard) in (0..).map(ShardId).zip(&shards) {
            let (record, before) = (&shard.record, self.pin_in(&shard.record));
            let mut pins = record.pins.clone();
            pins.retain(|pin| !self.owns(pin) && pin.until > tick);
            let may_add = goal.is_some_and(Goal::is_first) && pins.len() < MAX_PINS;
            let new = may_add.then_some(Pin { id: self.id, until: 0, checkpoint: None, hold: None });
            let mut after = before.or(new).filter(|_| !self.finished.lock().contains(&id));
            if let Some(pin) = &mut after {
                if pin.until + RENEWAL_TICKS <= tick + LIFE_TICKS {
                    pin.until = tick + LIFE_TICKS;
                }
                goal.inspect(|goal| goal.advance(pin, record, tick));
            }
            if after != before {
                pins.extend(after);
                ops.push(Op::Set(Shard::key(id), shard.revision, Shard { pins, ..record.clone() }.encode()));
            }
        }
        let mut has_written = false;
        for ops in ops.chunks(SHARDS_A_TRANSACTION) {
            has_written |= records::holds(self.coordinator, ops.to_vec()).await?;
        }
        Ok((shards.into_iter().map(|shard| shard.record).collect(), has_written))
    }
}

impl Goal {
    fn advance(self, pin: &mut Pin, record: &Shard, tick: u64) {
        let is_announced = pin.hold.is_some_and(|hold| hold.stage == HoldStage::Announced);
        let first_stage = match self {
            Self::Ready if !is_announced => Some(HoldStage::Announced),
            Self::Held if is_announced => Some(HoldStage::Asked),
            _ => None,
        };
        if let Some(stage) = first_stage {
            let id = (pin.id & !SERIAL) | (pin.id.wrapping_add(1) & SERIAL);
            *pin = Pin { id, checkpoint: None, hold: Some(Hold { stage, until: 0 }), ..*pin };
        }
        if let Some(hold) = pin.hold.as_mut().filter(|hold| hold.stage != HoldStage::Lapsed) {
            hold.until = hold.until.max(tick + HOLD_TICKS);
            match self {
                // Its next owner learns of the shard from a record that has the hold.
                Self::Held if record.owner.is_none() => hold.stage = HoldStage::Confirmed,
                Self::Cut if hold.stage == HoldStage::Confirmed => hold.stage = HoldStage::Cutting,
                Self::Unheld => pin.hold = None,
                _ => {}
            }
        }
        // A released shard's checkpoint holds all of it.
        if (self.is_first() || self == Self::Cut) && record.owner.is_none() && record.log.is_none() {
            pin.checkpoint = pin.checkpoint.or(record.checkpoint);
        }
    }

    fn is_reached(self, pin: Pin, record: &Shard) -> bool {
        let (stage, is_cut) =
            (pin.hold.map(|hold| hold.stage), pin.checkpoint.is_some() || record.checkpoint.is_none());
        match self {
            Self::Held => stage == Some(HoldStage::Confirmed),
            Self::Cut => stage == Some(HoldStage::Cutting) && is_cut,
            Self::Unheld => stage.is_none(),
            Self::Pinned => is_cut,
            Self::Ready => stage == Some(HoldStage::Announced) && is_cut,
        }
    }

    fn is_lost(self, pin: Option<Pin>) -> bool {
        let has_lapsed = |pin: Pin| pin.hold.is_some_and(|hold| hold.stage == HoldStage::Lapsed);
        !self.is_first() && pin.is_none_or(has_lapsed)
    }

    fn is_first(self) -> bool {
        matches!(self, Self::Pinned | Self::Ready)
    }
}
