//! The commit log: one for each incarnation, on the mount, shared by all its shards.

pub(crate) mod bucket;
mod directory;
mod entry;
mod queue;
mod reader;
mod retention;
mod writer;

pub use bucket::group;
pub use directory::segment;
pub use entry::{Cause, Entry, Frame, Request, Unmet, Write};
pub use queue::Urgency;
pub use reader::LogReader;
pub use retention::Hold;
pub use writer::{CommitLog, DEFAULT_UPLOAD_RATE, FirstSegment};
