//! Shares one budget among the feeds of a server: the oldest changes go first, whichever shard has them (I12).

use std::collections::VecDeque;
use std::sync::{Arc, Weak};

use disco_proto::ids::Version;
use parking_lot::Mutex;

use super::Feed;

pub struct FeedMemory {
    /// Changes are accounted for and evicted in *lots* of this size, so that a write seldom takes the lock.
    pub(super) lot_bytes: usize,
    limit: usize,
    /// Oldest first, and their size.
    lots: Mutex<(VecDeque<Lot>, usize)>,
}

pub(super) struct Lot {
    pub feed: Weak<Feed>,
    pub through: Version,
    pub bytes: usize,
}

impl FeedMemory {
    /// A quarter of the budget is for the two newest lots of each shard.
    pub fn new(budget: u64, shards: u32) -> Arc<Self> {
        let budget = budget as usize;
        Arc::new(Self {
            lot_bytes: (budget / 8 / shards as usize).max(1),
            limit: budget / 4 * 3,
            lots: Mutex::default(),
        })
    }

    /// The newest lot stays even if it is over the limit, or a large batch could never be watched.
    pub(super) fn add(&self, lot: Lot) {
        let (lots, bytes) = &mut *self.lots.lock();
        *bytes += lot.bytes;
        while let Some(oldest) = lots.pop_front_if(|_| *bytes > self.limit) {
            *bytes -= oldest.bytes;
            oldest.feed.upgrade().inspect(|feed| feed.evict(oldest.through));
        }
        lots.push_back(lot);
    }
}
