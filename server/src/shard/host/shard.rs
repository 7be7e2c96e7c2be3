//! A shard that answers requests: its machine behind a lock, beside its local instance.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};

use bytes::Bytes;
use disco_proto::ids::{LogPosition, ShardId, Version};
use disco_proto::timing::BULK_ALLOWANCE;
use disco_proto::v1::{Failure, GetResponse};
use disco_storage::history::Timeline;
use disco_storage::log::Hold;
use disco_storage::transactions::Attempt;
use disco_storage::{Cut, Fetched, Instance, Moment, Snapshot, View};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use super::admission::Buffered;
use super::claims::Claims;
use super::clock::ShardClock;
use super::etcd::SCANS_A_SHARD;
use super::wire::Form;
use super::{Host, Responder};
use crate::shard::feed::Feed;
use crate::shard::machine::Machine;

/// 1. A write is decided, given its version and queued for the log under one lock, so all three orders agree.
/// 2. No disk is waited for under that lock, or anywhere in this module. A row that is not in memory is asked for.
/// 3. The instance holds only what is durable, so a read of it is never dirty (I3).
/// 4. A read counts only if the shard was still serving after it; its release is published later than that (I2).
pub struct Shard {
    pub id: ShardId,
    pub instance: Arc<Instance>,
    pub feed: Arc<Feed>,
    pub clock: ShardClock,
    pub(super) state: Mutex<State>,
    pub(super) serving: AtomicBool,
    /// Unless it has, a read need not take the lock to look for them.
    pub(super) has_intents: AtomicBool,
    /// The segment of the log that the shard's record names, and where that starts.
    pub(super) held: (AtomicU32, AtomicU64),
    /// For the reads of its namespaces in mode etcd.
    pub(super) scans: Semaphore,
    jobs: AtomicU8,
    /// Wakes the task that keeps the shard up.
    pub wake: Notify,
    /// Wakes the task that deletes needless deadline rows.
    pub prune: Notify,
}

pub(super) struct State {
    pub machine: Machine,
    /// One for each of the machine's pending entries.
    pub waiters: VecDeque<Waiter>,
    /// The newest write that was acknowledged before it was durable.
    pub last_buffered: Version,
    /// The size of the pending entries' writes.
    pub pending_bytes: usize,
    pub is_broken: bool,
    pub claims: Claims,
    /// Somebody may wait for the intents up to this one, so their ends are synced at once.
    pub hurried_up_to: Version,
    /// The attempts that have this shard for their home and a task that drives them, and how many have begun.
    pub driven: BTreeSet<Attempt>,
    pub attempts: u64,
    /// The namespaces in mode etcd for which a write is being decided off the lock.
    pub frozen: BTreeSet<u32>,
}

pub(super) struct Waiter {
    /// The entry lands in this log segment or a later one.
    pub segment: u32,
    pub bytes: usize,
    /// `None` if it was answered when it was buffered, or nobody asked for it.
    pub responder: Option<Responder>,
    pub form: Form,
    pub _buffered: Option<Buffered>,
}

