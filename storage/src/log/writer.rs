//! Appends to the commit log, with one fsync for all that is waiting.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use disco_proto::ids::{IncarnationId, LogPosition, ShardId, Version};
use disco_proto::timing::{GROUP_GATHER, LAZY_SYNC, SLOW_RETRY};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, timeout_at};

use super::retention::{Hold, Retention};
use super::segment::{self, GROUP_HEADER_BYTES, HEADER_BYTES};
use super::{Entry, Frame};
use crate::mount::{Logs, Writer};
use crate::{Error, Result};

/// Writers wait once this much is queued behind the running fsync.
const MAX_GROUP_BYTES: usize = 4 << 20;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;
/// An idle segment that is smaller is not worth closing.
const IDLE_SEGMENT_BYTES: u64 = 64 << 10;
/// A sync that does not grow its file is quicker. That repays writing padding first if groups are many and small.
const GROUPS_WORTH_PADDING: usize = 32;
const SMALL_GROUP_BYTES: usize = 16 << 10;
/// With fewer in flight, or after a larger group, the next group waits for nobody.
const MANY_CALLERS: usize = 8;
const MAX_GATHERED_BYTES: usize = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Now,
    /// Within [`LAZY_SYNC`], or with the next urgent entry.
    Soon,
}

/// 1. Entries reach the file, and their waiters come back, in the order of `append`.
/// 2. A waiter comes back only after the fsync that covers its entry has returned (I1).
/// 3. A group is written only after the one before it is synced, so only the last can be torn.
/// 4. A segment and its name are durable before a group says that the log continues there.
/// 5. After a failed write or sync nothing more is written (I9).
/// 6. A segment is deleted only when no [`Hold`] is at or before it (I8).
pub struct CommitLog<W> {
    logs: Logs,
    id: IncarnationId,
    target_bytes: u64,
    queue: Mutex<Queue<W>>,
    /// The size of the queue's group.
    queued_bytes: AtomicUsize,
    queued: Notify,
    retention: Arc<Retention>,
    last_synced: Mutex<Instant>,
    pads_segments: AtomicBool,
}

struct Queue<W> {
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

struct Group<W> {
    bytes: Vec<u8>,
    waiters: Vec<W>,
    closes_segment: bool,
}

impl<W> Group<W> {
    fn with_room(bytes: usize, waiters: usize) -> Self {
        let mut buffer = Vec::with_capacity(bytes.min(64 << 10));
        buffer.resize(GROUP_HEADER_BYTES, 0);
        Self { bytes: buffer, waiters: Vec::with_capacity(waiters), closes_segment: false }
    }
}

impl<W: Send> CommitLog<W> {
    /// Creates the first segment. The log does nothing until [`run`](Self::run) is given the returned file.
    pub async fn create(logs: Logs, id: IncarnationId, target_bytes: u64) -> Result<(Self, Writer)> {
        let first = LogPosition { log: id, segment: 0 };
        let file = logs.create(first, segment::header(first), HEADER_BYTES).await?;
        let log = Self {
            logs,
            id,
            target_bytes,
            queue: Mutex::new(Queue {
                group: Group::with_room(0, 0),
                due: None,
                awaited_entries: 0,
                closed: false,
            }),
            queued_bytes: AtomicUsize::new(0),
            queued: Notify::new(),
            retention: Arc::default(),
            last_synced: Mutex::new(Instant::now()),
            pads_segments: AtomicBool::new(false),
        };
        log.retention.begin(0);
        Ok((log, file))
    }

    /// The entry will land in [`position`](Self::position) or later. Returns false, and logs nothing, once closed.
    #[must_use]
    pub fn append(
        &self,
        shard: ShardId,
        version: Version,
        entry: &Entry,
        waiter: W,
        urgency: Urgency,
    ) -> bool {
        let mut queue = self.queue.lock();
        if queue.closed {
            return false;
        }
        Frame::put(&mut queue.group.bytes, shard, version, entry);
        queue.group.waiters.push(waiter);
        self.queued_bytes.store(queue.group.bytes.len(), Relaxed);
        let urgent = urgency == Urgency::Now || queue.group.bytes.len() >= MAX_GROUP_BYTES / 4;
        let is_gathered = queue.awaited_entries == queue.group.waiters.len();
        match (queue.due, urgent) {
            (Some(Due::Now), _) | (Some(Due::At(_)), false) if is_gathered => {}
            (Some(Due::Now), _) | (Some(Due::At(_)), false) => return true,
            (_, true) => queue.due = Some(Due::Now),
            (None, false) => queue.due = Some(Due::At(Instant::now() + LAZY_SYNC)),
        }
        drop(queue);
        self.queued.notify_one();
        true
    }

