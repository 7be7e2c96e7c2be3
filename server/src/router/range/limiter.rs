//! Bounds the memory of ranges, however many are open and however slowly they are read (I12).
//!
//! A range pays for its buffers from a budget, and may then be read at any pace. When the budget is spent it runs
//! in one of a few spare slots, and is broken off as soon as its reader stalls. The Rust client then resumes it.
//!
//! When those are taken too, a range first gets a *trial*: if all of it fits in one chunk, it is answered at once. A
//! trial never waits for a reader, so stalled ones cannot hold up a short range.

use std::future::ready;
use std::mem;
use std::sync::{Arc, Weak};

use disco_proto::timing::RANGE_STALL;
use disco_proto::v1::{Entry, Failure};
use disco_storage::Budget;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use super::slots::{Slot, Slots};
use super::{CHUNK_BYTES, CHUNK_COST, size_of_entry};
use crate::env::{Chunks, Spawner};

const SPARE_SLOTS: usize = 8;
const TRIAL_SLOTS: usize = 4;
/// A range in a spare slot goes out in messages of this size, since the transport keeps the last of a stalled one.
const SPARE_MESSAGE_BYTES: usize = 16 << 10;
/// Chunks of one range that may be in queues, in the transport and in the merge at once.
const CHUNKS_HELD: usize = 6;

/// Its sender can take it back.
type Offered = Arc<Mutex<Vec<Entry>>>;

pub struct RangeLimiter {
    spare_slots: Slots,
    trial_slots: Slots,
    /// In chunks of the usual size.
    budget: Arc<Semaphore>,
}

pub struct Permit {
    spare_slots: Slots,
    budget: Arc<Semaphore>,
    spare: Option<Slot>,
    paid: Vec<OwnedSemaphorePermit>,
}

impl RangeLimiter {
    pub fn new(budget: &Budget) -> Self {
        let chunks = (budget.queue_limit() as usize / CHUNK_COST).min(1 << 20);
        Self {
            spare_slots: Slots::new(SPARE_SLOTS),
            trial_slots: Slots::new(TRIAL_SLOTS),
            budget: Arc::new(Semaphore::new(chunks)),
        }
    }

    pub fn try_acquire(&self) -> Option<Permit> {
        let mut permit = self.permit(None);
        permit.pay_for(0).then_some(permit)
    }

    /// Holds nothing while it waits.
    pub async fn acquire(&self) -> Permit {
        match self.try_acquire() {
            Some(permit) => permit,
            None => self.permit(Some(self.spare_slots.acquire().await)),
        }
    }

    fn permit(&self, spare: Option<Slot>) -> Permit {
        Permit { spare_slots: self.spare_slots.clone(), budget: self.budget.clone(), spare, paid: Vec::new() }
    }

    /// All of the range that `open` starts, if that is short and can be read at once.
    pub async fn trial(&self, open: impl Future<Output = Result<Chunks, Failure>>) -> Option<Chunks> {
        let _slot = self.trial_slots.acquire().await;
        // A range that waits for a shard would keep the slot from those that need not.
        let entries = timeout(RANGE_STALL.0, read_if_short(open)).await.ok()??;
        Some(stream::iter((!entries.is_empty()).then_some(Ok(entries))).boxed())
    }
}

async fn read_if_short(open: impl Future<Output = Result<Chunks, Failure>>) -> Option<Vec<Entry>> {
    let (mut chunks, mut entries) = (open.await.ok()?, Vec::new());
    while let Some(chunk) = chunks.try_next().await.ok()? {
        entries.extend(chunk);
        if entries.len() > 1 && entries.iter().map(size_of_entry).sum::<usize>() >= CHUNK_BYTES {
            return None;
        }
    }
    Some(entries)
}

impl Permit {
    /// Reads `chunks` in a task of its own, so that a range can be broken off while nobody polls it.
    pub fn spawn_reader(self, spawner: &dyn Spawner, chunks: Chunks) -> Chunks {
        let ((sender, receiver), (result_sender, ended)) = (mpsc::channel(1), oneshot::channel());
        spawner.spawn(Box::pin(async move {
            tokio::select! {
                biased;
                result = self.feed(chunks, &sender) => drop(result_sender.send(result)),
                () = sender.closed() => {}
            }
        }));
        // Only its result ends the range well, so one that was cut short is never taken for whole (I9).
        let end = stream::once(ended).filter_map(|result| async {
            result.unwrap_or_else(|_| Err(Failure::unavailable("the server is stopping"))).err().map(Err)
        });
        let chunks = tokio_stream::wrappers::ReceiverStream::new(receiver);
        let chunks = chunks.map(|offered: Offered| mem::take(&mut *offered.lock()));
        chunks.filter(|chunk| ready(!chunk.is_empty())).map(Ok).chain(end).boxed()
    }

