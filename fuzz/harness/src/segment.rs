//! A log segment, its entries, and their replay into an engine.

use std::cell::RefCell;

use bytes::Bytes;
use disco_proto::ids::{IncarnationId, LogPosition};
use disco_storage::Budget;
use disco_storage::engine::{Engine, Engines, LsmEngines};
use disco_storage::log::segment::{self, End, GROUP_HEADER_BYTES, HEADER_BYTES};
use disco_storage::log::{Entry, Frame};
use disco_storage::requests::{Decision, Requests, Seen};
use prost::Message;
use tempfile::TempDir;

pub(crate) const AT: LogPosition = LogPosition { log: IncarnationId(1), segment: 0 };
/// Opening an engine is slow, so inputs share one until it has taken this many writes.
const WRITES_PER_ENGINE: usize = 10_000;

struct Scratch {
    engine: Box<dyn Engine>,
    writes: usize,
    _directory: TempDir,
}

thread_local!(static SCRATCH: RefCell<Option<Scratch>> = const { RefCell::new(None) });

pub fn decode(data: &[u8]) -> bool {
    parse(Bytes::copy_from_slice(data));
    parse(with_checksums(data.to_vec()).into())
}

/// Stops at the first group that lacks its magic, so that torn and damaged ends are reached too.
fn with_checksums(mut data: Vec<u8>) -> Vec<u8> {
    let Some(header) = data.get_mut(..HEADER_BYTES) else { return data };
    header.copy_from_slice(&segment::header(AT));
    let mut offset = HEADER_BYTES;
    while let Some(&[0xd1, b'G', b'R', b'P', a, b, c, d, flags, ..]) = data.get(offset..) {
        let end = data.len().min(offset + GROUP_HEADER_BYTES + u32::from_le_bytes([a, b, c, d]) as usize);
        if end < offset + GROUP_HEADER_BYTES {
            break;
        }
        segment::seal_group(&mut data[offset..end], AT, offset, flags == 1);
        if flags == 2 {
            data[end - 1] ^= 1;
        }
        offset = end;
    }
    data
}

fn parse(data: Bytes) -> bool {
    let parsed = segment::parse(&data, AT);
    let sound = segment::parse(&data.slice(..parsed.sound_bytes), AT);
    assert_eq!(sound.sound_bytes, parsed.sound_bytes);
    if !matches!(parsed.end, End::Open | End::Continues) {
        return false;
    }
    assert_eq!(sound.frames, parsed.frames, "a torn group gave frames");
    let mut requests = Requests::default();
    !parsed.frames.is_empty() && parsed.frames.iter().all(|frame| replay(frame, &mut requests))
}

pub(crate) fn replay(frame: &Frame, requests: &mut Requests) -> bool {
    let Ok(entry) = frame.entry() else { return false };
    assert_eq!(Entry::decode(&entry.encode_to_vec()[..]).as_ref(), Ok(&entry));
    requests.record(
        &entry.request,
        Decision { version: frame.version, unmet: entry.unmet, results: entry.results[..].into() },
    );
    assert_ne!(requests.check(&entry.request), Seen::Never);
    apply(&entry);
    true
}

fn apply(entry: &Entry) {
    SCRATCH.with_borrow_mut(|scratch| {
        scratch.take_if(|scratch| scratch.writes > WRITES_PER_ENGINE);
        let scratch = scratch.get_or_insert_with(|| {
            let directory = TempDir::new().unwrap();
            let engine = LsmEngines::new(&Budget::new(16 << 20)).open(directory.path()).unwrap();
            Scratch { engine, writes: 0, _directory: directory }
        });
        scratch.writes += entry.writes.len();
        scratch.engine.apply(&entry.writes).unwrap();
        if let Some(last) = entry.writes.last() {
            assert_eq!(scratch.engine.get(&last.key).unwrap(), last.value);
        }
    });
}
