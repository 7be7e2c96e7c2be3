//! Appends groups to a file, each after the one before it is synced, so that only the last can be torn.

use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use disco_proto::ids::LogPosition;
use disco_proto::timing::SLOW_RETRY;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};

use super::segment::{self, HEADER_BYTES};
use crate::Result;
use crate::log::CommitLog;
use crate::log::queue::Group;
use crate::log::writer::Never;
use crate::mount::{Logs, Writer};

/// A sync that does not grow its file is quicker. That repays writing padding first if groups are many and small.
const GROUPS_WORTH_PADDING: usize = 32;
const SMALL_GROUP_BYTES: usize = 16 << 10;
/// With fewer in flight, or after a larger group, the next group waits for nobody.
const MANY_CALLERS: usize = 8;
const MAX_GATHERED_BYTES: usize = 64 << 10;

/// With padding up to `length`.
pub async fn create_segment(logs: &Logs, at: LogPosition, length: usize) -> Result<Writer> {
    logs.create(at, segment::padded_header(at, length), HEADER_BYTES).await
}

pub async fn run<W: Send>(
    log: &CommitLog<W>,
    first: Writer,
    on_durable: impl FnMut(Vec<W>, Duration),
) -> Result<Never> {
    let ((spare, spares), is_padded) = (mpsc::channel(1), AtomicBool::new(false));
    let create =
        |at| create_segment(&log.logs, at, if is_padded.load(Relaxed) { log.segment_bytes() } else { 0 });
    tokio::select! {
        biased;
        failed = write_groups(log, first, spares, &is_padded, on_durable) => failed,
        failed = log.prepare_segments(spare, create) => failed,
        never = trim(log) => Ok(never),
    }
}

async fn write_groups<W: Send>(
    log: &CommitLog<W>,
    mut file: Writer,
    mut spares: mpsc::Receiver<Writer>,
    is_padded: &AtomicBool,
    mut on_durable: impl FnMut(Vec<W>, Duration),
) -> Result<Never> {
    let segment_bytes = log.segment_bytes();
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
            log.queue.gather(entries).await;
        }
        let Group { mut bytes, waiters, closes_segment } = match log.queue.take_due_group() {
            Ok(group) => group,
            Err(_) => {
                hand_back(&mut durable);
                log.queue.next_group().await
            }
        };
        let (at, offset, length) = (log.position(), file.offset(), bytes.len());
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
            is_padded.store(mem::take(&mut groups) >= enough && !closes_segment, Relaxed);
        }
        segment::seal_group(&mut bytes, at, offset, next_file.is_some());

        let started = Instant::now();
        // The previous group is applied while this one is on its way to the disk.
        futures::join!(file.write_and_sync(bytes.into()), async { hand_back(&mut durable) }).0?;
        log.note_synced(length);
        expected = expected_entries(log, waiters.len()).filter(|_| length < MAX_GATHERED_BYTES);
        durable = Some((waiters, started.elapsed()));
        if let Some(next_file) = next_file {
            file = next_file;
            log.retention.begin(at.segment + 1);
        }
    }
}

/// Busy callers write again as soon as they are answered. Without a wait for them they would settle into two groups that
/// take turns, and a sync costs the processor as much as dozens of puts.
fn expected_entries<W>(log: &CommitLog<W>, just_synced: usize) -> Option<usize> {
    let in_flight = just_synced + log.queue.entries();
    (in_flight >= MANY_CALLERS).then_some(in_flight * 2 / 3)
}

async fn trim<W: Send>(log: &CommitLog<W>) -> Never {
    loop {
        let segment = log.retention.unneeded().await;
        match log.logs.remove_all(vec![log.at(segment)]).await {
            Ok(()) => log.retention.forget(segment),
            Err(error) => {
                tracing::warn!("{error}");
                sleep(SLOW_RETRY).await;
            }
        }
    }
}
