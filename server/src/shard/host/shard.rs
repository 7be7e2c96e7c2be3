//! A shard that answers requests: its machine behind a lock, beside its local instance.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use bytes::Bytes;
use disco_proto::ids::{LogPosition, ShardId, Version};
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, GetResponse, Mode, Namespace, Reason};
use disco_storage::log::{Hold, Urgency};
use disco_storage::{Cut, Fetched, Instance, Snapshot};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::admission::Buffered;
use super::wire::{Form, Proposal};
use super::{Host, Responder};
use crate::env::Point;
use crate::shard::machine::{Action, Machine, Verdict};

/// 1. A write is decided, given its version and queued for the log under one lock, so all three orders agree.
/// 2. No disk is waited for under that lock, or anywhere in this file. A row that is not in memory is asked for.
/// 3. The instance holds only what is durable, so a read of it is never dirty (I3).
/// 4. A read counts only if the shard was still serving after it; its release is published later than that (I2).
pub struct Shard {
    pub id: ShardId,
    pub instance: Arc<Instance>,
    state: Mutex<State>,
    serving: AtomicBool,
    /// The segment of the log that the shard's record names, and where that starts.
    held: (AtomicU32, AtomicU64),
    jobs: AtomicU8,
    /// Wakes the task that keeps the shard up.
    pub wake: Notify,
}

struct State {
    machine: Machine,
    /// One for each of the machine's pending entries.
    waiters: VecDeque<Waiter>,
    /// The newest write that was acknowledged before it was durable.
    last_buffered: Version,
    is_broken: bool,
}

struct Waiter {
    /// The entry lands in this log segment or a later one.
    segment: u32,
    /// `None` if it was answered when it was buffered.
    responder: Option<Responder>,
    form: Form,
    _buffered: Option<Buffered>,
}

/// Why a shard gives no answer to an attempt, which then had no effect.
pub enum Refusal {
    /// Trying again shortly may work. The text says what it waits for.
    Wait(&'static str),
    /// Fetch these keys from the disk, and try again with them.
    NeedsRows(Vec<Bytes>),
    /// Its compaction is behind.
    Backlogged,
    Engine(disco_storage::Error),
    Final(Failure),
}

/// Slow work that the shard's upkeep can be asked for.
#[derive(Clone, Copy)]
pub enum Job {
    Checkpoint = 1,
    /// Free the room of deleted keys and dropped namespaces.
    Reclaim = 2,
    Repair = 4,
}

pub const NO_LEASE: &str = "its owner cannot reach the coordinator to renew its lease";
const NOT_DURABLE: Refusal = Refusal::Wait("an earlier write is still being synced to the mount");
const STOPPED: Refusal = Refusal::Wait("it is being handed over");

impl Shard {
    /// Nothing may reach the shard before its takeover is published.
    pub fn new(id: ShardId, instance: Arc<Instance>, machine: Machine) -> Arc<Self> {
        Arc::new(Self {
            id,
            instance,
            state: Mutex::new(State {
                machine,
                waiters: VecDeque::new(),
                last_buffered: Version(0),
                is_broken: false,
            }),
            serving: AtomicBool::new(true),
            held: Default::default(),
            jobs: AtomicU8::new(0),
            wake: Notify::new(),
        })
    }

    pub fn is_serving(&self) -> bool {
        self.serving.load(SeqCst)
    }

    /// Asks the machine something, under the lock.
    pub fn with_machine<T>(&self, ask: impl FnOnce(&mut Machine) -> T) -> T {
        ask(&mut self.state.lock().machine)
    }

    /// In WRITE mode, waits out the buffered writes that a read of `key`, or of a range, must see.
    ///
    /// `awaited` keeps the goal between attempts, so that later writes cannot starve the read.
    pub fn flush_for_read(
        &self,
        host: &Host,
        key: Option<&[u8]>,
        awaited: &mut Option<Version>,
    ) -> Result<(), Refusal> {
        let state = self.state.lock();
        let needed =
            key.map_or(state.last_buffered, |key| state.machine.pending_version(key).unwrap_or_default());
        if state.machine.applied() >= *awaited.get_or_insert(needed) {
            return Ok(());
        }
        host.log.hurry();
        Err(NOT_DURABLE)
    }

