//! The entries that wait for the log's next group.

use std::mem;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use disco_proto::ids::{ShardId, Version};
use disco_proto::timing::{GROUP_GATHER, LAZY_SYNC};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::{Entry, Frame};

/// Writers wait once this much is queued behind the groups on their way.
pub const MAX_GROUP_BYTES: usize = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Now,
    /// Within [`LAZY_SYNC`], or with the next urgent entry.
    Soon,
}

pub struct Queue<W> {
    /// The room that each group starts with.
    header_bytes: usize,
    state: Mutex<State<W>>,
    /// The size of the state's group.
    bytes: AtomicUsize,
    changed: Notify,
}

struct State<W> {
    group: Group<W>,
    due: Option<Due>,
    /// The writer is woken when the group has this many.
    awaited_entries: usize,
    closed: bool,
}

#[derive(Clone, Copy)]
enum Due {
    Now,
    At(Instant),
}

pub struct Group<W> {
    pub bytes: Vec<u8>,
    pub waiters: Vec<W>,
    pub closes_segment: bool,
}

impl<W> Group<W> {
    fn with_room(header_bytes: usize, bytes: usize, waiters: usize) -> Self {
        let mut buffer = Vec::with_capacity(bytes.min(64 << 10));
        buffer.resize(header_bytes, 0);
        Self { bytes: buffer, waiters: Vec::with_capacity(waiters), closes_segment: false }
    }
}

impl<W> Queue<W> {
    pub fn new(header_bytes: usize) -> Self {
        let state = State {
            group: Group::with_room(header_bytes, 0, 0),
            due: None,
            awaited_entries: 0,
            closed: false,
        };
        Self { header_bytes, state: Mutex::new(state), bytes: AtomicUsize::new(0), changed: Notify::new() }
    }

    /// Returns false, and adds nothing, once closed.
    pub fn push(&self, shard: ShardId, version: Version, entry: &Entry, waiter: W, urgency: Urgency) -> bool {
        let mut state = self.state.lock();
        if state.closed {
            return false;
        }
        Frame::put(&mut state.group.bytes, shard, version, entry);
        state.group.waiters.push(waiter);
        self.bytes.store(state.group.bytes.len(), Relaxed);
        let urgent = urgency == Urgency::Now || state.group.bytes.len() >= MAX_GROUP_BYTES / 4;
        let is_gathered = state.awaited_entries == state.group.waiters.len();
        match (state.due, urgent) {
            (Some(Due::Now), _) | (Some(Due::At(_)), false) if is_gathered => {}
            (Some(Due::Now), _) | (Some(Due::At(_)), false) => return true,
            (_, true) => state.due = Some(Due::Now),
            (None, false) => state.due = Some(Due::At(Instant::now() + LAZY_SYNC)),
        }
        drop(state);
        self.changed.notify_one();
        true
    }

    /// Whether a group will be written, now or soon.
    pub fn is_pending(&self) -> bool {
        self.state.lock().due.is_some()
    }

    /// Even if the group is empty.
    pub fn make_due(&self, closes_segment: bool) {
        let mut state = self.state.lock();
        state.due = Some(Due::Now);
        state.group.closes_segment |= closes_segment;
        drop(state);
        self.changed.notify_one();
    }

    /// Refuses further entries, and drops the waiters of those that it has.
    pub fn close(&self) {
        let mut state = self.state.lock();
        state.closed = true;
        self.bytes.store(0, Relaxed);
        let unwritten = mem::replace(&mut state.group, Group::with_room(self.header_bytes, 0, 0));
        drop((state, unwritten));
    }

    pub fn is_closed(&self) -> bool {
        self.state.lock().closed
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub fn entries(&self) -> usize {
        self.state.lock().group.waiters.len()
    }

    /// Waits a moment for the group to have so many entries.
    pub async fn gather(&self, entries: usize) {
        let is_short = || {
            let mut state = self.state.lock();
            state.awaited_entries = entries;
            state.group.waiters.len() < entries
        };
        let until = Instant::now() + GROUP_GATHER;
        while is_short() && timeout_at(until, self.changed.notified()).await.is_ok() {}
    }

    /// The group if it is due, or else when it will be.
    pub fn take_due_group(&self) -> Result<Group<W>, Option<Instant>> {
        let mut state = self.state.lock();
        match state.due {
            None => return Err(None),
            Some(Due::At(due)) if due > Instant::now() => return Err(Some(due)),
            Some(_) => state.due = None,
        }
        self.bytes.store(0, Relaxed);
        let next = Group::with_room(self.header_bytes, state.group.bytes.len(), state.group.waiters.len());
        Ok(mem::replace(&mut state.group, next))
    }

    /// Loses nothing if it is dropped.
    pub async fn next_group(&self) -> Group<W> {
        loop {
            match self.take_due_group() {
                Ok(group) => return group,
                Err(Some(due)) => drop(timeout_at(due, self.changed.notified()).await),
                Err(None) => self.changed.notified().await,
            }
        }
    }
}
