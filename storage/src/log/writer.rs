//! Appends to the commit log, with one fsync for all that is waiting.

use std::collections::{BTreeMap, VecDeque};
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::Duration;

use disco_proto::ids::{IncarnationId, LogPosition, ShardId, Version};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::time::{Instant, sleep, timeout_at};

use super::segment::{self, GROUP_HEADER_BYTES, HEADER_BYTES};
use super::{Entry, Frame};
use crate::mount::{Mount, NewFile};
use crate::{Error, Histogram, Result, layout};

/// How long a lazy entry may wait for company.
const LAZY_DELAY: Duration = Duration::from_millis(50);
/// Writers wait once this much is queued behind the running fsync.
const MAX_GROUP_BYTES: usize = 4 << 20;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;
/// An idle segment that is smaller is not worth closing.
const IDLE_SEGMENT_BYTES: u64 = 64 << 10;
/// A sync that does not grow its file is quicker. That repays writing padding first if groups are many and small.
const GROUPS_WORTH_PADDING: usize = 32;
const SMALL_GROUP_BYTES: usize = 16 << 10;
const RETRY_DELAY: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Now,
    /// Within [`LAZY_DELAY`], or with the next urgent entry.
    Soon,
}

/// 1. Entries reach the file, and their waiters come back, in the order of `append`.
/// 2. A waiter comes back only after the fsync that covers its entry has returned (I1).
/// 3. A group is written only after the one before it is synced, so only the last can be torn.
/// 4. A segment and its name are durable before a group says that the log continues there.
/// 5. After a failed write or sync nothing more is written (I9).
/// 6. A segment is deleted only when no [`Hold`] is at or before it (I8).
pub struct CommitLog<W> {
    mount: Arc<dyn Mount>,
    id: IncarnationId,
    target_bytes: u64,
    queue: Mutex<Queue<W>>,
    queued: Notify,
    retention: Arc<Retention>,
    sync_started: Mutex<Option<Instant>>,
    last_synced: Mutex<Instant>,
    pads_segments: AtomicBool,
    /// How long each group took to write and sync.
    pub sync_times: Arc<Histogram>,
}

struct Queue<W> {
    group: Group<W>,
    due: Option<Due>,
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

#[derive(Default)]
struct Retention {
    current: AtomicU32,
    current_bytes: AtomicU64,
    untrimmed_bytes: AtomicU64,
    /// The number and size of each full segment that is still on the mount, oldest first.
    full: Mutex<VecDeque<(u32, u64)>>,
    /// How many holds are at each segment.
    holds: Mutex<BTreeMap<u32, usize>>,
    changed: Notify,
}

/// Keeps the log from one segment on, because a shard record names that position or may come to.
///
/// Dropping it keeps the segments for good; only [`release`](Self::release) lets go.
#[must_use]
pub struct Hold {
    retention: Arc<Retention>,
    segment: u32,
}

impl Hold {
    pub fn segment(&self) -> u32 {
        self.segment
    }

    pub fn advance(&mut self, segment: u32) {
        if segment > self.segment {
            *self.retention.holds.lock().entry(segment).or_default() += 1;
            mem::replace(self, Self { retention: self.retention.clone(), segment }).release();
        }
    }

