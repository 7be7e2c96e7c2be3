//! A new LevelDB directory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use super::Error;
use crate::leveldb_format::manifest::{self, Listing, Manifest, TaggedKey};
use crate::leveldb_format::table_writer::TableWriter;
use crate::leveldb_format::{CURRENT, table_name};

/// What is gathered in memory for one table.
const BUFFER_BYTES: usize = 8 << 20;
/// What the buffer spends on an entry besides its bytes.
const ENTRY_BYTES: usize = 128;

/// Until [`finish`](Self::finish), `CURRENT` names a manifest that is missing. So LevelDB refuses an unfinished
/// directory, even when it is told to create a database if there is none.
pub struct Writer {
    directory: PathBuf,
    manifest: Manifest,
    buffer: BTreeMap<Vec<u8>, Vec<u8>>,
    buffered_bytes: usize,
}

impl Writer {
    /// Makes the directory if it is missing, and refuses one that is not empty.
    pub fn create(directory: &Path) -> Result<Self, Error> {
        let entries = fs::create_dir_all(directory).and_then(|()| fs::read_dir(directory));
        if entries.map_err(Error::io(directory))?.next().is_some() {
            return Err(Error::refused(directory, "it is not empty; name a new directory"));
        }
        write_file(&directory.join(CURRENT), &manifest::current())?;
        sync_folder(directory)?;
        let (manifest, buffer) = Default::default();
        Ok(Self { directory: directory.to_owned(), manifest, buffer, buffered_bytes: 0 })
    }

    /// The last value of a key wins. Keys may come in any order, but in key order they need no compaction later.
    pub fn put(&mut self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        self.buffer.insert(key.to_vec(), value.to_vec());
        self.buffered_bytes += ENTRY_BYTES + key.len() + value.len();
        if self.buffered_bytes >= BUFFER_BYTES { self.write_table() } else { Ok(()) }
    }

    /// Returns once the whole database is durable.
    pub fn finish(mut self) -> Result<(), Error> {
        self.write_table()?;
        let tables = &mut self.manifest.tables;
        if manifest::runs(&*tables).len() == 1 {
            let level = manifest::level_for(tables.iter().map(|table| table.size).sum());
            tables.iter_mut().for_each(|table| table.level = level);
        }
        let (draft, file) = (self.directory.join("000001.dbtmp"), self.directory.join(manifest::NAME));
        write_file(&draft, &self.manifest.to_file())?;
        sync_folder(&self.directory)?;
        fs::rename(&draft, &file).map_err(Error::io(&file))?;
        sync_folder(&self.directory)?;
        sync_folder(&self.directory.join(".."))
    }

    /// After an error the buffer is kept, for another file.
    fn write_table(&mut self) -> Result<(), Error> {
        let (Some(first), Some(last)) = (self.buffer.keys().next(), self.buffer.keys().next_back()) else {
            return Ok(());
        };
        let (number, sequence) = (self.manifest.next_file, self.manifest.last_sequence + 1);
        (self.manifest.next_file, self.manifest.last_sequence) = (number + 1, sequence);
        let tagged = |key: &Vec<u8>| TaggedKey { key: key.clone(), sequence, is_put: true };
        let mut table = TableWriter::default();
        for (key, value) in &self.buffer {
            table.add(&tagged(key).encode(), value);
        }
        let content = table.finish();
        write_file(&self.directory.join(table_name(number)), &content)?;
        let (size, smallest, largest) = (content.len() as u64, tagged(first), tagged(last));
        self.manifest.tables.push(Listing { level: 0, number, size, smallest, largest });
        self.buffer.clear();
        self.buffered_bytes = 0;
        Ok(())
    }
}

fn write_file(file: &Path, content: &[u8]) -> Result<(), Error> {
    let mut created = File::create_new(file).map_err(Error::io(file))?;
    created.write_all(content).and_then(|()| created.sync_all()).map_err(Error::io(file))
}

fn sync_folder(folder: &Path) -> Result<(), Error> {
    File::open(folder).and_then(|opened| opened.sync_all()).map_err(Error::io(folder))
}
