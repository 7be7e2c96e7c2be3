//! A local disk that is slow, hung, full or failing on command, as the engine meets it.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use disco_storage::engine::{Direction, Engine, EngineSnapshot, Engines, Estimate, Image, Steps};
use disco_storage::log::Write;
use disco_storage::mount::Space;
use disco_storage::{Error, Result};

use crate::disk::{Call, Disk};
use disco_server::LocalWrapper;

/// The least that a call which makes files takes of a full disk.
const BLOCK_BYTES: u64 = 4096;

pub struct FaultyLocal(pub Arc<Disk>);

impl LocalWrapper for FaultyLocal {
    fn engines(&self, real: Arc<dyn Engines>) -> Arc<dyn Engines> {
        Arc::new(FaultyEngines { real, disk: self.0.clone() })
    }

    fn space(&self, real: Space) -> Space {
        self.0.space(real)
    }
}

/// One engine's way to the disk.
struct Access {
    disk: Arc<Disk>,
    directory: PathBuf,
}

impl Access {
    fn admit(&self, call: Call) -> Result<()> {
        self.disk.admit_blocking(call).map_err(|error| self.failure(error))
    }

    fn admit_writing(&self, bytes: u64) -> Result<()> {
        self.admit(Call::Sync)?;
        self.disk.allocate(bytes.max(BLOCK_BYTES)).map_err(|error| self.failure(error))
    }

    fn failure(&self, error: io::Error) -> Error {
        Error::Local { file: self.directory.clone(), problem: error.to_string() }
    }
}

struct FaultyEngines {
    real: Arc<dyn Engines>,
    disk: Arc<Disk>,
}

impl Engines for FaultyEngines {
    fn format(&self) -> &'static str {
        self.real.format()
    }

    fn open(&self, directory: &Path) -> Result<Box<dyn Engine>> {
        let access = Arc::new(Access { disk: self.disk.clone(), directory: directory.to_owned() });
        access.admit_writing(0)?;
        Ok(Box::new(FaultyEngine { real: self.real.open(directory)?, access, unflushed: AtomicU64::new(0) }))
    }
}

/// While the disk has a fault, every read of its tables meets it, as if no block were cached.
struct FaultyEngine {
    real: Box<dyn Engine>,
    access: Arc<Access>,
    unflushed: AtomicU64,
}

impl Engine for FaultyEngine {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.access.admit(Call::Read)?;
        self.real.get(key)
    }

    fn get_unflushed(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.real.get_unflushed(key)
    }

    fn get_cached(&self, key: &[u8]) -> Option<Option<Bytes>> {
        if self.access.disk.fault().is_some() { self.get_unflushed(key) } else { self.real.get_cached(key) }
    }

    fn apply(&self, writes: &[Write]) -> Result<u64> {
        let size = |write: &Write| write.key.len() + write.value.as_ref().map_or(0, |value| value.len());
        self.unflushed.fetch_add(writes.iter().map(size).sum::<usize>() as u64, Relaxed);
        self.real.apply(writes)
    }

    fn snapshot(&self) -> Result<Arc<dyn EngineSnapshot>> {
        Ok(Arc::new(FaultySnapshot { real: self.real.snapshot()?, access: self.access.clone() }))
    }

    fn seal(&self) {
        self.real.seal();
    }

    fn sealed(&self) -> Vec<Write> {
        self.real.sealed()
    }

    fn flush(&self) -> Result<()> {
        let bytes = self.unflushed.load(Relaxed);
        self.access.admit_writing(bytes)?;
        self.unflushed.fetch_sub(bytes, Relaxed);
        self.real.flush()
    }

    fn image(&self) -> Result<Image> {
        self.access.admit(Call::Metadata)?;
        self.real.image()
    }

    fn compact(&self) -> Result<bool> {
        self.access.admit_writing(0)?;
        self.real.compact()
    }

    fn drop_tables(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<bool> {
        self.access.admit(Call::Metadata)?;
        self.real.drop_tables(dropped_namespaces)
    }

    fn compact_fully(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<()> {
        self.access.admit_writing(0)?;
        self.real.compact_fully(dropped_namespaces)
    }

    fn is_wasteful(&self) -> bool {
        self.real.is_wasteful()
    }

    fn bytes(&self) -> u64 {
        self.real.bytes()
    }

    fn backlog(&self) -> usize {
        self.real.backlog()
    }

    fn reopen_table(&self, path: &str) {
        self.real.reopen_table(path);
    }
}

struct FaultySnapshot {
    real: Arc<dyn EngineSnapshot>,
    access: Arc<Access>,
}

impl EngineSnapshot for FaultySnapshot {
    fn estimate(&self, start: &[u8], end: Option<&[u8]>) -> Result<Estimate> {
        self.access.admit(Call::Read)?;
        self.real.estimate(start, end)
    }

    fn steps(&self, start: &[u8], end: Option<&[u8]>, direction: Direction) -> Steps<'_> {
        match self.access.admit(Call::Read) {
            Ok(()) => self.real.steps(start, end, direction),
            Err(error) => Box::new(std::iter::once(Err(error))),
        }
    }
}
