//! The calls in flight on one link. A call needs no allocation of its own.

use std::collections::VecDeque;
use std::mem;
use std::task::{Poll, Waker};

use disco_proto::limits::MESSAGE_TARGET_BYTES;
use disco_proto::v1::{Call, Failure, Reply, call::Operation, reply::Outcome};

/// Calls in flight on one link. One more is refused as not sent.
pub(super) const CAPACITY: usize = 1 << 16;
/// What a call adds to a message besides its operation.
const CALL_OVERHEAD_BYTES: usize = 24;

/// Why a call has no reply.
#[derive(Clone, Debug, thiserror::Error)]
pub enum LinkError {
    /// The server certainly did not receive the call.
    #[error("{0}")]
    NotSent(String),
    /// The server may have received the call.
    #[error("{0}")]
    Lost(String),
}

impl From<LinkError> for Failure {
    fn from(error: LinkError) -> Self {
        match error {
            LinkError::NotSent(cause) => Self::unavailable(cause),
            LinkError::Lost(cause) => Self::unknown(cause),
        }
    }
}

enum Stage {
    Free,
    Queued { namespace_id: u32, operation: Operation },
    Sent,
    Done(Result<Outcome, LinkError>),
}

struct Slot {
    /// The slot's index plus a multiple of `CAPACITY` that grows at each reuse, so a late reply finds nobody.
    id: u64,
    stage: Stage,
    waker: Option<Waker>,
    is_poll: bool,
}

#[derive(Default)]
pub(super) struct Slots {
    slots: Vec<Slot>,
    free: Vec<usize>,
    /// Oldest first. May hold ids of calls that were dropped.
    queue: VecDeque<u64>,
    /// Polls that were given up after they were sent. The server would keep them for as long as they asked.
    pub cancelled: Vec<u64>,
}

fn find(slots: &mut [Slot], id: u64) -> Option<&mut Slot> {
    slots.get_mut(id as usize % CAPACITY).filter(|slot| slot.id == id)
}

impl Slots {
    /// Queues a call and returns its id, unless there is no room.
    pub fn insert(&mut self, namespace_id: u32, operation: Operation) -> Option<u64> {
        if self.free.is_empty() && self.slots.len() < CAPACITY {
            self.free.push(self.slots.len());
            self.slots.push(Slot {
                id: self.slots.len() as u64,
                stage: Stage::Free,
                waker: None,
                is_poll: false,
            });
        }
        if self.queue.len() >= 2 * CAPACITY {
            self.queue.retain(|&id| find(&mut self.slots, id).is_some());
        }
        let slot = &mut self.slots[self.free.pop()?];
        slot.is_poll = matches!(operation, Operation::Poll(_) | Operation::Etcd(_)) && !operation.is_write();
        slot.stage = Stage::Queued { namespace_id, operation };
        self.queue.push_back(slot.id);
        Some(slot.id)
    }

    pub fn is_empty(&self) -> bool {
        self.free.len() == self.slots.len()
    }

    /// Takes one message's worth of queued calls. From here on the server may have them.
    pub fn take_queued(&mut self) -> Vec<Call> {
        let mut calls = Vec::with_capacity(self.queue.len().min(1_024));
        let mut bytes = 0;
        while bytes < MESSAGE_TARGET_BYTES
            && let Some(id) = self.queue.pop_front()
        {
            if let Some(slot) = find(&mut self.slots, id)
                && let Stage::Queued { namespace_id, operation } = mem::replace(&mut slot.stage, Stage::Sent)
            {
                bytes += CALL_OVERHEAD_BYTES + operation.encoded_len();
                calls.push(Call { id, namespace_id, operation: Some(operation) });
            }
        }
        calls
    }

    /// Stores a reply, and returns whom to wake.
    pub fn complete(&mut self, reply: Reply) -> Option<Waker> {
        let slot = find(&mut self.slots, reply.id).filter(|slot| matches!(slot.stage, Stage::Sent))?;
        let unreadable =
            || Outcome::Failure(Failure::unknown("the reply is of a kind unknown to this version"));
        slot.stage = Stage::Done(Ok(reply.outcome.unwrap_or_else(unreadable)));
        slot.waker.take()
    }

    /// Ends every call that has no reply yet, and returns whom to wake.
    pub fn fail_all(&mut self, cause: &str) -> Vec<Waker> {
        self.queue.clear();
        self.cancelled.clear();
        let fail = |slot: &mut Slot| {
            slot.stage = Stage::Done(Err(match slot.stage {
                Stage::Queued { .. } => LinkError::NotSent(cause.to_owned()),
                Stage::Sent => LinkError::Lost(cause.to_owned()),
                Stage::Free | Stage::Done(_) => return None,
            }));
            slot.waker.take()
        };
        self.slots.iter_mut().filter_map(fail).collect()
    }

