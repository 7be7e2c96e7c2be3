//! A shard that answers requests.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32};

use bytes::Bytes;
use disco_proto::ids::{LogPosition, ShardId, Version};
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{self, Failure, GetResponse, Mode, Namespace, Reason};
use disco_storage::log::{Entry, Request, Unmet, Urgency, Write};
use disco_storage::requests::{Decision, Requests, Seen};
use disco_storage::{Cut, Instance, Snapshot, keys};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::incarnation::Incarnation;
use crate::points::Point;
use crate::request::{Buffered, Responder};

/// Clients and decisions that one shard remembers.
const MAX_REQUESTS: usize = 32 << 10;
/// A shard moves on to a new epoch when it has used this many versions.
const VERSIONS_AN_EPOCH: u32 = u32::MAX - (1 << 24);

/// 1. A write is decided, given its version and queued for the log under one lock, so all three orders agree.
/// 2. Conditions and repeats are decided against applied and pending writes alike.
/// 3. The instance holds only what is durable, so a read of it is never dirty (I3).
/// 4. A read counts only if the shard was still serving after it; its release is published later than that (I2).
pub struct Shard {
    pub id: ShardId,
    pub instance: Arc<Instance>,
    state: Mutex<State>,
    serving: AtomicBool,
    held_segment: AtomicU32,
    chores: AtomicU8,
    /// Wakes the task that keeps the shard up.
    pub wake: Notify,
}

struct State {
    applied: Version,
    decided: Version,
    /// The newest write that was acknowledged before it was durable.
    last_buffered: Version,
    pending: VecDeque<Pending>,
    /// The newest pending write of each key: its version, and whether it leaves the key present.
    pending_keys: HashMap<Bytes, (Version, bool)>,
    requests: Requests,
}

struct Pending {
    decision: Decision,
    writes: Vec<Write>,
    /// It lands in this log segment or a later one.
    segment: u32,
    /// `None` if it was answered when it was buffered.
    responder: Option<Responder>,
    _buffered: Option<Buffered>,
}

/// Why a shard gives no answer to an attempt, which then had no effect.
pub enum Refusal {
    /// Trying again shortly may work. The text says what it waits for.
    Wait(&'static str),
    Stopped,
    Backlogged,
    Engine(disco_storage::Error),
    Final(Failure),
}

#[derive(Clone, Copy)]
pub enum Chore {
    Checkpoint = 1,
    Tidy = 2,
    Repair = 4,
}

pub const NO_LEASE: &str = "its owner cannot reach the coordinator to renew its lease";
const NOT_DURABLE: &str = "an earlier write is still being synced to the mount";

impl Shard {
    /// `applied` is the start of the owner's epoch. Nothing may reach the shard before its takeover is published.
    pub(super) fn new(
        id: ShardId,
        instance: Arc<Instance>,
        applied: Version,
        requests: Requests,
    ) -> Arc<Self> {
        let state = State {
            applied,
            decided: applied,
            last_buffered: applied,
            pending: VecDeque::new(),
            pending_keys: HashMap::new(),
            requests,
        };
        Arc::new(Self {
            id,
            instance,
            state: Mutex::new(state),
            serving: AtomicBool::new(true),
            held_segment: AtomicU32::new(0),
            chores: AtomicU8::new(0),
            wake: Notify::new(),
        })
    }

    pub fn is_serving(&self) -> bool {
        self.serving.load(SeqCst)
    }

    pub fn applied(&self) -> Version {
        self.state.lock().applied
    }

    /// In WRITE mode, waits out the buffered writes that a read of `key`, or of a range, must see.
    ///
    /// `awaited` keeps the goal between attempts, so that later writes cannot starve the read.
    pub fn flush_for_read(
        &self,
        incarnation: &Incarnation,
        stored_key: Option<&[u8]>,
        awaited: &mut Option<Version>,
    ) -> Result<(), Refusal> {
        let state = self.state.lock();
        let needed = match stored_key {
            Some(key) => state.pending_keys.get(key).map_or(state.applied, |(version, _)| *version),
            None => state.last_buffered,
        };
        if state.applied >= *awaited.get_or_insert(needed) {
            return Ok(());
        }
        incarnation.log.hurry();
        Err(Refusal::Wait(NOT_DURABLE))
    }

    pub fn get(&self, stored_key: &[u8]) -> Result<GetResponse, Refusal> {
        let record = self.instance.get(stored_key).map_err(Refusal::Engine)?;
        if !self.is_serving() {
            return Err(Refusal::Stopped);
        }
        Ok(record.map_or_else(GetResponse::default, |record| GetResponse {
            found: true,
            value: record.value,
            version: record.version.0,
        }))
    }

