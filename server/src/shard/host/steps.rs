//! A shard's steps in a transaction: from the machine's decision into the log, and what a home keeps in memory (I16).

use std::sync::Arc;

use disco_proto::ids::Version;
use disco_proto::internal::step_reply::Kind;
use disco_proto::v1::reply::Outcome;
use disco_storage::Fetched;
use disco_storage::log::Urgency;
use disco_storage::transactions::{Attempt, Commit, IntentId};

use super::shard::{STOPPED, State, Waiter};
use super::step_wire::{StepProposal, reply};
use super::wire::Form;
use super::{Awaited, Host, Refusal, Responder, Shard};
use crate::env::Point;
use crate::shard::machine::{Change, Step, StepVerdict, Verdict};

/// Past this, a shard takes no more intents. Its checkpoints hold them (I12).
const MAX_INTENT_BYTES: usize = 4 << 20;
const HELD: Refusal = Refusal::Wait("a backup is taking its cuts, and holds up transactions across shards");

/// While this exists, its attempt may commit or is being finished. After that it never commits.
pub struct Driving {
    pub home: Arc<Shard>,
    pub attempt: Attempt,
}

impl Drop for Driving {
    fn drop(&mut self) {
        self.home.state.lock().driven.remove(&self.attempt);
    }
}

impl Shard {
    /// As [`write`](Self::write) does for a command.
    pub fn step(
        self: &Arc<Self>,
        host: &Host,
        proposal: StepProposal,
        fetched: &[Fetched],
        awaited: &mut Awaited,
        responder: &mut Option<Responder>,
    ) -> Result<Option<Outcome>, Refusal> {
        let mut state = self.state.lock();
        if !self.is_serving() {
            return Err(STOPPED);
        }
        let gives_way = || Ok(Some(reply(Kind::No(true))));
        // It began under an earlier owner, who alone could have committed it.
        if matches!(proposal.step, Step::Commit(..)) && !state.driven.contains(&proposal.attempt) {
            return gives_way();
        }
        if let Err(refusal) = self.may_try(&state, host, &proposal, awaited) {
            return if proposal.has_locks { gives_way() } else { Err(refusal) };
        }
        let StepProposal { step, attempt, tick, has_locks, .. } = proposal;
        let (is_prepare, (has_puts, queued)) = (matches!(step, Step::Prepare(..)), describe(&step));
        let is_awaited = match step {
            Step::Apply(_, intent) | Step::Release(_, intent) => Some(intent <= state.hurried_up_to),
            _ => None,
        };
        let row_of = |key: &[u8]| self.instance.current_row(key, fetched);
        let (verdict, reads) = match state.machine.step(step, tick, self.clock.now(), row_of) {
            StepVerdict::Done => return Ok(Some(reply(Kind::Yes(true)))),
            StepVerdict::NeedsRoom(bytes) => return Ok(Some(reply(Kind::NeedsRoom(bytes as u64)))),
            StepVerdict::Decided(Verdict::Locked(conflict), _) => {
                return match has_locks {
                    true if conflict.holder < attempt => gives_way(),
                    false if is_prepare => {
                        Err(state.queue(conflict.key, conflict.is_write, attempt, awaited))
                    }
                    _ => Err(state.wait_for(host, conflict, Some(attempt), awaited)),
                };
            }
            StepVerdict::Decided(verdict, reads) => (verdict, reads),
        };
        let form = Form::step(reads);
        let Verdict::Log(version, entry) = verdict else {
            return self.unlogged(&mut state, host, verdict, form, has_puts, awaited);
        };
        self.admit(&state, host, has_puts)?;
        // The caller has its answer by the time that an intent ends, so that can share the sync of a later entry.
        let is_lazy = is_awaited == Some(false) && host.waiters.count() == 0;
        let urgency = if is_lazy { Urgency::Soon } else { Urgency::Now };
        let (waiter, _) = self.log(&mut state, host, version, entry, urgency)?;
        state.waiters.push_back(Waiter { responder: responder.take(), form, ..waiter });
        if is_awaited.is_some() {
            state.claims.wake(state.machine.intents().keys_of(&attempt));
        }
        drop(state);
        if is_awaited == Some(true) {
            host.cluster.progress.notify_waiters();
        }
        queued.into_iter().for_each(|point| host.hook.reach(point));
        Ok(None)
    }