    /// Takes no lock. A fetched row may have been overwritten since, but was current during the call, which is enough.
    pub fn get(&self, key: Bytes, fetched: &[Fetched]) -> Result<GetResponse, Refusal> {
        let record = match fetched {
            [row] if self.instance.gave(row) => row.record.clone(),
            _ => self.instance.peek(&key).ok_or_else(|| Refusal::NeedsRows(vec![key]))?,
        };
        if !self.is_serving() {
            return Err(STOPPED);
        }
        Ok(record.map_or_else(GetResponse::default, |record| GetResponse {
            found: true,
            value: record.value,
            version: record.version.0,
        }))
    }

    pub fn snapshot(&self) -> Result<Arc<Snapshot>, Refusal> {
        let _between_writes = self.state.lock();
        if self.is_serving() { self.instance.snapshot().map_err(Refusal::Engine) } else { Err(STOPPED) }
    }

    /// No write that has been acknowledged has a greater version, and every later write does.
    pub fn newest_version(&self) -> Result<Version, Refusal> {
        let state = self.state.lock();
        if self.is_serving() { Ok(state.machine.last()) } else { Err(STOPPED) }
    }

    /// A snapshot that has every write up to `version`, unless that write was lost.
    pub fn snapshot_with(&self, host: &Host, version: Version) -> Result<Arc<Snapshot>, Refusal> {
        self.flush_for_read(host, None, &mut Some(version))?;
        self.snapshot()
    }

    /// Decides a write and queues it for the log, which takes `responder`. A repeat returns its first outcome.
    pub fn write(
        self: &Arc<Self>,
        host: &Host,
        namespace: &Namespace,
        Proposal { command, tick, form }: Proposal,
        fetched: &[Fetched],
        responder: &mut Option<Responder>,
    ) -> Result<Option<Outcome>, Refusal> {
        let has_puts = command.action.stores_values();
        let is_plain = command.conditions.is_empty() && matches!(command.action, Action::Write(_));
        let may_buffer = is_plain && namespace.mode() == Mode::Write;
        let mut state = self.state.lock();
        if !self.is_serving() {
            return Err(STOPPED);
        }
        let (version, entry) = match state
            .machine
            .decide(command, tick, |key| self.instance.current_row(key, fetched))
        {
            Verdict::Log(version, entry) => (version, entry),
            Verdict::Repeat(decision) => return Ok(Some(form.repeated().outcome(decision))),
            Verdict::NeedsRows(keys) => return self.admit(host, has_puts).and(Err(Refusal::NeedsRows(keys))),
            Verdict::Busy(why) => return Err(Refusal::Wait(why)),
            Verdict::RepeatOfPending => {
                host.log.hurry();
                return Err(NOT_DURABLE);
            }
            Verdict::Forgotten => {
                let message = "the request is too old for the shard to know whether it has seen it before";
                return Err(Refusal::Final(Failure::new(Reason::Forgotten, message)));
            }
        };
        self.admit(host, has_puts)?;
        let buffered =
            may_buffer.then(|| host.admission.reserve(namespace).ok_or(NOT_DURABLE)).transpose()?;
        let leased = host.lease.check().ok_or(Refusal::Wait(NO_LEASE))?;

        let segment = host.log.position().segment;
        let urgency = buffered.as_ref().map_or(Urgency::Now, Buffered::urgency);
        if !host.log.append(self.id, version, &entry, self.clone(), urgency) {
            // A log that ran out of room refuses deletes too.
            return Err(no_space(host).unwrap_or(STOPPED));
        }
        state.machine.append(version, entry);
        if let Some(responder) = responder.take_if(|_| buffered.is_some()) {
            state.last_buffered = version;
            responder.answer(Outcome::Written(version.0), leased);
        }
        state.waiters.push_back(Waiter { segment, responder: responder.take(), form, _buffered: buffered });
        if state.machine.needs_new_epoch() {
            self.wake.notify_one();
        }
        drop(state);
        host.hook.reach(Point::PutQueued);
        Ok(None)
    }

