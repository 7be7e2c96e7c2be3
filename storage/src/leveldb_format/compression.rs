//! Undoes a block's compression, which its last byte names.

use std::io::Read;

use bytes::Bytes;
use flate2::bufread::{DeflateDecoder, ZlibDecoder};
use ruzstd::decoding::StreamingDecoder;

use super::{MAX_PIECE_BYTES, Problem, damaged, too_large};

pub const UNCOMPRESSED: u8 = 0;
pub const SNAPPY: u8 = 1;
/// Zstandard in Google's LevelDB, and zlib in Mojang's fork. No zlib stream starts with Zstandard's magic number.
const ZSTD_OR_ZLIB: u8 = 2;
const ZSTD_MAGIC: [u8; 4] = 0xfd2f_b528_u32.to_le_bytes();
/// In Mojang's fork: zlib's data without its header and checksum.
const DEFLATE: u8 = 4;
/// At its best, Snappy stores a copy of 64 bytes in three.
const MAX_SNAPPY_EXPANSION: usize = 64_usize.div_ceil(3);

pub fn decompress(compression: u8, stored: Bytes) -> Result<Bytes, Problem> {
    match compression {
        UNCOMPRESSED => Ok(stored),
        SNAPPY => snappy(&stored),
        ZSTD_OR_ZLIB if stored.starts_with(&ZSTD_MAGIC) => {
            bounded(StreamingDecoder::new(&stored[..]).map_err(broken)?)
        }
        ZSTD_OR_ZLIB => bounded(ZlibDecoder::new(&stored[..])),
        DEFLATE => bounded(DeflateDecoder::new(&stored[..])),
        other => Err(Problem::Unsupported(format!(
            "it uses compression {other}, and only 0 (none), 1 (Snappy), 2 (Zstandard or zlib) and 4 (raw zlib) \
             are supported"
        ))),
    }
}

fn snappy(stored: &[u8]) -> Result<Bytes, Problem> {
    // The decoder allocates what the block claims before it looks at the rest.
    let claimed = snap::raw::decompress_len(stored).unwrap_or(0);
    if claimed > stored.len() * MAX_SNAPPY_EXPANSION {
        return Err(damaged(format!("a block of {} bytes claims to hold {claimed}", stored.len())));
    } else if claimed > MAX_PIECE_BYTES {
        return Err(too_large("block"));
    }
    snap::raw::Decoder::new().decompress_vec(stored).map(Bytes::from).map_err(broken)
}

fn bounded(decoder: impl Read) -> Result<Bytes, Problem> {
    let mut block = Vec::new();
    decoder.take(MAX_PIECE_BYTES as u64 + 1).read_to_end(&mut block).map_err(broken)?;
    if block.len() > MAX_PIECE_BYTES { Err(too_large("block")) } else { Ok(block.into()) }
}

fn broken(error: impl std::fmt::Display) -> Problem {
    damaged(format!("a block does not decompress ({error})"))
}
