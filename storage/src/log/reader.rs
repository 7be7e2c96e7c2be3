//! Reads the log of an incarnation whose lease has ended.

use std::path::PathBuf;

use disco_proto::ids::LogPosition;

use super::{Frame, bucket, directory};
use crate::Result;
use crate::mount::Logs;

pub struct LogReader {
    logs: Logs,
    next: Option<LogPosition>,
    in_bucket: bucket::SegmentReader,
}

impl LogReader {
    pub fn new(logs: Logs, from: LogPosition) -> Self {
        Self { logs, next: Some(from), in_bucket: Default::default() }
    }

    /// The next segment's file and frames, or `None` after the last. Only groups that were never acknowledged are left out (I9).
    pub async fn next(&mut self) -> Result<Option<(PathBuf, Vec<Frame>)>> {
        let Some(at) = self.next.take() else { return Ok(None) };
        let (frames, continues) = match self.logs.is_bucket() {
            true => self.in_bucket.read(&self.logs, at).await?,
            false => directory::read(&self.logs, at).await?,
        };
        self.next = continues.then_some(LogPosition { segment: at.segment.saturating_add(1), ..at });
        Ok(Some((self.logs.locate(at), frames)))
    }

    /// Whether the log goes on after the segment that was read last.
    pub fn has_next(&self) -> bool {
        self.next.is_some()
    }
}