    /// Syncs lazy entries now.
    pub fn hurry(&self) {
        if self.queue.lock().due.is_some() {
            self.sync();
        }
    }

    /// Syncs a group now, even an empty one.
    pub fn sync(&self) {
        self.queue.lock().due = Some(Due::Now);
        self.queued.notify_one();
    }

    /// Moves on to a new segment, so that the current one can be trimmed though no more writes come.
    pub fn close_idle_segment(&self) {
        if self.bytes_since(self.position().segment) >= IDLE_SEGMENT_BYTES {
            self.queue.lock().group.closes_segment = true;
            self.sync();
        }
    }

    /// Refuses further entries, and drops the waiters of those not yet written.
    pub fn close(&self) {
        let mut queue = self.queue.lock();
        queue.closed = true;
        self.queued_bytes.store(0, Relaxed);
        let unwritten = mem::replace(&mut queue.group, Group::with_room(0, 0));
        drop((queue, unwritten));
    }

    pub fn is_closed(&self) -> bool {
        self.queue.lock().closed
    }

    /// Whether a shard may append whose hold is at `held_offset`, and which has so much on its way to the disk. One that
    /// cannot checkpoint, or is flooded, holds up no other.
    pub fn has_room(&self, held_offset: u64, pending_bytes: usize) -> bool {
        self.end() - held_offset < 4 * self.target_bytes
            && pending_bytes < MAX_GROUP_BYTES / 2
            && self.queued_bytes.load(Relaxed) < MAX_GROUP_BYTES
    }

    pub fn position(&self) -> LogPosition {
        LogPosition { log: self.id, segment: self.retention.current.load(SeqCst) }
    }

    /// How many bytes were ever synced.
    pub fn end(&self) -> u64 {
        self.retention.end.load(SeqCst)
    }

    pub fn untrimmed_bytes(&self) -> u64 {
        self.bytes_since(0)
    }

    /// The size of the log from the start of `segment` to its end.
    pub fn bytes_since(&self, segment: u32) -> u64 {
        self.retention.bytes_since(segment)
    }

    /// Holds the log from its current segment on.
    pub fn hold(&self) -> Hold {
        self.retention.hold()
    }

    pub fn since_last_sync(&self) -> Duration {
        self.last_synced.lock().elapsed()
    }

    /// Writes groups and trims the log until the mount fails. Gives `on_durable` each group's waiters, and the time
    /// that its write and sync took.
    pub async fn run(&self, first: Writer, on_durable: impl FnMut(Vec<W>, Duration)) -> Error {
        let (spare, spares) = mpsc::channel(1);
        let Err(error) = tokio::select! {
            biased;
            failed = self.write_groups(first, spares, on_durable) => failed,
            failed = self.prepare_segments(spare) => failed,
            never = self.trim() => Ok(never),
        };
        self.close();
        error
    }