    fn admit(&self, host: &Host, has_puts: bool) -> Result<(), Refusal> {
        if self.instance.is_backlogged() {
            return Err(Refusal::Backlogged);
        }
        if has_puts && let Some(refusal) = no_space(host) {
            return Err(refusal);
        }
        let has_room = host.log.has_room(self.held.1.load(SeqCst)) && host.admission.has_memory();
        has_room.then_some(()).ok_or(Refusal::Wait("its owner's disks are behind with earlier writes"))
    }

    /// Applies the oldest pending write, which has become durable. Returns who waits for it.
    pub(super) fn apply_next(&self) -> disco_storage::Result<Option<(Responder, Outcome)>> {
        let mut state = self.state.lock();
        let (decision, effects) = state.machine.apply();
        let waiter = state.waiters.pop_front().expect("each pending entry has a waiter");
        // After an error the instance no longer follows the log, so it must be neither read nor checkpointed.
        self.instance.apply(decision.version, effects).inspect_err(|_| {
            self.serving.store(false, SeqCst);
            state.is_broken = true;
        })?;
        Ok(waiter.responder.map(|responder| (responder, waiter.form.outcome(decision))))
    }

    /// Seals what has been applied for a checkpoint, and says where the log goes on from there.
    ///
    /// `None` if the instance lacks something that only the log has.
    pub fn cut(&self, host: &Host) -> Option<Cut> {
        let state = self.state.lock();
        self.instance.seal();
        let (applied, requests) = (state.machine.applied(), state.machine.saved_requests());
        (!state.is_broken).then(|| Cut { applied, requests, log: Some(state.resume_at(host)) })
    }

    /// Where the log goes on, if nothing has been applied after `applied`.
    pub fn position_if_at(&self, host: &Host, applied: Version) -> Option<LogPosition> {
        let state = self.state.lock();
        (state.machine.applied() == applied).then(|| state.resume_at(host))
    }

    /// Refuses every request from now on.
    pub fn stop(&self) {
        let _between_writes = self.state.lock();
        self.serving.store(false, SeqCst);
    }

    /// Waits until the writes that are pending now are durable and applied.
    pub async fn sync(&self, host: &Host) {
        let last = self.with_machine(|machine| machine.last());
        loop {
            let progress = host.cluster.progress.notified();
            if self.with_machine(|machine| machine.applied()) >= last {
                return;
            }
            host.log.hurry();
            progress.await;
        }
    }

    /// Tells those who wait for pending writes that the outcome is unknown.
    pub fn abandon_pending(&self) {
        self.state.lock().waiters.iter_mut().for_each(|waiter| waiter.responder = None);
    }

    /// The log segment that the shard's record names.
    pub fn held_segment(&self) -> u32 {
        self.held.0.load(SeqCst)
    }

    pub fn note_hold(&self, hold: &Hold) {
        self.held.0.store(hold.segment(), SeqCst);
        self.held.1.store(hold.offset(), SeqCst);
    }

    pub fn request(&self, job: Job) {
        self.jobs.fetch_or(job as u8, SeqCst);
        self.wake.notify_one();
    }

    /// Whether the job was asked for. It no longer is.
    pub fn take(&self, job: Job) -> bool {
        self.jobs.fetch_and(!(job as u8), SeqCst) & job as u8 != 0
    }
}

impl State {
    fn resume_at(&self, host: &Host) -> LogPosition {
        let end = host.log.position();
        LogPosition { segment: self.waiters.front().map_or(end.segment, |oldest| oldest.segment), ..end }
    }
}

fn no_space(host: &Host) -> Option<Refusal> {
    Some(Refusal::Final(Failure::new(Reason::NoSpace, host.admission.shortage.read().as_ref()?)))
}