    pub fn snapshot(&self) -> Result<Arc<Snapshot>, Refusal> {
        let _between_writes = self.state.lock();
        if self.is_serving() {
            self.instance.snapshot().map_err(Refusal::Engine)
        } else {
            Err(Refusal::Stopped)
        }
    }

    /// Decides a write and queues it for the log, which takes `responder`. A repeat returns its first outcome.
    pub fn write(
        self: &Arc<Self>,
        incarnation: &Incarnation,
        namespace: &Namespace,
        request: Request,
        write: &v1::Write,
        responder: &mut Option<Responder>,
    ) -> Result<Option<Outcome>, Refusal> {
        let mut state = self.state.lock();
        if !self.is_serving() {
            return Err(Refusal::Stopped);
        }
        match state.requests.check(&request) {
            Seen::Never => {}
            Seen::Before(decision) if decision.version <= state.applied => {
                return Ok(Some(outcome_of(decision)));
            }
            Seen::Before(_) => {
                incarnation.log.hurry();
                return Err(Refusal::Wait(NOT_DURABLE));
            }
            Seen::Forgotten => {
                let message = "the request is too old for the shard to know whether it has seen it before";
                return Err(Refusal::Final(Failure::new(Reason::Forgotten, message)));
            }
        }
        if self.instance.is_backlogged() {
            return Err(Refusal::Backlogged);
        }
        admit(incarnation, &mut state, write)?;
        let version = state.decided.next().ok_or(Refusal::Wait("it is moving on to a new epoch"))?;
        let unmet = self.first_unmet(&state, namespace.id, &write.conditions)?;
        let buffered = match namespace.mode() == Mode::Write && write.conditions.is_empty() {
            true => Some(incarnation.write_buffers.reserve(namespace).ok_or(Refusal::Wait(NOT_DURABLE))?),
            false => None,
        };
        let leased = incarnation.lease().check().ok_or(Refusal::Wait(NO_LEASE))?;

        let writes = write.mutations.iter().filter(|_| unmet.is_none());
        let writes =
            writes.map(|put| Write { key: keys::stored(namespace.id, &put.key), value: put.value.clone() });
        let entry = Entry { request, writes: writes.collect(), unmet };
        let segment = incarnation.log.position().segment;
        let urgency = buffered.as_ref().map_or(Urgency::Now, Buffered::urgency);
        if !incarnation.log.append(self.id, version, &entry, self.clone(), urgency) {
            return Err(Refusal::Stopped);
        }
        let decision = Decision { version, unmet };
        state.decided = version;
        state.requests.record(&request, decision);
        for Write { key, value } in &entry.writes {
            state.pending_keys.insert(key.clone(), (version, value.is_some()));
        }
        if let Some(responder) = responder.take_if(|_| buffered.is_some()) {
            state.last_buffered = version;
            responder.answer(outcome_of(decision), leased);
        }
        let responder = responder.take();
        state.pending.push_back(Pending {
            decision,
            writes: entry.writes,
            segment,
            responder,
            _buffered: buffered,
        });
        if version.counter() == VERSIONS_AN_EPOCH {
            self.wake.notify_one();
        }
        drop(state);
        incarnation.reach(Point::PutQueued);
        Ok(None)
    }

    fn first_unmet(
        &self,
        state: &State,
        namespace: u32,
        conditions: &[v1::Condition],
    ) -> Result<Option<Unmet>, Refusal> {
        for (index, condition) in (0..).zip(conditions) {
            let key = keys::stored(namespace, &condition.key);
            let version = match state.pending_keys.get(&key) {
                Some(&(version, present)) => present.then_some(version.0),
                None => self.instance.get(&key).map_err(Refusal::Engine)?.map(|record| record.version.0),
            };
            if version != condition.version {
                return Ok(Some(Unmet { condition: index, version: version.unwrap_or(0) }));
            }
        }
        Ok(None)
    }

    /// Applies the oldest pending write, which has become durable. Returns who waits for it.
    fn apply_next(&self) -> disco_storage::Result<Option<(Responder, Outcome)>> {
        let mut state = self.state.lock();
        let Some(Pending { decision, writes, responder, .. }) = state.pending.pop_front() else {
            return Ok(None);
        };
        if let Err(error) = self.instance.apply(decision.version, &writes) {
            // The instance no longer follows the log, so it must be neither read nor checkpointed.
            self.serving.store(false, SeqCst);
            return Err(error);
        }
        state.applied = decision.version;
        if state.pending.is_empty() {
            state.pending_keys.clear();
        }
        for Write { key, .. } in &writes {
            if state.pending_keys.get(key).is_some_and(|(newest, _)| *newest == decision.version) {
                state.pending_keys.remove(key);
            }
        }
        Ok(responder.map(|responder| (responder, outcome_of(decision))))
    }

