//! Reads a table: checksummed blocks of sorted entries, an index of them, and a footer that locates the index.

use std::fs::File;
use std::os::unix::fs::FileExt;

use super::block::Block;
use super::coding::{TaggedKey, masked, number, put_number, untagged};
use super::{Entry, MAX_PIECE_BYTES, Problem, damaged, too_large};

pub const FOOTER_BYTES: usize = 48;
/// After each block: its compression, and a checksum of both.
pub const TRAILER_BYTES: usize = 5;
const MAGIC: [u8; 8] = 0xdb47_7524_8b80_fb57_u64.to_le_bytes();

/// Where a block is. Its size leaves out the trailer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    pub offset: u64,
    pub size: u64,
}

impl Handle {
    pub(crate) fn decode(input: &mut &[u8]) -> Result<Self, Problem> {
        Ok(Self { offset: number(input)?, size: number(input)? })
    }

    pub(super) fn encode(self) -> Vec<u8> {
        let mut encoded = Vec::new();
        put_number(self.offset, &mut encoded);
        put_number(self.size, &mut encoded);
        encoded
    }

    /// Where what follows the block starts.
    pub fn end(self) -> u64 {
        self.offset.saturating_add(self.size).saturating_add(TRAILER_BYTES as u64)
    }

    /// The block as it is stored, with its trailer, from a file of `file_size` bytes.
    pub fn read(self, file: &File, file_size: u64) -> Result<Vec<u8>, Problem> {
        if self.end() > file_size {
            return Err(damaged("it names a block past its end"));
        } else if self.size > MAX_PIECE_BYTES as u64 {
            return Err(too_large("block"));
        }
        let mut stored = vec![0; self.size as usize + TRAILER_BYTES];
        file.read_exact_at(&mut stored, self.offset)?;
        let (checked, checksum) = stored.split_at(self.size as usize + 1);
        if masked(crc32c::crc32c(checked)) != checksum {
            return Err(damaged(format!("the block at byte {} has a wrong checksum", self.offset)));
        }
        Ok(stored)
    }

    fn block(self, file: &File, file_size: u64) -> Result<Block, Problem> {
        Block::new(self.read(file, file_size)?.into())
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Footer {
    /// The block that lists the filters.
    pub meta: Handle,
    pub index: Handle,
}

impl Footer {
    /// It has no checksum, but only one form is right for a file whose last two blocks it names.
    pub fn read(file: &File, file_size: u64) -> Result<Self, Problem> {
        let found = file.metadata()?.len();
        let Some(start) = file_size.checked_sub(FOOTER_BYTES as u64).filter(|_| found == file_size) else {
            return Err(damaged(format!("it has {found} bytes, and the manifest says {file_size}")));
        };
        let mut stored = [0; FOOTER_BYTES];
        file.read_exact_at(&mut stored, start)?;
        let input = &mut &stored[..];
        let footer = Self { meta: Handle::decode(input)?, index: Handle::decode(input)? };
        if footer.encode() != stored
            || footer.meta.end() != footer.index.offset
            || footer.index.end() != start
        {
            return Err(damaged("it does not end as a LevelDB table does"));
        }
        Ok(footer)
    }

    pub fn encode(self) -> Vec<u8> {
        let mut encoded = [self.meta.encode(), self.index.encode()].concat();
        encoded.resize(FOOTER_BYTES - MAGIC.len(), 0);
        encoded.extend(MAGIC);
        encoded
    }
}

/// A table's entries, in order. It holds the index and one block.
pub struct Scan {
    file: File,
    size: u64,
    index: Block,
    block: Block,
    previous: Option<TaggedKey>,
}

impl Scan {
    pub fn new(file: File, size: u64) -> Result<Self, Problem> {
        let footer = Footer::read(&file, size)?;
        // A scan needs no filter, but a table that is damaged anywhere is not to be trusted.
        let mut filters = footer.meta.block(&file, size)?;
        while let Some(handle) = filters.advance()? {
            Handle::decode(&mut &handle[..])?.read(&file, size)?;
        }
        let index = footer.index.block(&file, size)?;
        Ok(Self { file, size, index, block: Block::default(), previous: None })
    }

    /// Whether the index gives the very key that was read last.
    pub(crate) fn is_key_indexed(&self) -> bool {
        untagged(&self.index.key) == untagged(&self.block.key)
    }

    pub fn read(&mut self) -> Result<Option<Entry>, Problem> {
        loop {
            if let Some(value) = self.block.advance()? {
                let tagged = TaggedKey::decode(&self.block.key)?;
                let precedes =
                    |other: &TaggedKey| (&tagged.key, other.sequence) < (&other.key, tagged.sequence);
                if self.previous.as_ref().is_some_and(precedes) {
                    return Err(damaged("its keys are out of order"));
                }
                let TaggedKey { key, sequence, is_put } = self.previous.insert(tagged).clone();
                return Ok(Some(Entry { key, sequence, value: is_put.then(|| value.to_vec()) }));
            }
            let Some(handle) = self.index.advance()? else { return Ok(None) };
            self.block = Handle::decode(&mut &handle[..])?.block(&self.file, self.size)?;
        }
    }
}
