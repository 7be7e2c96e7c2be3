//! A shard's writes: from the machine's decision into the log, and from the log into the instance and the feed.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use disco_coordinator::Leased;
use disco_proto::ids::Version;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Mode, Namespace, Reason};
use disco_storage::Fetched;
use disco_storage::log::{Entry, Urgency, Write};

use super::admission::Buffered;
use super::shard::{NOT_DURABLE, STOPPED, State, Waiter};
use super::wire::{Form, Proposal};
use super::{Awaited, Host, NO_LEASE, Refusal, Responder, Shard};
use crate::env::Point;
use crate::shard::machine::{Action, Command, Verdict};

impl Shard {
    /// Decides a write and queues it for the log, which takes `responder`. A repeat returns its first outcome.
    pub fn write(
        self: &Arc<Self>,
        host: &Host,
        namespace: &Namespace,
        Proposal { command, tick, form }: Proposal,
        fetched: &[Fetched],
        awaited: &mut Awaited,
        responder: &mut Option<Responder>,
    ) -> Result<Option<Outcome>, Refusal> {
        let has_puts = command.action.stores_values();
        let is_plain = command.conditions.is_empty() && matches!(command.action, Action::Write(_));
        let may_buffer = is_plain && namespace.mode() == Mode::Write;
        let mut state = self.state.lock();
        let (version, entry) = match self.decide(&mut state, command, tick, fetched)? {
            Verdict::Log(version, entry) => (version, entry),
            other => return self.unlogged(&mut state, host, other, form, has_puts, awaited),
        };
        self.admit(&state, host, has_puts)?;
        let buffered =
            may_buffer.then(|| host.admission.reserve(namespace).ok_or(NOT_DURABLE)).transpose()?;
        let urgency = buffered.as_ref().map_or(Urgency::Now, Buffered::urgency);
        let (waiter, leased) = self.log(&mut state, host, version, entry, urgency)?;
        if let Some(responder) = responder.take_if(|_| buffered.is_some()) {
            state.last_buffered = version;
            responder.answer(Outcome::Written(version.0), leased);
        }
        state.waiters.push_back(Waiter { responder: responder.take(), form, _buffered: buffered, ..waiter });
        drop(state);
        host.hook.reach(Point::PutQueued);
        Ok(None)
    }

    /// What follows from a verdict that has no entry.
    #[cold]
    pub(super) fn unlogged(
        &self,
        state: &mut State,
        host: &Host,
        verdict: Verdict,
        form: Form,
        has_puts: bool,
        awaited: &mut Awaited,
    ) -> Result<Option<Outcome>, Refusal> {
        match verdict {
            Verdict::Repeat(decision) => Ok(Some(form.repeated().outcome(decision))),
            Verdict::NeedsRows(keys) => self.admit(state, host, has_puts).and(Err(Refusal::NeedsRows(keys))),
            Verdict::Busy(why) => Err(Refusal::Wait(why)),
            Verdict::Locked(it) => Err(state.wait_for(host, it, None, awaited)),
            Verdict::RepeatOfPending => {
                host.log.hurry();
                Err(NOT_DURABLE)
            }
            Verdict::Forgotten => {
                let message = "the request is too old for the shard to know whether it has seen it before";
                Err(Refusal::Final(Failure::new(Reason::Forgotten, message)))
            }
            Verdict::Log(..) => unreachable!("its caller logs that"),
        }
    }

    /// The same as [`write`](Self::write) for what the owner does by itself. It goes on when the disks are nearly full, and is in no hurry.
    pub fn write_own(
        self: &Arc<Self>,
        host: &Host,
        action: Action,
        fetched: &[Fetched],
        awaited: &mut Awaited,
    ) -> Result<(), Refusal> {
        let (command, mut state) =
            (Command { request: None, conditions: Vec::new(), action }, self.state.lock());
        self.admit(&state, host, false)?;
        let (version, entry) = match self.decide(&mut state, command, 0, fetched)? {
            Verdict::Log(version, entry) => (version, entry),
            Verdict::Locked(it) => return Err(state.wait_for(host, it, None, awaited)),
            _ => return Err(Refusal::Wait("its rows are out of date, or its epoch is over")),
        };
        let (waiter, _) = self.log(&mut state, host, version, entry, Urgency::Soon)?;
        state.waiters.push_back(waiter);
        Ok(())
    }

