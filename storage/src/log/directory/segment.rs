//! The bytes of one log segment: a header, and then checksummed groups of frames.

use bytes::{Buf, BufMut, Bytes};
use crc32c::{crc32c, crc32c_append};
use disco_proto::ids::LogPosition;

use crate::log::Frame;

pub const FORMAT: u32 = 1;
pub const HEADER_BYTES: usize = 16;
pub const GROUP_HEADER_BYTES: usize = 20;
const MAGIC: &[u8; 8] = b"DISCOLOG";
const GROUP_MAGIC: &[u8; 4] = b"\xd1GRP";
/// Marks the last group of a segment. The log goes on in the next one, which exists.
const CONTINUES: u32 = 1;

/// Fills the unused end of a segment. Not zero, since a lost page reads as zeros and must not pass for the end.
pub const PADDING: u8 = 0xa5;

/// Binds a header to its place, so that neither a stale block nor a user's value can pass for one.
pub(crate) fn header_checksum(at: LogPosition, offset: usize, fields: &[u8]) -> u32 {
    let place = [at.log.0, at.segment.into(), offset as u64].map(u64::to_le_bytes);
    crc32c_append(crc32c(place.as_flattened()), fields)
}

pub fn header(at: LogPosition) -> Bytes {
    let mut header = MAGIC.to_vec();
    header.put_u32_le(FORMAT);
    header.put_u32_le(header_checksum(at, 0, &header));
    header.into()
}

/// A header, and padding up to `length` for groups to overwrite.
pub fn padded_header(at: LogPosition, length: usize) -> Bytes {
    let mut padded = vec![PADDING; length.max(HEADER_BYTES)];
    padded[..HEADER_BYTES].copy_from_slice(&header(at));
    padded.into()
}

/// The length of `data` without the padding at its end.
pub fn written_bytes(data: &[u8]) -> usize {
    const BLANK: [u8; 512] = [PADDING; 512];
    let blank = data.rchunks_exact(BLANK.len()).take_while(|chunk| *chunk == BLANK).count() * BLANK.len();
    data[..data.len() - blank].iter().rposition(|&byte| byte != PADDING).map_or(0, |last| last + 1)
}

/// Fills in the first [`GROUP_HEADER_BYTES`] of `group`, which will be written at `offset`.
pub fn seal_group(group: &mut [u8], at: LogPosition, offset: usize, continues: bool) {
    let (header, body) = group.split_at_mut(GROUP_HEADER_BYTES);
    let (fields, mut checksum) = header.split_at_mut(GROUP_HEADER_BYTES - 4);
    let mut out = &mut *fields;
    out.put_slice(GROUP_MAGIC);
    out.put_u32_le(body.len() as u32);
    out.put_u32_le(if continues { CONTINUES } else { 0 });
    out.put_u32_le(crc32c(body));
    checksum.put_u32_le(header_checksum(at, offset, fields));
}

struct GroupHeader {
    body_bytes: usize,
    continues: bool,
    body_checksum: u32,
}

fn group_header(data: &[u8], at: LogPosition, offset: usize) -> Option<GroupHeader> {
    let header = data.get(offset..offset + GROUP_HEADER_BYTES)?;
    let mut fields = header.strip_prefix(GROUP_MAGIC)?;
    let group = GroupHeader {
        body_bytes: fields.get_u32_le() as usize,
        continues: fields.get_u32_le() == CONTINUES,
        body_checksum: fields.get_u32_le(),
    };
    (fields.get_u32_le() == header_checksum(at, offset, &header[..GROUP_HEADER_BYTES - 4])).then_some(group)
}

#[derive(Debug)]
pub struct Segment {
    pub frames: Vec<Frame>,
    /// Where the whole groups end.
    pub sound_bytes: usize,
    pub end: End,
}

#[derive(Debug, PartialEq, Eq)]
pub enum End {
    /// The log goes on in the next segment.
    Continues,
    /// Nothing follows but, perhaps, one torn group and padding.
    Open,
    /// A group is bad and is not the last, so it had been synced.
    Damaged,
    UnknownFormat(u32),
}

pub fn parse(data: &Bytes, at: LogPosition) -> Segment {
    let mut segment = Segment { frames: Vec::new(), sound_bytes: 0, end: End::Damaged };
    let Some(mut fields) = data.get(..HEADER_BYTES).and_then(|header| header.strip_prefix(MAGIC)) else {
        return segment;
    };
    let format = fields.get_u32_le();
    if fields.get_u32_le() == header_checksum(at, 0, &data[..HEADER_BYTES - 4]) {
        segment.sound_bytes = HEADER_BYTES;
        segment.end =
            if format == FORMAT { parse_groups(data, at, &mut segment) } else { End::UnknownFormat(format) };
    }
    segment
}

fn parse_groups(data: &Bytes, at: LogPosition, segment: &mut Segment) -> End {
    loop {
        let offset = segment.sound_bytes;
        let Some(group) = group_header(data, at, offset) else {
            let followed =
                (offset + 1..written_bytes(data)).any(|later| group_header(data, at, later).is_some());
            return if followed { End::Damaged } else { End::Open };
        };
        let body = offset + GROUP_HEADER_BYTES..offset + GROUP_HEADER_BYTES + group.body_bytes;
        if data.get(body.clone()).map(crc32c) != Some(group.body_checksum) {
            return if written_bytes(data) > body.end { End::Damaged } else { End::Open };
        }
        let mut frames = data.slice(body.clone());
        while !frames.is_empty() {
            let Some(frame) = Frame::take(&mut frames) else { return End::Damaged };
            segment.frames.push(frame);
        }
        segment.sound_bytes = body.end;
        if group.continues {
            return End::Continues;
        }
    }
}
