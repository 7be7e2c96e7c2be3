//! Which versions of which shard each log segment holds.

use std::collections::{BTreeMap, BTreeSet};

use disco_proto::ids::{Epoch, IncarnationId, LogPosition, ShardId, Version};
use disco_storage::log::LogReader;
use disco_storage::mount::Mount;
use disco_storage::{Error, Result};
use futures::future::join_all;

use crate::{Problem, ProblemKind};

/// How far a log is followed past its listing, so that a writer cannot keep its reader for ever (I12).
const MAX_UNLISTED_SEGMENTS: u32 = 256;
const SEGMENTS_AT_ONCE: usize = 16;

/// Every log on a mount, read once. It keeps no entries, so its size does not depend on theirs.
pub struct LogIndex {
    pub(crate) mount: Mount,
    segments: BTreeMap<(IncarnationId, u32), Result<Summary, Problem>>,
}

#[derive(Default)]
struct Summary {
    /// The first and last version of each unbroken run of a shard's entries.
    runs: BTreeMap<ShardId, Vec<(Version, Version)>>,
    continues: bool,
}

/// A shard's entries after a checkpoint.
#[derive(Clone, Debug)]
pub(crate) struct Tail {
    /// The segment of the first entry, or the log's last if there is none. No waking owner can trim either.
    pub start: LogPosition,
    pub last: Version,
    pub faults: Vec<Problem>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Start {
    /// A record's position, which must exist.
    Exact,
    /// A checkpoint's position. An idle shard moves on without a new checkpoint, and the log is trimmed behind it.
    OrLater,
}

impl LogIndex {
    pub async fn read(mount: Mount) -> Result<Self> {
        let listed = mount.logs.list().await?;
        Ok(Self::read_from(mount, listed.into_iter()).await)
    }

    /// A busy log outgrows any listing while it is read, so it is followed to its end.
    async fn read_from(mount: Mount, listed: impl Iterator<Item = LogPosition>) -> Self {
        // With how far each is past the listing.
        let mut due: BTreeMap<_, _> = listed.map(|at| ((at.log, at.segment), 0)).collect();
        let mut segments = BTreeMap::new();
        // In a bucket each takes a round trip, and the servers would replace their files before all were read.
        let at_once = if mount.is_bucket() { SEGMENTS_AT_ONCE } else { 1 };
        while !due.is_empty() {
            let batch: Vec<_> = std::iter::from_fn(|| due.pop_first()).take(at_once).collect();
            let places = batch.iter().map(|&((log, segment), _)| LogPosition { log, segment });
            let summaries =
                join_all(places.map(|at| summarise(LogReader::new(mount.logs.clone(), at)))).await;
            for (((log, segment), unlisted), summary) in batch.into_iter().zip(summaries) {
                due.remove(&(log, segment));
                // Trimmed since it was listed.
                if summary.as_ref().is_err_and(Error::is_missing) {
                    continue;
                }
                let summary = summary
                    .map_err(|error| Problem::of(error, mount.logs.locate(LogPosition { log, segment })));
                if summary.as_ref().is_ok_and(|summary| summary.continues)
                    && unlisted < MAX_UNLISTED_SEGMENTS
                    && let Some(next) = segment.checked_add(1)
                {
                    due.entry((log, next)).or_insert(unlisted + 1);
                }
                segments.insert((log, segment), summary);
            }
        }
        Self { mount, segments }
    }

    /// The latest epoch in which the shard has logged anything.
    pub(crate) fn last_epoch(&self, shard: ShardId) -> Option<Epoch> {
        let runs = self.segments.values().flatten().filter_map(|summary| summary.runs.get(&shard));
        runs.flatten().map(|(_, last)| last.epoch()).max()
    }

    pub(crate) fn has(&self, at: LogPosition) -> bool {
        self.segments.contains_key(&(at.log, at.segment))
    }

    fn after(&self, at: LogPosition) -> Option<LogPosition> {
        let later = self.segments.range((at.log, at.segment)..=(at.log, u32::MAX));
        later.map(|(&(log, segment), _)| LogPosition { log, segment }).find(|later| *later != at)
    }

