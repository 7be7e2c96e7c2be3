//! The way back to a caller.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use disco_coordinator::Leased;
use disco_proto::limits::{MAX_VALUE_BYTES, MESSAGE_TARGET_BYTES};
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Reply, TransactResponse};
use parking_lot::Mutex;
use tokio::sync::futures::{Notified, OwnedNotified};
use tokio::sync::{Notify, oneshot};

use super::Refusal;

/// A stream is not read while it has this many calls unanswered, or this many bytes of replies unsent.
const MAX_CALLS: usize = 4096;
const MAX_REPLY_BYTES: usize = 1 << 20;
/// Past this, values that were already on their way are dropped, and their callers told to ask again.
const OVERFLOW_BYTES: usize = MAX_REPLY_BYTES + 4 * MAX_VALUE_BYTES;
const SMALL_REPLY_BYTES: usize = 256;
const REPLY_OVERHEAD_BYTES: usize = 64;
const REPLY_PART_BYTES: usize = 24;
pub const CONGESTED: &str = "the caller is behind in reading its replies";

/// Answers exactly once. If it is dropped first, the answer is "unknown" (I11).
pub struct Responder(Option<Destination>);

enum Destination {
    /// With the call's id.
    Stream(Arc<Outbox>, u64),
    /// The receiver resolves when its caller gives up.
    Parked(Arc<Outbox>, u64, oneshot::Receiver<()>),
    Single(oneshot::Sender<Outcome>),
}

impl Responder {
    pub fn single() -> (Self, oneshot::Receiver<Outcome>) {
        let (sender, receiver) = oneshot::channel();
        (Self(Some(Destination::Single(sender))), receiver)
    }

    /// While its stream's caller is behind in reading replies, no more values should be read for it. This then
    /// resolves when some have been sent.
    pub fn congestion(&self) -> Option<OwnedNotified> {
        let Some(Destination::Stream(outbox, _) | Destination::Parked(outbox, ..)) = &self.0 else {
            return None;
        };
        let queue = outbox.queue.lock();
        (queue.bytes >= MAX_REPLY_BYTES).then(|| outbox.drained.clone().notified_owned())
    }

    /// For a call that waits long and has a limit of its own, and so must not fill its stream.
    pub fn park(&mut self) {
        if let Some(Destination::Stream(outbox, id)) = &self.0 {
            self.0 = Some(Destination::Parked(outbox.clone(), *id, outbox.park(*id)));
        }
    }

    /// Resolves once the caller of a parked call has given it up, or has closed its side of the stream.
    pub async fn closed(&mut self) {
        match &mut self.0 {
            Some(Destination::Parked(.., given_up)) if !given_up.is_terminated() => drop(given_up.await),
            Some(Destination::Single(sender)) => sender.closed().await,
            _ => {}
        }
    }

    /// Parks the call, and ends its `work` if the caller gives up.
    pub async fn unless_closed<T>(
        &mut self,
        work: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        self.park();
        tokio::select! {
            biased;
            done = work => done,
            () = self.closed() => Err(Refusal::Final(Failure::unavailable("the caller has given up"))),
        }
    }

    /// Reports a result. The lease must have been checked after it was read or synced (I2).
    pub fn answer(mut self, outcome: Outcome, _: Leased) {
        self.send(outcome);
    }

    /// Passes on what the shard's owner answered under its own lease, or a mere hint.
    pub fn relay(mut self, outcome: Outcome) {
        self.send(outcome);
    }

    pub fn refuse(mut self, failure: Failure) {
        self.send(Outcome::Failure(failure));
    }

    fn send(&mut self, outcome: Outcome) {
        match self.0.take() {
            Some(Destination::Stream(outbox, id)) => outbox.push(id, outcome),
            Some(Destination::Parked(outbox, id, _)) => {
                outbox.unpark(id);
                outbox.push(id, outcome);
            }
            Some(Destination::Single(sender)) => drop(sender.send(outcome)),
            None => {}
        }
    }
}

impl Drop for Responder {
    fn drop(&mut self) {
        if self.0.is_some() {
            self.send(Outcome::Failure(Failure::unknown("the server lost the shard before it could answer")));
        }
    }
}

/// The replies that wait to go out on one stream.
#[derive(Default)]
pub struct Outbox {
    queue: Mutex<Queue>,
    filled: Notify,
    drained: Arc<Notify>,
}

#[derive(Default)]
struct Queue {
    replies: VecDeque<Reply>,
    bytes: usize,
    /// Calls whose replies have not been taken yet.
    open: usize,
    /// Those of them that do not count against the limit.
    parked: usize,
    /// By id: dropped to tell a parked call that its caller has given up.
    wanted: BTreeMap<u64, oneshot::Sender<()>>,
    /// A message should go out even if it has no replies.
    is_due: bool,
    closed: bool,
}

