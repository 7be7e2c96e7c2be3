//! LevelDB's files, decoded strictly: whatever is not as it was written is an error, never skipped (I9).

pub mod batch;
pub(crate) mod block;
mod coding;
mod compression;
pub mod manifest;
pub mod merge;
pub mod records;
pub mod table;
pub mod table_writer;

use std::io;

pub use coding::TaggedKey;
pub(crate) use coding::untagged;

pub const CURRENT: &str = "CURRENT";
/// The most that one block or one record may take in memory.
const MAX_PIECE_BYTES: usize = 256 << 20;

pub fn table_name(number: u64) -> String {
    format!("{number:06}.ldb")
}

/// A put, or without a value a delete. Of two with one key, the higher sequence number is the later.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub key: Vec<u8>,
    pub sequence: u64,
    pub value: Option<Vec<u8>>,
}

/// What is wrong with a file. The caller adds its name.
#[derive(Debug, thiserror::Error)]
pub enum Problem {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("{0}")]
    Damaged(String),
    #[error("{0}")]
    Unsupported(String),
}

pub fn damaged(problem: impl Into<String>) -> Problem {
    Problem::Damaged(problem.into())
}

fn too_large(what: &str) -> Problem {
    Problem::Unsupported(format!("it has a {what} over the limit of {} MiB", MAX_PIECE_BYTES >> 20))
}
