//! Reads a segment from its file, and tells a torn end from damage.

use disco_proto::ids::LogPosition;

use super::segment::{self, End, Segment};
use crate::log::Frame;
use crate::mount::Logs;
use crate::{Error, Result};

/// How much of a segment must be blank for it to count as unused.
const PEEK_BYTES: usize = 64 << 10;

/// The segment's frames, and whether the log goes on in the next one.
pub async fn read(logs: &Logs, at: LogPosition) -> Result<(Vec<Frame>, bool)> {
    let following = LogPosition { segment: at.segment.saturating_add(1), ..at };
    let mut segment = parse(logs, at).await?;
    loop {
        match segment.end {
            End::UnknownFormat(format) => {
                return Err(Error::unknown_format(&logs.locate(at), format, segment::FORMAT));
            }
            End::Continues => return Ok((segment.frames, true)),
            End::Open if !has_groups(logs, following).await? => return Ok((segment.frames, false)),
            End::Open | End::Damaged => {}
        }
        // A deposed writer may have gone on while we read, or a good copy been put back. The later read counts.
        let sound_bytes = segment.sound_bytes;
        segment = parse(logs, at).await?;
        if segment.sound_bytes <= sound_bytes {
            return Err(Error::damaged(
                logs.locate(at),
                format!("the log is unreadable from byte {sound_bytes}"),
            ));
        }
    }
}

async fn parse(logs: &Logs, at: LogPosition) -> Result<Segment> {
    let data = logs.read(at).await?;
    Ok(logs.blocking().run(move || segment::parse(&data, at)).await)
}

async fn has_groups(logs: &Logs, at: LogPosition) -> Result<bool> {
    match logs.read_part(at, segment::HEADER_BYTES, PEEK_BYTES).await {
        // A crash can leave holes in the padding.
        Ok(start) => Ok(start.iter().any(|byte| ![0, segment::PADDING].contains(byte))),
        Err(error) if error.is_missing() => Ok(false),
        Err(error) => Err(error),
    }
}
