//! The commit log: one for each incarnation, on the mount, shared by all its shards.

mod entry;
mod reader;
mod retention;
pub mod segment;
mod writer;

pub use entry::{Cause, Entry, Frame, Request, Unmet, Write};
pub use reader::LogReader;
pub use retention::Hold;
pub use writer::{CommitLog, Urgency};