    /// What holds a step up besides its keys' locks.
    fn may_try(
        &self,
        state: &State,
        host: &Host,
        proposal: &StepProposal,
        awaited: &mut Awaited,
    ) -> Result<(), Refusal> {
        match &proposal.step {
            Step::Prepare(..) if state.machine.intents().bytes() >= MAX_INTENT_BYTES => {
                Err(Refusal::Wait("it has too many unfinished transactions"))
            }
            Step::Prepare(attempt, part) => state.let_older_go_first(*attempt, part, awaited),
            Step::Check(_) | Step::Commit(_, Ok(_)) if proposal.writes_elsewhere && self.is_held(host) => {
                awaited.drop_claims();
                Err(HELD)
            }
            _ => Ok(()),
        }
    }

    /// Ask it under the lock, so that a cut has every commit and every forgetting that began before the hold.
    fn is_held(&self, host: &Host) -> bool {
        host.cluster.view.get().shard(self.id).is_held()
    }

    /// Begins an attempt that has this shard for its home.
    pub fn begin_attempt(self: &Arc<Self>, begun_us: u64) -> Driving {
        let mut state = self.state.lock();
        state.attempts += 1;
        let epoch = state.machine.applied().epoch().0;
        let attempt = Attempt { begun_us, home: self.id.0, epoch, number: state.attempts };
        state.driven.insert(attempt);
        Driving { home: self.clone(), attempt }
    }

    /// Takes up to so many durable commits that nobody finishes. Check the lease before any is acted on (I2).
    pub fn adopt_commits(self: &Arc<Self>, most: usize) -> Vec<(Driving, Vec<IntentId>)> {
        let State { machine, driven, .. } = &mut *self.state.lock();
        let free = machine.commits().up_to(machine.applied()).filter(|commit| driven.insert(commit.attempt));
        let adopt = |Commit { attempt, intents }: &Commit| {
            (Driving { home: self.clone(), attempt: *attempt }, intents.clone())
        };
        free.take(most).map(adopt).collect()
    }

    /// Whether another shard's intent may still have to be applied. Check the lease afterwards (I2).
    pub fn may_need(&self, attempt: Attempt, intent: IntentId) -> Result<bool, Refusal> {
        let state = self.state.lock();
        let may_need = state.driven.contains(&attempt) || state.machine.commits().lists(&attempt, intent);
        if self.is_serving() { Ok(may_need) } else { Err(STOPPED) }
    }

    pub fn has_unfinished_transactions(&self) -> bool {
        self.with_machine(|machine| !machine.intents().is_empty() || !machine.commits().is_empty())
    }

    /// The attempts and versions of the intents that wait for their homes.
    pub fn unresolved_intents(&self) -> Vec<(Attempt, Version)> {
        self.with_machine(|machine| {
            machine.intents().unresolved().map(|intent| (intent.attempt, Version(intent.version))).collect()
        })
    }
}

impl Driving {
    /// For an attempt whose commit may be pending. Until that is durable or lost, every shard must keep its locks, and
    /// the commit lists only those that write.
    pub async fn outlast_doubt(self, host: Arc<Host>) {
        self.home.sync(&host).await;
    }

    /// Call it once every intent of the commit is durably applied. A backup's hold keeps the commit, since the cut of
    /// another shard may still have the intent.
    pub fn forget(self, host: &Host) {
        let mut state = self.home.state.lock();
        if !self.home.is_held(host) {
            state.machine.forget_commit(self.attempt);
        }
    }
}

/// Whether a step stores values that no intent has promised yet, and the point that it has reached once it is queued.
fn describe(step: &Step) -> (bool, Option<Point>) {
    let stores = |changes: &[Change]| changes.iter().any(Change::stores_value);
    match step {
        Step::Check(home) => (stores(&home.part.changes), None),
        Step::Prepare(_, part) => (stores(&part.changes), Some(Point::IntentQueued)),
        Step::Commit(home, _) => (stores(&home.part.changes), Some(Point::CommitQueued)),
        Step::Apply(..) => (false, Some(Point::ApplyQueued)),
        Step::Release(..) => (false, Some(Point::ReleaseQueued)),
    }
}
