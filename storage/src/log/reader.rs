//! Reads the log of an incarnation whose lease has ended.

use std::path::PathBuf;

use disco_proto::ids::LogPosition;

use super::Frame;
use super::segment::{self, End, Segment};
use crate::mount::Logs;
use crate::{Error, Result};

/// How much of a segment must be blank for it to count as unused.
const PEEK_BYTES: usize = 64 << 10;

pub struct LogReader {
    logs: Logs,
    next: Option<LogPosition>,
}

impl LogReader {
    pub fn new(logs: Logs, from: LogPosition) -> Self {
        Self { logs, next: Some(from) }
    }

    /// The next segment's file and frames, or `None` after the last. Only a torn final group is left out (I9).
    pub async fn next(&mut self) -> Result<Option<(PathBuf, Vec<Frame>)>> {
        let Some(at) = self.next.take() else { return Ok(None) };
        let file = self.logs.locate(at);
        let following = LogPosition { segment: at.segment.saturating_add(1), ..at };
        let mut segment = self.read(at).await?;
        loop {
            match segment.end {
                End::UnknownFormat(format) => {
                    return Err(Error::unknown_format(&file, format, segment::FORMAT));
                }
                End::Continues => {
                    self.next = Some(following);
                    break;
                }
                End::Open if !self.has_groups(following).await? => break,
                End::Open | End::Damaged => {}
            }
            // A deposed writer may have gone on while we read, or a good copy been put back. The later read counts.
            let sound_bytes = segment.sound_bytes;
            segment = self.read(at).await?;
            if segment.sound_bytes <= sound_bytes {
                return Err(Error::damaged(file, format!("the log is unreadable from byte {sound_bytes}")));
            }
        }
        Ok(Some((file, segment.frames)))
    }

    /// Whether the log goes on after the segment that was read last.
    pub fn has_next(&self) -> bool {
        self.next.is_some()
    }

    async fn read(&self, at: LogPosition) -> Result<Segment> {
        let data = self.logs.read(at).await?;
        Ok(self.logs.blocking().run(move || segment::parse(&data, at)).await)
    }

    async fn has_groups(&self, at: LogPosition) -> Result<bool> {
        match self.logs.read_part(at, segment::HEADER_BYTES, PEEK_BYTES).await {
            // A crash can leave holes in the padding.
            Ok(start) => Ok(start.iter().any(|byte| ![0, segment::PADDING].contains(byte))),
            Err(error) if error.is_missing() => Ok(false),
            Err(error) => Err(error),
        }
    }
}
