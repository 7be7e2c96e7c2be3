//! Internal to DISCO, with no stable API: `backup`, `restore`, `recover` and `verify`.
//!
//! None of it opens an engine. To this code a shard is a checkpoint, the tables that it lists, and a log.

mod archive;
mod backup;
mod logs;
mod pinning;
mod problem;
mod records;
mod recover;
mod restore;
mod restores;
mod running;
mod survey;
mod tables;
mod verify;

pub use backup::{BackedUp, backup};
pub use logs::LogIndex;
pub use pinning::Pinning;
pub use problem::{Problem, ProblemKind};
pub use recover::Recovery;
pub use restore::{Restored, VerifiedBackup};
pub use survey::{State, survey};
pub use tables::Progress;
pub use verify::{Report, verify};

/// Shards that are read or copied at once, since each call to the mount may take milliseconds.
const SHARDS_AT_ONCE: usize = 8;
