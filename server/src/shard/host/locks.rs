//! How calls wait for transactions' locks, and why none waits for ever (I16).
//!
//! 1. An attempt that may hold locks waits only for younger ones. Before an older one it *gives way*: it releases all,
//!    and is tried again with the same age. So no waits form a cycle.
//! 2. Whoever waits has a *claim* on the keys, which keeps younger attempts from locking them. So nobody starves.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use bytes::Bytes;
use disco_proto::Span;
use disco_proto::ids::Version;
use disco_storage::Snapshot;
use disco_storage::transactions::Attempt;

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
    claims: Vec<Arc<Claim>>,
}

#[derive(PartialEq)]
struct Claim {
    span: Span,
    is_write: bool,
    /// A call that is no transaction takes the age of the one that it first had to wait for.
    age: Attempt,
}

/// Those who wait for a shard's locks.
#[derive(Default)]
pub(super) struct Waiting {
    claims: Vec<Weak<Claim>>,
    /// Somebody may wait for the intents up to this one, so their ends are synced at once.
    pub hurried_up_to: Version,
}

impl Waiting {
    /// Whether an older call waits for a key that the part would lock.
    pub fn is_before(&mut self, attempt: Attempt, part: &Part) -> bool {
        self.claims.retain(|claim| claim.strong_count() > 0);
        let mut older = self.claims.iter().filter_map(Weak::upgrade).filter(|claim| claim.age < attempt);
        older.any(|claim| {
            part.keys().any(|(key, is_write)| (is_write || claim.is_write) && claim.span.contains(key))
        })
    }

    fn claim(&mut self, claim: Claim, awaited: &mut Awaited) {
        if awaited.claims.iter().any(|own| own.span == claim.span && own.is_write >= claim.is_write) {
            return;
        }
        if self.claims.len() == self.claims.capacity() {
            self.claims.retain(|claim| claim.strong_count() > 0);
        }
        let claim = Arc::new(claim);
        self.claims.push(Arc::downgrade(&claim));
        awaited.claims.push(claim);
    }
}

impl State {
    /// The caller, which is `attempt` if it is a transaction, will try again.
    pub(super) fn wait_for(
        &mut self,
        host: &Host,
        Conflict { key, is_write, holder }: Conflict,
        attempt: Option<Attempt>,
        awaited: &mut Awaited,
    ) -> Refusal {
        let age = attempt.unwrap_or(holder);
        self.waiting.claim(Claim { span: Span::of_key(key.clone()), is_write, age }, awaited);
        self.hurry(host, key)
    }

    pub(super) fn hurry(&mut self, host: &Host, key: Bytes) -> Refusal {
        self.waiting.hurried_up_to = self.machine.last();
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
        state.waiting.claim(Claim { span: span.clone(), is_write: false, age }, awaited);
        Err(state.hurry(host, span.start))
    }
}
