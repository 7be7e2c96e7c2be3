//! The commit log: one for each incarnation, on the mount, shared by all its shards.

mod entry;
mod reader;
pub mod segment;
mod writer;

pub use entry::{Entry, Frame, Request, Unmet, Write};
pub use reader::{LogReader, MAX_SEGMENT_BYTES};
pub use writer::{CommitLog, Hold, Urgency};