    /// Seals what has been applied for a checkpoint, and says where the log goes on from there.
    pub(super) fn cut(&self, incarnation: &Incarnation) -> Cut {
        let state = self.state.lock();
        self.instance.seal();
        Cut {
            applied: state.applied,
            requests: state.requests.save(state.applied),
            log: Some(state.resume_at(incarnation)),
        }
    }

    /// Where the log goes on, if nothing has been applied after `applied`.
    pub(super) fn position_if_at(&self, incarnation: &Incarnation, applied: Version) -> Option<LogPosition> {
        let state = self.state.lock();
        (state.applied == applied).then(|| state.resume_at(incarnation))
    }

    /// Refuses every request from now on.
    pub fn stop(&self) {
        let _between_writes = self.state.lock();
        self.serving.store(false, SeqCst);
    }

    /// Waits until a stopped shard's pending writes are durable and applied.
    pub async fn drain(&self, incarnation: &Incarnation) {
        loop {
            let progress = incarnation.node.progress.notified();
            if self.state.lock().pending.is_empty() {
                return;
            }
            incarnation.log.hurry();
            progress.await;
        }
    }

    /// Tells those who wait for pending writes that the outcome is unknown.
    pub fn abandon(&self) {
        let mut state = self.state.lock();
        self.serving.store(false, SeqCst);
        state.pending.iter_mut().for_each(|pending| pending.responder = None);
    }

    pub(super) fn needs_new_epoch(&self) -> bool {
        self.state.lock().decided.counter() >= VERSIONS_AN_EPOCH
    }

    pub fn forget_requests_before(&self, tick: u64) {
        self.state.lock().requests.raise_floor(tick);
    }

    /// The log segment that the shard's record names.
    pub fn held_segment(&self) -> u32 {
        self.held_segment.load(SeqCst)
    }

    pub(super) fn set_held_segment(&self, segment: u32) {
        self.held_segment.store(segment, SeqCst);
    }

    pub fn request(&self, chore: Chore) {
        self.chores.fetch_or(chore as u8, SeqCst);
        self.wake.notify_one();
    }

    /// Whether the chore was asked for. It no longer is.
    pub(super) fn take(&self, chore: Chore) -> bool {
        self.chores.fetch_and(!(chore as u8), SeqCst) & chore as u8 != 0
    }
}

impl State {
    fn resume_at(&self, incarnation: &Incarnation) -> LogPosition {
        let mut position = incarnation.log.position();
        if let Some(oldest) = self.pending.front() {
            position.segment = oldest.segment;
        }
        position
    }
}

/// Pushes back on a new write when anything that it would add to is full (I12).
fn admit(incarnation: &Incarnation, state: &mut State, write: &v1::Write) -> Result<(), Refusal> {
    if write.mutations.iter().any(|mutation| mutation.value.is_some())
        && let Some(shortage) = incarnation.space.shortage()
    {
        return Err(Refusal::Final(Failure::new(Reason::NoSpace, shortage)));
    }
    let budget = &incarnation.node.storage.budget;
    if !incarnation.log.has_room() || budget.buffered() > budget.memtable_limit() {
        return Err(Refusal::Wait("its owner's disks are behind with earlier writes"));
    }
    if state.requests.size() >= MAX_REQUESTS {
        state.requests.raise_floor(incarnation.node.routing.get().tick);
        if state.requests.size() >= MAX_REQUESTS {
            return Err(Refusal::Wait("it has too many unfinished requests to remember"));
        }
    }
    Ok(())
}

fn outcome_of(decision: Decision) -> Outcome {
    let Some(Unmet { condition, version }) = decision.unmet else {
        return Outcome::Written(decision.version.0);
    };
    let message = match version {
        0 => "the condition failed: the key is absent".to_owned(),
        version => format!("the condition failed: the key has version {version}"),
    };
    Outcome::Failure(Failure { condition, version, ..Failure::new(Reason::ConditionFailed, message) })
}

/// Applies a group that the log has synced, one shard for each entry, and then answers under the lease (I1, I2).
pub fn acknowledge(incarnation: &Arc<Incarnation>, durable: Vec<Arc<Shard>>) {
    if durable.is_empty() {
        return;
    }
    incarnation.reach(Point::PutSynced);
    let mut answers = Vec::with_capacity(durable.len());
    for shard in durable {
        match shard.apply_next() {
            Ok(answer) => answers.extend(answer),
            Err(error) => return incarnation.end(error.to_string()),
        }
    }
    incarnation.reach(Point::PutApplied);
    incarnation.node.progress.notify_waiters();
    crate::request::answer_when_leased(incarnation, answers);
}
