//! Puts a segment together from its objects.

use std::collections::VecDeque;

use bytes::Bytes;
use disco_proto::ids::LogPosition;
use futures::future::join_all;
use futures::{StreamExt, stream};

use super::group::{self, Flaw, Group, Place};
use crate::log::Frame;
use crate::mount::Logs;
use crate::{Error, Result, layout};

/// Groups are mostly small, and each takes a round trip.
const GROUPS_AT_ONCE: usize = 32;
const COPIES_AT_ONCE: u32 = 8;

/// Reads segments that follow one another.
#[derive(Default)]
pub struct SegmentReader {
    /// Of the next segments. `None` where there is no copy to be had.
    copies: VecDeque<Option<Bytes>>,
    has_read: bool,
}

/// The groups of a segment up to the first that is missing.
struct Run {
    frames: Vec<Frame>,
    /// `None` if the segment is closed, and has them all.
    missing: Option<u32>,
    /// Whether a later group says that the missing one was durable.
    is_lost: bool,
}

impl SegmentReader {
    /// The segment's frames, and whether the log goes on in the next one.
    pub async fn read(&mut self, logs: &Logs, at: LogPosition) -> Result<(Vec<Frame>, bool)> {
        if let Some(frames) = self.read_copy(logs, at).await {
            return Ok((frames, true));
        }
        let mut run = read_groups(logs, at).await?;
        while let Some(missing) = run.missing.filter(|_| run.is_lost) {
            // A listing is not of one moment, and a deposed writer may have gone on meanwhile. The later look counts.
            run = read_groups(logs, at).await?;
            if run.is_lost && run.missing.is_some_and(|still| still <= missing) {
                let file = logs.objects().locate(&layout::group(at, missing));
                return Err(Error::damaged(
                    file,
                    "it is gone, though a later group says that it was durable",
                ));
            }
        }
        Ok((run.frames, run.missing.is_none()))
    }

    /// A copy only saves requests, so any trouble with it leaves the groups to be read.
    async fn read_copy(&mut self, logs: &Logs, at: LogPosition) -> Option<Vec<Frame>> {
        if self.copies.is_empty() {
            let count = if std::mem::replace(&mut self.has_read, true) { COPIES_AT_ONCE } else { 1 };
            let read =
                |ahead| async move { logs.read_object(&layout::segment_copy(after(at, ahead))).await.ok() };
            self.copies = join_all((0..count).map(read)).await.into();
        }
        let copy = self.copies.pop_front()??;
        logs.blocking().run(move || group::parse_copy(copy, at)).await.ok()
    }
}

fn after(at: LogPosition, segments: u32) -> LogPosition {
    LogPosition { segment: at.segment.saturating_add(segments), ..at }
}

async fn read_groups(logs: &Logs, at: LogPosition) -> Result<Run> {
    let (numbers, mut following) = futures::try_join!(logs.groups(at), logs.groups(after(at, 1)))?;
    if numbers.first() != Some(&0) {
        return Err(Error::missing(logs.locate(at)));
    }
    let read = |number| async move { (number, read_group(logs, at, number).await) };
    let mut groups = stream::iter(numbers).map(read).buffered(GROUPS_AT_ONCE);
    let (mut frames, mut next, mut durable) = (Vec::new(), 0, None);
    while let Some((number, group)) = groups.next().await {
        let Some(Group { header, frames: more }) = group? else { continue };
        durable = durable.max(Some(header.durable));
        if number == next {
            frames.extend(more);
            next += 1;
            if header.continues {
                return Ok(Run { frames, missing: None, is_lost: false });
            }
        }
    }
    // Trimmed since it was listed.
    if next == 0 {
        return Err(Error::missing(logs.locate(at)));
    }
    if let Some(newest) = following.pop().filter(|&number| number > 0) {
        durable =
            durable.max(read_group(logs, after(at, 1), newest).await?.map(|group| group.header.durable));
    }
    Ok(Run {
        frames,
        missing: Some(next),
        is_lost: durable >= Some(Place { segment: at.segment, number: next }),
    })
}

/// `None` if it is missing. An object is written whole or not at all, so a bad one is damage even at the log's end.
async fn read_group(logs: &Logs, at: LogPosition, number: u32) -> Result<Option<Group>> {
    let path = layout::group(at, number);
    let data = match logs.read_object(&path).await {
        Err(error) if error.is_missing() => return Ok(None),
        data => data?,
    };
    let file = || logs.objects().locate(&path);
    group::parse(data, at, number).map(Some).map_err(|flaw| match flaw {
        Flaw::Damaged => Error::damaged(file(), "it is not the group that was written there"),
        Flaw::UnknownFormat(format) => Error::unknown_format(&file(), format, group::FORMAT),
    })
}

/// The floor that the newest sound group of a log names. `segments` are that log's, in order.
pub async fn floor(logs: &Logs, segments: &[LogPosition]) -> Result<u32> {
    for &at in segments.iter().rev() {
        for &number in logs.groups(at).await?.iter().rev().filter(|&&number| number > 0) {
            match read_group(logs, at, number).await {
                Ok(Some(group)) => return Ok(group.header.floor),
                // Whoever reads that segment will say so.
                Ok(None) | Err(Error::Damaged { .. } | Error::Refused(_)) => {}
                Err(error) => return Err(error),
            }
        }
    }
    Ok(0)
}