/// Why a shard gives no answer to an attempt, which then had no effect.
pub enum Refusal {
    /// Trying again shortly may work. The text says what it waits for.
    Wait(&'static str),
    /// Fetch these keys from the disk, and try again with them.
    NeedsRows(Vec<Bytes>),
    /// It must run on a snapshot, or wait for a write that does.
    NeedsScan,
    /// Try again once a transaction has unlocked this key, or the keys from it on.
    Locked(Bytes),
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
pub(super) const NOT_DURABLE: Refusal = Refusal::Wait("an earlier write is still being synced to the mount");
pub(super) const STOPPED: Refusal = Refusal::Wait("it is being handed over");

impl Shard {
    /// Nothing may reach the shard before its takeover is published.
    pub fn new(id: ShardId, instance: Arc<Instance>, machine: Machine, feed: Arc<Feed>) -> Arc<Self> {
        Arc::new(Self {
            id,
            instance,
            feed,
            clock: ShardClock::new(machine.time()),
            has_intents: AtomicBool::new(!machine.intents().is_empty()),
            state: Mutex::new(State {
                machine,
                waiters: VecDeque::new(),
                last_buffered: Version(0),
                pending_bytes: 0,
                is_broken: false,
                claims: Claims::default(),
                hurried_up_to: Version(0),
                driven: BTreeSet::new(),
                attempts: 0,
                frozen: BTreeSet::new(),
            }),
            serving: AtomicBool::new(true),
            held: Default::default(),
            scans: Semaphore::new(SCANS_A_SHARD),
            jobs: AtomicU8::new(0),
            wake: Notify::new(),
            prune: Notify::new(),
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
        let mut state = self.state.lock();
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
            ttl_ms: record.deadline.map_or(0, |_| record.ttl_ms(self.clock.now())),
            value: record.value,
            version: record.version.0,
        }))
    }

    pub fn snapshot(&self) -> Result<Arc<Snapshot>, Refusal> {
        self.snapshot_of(&self.state.lock())
    }

    pub(super) fn snapshot_of(&self, locked: &State) -> Result<Arc<Snapshot>, Refusal> {
        let moment = Moment { applied: locked.machine.applied(), time: self.clock.now() };
        if self.is_serving() { self.instance.snapshot(moment).map_err(Refusal::Engine) } else { Err(STOPPED) }
    }

    /// A snapshot whose history has every change of the namespace after `position`, if there is one.
    pub fn history_snapshot(
        &self,
        namespace_id: u32,
        position: Version,
    ) -> Result<Option<Arc<Snapshot>>, Refusal> {
        let state = self.state.lock();
        let after = state.machine.history_after(namespace_id).filter(|&after| after <= position);
        after.map(|_| self.snapshot_of(&state)).transpose()
    }

    /// Whether it has stopped, and nothing more will be applied after `position`.
    pub fn ends_at(&self, position: Version) -> bool {
        !self.is_serving() && self.with_machine(|machine| machine.last()) <= position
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

    /// Seals what has been applied for a checkpoint, and says where the log goes on from there.
    ///
    /// `None` if the instance lacks something that only the log has.
    pub fn cut(&self, host: &Host) -> Option<Cut> {
        let state = self.state.lock();
        self.instance.seal();
        let (applied, requests) = (state.machine.applied(), state.machine.saved_requests());
        let (timeline, transactions) =
            (self.timeline(&state.machine, host), state.machine.saved_transactions());
        (!state.is_broken).then(|| Cut {
            applied,
            requests,
            log: Some(state.resume_at(host)),
            timeline,
            transactions,
            marks_idle: false,
        })
    }

    /// `None` in a cluster of the first format, which an older server may have to read (I13).
    fn timeline(&self, machine: &Machine, host: &Host) -> Option<Timeline> {
        let namespaces = &host.cluster.view.get().namespaces.record;
        if namespaces.offered_format().is_first() && machine.time() == 0 {
            return None;
        }
        let mut timeline = Timeline {
            time: if machine.time() == 0 { 0 } else { self.clock.now() },
            histories: machine.histories().values().copied().collect(),
            heads: machine.heads().collect(),
            ..Timeline::default()
        };
        self.feed.save(&mut timeline, |id| namespaces.is_dropped(id));
        Some(timeline)
    }

    /// Where the log goes on, if nothing has been applied after `applied`.
    pub fn position_if_at(&self, host: &Host, applied: Version) -> Option<LogPosition> {
        let state = self.state.lock();
        (state.machine.applied() == applied).then(|| state.resume_at(host))
    }

    /// Refuses every request from now on.
    pub fn stop(&self) {
        let between_writes = self.state.lock();
        self.serving.store(false, SeqCst);
        between_writes.claims.wake_all();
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

    /// Asks for the room of all that is no longer needed.
    pub fn reclaim(&self) {
        self.prune.notify_one();
        self.request(Job::Reclaim);
    }

    /// Whether the job was asked for. It no longer is.
    pub fn take(&self, job: Job) -> bool {
        self.jobs.fetch_and(!(job as u8), SeqCst) & job as u8 != 0
    }
}

/// Gives `read` the keys of a snapshot, and times it as a call to their disk. Blocks.
pub fn scan<T>(
    snapshot: &Snapshot,
    read: impl FnOnce(&View<'_>) -> disco_storage::Result<T>,
) -> Result<T, Refusal> {
    let _timer = snapshot.disk().time(BULK_ALLOWANCE);
    read(&snapshot.view().ok_or(Refusal::Wait("its snapshot has expired"))?).map_err(Refusal::Engine)
}

impl State {
    fn resume_at(&self, host: &Host) -> LogPosition {
        let end = host.log.position();
        LogPosition { segment: self.waiters.front().map_or(end.segment, |oldest| oldest.segment), ..end }
    }
}
