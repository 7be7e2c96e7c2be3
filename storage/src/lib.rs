//! Internal to DISCO, with no stable API: the mount, the commit log, engines and checkpoints.
//!
//! `docs/internals/formats.md` describes every file that this crate writes.

pub mod addresses;
pub mod checkpoint;
mod disk;
pub mod engine;
mod error;
pub mod history;
pub mod identity;
mod instance;
pub mod keys;
pub mod layout;
pub mod leveldb_directory;
pub mod leveldb_format;
mod local;
pub mod log;
mod memory;
pub mod mount;
mod packer;
pub mod requests;
pub mod revisions;
pub mod sealed;
mod shared;
mod storage;
pub mod table;
pub mod transactions;
mod value;

pub use disk::{Blocking, Disk, Held, Timer};
pub use engine::{Direction, Step};
pub use error::{Error, Result};
pub use instance::{Comparison, Cut, Fetched, Instance, Moment, Records, Snapshot, Usage, View};
pub use local::LocalDisk;
pub use memory::{Budget, MIN_BUDGET};
pub use packer::Packer;
pub use storage::Storage;
pub use value::Record;