    /// Goes through the log as a takeover would, and on past any fault so as to name the others.
    pub(crate) fn follow(&self, shard: ShardId, applied: Version, from: LogPosition, start: Start) -> Tail {
        let locate = |at| self.mount.logs.locate(at);
        let (mut first, mut last, mut faults) = (None, applied, BTreeSet::new());
        let mut at = from;
        loop {
            let next = match self.segments.get(&(at.log, at.segment)) {
                Some(Ok(summary)) => {
                    let runs = summary.runs.get(&shard).into_iter().flatten();
                    for &(low, high) in runs.filter(|(_, high)| *high > applied) {
                        if low.0 > last.0.saturating_add(1) && faults.is_empty() {
                            let gap =
                                format!("entries of shard {shard} are missing before version {}", low.0);
                            faults.insert(Problem::new(ProblemKind::Damaged, locate(at), gap));
                        }
                        (first, last) = (first.or(Some(at)), last.max(high));
                    }
                    at.segment
                        .checked_add(1)
                        .filter(|_| summary.continues)
                        .map(|segment| LogPosition { segment, ..at })
                }
                Some(Err(fault)) => {
                    faults.insert(fault.clone());
                    self.after(at)
                }
                None => {
                    let next = self.after(at);
                    let is_trimmed = start == Start::OrLater
                        && first.is_none()
                        && next.is_some_and(|next| !self.is_spare(next));
                    if !is_trimmed {
                        let lost = next.filter(|_| start == Start::OrLater && first.is_none());
                        let lost = lost.map_or(at, |next| LogPosition { segment: next.segment - 1, ..next });
                        faults.insert(Problem::new(ProblemKind::Missing, locate(lost), ""));
                    }
                    next
                }
            };
            match next {
                Some(next) => at = next,
                None => {
                    return Tail { start: first.unwrap_or(at), last, faults: faults.into_iter().collect() };
                }
            }
        }
    }

    /// A writer keeps an empty segment ready after its current one, which is never trimmed.
    fn is_spare(&self, at: LogPosition) -> bool {
        let summary = self.segments.get(&(at.log, at.segment));
        self.after(at).is_none() && matches!(summary, Some(Ok(summary)) if summary.runs.is_empty())
    }
}

async fn summarise(mut reader: LogReader) -> Result<Summary> {
    let Some((file, frames)) = reader.next().await? else { return Ok(Summary::default()) };
    let mut summary = Summary { continues: reader.has_next(), ..Summary::default() };
    for frame in frames {
        frame.entry().map_err(|problem| Error::damaged(file.clone(), problem))?;
        let runs = summary.runs.entry(frame.shard).or_default();
        match runs.last_mut() {
            Some((_, last)) if last.next() == Some(frame.version) => *last = frame.version,
            _ => runs.push((frame.version, frame.version)),
        }
    }
    Ok(summary)
}

#[cfg(test)]
mod tests {
    use std::fs;

    use disco_storage::layout;
    use disco_storage::log::{Entry, Frame, segment};

    use super::*;

    #[tokio::test]
    async fn a_log_that_has_outgrown_its_listing_lacks_nothing() {
        let dir = tempfile::tempdir().unwrap();
        let at = |segment| LogPosition { log: IncarnationId(1), segment };
        let file = |number| dir.path().join(layout::segment(at(number)));
        fs::create_dir(dir.path().join(layout::LOGS)).unwrap();
        for number in 0..5 {
            let mut group = vec![0; segment::GROUP_HEADER_BYTES];
            Frame::put(&mut group, ShardId(0), Version(u64::from(number) + 1), &Entry::default());
            segment::seal_group(&mut group, at(number), segment::HEADER_BYTES, number < 4);
            fs::write(file(number), [&segment::header(at(number))[..], &group].concat()).unwrap();
        }
        let tail = async || {
            let mount = Mount::directory(dir.path());
            let logs = LogIndex::read_from(mount, (0..2).map(at)).await;
            let Tail { last, faults, .. } = logs.follow(ShardId(0), Version(0), at(0), Start::Exact);
            (last, faults)
        };
        assert_eq!(tail().await, (Version(5), vec![]));
        fs::remove_file(file(3)).unwrap();
        assert_eq!(tail().await, (Version(3), vec![Problem::new(ProblemKind::Missing, file(3), "")]));
    }
}