fn size_of_reply(outcome: Option<&Outcome>) -> usize {
    REPLY_OVERHEAD_BYTES
        + match outcome {
            Some(Outcome::Read(read)) => read.value.len(),
            Some(Outcome::Failure(failure)) => failure.message.len(),
            Some(Outcome::Updated(updated)) => updated.sums.len() * REPLY_PART_BYTES,
            Some(Outcome::Peeked(peeked)) => {
                peeked.reads.iter().map(|read| read.value.len() + REPLY_PART_BYTES).sum()
            }
            Some(Outcome::Transacted(TransactResponse { reads, sums })) => {
                reads.iter().map(|read| read.value.len()).sum::<usize>()
                    + (reads.len() + sums.len()) * REPLY_PART_BYTES
            }
            Some(Outcome::Internal(reply) | Outcome::Etcd(reply)) => reply.len(),
            Some(Outcome::PieceDeleted(piece)) => piece.next.len(),
            Some(Outcome::Polled(polled)) => polled.events.len() + polled.shards.len() * REPLY_PART_BYTES,
            _ => 0,
        }
}

impl Outbox {
    /// Takes one more call. If the stream is full, the error resolves when some replies have been sent.
    pub fn admit(self: &Arc<Self>, id: u64) -> Result<Responder, Notified<'_>> {
        let mut queue = self.queue.lock();
        if queue.open - queue.parked >= MAX_CALLS || queue.bytes >= MAX_REPLY_BYTES {
            return Err(self.drained.notified());
        }
        queue.open += 1;
        Ok(Responder(Some(Destination::Stream(self.clone(), id))))
    }

    fn push(&self, id: u64, mut outcome: Outcome) {
        let mut queue = self.queue.lock();
        if queue.bytes > OVERFLOW_BYTES {
            outcome = match outcome {
                Outcome::Read(_) | Outcome::Peeked(_) | Outcome::Polled(_) => {
                    Outcome::Failure(Failure::unavailable(CONGESTED))
                }
                // It may have written too, and a repeat gets its result.
                Outcome::Transacted(_) | Outcome::Internal(_) | Outcome::Etcd(_)
                    if size_of_reply(Some(&outcome)) > SMALL_REPLY_BYTES =>
                {
                    Outcome::Failure(Failure::unknown(CONGESTED))
                }
                other => other,
            };
        }
        queue.bytes += size_of_reply(Some(&outcome));
        queue.replies.push_back(Reply { id, outcome: Some(outcome) });
        if queue.replies.len() == 1 {
            drop(queue);
            self.filled.notify_one();
        }
    }

    fn park(&self, id: u64) -> oneshot::Receiver<()> {
        let ((wanted, given_up), mut queue) = (oneshot::channel(), self.queue.lock());
        queue.parked += 1;
        queue.wanted.insert(id, wanted);
        given_up
    }

    fn unpark(&self, id: u64) {
        let mut queue = self.queue.lock();
        queue.parked -= 1;
        queue.wanted.remove(&id);
    }

    /// The caller has given up a call. Only a parked one is told.
    pub fn cancel(&self, id: u64) {
        self.queue.lock().wanted.remove(&id);
    }

    /// Has a message sent, for what it says besides replies.
    pub fn send_soon(&self) {
        self.queue.lock().is_due = true;
        self.filled.notify_one();
    }

    /// No more calls will come.
    pub fn close(&self) {
        let mut queue = self.queue.lock();
        queue.closed = true;
        queue.wanted.clear();
        self.filled.notify_one();
    }

    /// Waits for the replies of one message. `None` once it is closed and every call is answered.
    pub async fn take(&self) -> Option<Vec<Reply>> {
        loop {
            {
                let mut queue = self.queue.lock();
                let (mut replies, mut bytes) = (Vec::with_capacity(queue.replies.len()), 0);
                while let Some(reply) = queue.replies.pop_front_if(|_| bytes < MESSAGE_TARGET_BYTES) {
                    bytes += size_of_reply(reply.outcome.as_ref());
                    replies.push(reply);
                }
                queue.bytes -= bytes;
                queue.open -= replies.len();
                if std::mem::take(&mut queue.is_due) || !replies.is_empty() {
                    self.drained.notify_waiters();
                    return Some(replies);
                }
                if queue.closed && queue.open == 0 {
                    return None;
                }
            }
            self.filled.notified().await;
        }
    }
}
