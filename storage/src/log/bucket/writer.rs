//! Uploads groups, several at a time, and hands them back in order.

use std::time::Duration;

use bytes::Bytes;
use disco_proto::ids::LogPosition;
use disco_proto::timing::SLOW_RETRY;
use futures::StreamExt;
use futures::stream::FuturesOrdered;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, sleep_until};

use super::group::{self, Header, Place};
use crate::log::queue::Group;
use crate::log::writer::Never;
use crate::log::{CommitLog, Hold};
use crate::mount::Logs;
use crate::{Result, layout};

/// Spread evenly over the time that an upload takes, they add an eighth of it to the average write.
const UPLOADS_AT_ONCE: usize = 4;
const GROUPS_IN_A_SEGMENT: u32 = 128;
/// Each costs a takeover a request, however small it is.
pub const SEGMENTS_TO_REPLAY: u64 = 32;
/// A takeover reads a segment with fewer about as quickly without a copy.
const GROUPS_WORTH_A_COPY: usize = 8;

pub async fn create_segment(logs: &Logs, at: LogPosition) -> Result<()> {
    logs.upload(&layout::group(at, 0), group::first(at)).await
}

/// Starts at most `rate` uploads of groups a second.
pub async fn run<W: Send>(
    log: &CommitLog<W>,
    rate: u32,
    on_durable: impl FnMut(Vec<W>, Duration),
) -> Result<Never> {
    let ((spare, spares), (closed, to_copy)) = (mpsc::channel(1), mpsc::channel(1));
    let (named_floor, floors) = watch::channel(0);
    let uploader = Uploader {
        log,
        spares,
        closed,
        named_floor,
        next: Place { segment: 0, number: 1 },
        segment_bytes: 0,
        durable: Place::default(),
        durable_groups: Vec::new(),
        pace: Pace::new(rate),
    };
    tokio::select! {
        biased;
        failed = uploader.run(on_durable) => failed,
        failed = log.prepare_segments(spare, |at| create_segment(&log.logs, at)) => failed,
        never = copy_segments(log, to_copy) => Ok(never),
        never = trim(log, floors) => Ok(never),
    }
}

struct Uploader<'a, W> {
    log: &'a CommitLog<W>,
    spares: mpsc::Receiver<()>,
    closed: mpsc::Sender<Closed>,
    /// The floor in the newest durable group.
    named_floor: watch::Sender<u32>,
    next: Place,
    /// Sent so far, in the segment of `next`.
    segment_bytes: usize,
    durable: Place,
    /// Those of the log's current segment.
    durable_groups: Vec<Bytes>,
    pace: Pace,
}

struct Sealed<W> {
    place: Place,
    header: Header,
    bytes: Bytes,
    waiters: Vec<W>,
}

/// A segment that waits for its copy. The hold keeps that from landing after the segment is trimmed.
struct Closed {
    hold: Hold,
    groups: Vec<Bytes>,
}

