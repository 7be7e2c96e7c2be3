//! The bytes of one group in a bucket: a header, and then frames.

use bytes::{Buf, BufMut, Bytes};
use crc32c::crc32c;
use disco_proto::ids::LogPosition;

use crate::log::Frame;
use crate::log::segment::header_checksum;

pub const FORMAT: u32 = 2;
pub const HEADER_BYTES: usize = 40;
const MAGIC: &[u8; 8] = b"DISCOGRP";
const CONTINUES: u32 = 1;

/// Where a group is in its log. Group 0 of a segment is empty, and shows that the segment exists.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Place {
    pub segment: u32,
    pub number: u32,
}

/// What the writer knew when it sent a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// It is the last of its segment. The log goes on in the next one, which exists.
    pub continues: bool,
    /// That group and all before it were durable, so the lack of one is a loss and not the log's end.
    pub durable: Place,
    /// Segments before this one were no longer needed. A late upload may bring a part of one back.
    pub floor: u32,
}

#[derive(Debug)]
pub struct Group {
    pub header: Header,
    pub frames: Vec<Frame>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Flaw {
    Damaged,
    UnknownFormat(u32),
}

/// Fills in the first [`HEADER_BYTES`] of `group`.
pub fn seal(group: &mut [u8], at: LogPosition, number: u32, header: Header) {
    let (head, body) = group.split_at_mut(HEADER_BYTES);
    let (fields, mut checksum) = head.split_at_mut(HEADER_BYTES - 4);
    let (Header { continues, durable, floor }, mut out) = (header, &mut *fields);
    let flags = if continues { CONTINUES } else { 0 };
    out.put_slice(MAGIC);
    for field in [FORMAT, flags, durable.segment, durable.number, floor, body.len() as u32, crc32c(body)] {
        out.put_u32_le(field);
    }
    checksum.put_u32_le(header_checksum(at, number as usize, fields));
}

/// Group 0 of a segment.
pub fn first(at: LogPosition) -> Bytes {
    let mut group = vec![0; HEADER_BYTES];
    seal(&mut group, at, 0, Header::default());
    group.into()
}

/// Reads an object that is one group.
pub fn parse(mut data: Bytes, at: LogPosition, number: u32) -> Result<Group, Flaw> {
    let group = take(&mut data, at, number)?;
    if data.is_empty() { Ok(group) } else { Err(Flaw::Damaged) }
}

/// Reads the copy of a closed segment, which is its groups from 1 on, one after another.
pub fn parse_copy(mut data: Bytes, at: LogPosition) -> Result<Vec<Frame>, Flaw> {
    let (mut frames, mut number) = (Vec::new(), 1);
    loop {
        let group = take(&mut data, at, number)?;
        frames.extend(group.frames);
        if group.header.continues {
            return if data.is_empty() { Ok(frames) } else { Err(Flaw::Damaged) };
        }
        number += 1;
    }
}

fn take(data: &mut Bytes, at: LogPosition, number: u32) -> Result<Group, Flaw> {
    let head = data.get(..HEADER_BYTES).ok_or(Flaw::Damaged)?;
    let mut fields = head.strip_prefix(MAGIC).ok_or(Flaw::Damaged)?;
    let [format, flags, segment, durable, floor, body_bytes, body_checksum, checksum] =
        std::array::from_fn(|_| fields.get_u32_le());
    if checksum != header_checksum(at, number as usize, &head[..HEADER_BYTES - 4]) {
        return Err(Flaw::Damaged);
    }
    if format != FORMAT {
        return Err(Flaw::UnknownFormat(format));
    }
    data.advance(HEADER_BYTES);
    if data.get(..body_bytes as usize).map(crc32c) != Some(body_checksum) {
        return Err(Flaw::Damaged);
    }
    let (mut body, mut frames) = (data.split_to(body_bytes as usize), Vec::new());
    while !body.is_empty() {
        frames.push(Frame::take(&mut body).ok_or(Flaw::Damaged)?);
    }
    let durable = Place { segment, number: durable };
    Ok(Group { header: Header { continues: flags == CONTINUES, durable, floor }, frames })
}