    async fn feed(mut self, mut chunks: Chunks, sender: &mpsc::Sender<Offered>) -> Result<(), Failure> {
        let crowded = || Failure::unavailable("the range was broken off to make room for others; resume it");
        let (mut last, mut patience, mut sent) = (Weak::<Mutex<_>>::new(), RANGE_STALL.0, 0);
        // Nothing comes after the message that it takes back, so the reader resumes from before that.
        let place_after = async |last: &Weak<Mutex<Vec<Entry>>>, patience| {
            let place = timeout(patience, sender.reserve()).await.ok().and_then(Result::ok);
            place.ok_or_else(|| {
                last.upgrade().inspect(|unread| *unread.lock() = Vec::new());
                crowded()
            })
        };
        while let Some(chunk) = chunks.try_next().await? {
            let bytes = chunk.iter().map(size_of_entry).sum();
            let may_go_on = self.pay_for(bytes);
            let is_paid = self.spare.is_none() && may_go_on;
            (patience, sent) = (if is_paid { RANGE_STALL.1 } else { RANGE_STALL.0 }, sent + bytes);
            for message in if is_paid { vec![chunk] } else { split(chunk) } {
                let (place, offered) = (place_after(&last, patience).await?, Arc::new(Mutex::new(message)));
                last = Arc::downgrade(&offered);
                place.send(offered);
            }
            if !may_go_on {
                return Err(crowded());
            }
        }
        // The permit pays for the last message too, until the reader has taken it.
        if sent > SPARE_MESSAGE_BYTES {
            place_after(&last, patience).await?;
        }
        Ok(())
    }

    /// Returns false if there is neither budget nor a spare slot for chunks of this size.
    fn pay_for(&mut self, chunk_bytes: usize) -> bool {
        let paid: usize = self.paid.iter().map(OwnedSemaphorePermit::num_permits).sum();
        let owed = (CHUNKS_HELD * chunk_bytes.div_ceil(CHUNK_COST).max(1)).saturating_sub(paid);
        if owed > 0 {
            match self.budget.clone().try_acquire_many_owned(owed as u32) {
                Ok(permits) => self.paid.push(permits),
                Err(_) => {
                    self.spare = self.spare.take().or_else(|| self.spare_slots.try_acquire());
                    return self.spare.is_some();
                }
            }
        }
        self.spare = None;
        true
    }
}

fn split(chunk: Vec<Entry>) -> Vec<Vec<Entry>> {
    let (mut messages, mut room) = (Vec::<Vec<Entry>>::new(), 0);
    for entry in chunk {
        let size = size_of_entry(&entry);
        match messages.last_mut().filter(|_| size <= room) {
            Some(message) => message.push(entry),
            None => {
                messages.push(vec![entry]);
                room = SPARE_MESSAGE_BYTES;
            }
        }
        room = room.saturating_sub(size);
    }
    messages
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn range(entries: u64) -> Chunks {
        let entry = |version| Entry { version, value: vec![0; 1_000].into(), ..Entry::default() };
        stream::iter(0..entries).map(entry).chunks(100).map(Ok).boxed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_trial_does_not_wait_long_for_a_shard() {
        let limiter = RangeLimiter::new(&Budget::new(0));
        for open in [std::future::pending().boxed(), ready(Ok(stream::pending().boxed())).boxed()] {
            let trial = timeout(RANGE_STALL.0 * 2, limiter.trial(open));
            assert!(trial.await.is_ok_and(|short| short.is_none()));
        }
    }

    #[tokio::test]
    async fn with_every_slot_taken_a_short_range_is_answered_without_a_wait() {
        let limiter = RangeLimiter::new(&Budget::new(32 << 20));
        let taken: Vec<_> = std::iter::from_fn(|| limiter.try_acquire()).collect();
        assert_eq!(taken.len(), (4 << 20) / (CHUNKS_HELD * CHUNK_COST) + SPARE_SLOTS);
        let trial = |entries| limiter.trial(ready(Ok(range(entries)))).now_or_never().unwrap();
        assert_eq!(trial(105).unwrap().try_concat().now_or_never().unwrap().unwrap().len(), 105);
        assert!(trial(u64::MAX).is_none());
    }

    #[tokio::test(start_paused = true)]
    async fn a_stalled_range_in_a_spare_slot_keeps_nothing_and_leaves_no_gap() {
        let limiter = RangeLimiter::new(&Budget::new(0));
        let mut chunks =
            limiter.acquire().await.spawn_reader(&tokio::runtime::Handle::current(), range(1_000));
        let first = chunks.try_next().await.unwrap().unwrap();
        assert!(first.iter().map(size_of_entry).sum::<usize>() <= SPARE_MESSAGE_BYTES);
        let second = chunks.try_next().await.unwrap().unwrap();
        assert_eq!(second[0].version, first.len() as u64);
        let _all_slots = futures::future::join_all((0..SPARE_SLOTS).map(|_| limiter.acquire())).await;
        assert!(chunks.try_next().await.unwrap_err().message.contains("broken off"));
    }
}
