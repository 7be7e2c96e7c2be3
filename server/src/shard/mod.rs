//! A shard on its owner, in four layers. Each uses only those before it.
//!
//! - [`machine`] decides and applies writes. It has no I/O, clock or wire types.
//! - [`feed`] keeps its latest changes, and wakes the polls that wait for one.
//! - [`host`] serves a machine: it has the lock, the log and the replies.
//! - [`life`] does the slow work: the takeover, checkpoints, compaction, expiry and the release.

pub mod feed;
pub mod host;
pub mod life;
pub mod machine;
