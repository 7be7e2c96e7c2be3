//! How calls wait for transactions' locks, and why none waits for ever (I16).
//!
//! 1. An attempt that may hold locks waits only for younger ones. Before an older one it *gives way*: it releases all,
//!    and is tried again with the same age. So no waits form a cycle.
//! 2. Whoever waits has a *claim* on the keys, which keeps younger attempts from locking them. So nobody starves.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;
use disco_proto::Span;
use disco_proto::ids::Version;
use disco_storage::Snapshot;
use disco_storage::transactions::Attempt;
use tokio::sync::Notify;

use super::claims::{Claim, Claimed, Claims};
use super::shard::State;
use super::{Host, Refusal, Shard};
use crate::shard::machine::{Conflict, Part};

pub const LOCKED: &str = "a key is locked by a transaction that has not finished; see `disco status`";

/// What a call waits for. It is kept between attempts, so that later writes and locks cannot starve the call.
#[derive(Default)]
pub struct Awaited {
    /// In WRITE mode, the buffered write that a read must see.
    pub buffered: Option<Version>,
    /// A read need not wait for later intents: their transactions commit after it was called.
    intents_up_to: Option<Version>,
    /// Boxed, since few calls ever have it.
    queued: Option<Box<Queued>>,
}

#[derive(Default)]
struct Queued {
    claims: Vec<Claim>,
    wake: Arc<Notify>,
    /// Its last attempt can get no further until it is woken.
    is_asleep: bool,
}

impl Awaited {
    fn join(&mut self, queues: &Claims, key: Bytes, is_write: bool, age: Attempt) -> &mut Queued {
        let queued = self.queued.get_or_insert_default();
        queues.join(key, is_write, age, &queued.wake, &mut queued.claims);
        queued
    }

    /// Before a wait for anything but a lock, which must not hold up those behind it.
    pub fn drop_claims(&mut self) {
        self.queued = None;
    }

    /// What will tell that the last attempt's key may be free. Without it, try again at any progress.
    pub fn turn(&mut self) -> Option<Arc<Notify>> {
        let queued = self.queued.as_mut()?;
        std::mem::take(&mut queued.is_asleep).then(|| queued.wake.clone())
    }
}

impl State {
    /// For a prepare that holds no lock, and so can sleep until it is the oldest.
    pub(super) fn queue(&self, key: Bytes, is_write: bool, age: Attempt, awaited: &mut Awaited) -> Refusal {
        awaited.join(&self.claims, key.clone(), is_write, age).is_asleep = true;
        Refusal::Locked(key)
    }

    /// For any other call, which goes on as soon as the key is free. One that is no transaction takes the age of the
    /// first that it has to wait for.
    pub(super) fn wait_for(
        &mut self,
        host: &Host,
        conflict: Conflict,
        age: Option<Attempt>,
        awaited: &mut Awaited,
    ) -> Refusal {
        awaited.join(&self.claims, conflict.key.clone(), conflict.is_write, age.unwrap_or(conflict.holder));
        self.hurry(host, conflict.key)
    }

    /// Refuses while an older call waits for a key that the part would lock.
    pub(super) fn let_older_go_first(
        &self,
        age: Attempt,
        part: &Part,
        awaited: &mut Awaited,
    ) -> Result<(), Refusal> {
        match self.claims.before(age, part.keys()) {
            Some(Claimed::Key(key, is_write)) => {
                let refusal = self.queue(key.clone(), is_write, age, awaited);
                // The older one may have left just now.
                self.claims.wake_if_first(&key, age);
                Err(refusal)
            }
            Some(Claimed::Span) => Err(Refusal::Wait(LOCKED)),
            None => Ok(()),
        }
    }

    fn hurry(&mut self, host: &Host, key: Bytes) -> Refusal {
        self.hurried_up_to = self.machine.last();
        host.log.hurry();
        Refusal::Locked(key)
    }
}

impl Shard {
    /// Refuses while a transaction that may have committed before the first call has yet to write a key of the span.
    /// Read only after this has passed.
    #[inline]
    pub fn await_intents(
        &self,
        host: &Host,
        span: impl FnOnce() -> Span,
        awaited: &mut Awaited,
    ) -> Result<(), Refusal> {
        if !self.has_intents.load(SeqCst) {
            return Ok(());
        }
        let (span, mut state) = (span(), self.state.lock());
        let applied = state.machine.applied();
        // The owner of an earlier epoch may have been out of date.
        awaited.intents_up_to.take_if(|up_to| up_to.epoch() != applied.epoch());
        let up_to = *awaited.intents_up_to.get_or_insert(applied);
        match state.machine.intents().writer_in(&span, up_to) {
            Some(_) => Err(state.hurry(host, span.start)),
            None => Ok(()),
        }
    }

    /// A snapshot that has, within the span, every transaction up to its moment. Waiting for the earlier intents is not
    /// enough for that: it could have a write that came after a later intent's commit.
    pub fn snapshot_between_transactions(
        &self,
        host: &Host,
        span: impl FnOnce() -> Span,
        awaited: &mut Awaited,
    ) -> Result<Arc<Snapshot>, Refusal> {
        let (span, mut state) = (span(), self.state.lock());
        let Some(age) = state.machine.intents().writer_in(&span, state.machine.applied()) else {
            return self.snapshot_of(&state);
        };
        state.claims.join_span(&span, age, &mut awaited.queued.get_or_insert_default().claims);
        Err(state.hurry(host, span.start))
    }
}