    /// Takes the call's result and frees its slot, if it has one by now.
    pub fn poll(&mut self, id: u64, waker: &Waker) -> Poll<Result<Outcome, LinkError>> {
        match find(&mut self.slots, id) {
            Some(Slot { stage: Stage::Done(_), .. }) | None => {}
            Some(slot) => {
                slot.waker.get_or_insert_with(|| waker.clone()).clone_from(waker);
                return Poll::Pending;
            }
        }
        Poll::Ready(match self.release(id) {
            Stage::Done(result) => result,
            _ => Err(LinkError::Lost("the call was polled after it ended".to_owned())),
        })
    }

    /// Forgets a call, and says whether the server may have received it.
    pub fn cancel(&mut self, id: u64) -> bool {
        !matches!(self.release(id), Stage::Queued { .. } | Stage::Done(Err(LinkError::NotSent(_))))
    }

    fn release(&mut self, id: u64) -> Stage {
        let Some(slot) = find(&mut self.slots, id) else { return Stage::Free };
        if slot.is_poll && matches!(slot.stage, Stage::Sent) {
            self.cancelled.push(id);
        }
        slot.id += CAPACITY as u64;
        slot.waker = None;
        self.free.push(id as usize % CAPACITY);
        mem::replace(&mut slot.stage, Stage::Free)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn get(bytes: usize) -> Operation {
        Operation::Get(vec![0; bytes].into())
    }

    #[derive(Clone, Copy, PartialEq)]
    enum Model {
        Queued,
        Sent,
        Answered,
        NotSent,
        Lost,
    }

    #[test]
    fn each_call_gets_its_own_reply_and_knows_whether_it_was_sent() {
        for seed in 0..50 {
            println!("seed {seed}");
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut slots, mut model, mut ids) = (Slots::default(), BTreeMap::new(), vec![]);
            for _ in 0..500 {
                let id = random.choice(ids.iter().rev().take(12)).copied().unwrap_or(0);
                match (random.u8(..20), model.get(&id).copied()) {
                    (0..6, _) => {
                        let id = slots.insert(1, get(1)).unwrap();
                        assert!(!ids.contains(&id));
                        ids.push(id);
                        model.insert(id, Model::Queued);
                    }
                    (6..9, _) => {
                        for call in slots.take_queued() {
                            assert!(model.insert(call.id, Model::Sent) == Some(Model::Queued));
                        }
                        assert!(model.values().all(|&stage| stage != Model::Queued));
                    }
                    (9..13, stage) => {
                        slots.complete(Reply { id, outcome: Some(Outcome::Written(id)) });
                        if stage == Some(Model::Sent) {
                            model.insert(id, Model::Answered);
                        }
                    }
                    (13..15, Some(stage)) => {
                        assert_eq!(slots.cancel(id), !matches!(stage, Model::Queued | Model::NotSent));
                        model.remove(&id);
                    }
                    (15..19, Some(stage)) => {
                        match slots.poll(id, Waker::noop()) {
                            Poll::Pending if matches!(stage, Model::Queued | Model::Sent) => continue,
                            Poll::Ready(Ok(Outcome::Written(to))) if stage == Model::Answered && to == id => {
                            }
                            Poll::Ready(Err(LinkError::NotSent(_))) if stage == Model::NotSent => {}
                            Poll::Ready(Err(LinkError::Lost(_))) if stage == Model::Lost => {}
                            wrong => panic!("call {id} ended as {wrong:?}"),
                        }
                        model.remove(&id);
                    }
                    (19, _) => {
                        slots.fail_all("broken");
                        for stage in model.values_mut() {
                            match stage {
                                Model::Queued => *stage = Model::NotSent,
                                Model::Sent => *stage = Model::Lost,
                                _ => {}
                            }
                        }
                    }
                    _ => {}
                }
                assert_eq!(slots.slots.len() - slots.free.len(), model.len());
            }
        }
    }

    #[test]
    fn calls_messages_and_the_queue_are_bounded() {
        let mut slots = Slots::default();
        for _ in 0..3 * CAPACITY {
            let id = slots.insert(1, get(0)).unwrap();
            slots.cancel(id);
        }
        assert!(slots.queue.len() <= 2 * CAPACITY);
        assert_eq!(std::iter::from_fn(|| slots.insert(1, get(1_000))).count(), CAPACITY);
        assert_eq!(slots.take_queued().len(), MESSAGE_TARGET_BYTES / 1_024);
    }
}
