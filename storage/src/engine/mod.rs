//! The sorted store behind a shard's local instance.
//!
//! To the code above it, an engine is a directory of immutable tables and a few small files. It keeps no log, and
//! flushes and compacts only when told to. It stores bytes, and knows nothing of versions.

mod layers;
mod leveldb;
mod lsm;
mod memtable;
mod merge;
mod scan;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
pub use leveldb::{LeveldbEngines, copy_checkpoint};
pub use lsm::LsmEngines;
pub use scan::{Direction, Step};

use crate::Result;
use crate::checkpoint::SmallFile;
use crate::log::Write;

/// Opens engines of one kind, which share one cache.
pub trait Engines: Send + Sync {
    /// Names the files' format in checkpoints. An engine opens only its own.
    fn format(&self) -> &'static str;

    /// Opens the files of an [`Image`] in `directory`, or starts afresh in an empty one.
    fn open(&self, directory: &Path) -> Result<Box<dyn Engine>>;
}

/// The gets and `reopen_table` may be called at any time. The caller orders `apply`, `snapshot` and `seal` among
/// themselves, and likewise `seal` and all the rest.
pub trait Engine: Send + Sync {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;

    /// The key's latest write, if no table has it yet; `Some(None)` is a delete. Reads no disk.
    fn get_unflushed(&self, key: &[u8]) -> Option<Option<Bytes>>;

    /// What [`get`](Self::get) would return, if memory tells, the kernel's page cache included. Waits for no disk.
    fn get_cached(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.get_unflushed(key)
    }

    /// A reader sees all of the writes or none. Reads no disk. Returns how much more memory the next flush will free.
    fn apply(&self, writes: &[Write]) -> Result<u64>;

    fn snapshot(&self) -> Result<Arc<dyn EngineSnapshot>>;

    /// Marks what has been applied so far for the next flush. Quick.
    fn seal(&self);

    /// What [`flush`](Self::flush) would write. Of two writes to a key, the later counts.
    fn sealed(&self) -> Vec<Write>;

    /// Writes what was sealed to tables. May be tried again after an error.
    fn flush(&self) -> Result<()>;

    /// The files that hold what was flushed. They stay until the next compaction.
    fn image(&self) -> Result<Image>;

    /// Does one step of compaction. Returns false if none was needed.
    fn compact(&self) -> Result<bool>;

    /// Removes the tables that have keys of just one of these namespaces, and returns whether there were any. From now on
    /// a compaction may leave out any write to them.
    fn drop_tables(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<bool>;

    /// Rewrites every table, without deleted keys and without the keys of these namespaces.
    fn compact_fully(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<()>;

    /// Whether a full compaction would free enough room or memory to be worth it.
    fn is_wasteful(&self) -> bool;

    /// The size of its tables. Reads no disk, and waits for nothing that does.
    fn bytes(&self) -> u64;

    /// How many sorted runs of flushed tables wait for compaction. A read may have to look in each.
    fn backlog(&self) -> usize;

    /// The file at this table's path was replaced by an equal one: let go of the old.
    fn reopen_table(&self, path: &str);
}

pub type Rows<'a> = Box<dyn Iterator<Item = Result<(Bytes, Bytes)>> + 'a>;
pub type Steps<'a> = Box<dyn Iterator<Item = Result<Step>> + 'a>;

pub trait EngineSnapshot: Send + Sync {
    /// Scans the keys from `start` up to, and without, `end`. Each step reads no more than it needs.
    fn steps(&self, start: &[u8], end: Option<&[u8]>, direction: Direction) -> Steps<'_>;

    /// Samples a bounded number of blocks.
    fn estimate(&self, start: &[u8], end: Option<&[u8]>) -> Result<Estimate>;

    /// The live keys of a scan.
    fn rows(&self, start: &[u8], end: Option<&[u8]>, direction: Direction) -> Rows<'_> {
        Box::new(self.steps(start, end, direction).filter_map(|step| step.map(Step::into_row).transpose()))
    }
}

/// The live keys of a range, and the bytes of those keys and their values.
pub struct Estimate {
    pub keys: u64,
    pub bytes: u64,
}

pub struct Image {
    pub tables: Vec<ImageTable>,
    pub small_files: Vec<SmallFile>,
}

pub struct ImageTable {
    /// Within the engine's directory. One open engine never uses a path for two tables.
    pub path: String,
    /// XXH3-128 of the bytes as they were written, so that later damage to the file is never shipped.
    pub checksum: u128,
}
