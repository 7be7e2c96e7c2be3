//! A group of a log in a bucket, or the copy of a segment, and the replay of its entries.

use bytes::Bytes;
use disco_storage::log::group::{self, HEADER_BYTES, Header};
use disco_storage::requests::Requests;

use crate::segment::{AT, replay};

pub fn decode(data: &[u8]) -> bool {
    parse(Bytes::copy_from_slice(data));
    parse(with_checksums(data.to_vec()).into())
}

/// Stops at the first group that lacks its magic, or is cut short.
fn with_checksums(mut data: Vec<u8>) -> Vec<u8> {
    let (mut rest, mut number) = (&mut data[..], 1);
    while rest.len() >= HEADER_BYTES && rest.starts_with(b"DISCOGRP") {
        let field =
            |offset: usize| u32::from_le_bytes(rest[offset..offset + 4].try_into().expect("four bytes"));
        let header = Header { continues: field(12) == 1, floor: field(24), ..Header::default() };
        let length = HEADER_BYTES + field(28) as usize;
        let Some((whole, after)) = rest.split_at_mut_checked(length) else { break };
        group::seal(whole, AT, number, header);
        (rest, number) = (after, number + 1);
    }
    data
}

fn parse(data: Bytes) -> bool {
    let (single, copy) = (group::parse(data.clone(), AT, 1), group::parse_copy(data, AT));
    if let Ok(single) = &single {
        let wanted = Some(&single.frames).filter(|_| single.header.continues);
        assert_eq!(copy.as_ref().ok(), wanted, "a copy is a whole segment");
    }
    let (frames, mut requests) =
        (copy.or(single.map(|it| it.frames)).unwrap_or_default(), Requests::default());
    !frames.is_empty() && frames.iter().all(|frame| replay(frame, &mut requests))
}
