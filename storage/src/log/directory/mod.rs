//! The log in a directory: a segment is a file, and groups are appended to it.

mod reader;
pub mod segment;
mod writer;

pub(super) use reader::read;
pub(super) use writer::{create_segment, run};
