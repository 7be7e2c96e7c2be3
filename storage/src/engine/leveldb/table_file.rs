//! A table on disk, read only in verified blocks, through caches that all of a server's shards share (I12).

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use bytes::Bytes;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use crate::leveldb_format::block::Block;
use crate::leveldb_format::table::{FOOTER_BYTES, Footer, Handle, TRAILER_BYTES};
use crate::leveldb_format::{Problem, damaged};
use crate::{Error, Result};

/// Half of the usual limit on open files.
const OPEN_TABLES: usize = 512;
pub const BLOCK_BYTES: usize = 4 << 10;
/// What the cache spends on a block besides its bytes.
const CACHE_ENTRY_BYTES: u64 = 128;

/// A table's id, and an offset in it.
type BlockId = (u64, u64);

pub struct Caches {
    blocks: Cache<BlockId, Bytes, BySize>,
    descriptors: Cache<u64, Arc<File>>,
    tables_opened: AtomicU64,
}

#[derive(Clone)]
struct BySize;

impl Weighter<BlockId, Bytes> for BySize {
    fn weight(&self, _: &BlockId, block: &Bytes) -> u64 {
        block.len() as u64 + CACHE_ENTRY_BYTES
    }
}

impl Caches {
    pub fn new(bytes: u64) -> Self {
        Self {
            blocks: Cache::with_weighter(bytes as usize / BLOCK_BYTES, bytes, BySize),
            descriptors: Cache::new(OPEN_TABLES),
            tables_opened: AtomicU64::new(0),
        }
    }
}

pub struct TableFile {
    pub path: PathBuf,
    pub size: u64,
    footer: Footer,
    id: u64,
    caches: Arc<Caches>,
    is_garbage: AtomicBool,
}

impl TableFile {
    /// Checks the size and the footer, on which `rusty-leveldb` would panic.
    pub fn open(path: PathBuf, size: u64, caches: &Arc<Caches>) -> Result<Arc<Self>> {
        let footer = File::open(&path).map_err(Problem::Io).and_then(|file| Footer::read(&file, size));
        Ok(Arc::new(Self {
            footer: footer.map_err(|problem| Error::local(&path, problem))?,
            path,
            size,
            id: caches.tables_opened.fetch_add(1, Relaxed),
            caches: caches.clone(),
            is_garbage: AtomicBool::new(false),
        }))
    }

    /// Serves a read of `rusty-leveldb`: the footer, the filter, or another block with its trailer.
    pub fn read(&self, offset: u64, into: &mut [u8], fills_cache: bool) -> Result<(), Problem> {
        let length = into.len() as u64;
        if into.len() == FOOTER_BYTES && offset + length == self.size {
            into.copy_from_slice(&self.footer.encode());
            return Ok(());
        }
        // It reads the filter, which is just before the list of filters, without the trailer, and so unchecked.
        let mut handle = Handle { offset, size: length };
        if handle.end() != self.footer.meta.offset {
            handle.size = length.saturating_sub(TRAILER_BYTES as u64);
        }
        let block = self.block(handle, fills_cache)?;
        into.copy_from_slice(block.get(..into.len()).ok_or_else(|| damaged("two of its blocks overlap"))?);
        Ok(())
    }

    pub fn index(&self) -> Result<Block, Problem> {
        self.decoded(self.footer.index)
    }

    pub fn decoded(&self, handle: Handle) -> Result<Block, Problem> {
        Block::new(self.block(handle, true)?)
    }

    fn block(&self, handle: Handle, fills_cache: bool) -> Result<Bytes, Problem> {
        let id = (self.id, handle.offset);
        if let Some(block) = self.caches.blocks.get(&id) {
            return Ok(block);
        }
        let file =
            self.caches.descriptors.get_or_insert_with(&self.id, || File::open(&self.path).map(Arc::new))?;
        let block: Bytes = handle.read(&file, self.size).inspect_err(|_| self.close())?.into();
        if fills_cache {
            self.caches.blocks.insert(id, block.clone());
        }
        Ok(block)
    }

    /// The next read opens the path afresh.
    pub fn close(&self) {
        self.caches.descriptors.remove(&self.id);
    }

    /// Garbage is removed when its last reader is done.
    pub fn set_garbage(&self, is_garbage: bool) {
        self.is_garbage.store(is_garbage, Relaxed);
    }
}

impl Drop for TableFile {
    fn drop(&mut self) {
        self.close();
        if *self.is_garbage.get_mut() {
            let _ = fs::remove_file(&self.path);
        }
    }
}