    fn decide(
        &self,
        state: &mut State,
        command: Command,
        tick: u64,
        fetched: &[Fetched],
    ) -> Result<Verdict, Refusal> {
        if !self.is_serving() {
            return Err(STOPPED);
        }
        Ok(state
            .machine
            .decide(command, tick, self.clock.now(), |key| self.instance.current_row(key, fetched)))
    }

    pub(super) fn admit(&self, state: &State, host: &Host, has_puts: bool) -> Result<(), Refusal> {
        if self.instance.is_backlogged() {
            return Err(Refusal::Backlogged);
        }
        if has_puts && let Some(refusal) = no_space(host) {
            return Err(refusal);
        }
        let has_room = host.log.has_room(self.held.1.load(SeqCst), state.pending_bytes)
            && host.admission.has_memory(self.instance.buffered_bytes());
        has_room.then_some(()).ok_or(Refusal::Wait("its owner's disks are behind with earlier writes"))
    }

    /// Returns the entry's waiter, which the caller must add.
    pub(super) fn log(
        self: &Arc<Self>,
        state: &mut State,
        host: &Host,
        version: Version,
        entry: Entry,
        urgency: Urgency,
    ) -> Result<(Waiter, Leased), Refusal> {
        let leased = host.lease.check().ok_or(Refusal::Wait(NO_LEASE))?;
        let segment = host.log.position().segment;
        if !host.log.append(self.id, version, &entry, self.clone(), urgency) {
            // A log that ran out of room refuses deletes too.
            return Err(no_space(host).unwrap_or(STOPPED));
        }
        let writes = entry.intent().map_or(&entry.writes, |intent| &intent.writes);
        let bytes = writes.iter().map(Write::size).sum();
        state.pending_bytes += bytes;
        state.machine.append(version, entry);
        if state.machine.needs_new_epoch() {
            self.wake.notify_one();
        }
        Ok((Waiter { segment, bytes, responder: None, form: Form::Version, _buffered: None }, leased))
    }

    /// Applies so many of the oldest pending writes, which have become durable, and adds those who wait to `answers`.
    pub(super) fn apply(
        &self,
        host: &Host,
        count: usize,
        answers: &mut Vec<(Responder, Outcome)>,
    ) -> disco_storage::Result<()> {
        let mut state = self.state.lock();
        for _ in 0..count {
            let (decision, effects) = state.machine.apply();
            let waiter = state.waiters.pop_front().expect("each pending entry has a waiter");
            state.pending_bytes -= waiter.bytes;
            // After an error the instance no longer follows the log, so it must be neither read nor checkpointed.
            self.instance.apply(&effects.writes).inspect_err(|_| {
                self.serving.store(false, SeqCst);
                state.is_broken = true;
            })?;
            effects.earliest_deadline.inspect(|&deadline| self.clock.note_deadline(deadline));
            if effects.expired {
                host.counts.expired.inc_by(effects.changes as u64);
            }
            self.feed.append(decision.version, effects, Some(&host.waiters));
            answers.extend(waiter.responder.map(|responder| (responder, waiter.form.outcome(decision))));
        }
        // Written only when it changes, since every get reads it.
        let has_intents = !state.machine.intents().is_empty();
        if self.has_intents.load(SeqCst) != has_intents {
            self.has_intents.store(has_intents, SeqCst);
        }
        Ok(())
    }
}

fn no_space(host: &Host) -> Option<Refusal> {
    Some(Refusal::Final(Failure::new(Reason::NoSpace, host.admission.shortage.read().as_ref()?)))
}