    pub fn release(self) {
        let mut holds = self.retention.holds.lock();
        if let Some(count) = holds.get_mut(&self.segment) {
            *count -= 1;
        }
        holds.retain(|_, count| *count > 0);
        self.retention.changed.notify_one();
    }
}

impl<W: Send> CommitLog<W> {
    /// Creates the first segment. The log does nothing until [`run`](Self::run) is given the returned file.
    pub async fn create(
        mount: Arc<dyn Mount>,
        id: IncarnationId,
        target_bytes: u64,
    ) -> Result<(Self, Box<dyn NewFile>)> {
        let first = LogPosition { log: id, segment: 0 };
        let file = mount.write_whole(&layout::segment(first), segment::header(first)).await?;
        let log = Self {
            mount,
            id,
            target_bytes,
            queue: Mutex::new(Queue { group: Group::with_room(0, 0), due: None, closed: false }),
            queued: Notify::new(),
            retention: Arc::default(),
            sync_started: Mutex::new(None),
            last_synced: Mutex::new(Instant::now()),
            pads_segments: AtomicBool::new(false),
            sync_times: Arc::default(),
        };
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
        let urgent = urgency == Urgency::Now || queue.group.bytes.len() >= MAX_GROUP_BYTES / 4;
        match (queue.due, urgent) {
            (Some(Due::Now), _) | (Some(Due::At(_)), false) => return true,
            (_, true) => queue.due = Some(Due::Now),
            (None, false) => queue.due = Some(Due::At(Instant::now() + LAZY_DELAY)),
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
        if self.retention.current_bytes.load(Relaxed) >= IDLE_SEGMENT_BYTES {
            self.queue.lock().group.closes_segment = true;
            self.sync();
        }
    }

    /// Refuses further entries, and drops the waiters of those not yet written.
    pub fn close(&self) {
        let mut queue = self.queue.lock();
        queue.closed = true;
        let unwritten = mem::replace(&mut queue.group, Group::with_room(0, 0));
        drop((queue, unwritten));
    }

    pub fn has_room(&self) -> bool {
        self.untrimmed_bytes() < 4 * self.target_bytes
            && self.queue.lock().group.bytes.len() < MAX_GROUP_BYTES
    }

    pub fn position(&self) -> LogPosition {
        LogPosition { log: self.id, segment: self.retention.current.load(Acquire) }
    }

    pub fn untrimmed_bytes(&self) -> u64 {
        self.retention.untrimmed_bytes.load(Relaxed)
    }

    /// The size of the log from the start of `segment` to its end.
    pub fn bytes_since(&self, segment: u32) -> u64 {
        let full = self.retention.full.lock();
        let later = full.iter().filter(|(number, _)| *number >= segment).map(|(_, bytes)| bytes);
        later.sum::<u64>() + self.retention.current_bytes.load(Relaxed)
    }

    /// Holds the log from its current segment on.
    pub fn hold(&self) -> Hold {
        let mut holds = self.retention.holds.lock();
        let segment = self.position().segment;
        *holds.entry(segment).or_default() += 1;
        Hold { retention: self.retention.clone(), segment }
    }

    /// How long the running fsync has taken so far.
    pub fn stalled_for(&self) -> Duration {
        self.sync_started.lock().map_or(Duration::ZERO, |started| started.elapsed())
    }

    pub fn since_last_sync(&self) -> Duration {
        self.last_synced.lock().elapsed()
    }

    /// Writes groups and trims the log until the mount fails. Gives each group's waiters to `on_durable`.
    pub async fn run(&self, first: Box<dyn NewFile>, on_durable: impl FnMut(Vec<W>)) -> Error {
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
        mut file: Box<dyn NewFile>,
        mut spares: mpsc::Receiver<Box<dyn NewFile>>,
        mut on_durable: impl FnMut(Vec<W>),
    ) -> Result<Never> {
        let segment_bytes = self.segment_bytes();
        let (mut offset, mut groups) = (HEADER_BYTES, 0);
        let mut durable = None;
        let mut hand_back = |durable: &mut Option<Vec<W>>| {
            if let Some(waiters) = durable.take() {
                on_durable(waiters);
            }
        };
        loop {
            let Group { mut bytes, waiters, closes_segment } = match self.take_due_group() {
                Ok(group) => group,
                Err(_) => {
                    hand_back(&mut durable);
                    self.next_group().await
                }
            };
            let (at, length) = (self.position(), bytes.len());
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

            *self.sync_started.lock() = Some(Instant::now());
            // The previous group is applied while this one is on its way to the disk.
            let (written, ()) = futures::join!(file.write_and_sync(offset as u64, bytes.into()), async {
                hand_back(&mut durable)
            });
            written
                .map_err(|source| Error::Mount { file: self.mount.locate(&layout::segment(at)), source })?;
            self.sync_times.record(self.stalled_for());
            *self.sync_started.lock() = None;
            *self.last_synced.lock() = Instant::now();
            durable = Some(waiters);

            offset += length;
            self.retention.current_bytes.fetch_add(length as u64, Relaxed);
            self.retention.untrimmed_bytes.fetch_add(length as u64, Relaxed);
            if let Some(next_file) = next_file {
                (file, offset) = (next_file, HEADER_BYTES);
                let bytes = self.retention.current_bytes.swap(0, Relaxed);
                self.retention.current.store(at.segment + 1, Release);
                self.retention.full.lock().push_back((at.segment, bytes));
                self.retention.changed.notify_one();
            }
        }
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
    async fn prepare_segments(&self, spare: mpsc::Sender<Box<dyn NewFile>>) -> Result<Never> {
        let mut at = self.position();
        while let Ok(slot) = spare.reserve().await {
            at.segment += 1;
            let length = if self.pads_segments.load(Relaxed) { self.segment_bytes() } else { 0 };
            slot.send(
                self.mount.write_whole(&layout::segment(at), segment::padded_header(at, length)).await?,
            );
        }
        std::future::pending().await
    }

    async fn trim(&self) -> Never {
        loop {
            // A new hold is at the current segment, so none can appear on a full one.
            let oldest = self.retention.full.lock().front().copied();
            let held = self.retention.holds.lock().keys().next().copied();
            let Some((segment, bytes)) =
                oldest.filter(|(segment, _)| held.is_none_or(|held| *segment < held))
            else {
                self.retention.changed.notified().await;
                continue;
            };
            let path = layout::segment(LogPosition { log: self.id, segment });
            if let Err(error) = self.mount.remove(&path).await {
                tracing::warn!("{}", self.mount.failed(&path)(error));
                sleep(RETRY_DELAY).await;
                continue;
            }
            self.retention.full.lock().pop_front();
            self.retention.untrimmed_bytes.fetch_sub(bytes, Relaxed);
        }
    }
}

type Never = std::convert::Infallible;
