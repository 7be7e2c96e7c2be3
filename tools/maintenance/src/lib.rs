//! Internal to DISCO, with no stable API: `backup`, `restore`, `recover` and `verify`.
//!
//! Only the reader of one namespace opens an engine. To the rest a shard is a checkpoint, the tables that it lists, and a log.

mod archive;
mod backup;
mod claim;
mod logs;
mod namespace;
mod pinning;
mod place;
mod problem;
mod records;
mod recover;
mod restore;
mod restores;
mod restoring;
mod running;
mod survey;
mod tables;
mod verify;

pub use backup::{BackedUp, backup};
pub use logs::LogIndex;
pub use namespace::{SavedNamespace, SavedShard};
pub use pinning::Pinning;
pub use problem::{Problem, ProblemKind};
pub use recover::Recovery;
pub use restore::{Restored, VerifiedBackup};
pub use survey::{State, survey};
pub use tables::Progress;
pub use verify::{Report, verify};

/// Shards that are read or copied at once, since each call to the mount may take milliseconds.
const SHARDS_AT_ONCE: usize = 8;
