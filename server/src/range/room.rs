//! Bounds the memory of ranges, however many are open and however slowly they are read (I12).
//!
//! A range pays for its buffers from a budget, and may then be read at any pace. When the budget is spent it runs
//! in one of a few spare seats, and is broken off as soon as its reader stalls. The Rust client then resumes it.

use std::sync::Arc;
use std::time::Duration;

use disco_proto::v1::{Entry, Failure};
use disco_storage::Budget;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;

use super::{CHUNK_ROOM, size_of_entry};
use crate::{Chunks, Spawner};

const SPARE_SEATS: usize = 8;
/// Chunks of one range that may be in queues, in the transport and in the merge at once.
const CHUNKS_HELD: usize = 6;
const SPARE_STALL: Duration = Duration::from_millis(250);
/// A snapshot keeps obsolete tables on the local disk, so even a range that has paid does not stall for ever.
const PAID_STALL: Duration = Duration::from_secs(600);

pub struct Room {
    spare_seats: Arc<Semaphore>,
    /// In chunks of the usual size.
    budget: Arc<Semaphore>,
}

pub struct Seat {
    spare_seats: Arc<Semaphore>,
    budget: Arc<Semaphore>,
    spare: Option<OwnedSemaphorePermit>,
    paid: Vec<OwnedSemaphorePermit>,
}

impl Room {
    pub fn new(budget: &Budget) -> Self {
        let chunks = (budget.queue_limit() as usize / CHUNK_ROOM).min(1 << 20);
        Self { spare_seats: Arc::new(Semaphore::new(SPARE_SEATS)), budget: Arc::new(Semaphore::new(chunks)) }
    }

    /// With no budget left it waits for a spare seat, holding nothing meanwhile.
    pub async fn enter(&self) -> Seat {
        let (spare_seats, budget) = (self.spare_seats.clone(), self.budget.clone());
        let mut seat = Seat { spare_seats, budget, spare: None, paid: Vec::new() };
        if !seat.pay_for(0) {
            seat.spare = self.spare_seats.clone().acquire_owned().await.ok();
        }
        seat
    }
}

impl Seat {
    /// Reads `chunks` in a task of its own, so that a range can be broken off while nobody polls it.
    pub fn pump(self, spawner: &dyn Spawner, chunks: Chunks) -> Chunks {
        let ((sender, receiver), (verdict, ended)) = (mpsc::channel(1), oneshot::channel());
        spawner.spawn(Box::pin(async move {
            tokio::select! {
                biased;
                result = self.feed(chunks, &sender) => drop(verdict.send(result)),
                () = sender.closed() => {}
            }
        }));
        // Only the verdict ends the range well, so one that was cut short is never taken for whole (I9).
        let end = stream::once(ended).filter_map(|verdict| async {
            verdict.unwrap_or_else(|_| Err(Failure::unavailable("the server is stopping"))).err().map(Err)
        });
        tokio_stream::wrappers::ReceiverStream::new(receiver).map(Ok).chain(end).boxed()
    }

    async fn feed(mut self, mut chunks: Chunks, sender: &mpsc::Sender<Vec<Entry>>) -> Result<(), Failure> {
        let crowded = || Failure::unavailable("the range was broken off to make room for others; resume it");
        while let Some(chunk) = chunks.try_next().await? {
            let may_go_on = self.pay_for(chunk.iter().map(size_of_entry).sum());
            let patience = if self.spare.is_some() || !may_go_on { SPARE_STALL } else { PAID_STALL };
            if !matches!(timeout(patience, sender.send(chunk)).await, Ok(Ok(()))) || !may_go_on {
                return Err(crowded());
            }
        }
        Ok(())
    }

    /// Returns false if there is neither budget nor a spare seat for chunks of this size.
    fn pay_for(&mut self, chunk_bytes: usize) -> bool {
        let paid: usize = self.paid.iter().map(OwnedSemaphorePermit::num_permits).sum();
        let owed = (CHUNKS_HELD * chunk_bytes.div_ceil(CHUNK_ROOM).max(1)).saturating_sub(paid);
        if owed > 0 {
            match self.budget.clone().try_acquire_many_owned(owed as u32) {
                Ok(permits) => self.paid.push(permits),
                Err(_) => {
                    self.spare =
                        self.spare.take().or_else(|| self.spare_seats.clone().try_acquire_owned().ok());
                    return self.spare.is_some();
                }
            }
        }
        self.spare = None;
        true
    }
}