impl<W: Send> Uploader<'_, W> {
    async fn run(mut self, mut on_durable: impl FnMut(Vec<W>, Duration)) -> Result<Never> {
        let (log, mut uploads) = (self.log, FuturesOrdered::new());
        loop {
            let start = self.pace.next_start(uploads.is_empty());
            let next_group = async {
                if start > Instant::now() {
                    sleep_until(start).await;
                }
                log.queue.next_group().await
            };
            tokio::select! {
                biased;
                Some(uploaded) = uploads.next() => {
                    let (sealed, took) = uploaded?;
                    on_durable(self.note_durable(sealed, took), took);
                }
                group = next_group, if uploads.len() < UPLOADS_AT_ONCE => uploads.push_back(upload(log, self.seal(group))),
            }
        }
    }

    fn seal(&mut self, Group { mut bytes, waiters, closes_segment }: Group<W>) -> Sealed<W> {
        let place = self.next;
        self.segment_bytes += bytes.len();
        let is_full = self.segment_bytes >= self.log.segment_bytes() || place.number >= GROUPS_IN_A_SEGMENT;
        // Groups in flight span two segments at most, so a reader need look no further for word of a loss.
        let may_close = self.log.position().segment == place.segment;
        let continues = (is_full || closes_segment) && may_close && self.spares.try_recv().is_ok();
        let header = Header { continues, durable: self.durable, floor: self.log.retention.floor() };
        group::seal(&mut bytes, self.log.at(place.segment), place.number, header);
        self.next.number += 1;
        if continues {
            (self.next, self.segment_bytes) = (Place { segment: place.segment + 1, number: 1 }, 0);
        }
        self.pace.started = Instant::now();
        Sealed { place, header, bytes: bytes.into(), waiters }
    }

    fn note_durable(
        &mut self,
        Sealed { place, header, bytes, waiters }: Sealed<W>,
        took: Duration,
    ) -> Vec<W> {
        self.durable = place;
        self.pace.observe(took);
        self.log.note_synced(bytes.len());
        self.named_floor.send_if_modified(|floor| std::mem::replace(floor, header.floor) != header.floor);
        self.durable_groups.push(bytes);
        // A segment that could not be closed in time gets no copy, so that memory stays bounded (I12).
        if self.log.bytes_since(place.segment) > 2 * self.log.segment_bytes() as u64 {
            self.durable_groups.clear();
        }
        if header.continues {
            let groups = std::mem::take(&mut self.durable_groups);
            if groups.len() >= GROUPS_WORTH_A_COPY
                && let Ok(slot) = self.closed.try_reserve()
            {
                slot.send(Closed { hold: self.log.hold(), groups });
            }
            self.log.retention.begin(place.segment + 1);
        }
        waiters
    }
}

async fn upload<W: Send>(log: &CommitLog<W>, sealed: Sealed<W>) -> Result<(Sealed<W>, Duration)> {
    let (started, Place { segment, number }) = (Instant::now(), sealed.place);
    log.logs.upload(&layout::group(log.at(segment), number), sealed.bytes.clone()).await?;
    Ok((sealed, started.elapsed()))
}

/// When the next upload may start. Without a pause a burst would use them all at once, and later writes wait a whole one.
struct Pace {
    least_gap: Duration,
    /// Follows a shorter upload at once and a longer one slowly, so that one straggler holds up no others.
    upload_time: Duration,
    started: Instant,
}

impl Pace {
    fn new(rate: u32) -> Self {
        let least_gap = Duration::from_secs(1) / rate.max(1);
        Self { least_gap, upload_time: Duration::ZERO, started: Instant::now() }
    }

    fn observe(&mut self, took: Duration) {
        self.upload_time = took.min(self.upload_time * 9 / 8 + self.least_gap);
    }

    fn next_start(&self, is_idle: bool) -> Instant {
        let spread = if is_idle { Duration::ZERO } else { self.upload_time / UPLOADS_AT_ONCE as u32 };
        self.started + spread.max(self.least_gap)
    }
}

/// Gives each closed segment a copy in one object, which a takeover reads in place of its many groups.
async fn copy_segments<W: Send>(log: &CommitLog<W>, mut closed: mpsc::Receiver<Closed>) -> Never {
    while let Some(Closed { hold, groups }) = closed.recv().await {
        let path = layout::segment_copy(log.at(hold.segment()));
        if let Err(error) = log.logs.objects().put(&path, groups.concat().into()).await {
            tracing::warn!("a takeover would have to read single groups: {error}");
        }
        hold.release();
    }
    std::future::pending().await
}

/// Deletes only below a floor that a durable group names, so that nobody takes what a late upload brings back for the log.
async fn trim<W: Send>(log: &CommitLog<W>, mut named_floor: watch::Receiver<u32>) -> Never {
    loop {
        let oldest = log.retention.unneeded().await;
        if *named_floor.borrow() <= oldest {
            log.sync();
        }
        let Ok(floor) = named_floor.wait_for(|&floor| floor > oldest).await.map(|floor| *floor) else {
            return std::future::pending().await;
        };
        match log.logs.remove_all((oldest..floor).map(|segment| log.at(segment)).collect()).await {
            Ok(()) => (oldest..floor).for_each(|segment| log.retention.forget(segment)),
            Err(error) => {
                tracing::warn!("{error}");
                sleep(SLOW_RETRY).await;
            }
        }
    }
}
