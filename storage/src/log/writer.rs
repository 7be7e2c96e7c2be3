//! Appends to the commit log. All that is waiting becomes one *group*, which takes one fsync or one upload.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use disco_proto::ids::{IncarnationId, LogPosition, ShardId, Version};
use disco_proto::timing::SLOW_RETRY;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::queue::{MAX_GROUP_BYTES, Queue, Urgency};
use super::retention::{Hold, Retention};
use super::{Entry, bucket, directory, group, segment};
use crate::mount::{Logs, Writer};
use crate::{Error, Result};

/// How many groups a second a log in a bucket uploads at most, unless it is told otherwise.
pub const DEFAULT_UPLOAD_RATE: u32 = 200;
const MAX_SEGMENT_BYTES: u64 = 16 << 20;
/// An idle segment that is smaller is not worth closing.
const IDLE_SEGMENT_BYTES: u64 = 64 << 10;

/// 1. Entries are in the log, and their waiters come back, in the order of `append`.
/// 2. A waiter comes back only after its group, and every group before it, is durable (I1).
/// 3. A segment and its name are durable before a group says that the log continues there.
/// 4. After a failed write or sync nothing more is written (I9).
/// 5. A segment is deleted only when no [`Hold`] is at or before it (I8).
pub struct CommitLog<W> {
    pub(super) logs: Logs,
    id: IncarnationId,
    target_bytes: u64,
    pub(super) queue: Queue<W>,
    pub(super) retention: Arc<Retention>,
    last_synced: Mutex<Instant>,
}

/// The first segment of a new log. In a directory it is an open file.
pub struct FirstSegment(Option<Writer>);

impl<W: Send> CommitLog<W> {
    /// Creates the first segment. The log does nothing until [`run`](Self::run) is given that.
    pub async fn create(logs: Logs, id: IncarnationId, target_bytes: u64) -> Result<(Self, FirstSegment)> {
        let first = LogPosition { log: id, segment: 0 };
        let (file, header_bytes) = match logs.is_bucket() {
            true => bucket::create_segment(&logs, first).await.map(|()| (None, group::HEADER_BYTES))?,
            false => (Some(directory::create_segment(&logs, first, 0).await?), segment::GROUP_HEADER_BYTES),
        };
        let (queue, last_synced) = (Queue::new(header_bytes), Mutex::new(Instant::now()));
        let log = Self { logs, id, target_bytes, queue, retention: Arc::default(), last_synced };
        log.retention.begin(0);
        Ok((log, FirstSegment(file)))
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
        self.queue.push(shard, version, entry, waiter, urgency)
    }

    /// Syncs lazy entries now.
    pub fn hurry(&self) {
        if self.queue.is_pending() {
            self.sync();
        }
    }

    /// Syncs a group now, even an empty one.
    pub fn sync(&self) {
        self.queue.make_due(false);
    }

    /// Moves on to a new segment, so that the current one can be trimmed though no more writes come.
    pub fn close_idle_segment(&self) {
        if self.bytes_since(self.position().segment) >= IDLE_SEGMENT_BYTES {
            self.queue.make_due(true);
        }
    }

    /// Refuses further entries, and drops the waiters of those not yet written.
    pub fn close(&self) {
        self.queue.close();
    }

    pub fn is_closed(&self) -> bool {
        self.queue.is_closed()
    }

    /// Whether a shard may append whose hold is at `held_offset`, and which has so much on its way to the disk. One that
    /// cannot checkpoint, or is flooded, holds up no other.
    pub fn has_room(&self, held_offset: u64, pending_bytes: usize) -> bool {
        self.end() - held_offset < 4 * self.target_bytes
            && pending_bytes < MAX_GROUP_BYTES / 2
            && self.queue.bytes() < MAX_GROUP_BYTES
    }

    pub fn position(&self) -> LogPosition {
        self.at(self.retention.current.load(SeqCst))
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

    /// What it takes to replay the log from `segment`, in bytes. In a bucket a small segment takes as long as a larger one.
    pub fn replay_cost(&self, segment: u32) -> u64 {
        let least = if self.logs.is_bucket() { self.target_bytes / bucket::SEGMENTS_TO_REPLAY } else { 0 };
        self.bytes_since(segment).max(least * u64::from(self.position().segment.saturating_sub(segment)))
    }

    /// Holds the log from its current segment on.
    pub fn hold(&self) -> Hold {
        self.retention.hold()
    }

    pub fn since_last_sync(&self) -> Duration {
        self.last_synced.lock().elapsed()
    }

    /// Writes groups and trims the log until the mount fails. Gives `on_durable` each group's waiters, and the time
    /// that its write and sync took. In a bucket it starts at most `upload_rate` groups a second.
    pub async fn run(
        &self,
        first: FirstSegment,
        upload_rate: u32,
        on_durable: impl FnMut(Vec<W>, Duration),
    ) -> Error {
        let Err(error) = match first.0 {
            Some(file) => directory::run(self, file, on_durable).await,
            None => bucket::run(self, upload_rate, on_durable).await,
        };
        self.close();
        error
    }

    pub(super) fn at(&self, segment: u32) -> LogPosition {
        LogPosition { log: self.id, segment }
    }

    pub(super) fn segment_bytes(&self) -> usize {
        (self.target_bytes / 16).min(MAX_SEGMENT_BYTES) as usize
    }

    pub(super) fn note_synced(&self, bytes: usize) {
        *self.last_synced.lock() = Instant::now();
        self.retention.end.fetch_add(bytes as u64, SeqCst);
    }

    /// Keeps the next segment ready, so that moving on to it costs the writer nothing.
    pub(super) async fn prepare_segments<T, F: Future<Output = Result<T>>>(
        &self,
        spare: mpsc::Sender<T>,
        create: impl Fn(LogPosition) -> F,
    ) -> Result<Never> {
        let mut at = self.at(1);
        while let Ok(slot) = spare.reserve().await {
            match create(at).await {
                // Meanwhile the current segment takes deletes, which may be what makes the room.
                Err(error) if error.is_no_space() => {
                    self.logs.remove_unfinished(at).await?;
                    sleep(SLOW_RETRY).await;
                }
                created => {
                    slot.send(created?);
                    at.segment += 1;
                }
            }
        }
        std::future::pending().await
    }
}

pub(super) type Never = std::convert::Infallible;