    async fn write_groups(
        &self,
        mut file: Writer,
        mut spares: mpsc::Receiver<Writer>,
        mut on_durable: impl FnMut(Vec<W>, Duration),
    ) -> Result<Never> {
        let segment_bytes = self.segment_bytes();
        let (mut groups, mut durable) = (0, None);
        let mut hand_back = |durable: &mut Option<_>| {
            if let Some((waiters, took)) = durable.take() {
                on_durable(waiters, took);
            }
        };
        let mut expected = None;
        loop {
            if let Some(entries) = expected {
                hand_back(&mut durable);
                self.gather(entries).await;
            }
            let Group { mut bytes, waiters, closes_segment } = match self.take_due_group() {
                Ok(group) => group,
                Err(_) => {
                    hand_back(&mut durable);
                    self.next_group().await
                }
            };
            let (at, offset, length) = (self.position(), file.offset(), bytes.len());
            let next_file = match offset + length {
                end if end >= 4 * segment_bytes => {
                    hand_back(&mut durable);
                    spares.recv().await
                }
                end if end >= segment_bytes || closes_segment => spares.try_recv().ok(),
                _ => None,
            };
            groups += 1;
            if next_file.is_some() {
                let enough = GROUPS_WORTH_PADDING.max(segment_bytes / SMALL_GROUP_BYTES);
                self.pads_segments.store(mem::take(&mut groups) >= enough && !closes_segment, Relaxed);
            }
            segment::seal_group(&mut bytes, at, offset, next_file.is_some());

            let started = Instant::now();
            // The previous group is applied while this one is on its way to the disk.
            futures::join!(file.write_and_sync(bytes.into()), async { hand_back(&mut durable) }).0?;
            let now = Instant::now();
            *self.last_synced.lock() = now;
            expected = self.expected_entries(waiters.len()).filter(|_| length < MAX_GATHERED_BYTES);
            durable = Some((waiters, now - started));

            self.retention.end.fetch_add(length as u64, SeqCst);
            if let Some(next_file) = next_file {
                file = next_file;
                self.retention.begin(at.segment + 1);
            }
        }
    }

    /// Busy callers write again as soon as they are answered. Without a wait for them they would settle into two groups that
    /// take turns, and a sync costs the processor as much as dozens of puts.
    fn expected_entries(&self, just_synced: usize) -> Option<usize> {
        let in_flight = just_synced + self.queue.lock().group.waiters.len();
        (in_flight >= MANY_CALLERS).then_some(in_flight * 2 / 3)
    }

    /// Waits a moment for the queued group to have so many entries.
    async fn gather(&self, entries: usize) {
        let is_short = || {
            let mut queue = self.queue.lock();
            queue.awaited_entries = entries;
            queue.group.waiters.len() < entries
        };
        let until = Instant::now() + GROUP_GATHER;
        while is_short() && timeout_at(until, self.queued.notified()).await.is_ok() {}
    }

    fn segment_bytes(&self) -> usize {
        (self.target_bytes / 16).min(MAX_SEGMENT_BYTES) as usize
    }

    /// The queued group if it is due, or else when it will be.
    fn take_due_group(&self) -> Result<Group<W>, Option<Instant>> {
        let mut queue = self.queue.lock();
        match queue.due {
            None => return Err(None),
            Some(Due::At(due)) if due > Instant::now() => return Err(Some(due)),
            Some(_) => queue.due = None,
        }
        self.queued_bytes.store(0, Relaxed);
        let next = Group::with_room(queue.group.bytes.len(), queue.group.waiters.len());
        Ok(mem::replace(&mut queue.group, next))
    }

    async fn next_group(&self) -> Group<W> {
        loop {
            match self.take_due_group() {
                Ok(group) => return group,
                Err(Some(due)) => drop(timeout_at(due, self.queued.notified()).await),
                Err(None) => self.queued.notified().await,
            }
        }
    }

    /// Keeps the next segment ready, so that moving on to it costs the writer nothing.
    async fn prepare_segments(&self, spare: mpsc::Sender<Writer>) -> Result<Never> {
        let mut at = self.position();
        while let Ok(slot) = spare.reserve().await {
            at.segment += 1;
            let length = if self.pads_segments.load(Relaxed) { self.segment_bytes() } else { 0 };
            slot.send(self.create_when_there_is_room(at, length).await?);
        }
        std::future::pending().await
    }

    /// Meanwhile the current segment takes deletes, which may be what makes the room.
    async fn create_when_there_is_room(&self, at: LogPosition, length: usize) -> Result<Writer> {
        loop {
            match self.logs.create(at, segment::padded_header(at, length), HEADER_BYTES).await {
                Err(error) if error.is_no_space() => self.logs.remove(at).await?,
                created => return created,
            }
            sleep(SLOW_RETRY).await;
        }
    }

    async fn trim(&self) -> Never {
        loop {
            let segment = self.retention.unneeded().await;
            match self.logs.remove(LogPosition { log: self.id, segment }).await {
                Ok(()) => self.retention.forget(segment),
                Err(error) => {
                    tracing::warn!("{error}");
                    sleep(SLOW_RETRY).await;
                }
            }
        }
    }
}

type Never = std::convert::Infallible;
