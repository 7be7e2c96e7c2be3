//! An owner's part in a backup: it answers a pin with a checkpoint, and spares that while the pin lasts.

use std::collections::BTreeSet;

use disco_coordinator::View;
use disco_coordinator::records::{self, HoldStage, Pin};
use disco_proto::ids::{FileId, ShardId};

use crate::shard::host::{Host, Job, Shard};

/// 1. A pin is answered only with a cut made after it was seen, and after the writes buffered by then were applied.
/// 2. A pin is only ever given the newest checkpoint, so those at the last publication are all that need sparing (I8).
#[derive(Default)]
pub struct Pins {
    /// The pins that any cut from now on may answer.
    accepted: Vec<u64>,
    is_awaited: bool,
    /// As last written to the record.
    published: Vec<Pin>,
    /// The pins for which the last collection left garbage.
    spared: Vec<u64>,
}

fn live(view: &View, shard: ShardId) -> impl Iterator<Item = &Pin> {
    view.shard(shard).pins.iter().filter(|pin| pin.until > view.ledger.record.tick)
}

impl Pins {
    /// Has the next checkpoint answer the pins that ask for one.
    pub async fn take_requests(&mut self, host: &Host, shard: &Shard) {
        let view = host.cluster.view.get();
        let asking: Vec<_> =
            live(&view, shard.id).filter(|pin| pin.asks_for_checkpoint()).map(|pin| pin.id).collect();
        if !self.has_news(&asking) {
            return;
        }
        shard.sync(host).await;
        (self.accepted, self.is_awaited) = (asking, true);
        shard.request(Job::Checkpoint);
    }

    /// Forgets the pins that no longer ask: a backup whose pin has expired asks again under the same id.
    fn has_news(&mut self, asking: &[u64]) -> bool {
        self.accepted.retain(|id| asking.contains(id));
        asking.iter().any(|id| !self.accepted.contains(id))
    }

    /// Whether a backup waits for the record to be written, even if the shard has not changed.
    pub fn is_awaited(&self) -> bool {
        self.is_awaited
    }

    /// The pins for the record that replaces `record` and names `checkpoint`. The caller tries until it is written.
    pub fn carry_over(&mut self, record: &records::Shard, checkpoint: FileId, tick: u64) -> Vec<Pin> {
        let answer = |pin: &Pin| pin.checkpoint.or(self.accepted.contains(&pin.id).then_some(checkpoint));
        let kept = record.pins.iter().filter(|pin| pin.until > tick);
        self.published = kept.map(|pin| Pin { checkpoint: answer(pin), ..*pin }).collect();
        self.is_awaited = false;
        self.published.clone()
    }

    /// The checkpoints besides `newest` that a collection must spare.
    pub fn spare(&mut self, newest: FileId) -> Vec<FileId> {
        let pinned = self.published.iter().filter_map(|pin| Some((pin.id, pin.checkpoint?)));
        let (ids, checkpoints) = pinned.filter(|(_, checkpoint)| *checkpoint != newest).unzip();
        self.spared = ids;
        checkpoints
    }

    /// True, once, when a pin that kept garbage has been removed or has expired.
    pub fn has_freed_garbage(&mut self, view: &View, shard: ShardId) -> bool {
        let before = self.spared.len();
        self.spared.retain(|&id| live(view, shard).any(|pin| pin.id == id));
        self.spared.len() < before
    }
}

/// Wakes a shard's upkeep when one of its pins comes, goes, or has its hold changed.
#[derive(Default)]
pub struct PinWatch(BTreeSet<(ShardId, u64, Option<HoldStage>)>);

impl PinWatch {
    pub fn wake_shards(&mut self, host: &Host, view: &View) {
        let pins = view
            .shard_records()
            .flat_map(|(id, _)| live(view, id).map(move |pin| (id, pin.id, pin.hold.map(|hold| hold.stage))));
        let before = std::mem::replace(&mut self.0, pins.collect());
        for shard in self.0.symmetric_difference(&before).filter_map(|(id, ..)| host.shard(*id)) {
            shard.wake.notify_one();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_that_went_and_asks_again_is_a_new_request() {
        let mut pins = Pins { accepted: vec![7], ..Pins::default() };
        assert_eq!([&[7][..], &[], &[7]].map(|asking| pins.has_news(asking)), [false, false, true]);
    }
}
