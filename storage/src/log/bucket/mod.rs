//! The log in a bucket, where nothing can be appended to: a segment is a folder, and each group is an object in it.

pub mod group;
mod reader;
mod writer;

pub(crate) use reader::{SegmentReader, floor};
pub(super) use writer::{SEGMENTS_TO_REPLAY, create_segment, run};
