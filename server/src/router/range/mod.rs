//! Ranges: snapshots of the local shards, merged with those of other servers, streamed in bounded memory.

mod cursor;
mod gather;
mod limiter;
mod local;
mod owners;
mod slots;
mod whole;

use disco_proto::v1::Entry;
pub use limiter::RangeLimiter;

/// A chunk is closed once it is this large.
const CHUNK_BYTES: usize = 112 << 10;
/// What a chunk counts as, with the entry that closed it, unless that one is large.
const CHUNK_COST: usize = 128 << 10;

fn size_of_entry(entry: &Entry) -> usize {
    entry.key.len() + entry.value.len() + size_of::<Entry>()
}
