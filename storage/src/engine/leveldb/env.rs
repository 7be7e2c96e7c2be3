//! The file system as one `DB` of `rusty-leveldb` sees it. It remembers the first error, which the `DB` may not tell.
//!
//! Only tables are real. The manifest is in memory, the log goes nowhere, and nothing is deleted or renamed.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;

use rusty_leveldb::env::{Env, FileLock, Logger, RandomAccess};
use xxhash_rust::xxh3::Xxh3;

use super::table_file::{Caches, TableFile};
use crate::leveldb_format::{CURRENT, manifest, table_name};
use crate::{Error, Result};

pub struct Disk {
    pub directory: Arc<Path>,
    pub caches: Arc<Caches>,
    pub fills_cache: bool,
    /// By number: the tables that the manifest lists at first. One with no file must never be read.
    pub listed: BTreeMap<u64, Option<Arc<TableFile>>>,
    pub manifest: RefCell<Vec<u8>>,
    /// By number: the tables that the `DB` has begun. Those that nobody takes from here are removed.
    pub written: RefCell<BTreeMap<u64, Written>>,
    pub first_error: OnceCell<(PathBuf, String)>,
}

#[derive(Default)]
pub struct Written {
    pub size: u64,
    pub hasher: Box<Xxh3>,
}

impl Disk {
    pub fn check(&self) -> Result<()> {
        self.first_error.get().map_or(Ok(()), |(file, problem)| Err(Error::local(file, problem)))
    }

    fn remember(&self, file: &Path, problem: impl Display) -> io::Error {
        io::Error::other(self.first_error.get_or_init(|| (file.to_owned(), problem.to_string())).1.clone())
    }

    fn table(&self, name: &Path) -> io::Result<Arc<TableFile>> {
        let (number, file) = (table_number(name), self.directory.join(name));
        if let Some(Some(listed)) = number.and_then(|number| self.listed.get(&number)) {
            return Ok(listed.clone());
        }
        let size = number.and_then(|number| Some(self.written.borrow().get(&number)?.size));
        let size = size.ok_or_else(|| self.remember(&file, "no such table was listed or written"))?;
        TableFile::open(file.clone(), size, &self.caches).map_err(|error| match error {
            Error::Local { problem, .. } => self.remember(&file, problem),
            other => self.remember(&file, other),
        })
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        for &number in self.written.get_mut().keys() {
            let _ = fs::remove_file(self.directory.join(table_name(number)));
        }
    }
}

fn table_number(name: &Path) -> Option<u64> {
    name.to_str()?.strip_suffix(".ldb")?.parse().ok()
}

fn is_manifest(name: &Path) -> bool {
    name.to_str().is_some_and(|name| name.starts_with("MANIFEST-"))
}

/// The database's path is empty, so every path here is a bare name.
pub struct GuardedEnv(pub Rc<Disk>);

impl Env for GuardedEnv {
    fn open_sequential_file(&self, name: &Path) -> rusty_leveldb::Result<Box<dyn Read>> {
        let content =
            if name == Path::new(CURRENT) { manifest::current() } else { self.0.manifest.borrow().clone() };
        Ok(Box::new(io::Cursor::new(content)))
    }

    fn open_random_access_file(&self, name: &Path) -> rusty_leveldb::Result<Box<dyn RandomAccess>> {
        Ok(Box::new(TableReader { table: self.0.table(name)?, disk: self.0.clone() }))
    }

    fn open_writable_file(&self, name: &Path) -> rusty_leveldb::Result<Box<dyn Write>> {
        let Some(number) = table_number(name) else {
            if is_manifest(name) {
                self.0.manifest.borrow_mut().clear();
            }
            return self.open_appendable_file(name);
        };
        let path = self.0.directory.join(name);
        let file = File::create(&path).map_err(|error| self.0.remember(&path, error))?;
        self.0.written.borrow_mut().insert(number, Written::default());
        Ok(Box::new(TableWriter { number, path, file, disk: self.0.clone() }))
    }

    fn open_appendable_file(&self, name: &Path) -> rusty_leveldb::Result<Box<dyn Write>> {
        Ok(if is_manifest(name) { Box::new(ManifestWriter(self.0.clone())) } else { Box::new(io::sink()) })
    }

    fn exists(&self, _: &Path) -> rusty_leveldb::Result<bool> {
        Ok(true)
    }

    fn children(&self, _: &Path) -> rusty_leveldb::Result<Vec<PathBuf>> {
        Ok(self.0.listed.keys().map(|&number| table_name(number).into()).collect())
    }

    fn size_of(&self, name: &Path) -> rusty_leveldb::Result<usize> {
        Ok(if is_manifest(name) { self.0.manifest.borrow().len() } else { self.0.table(name)?.size as usize })
    }

    fn delete(&self, _: &Path) -> rusty_leveldb::Result<()> {
        Ok(())
    }

    fn mkdir(&self, _: &Path) -> rusty_leveldb::Result<()> {
        Ok(())
    }

    fn rmdir(&self, _: &Path) -> rusty_leveldb::Result<()> {
        Ok(())
    }

    fn rename(&self, _: &Path, _: &Path) -> rusty_leveldb::Result<()> {
        Ok(())
    }

    fn lock(&self, _: &Path) -> rusty_leveldb::Result<FileLock> {
        Ok(FileLock { id: String::new() })
    }

    fn unlock(&self, _: FileLock) -> rusty_leveldb::Result<()> {
        Ok(())
    }

    fn new_logger(&self, _: &Path) -> rusty_leveldb::Result<Logger> {
        Ok(Logger::new(Box::new(io::sink())))
    }

    fn micros(&self) -> u64 {
        0
    }

    fn sleep_for(&self, _: u32) {}
}

struct TableReader {
    table: Arc<TableFile>,
    disk: Rc<Disk>,
}

impl RandomAccess for TableReader {
    fn read_at(&self, offset: usize, into: &mut [u8]) -> rusty_leveldb::Result<usize> {
        let read = self.table.read(offset as u64, into, self.disk.fills_cache);
        read.map_err(|problem| self.disk.remember(&self.table.path, problem))?;
        Ok(into.len())
    }
}

struct TableWriter {
    number: u64,
    path: PathBuf,
    file: File,
    disk: Rc<Disk>,
}

impl Write for TableWriter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.file.write_all(data).map_err(|error| self.disk.remember(&self.path, error))?;
        let mut written = self.disk.written.borrow_mut();
        let table = written.entry(self.number).or_default();
        table.size += data.len() as u64;
        table.hasher.update(data);
        Ok(data.len())
    }

    /// Called once, at the table's end. `rusty-leveldb` itself never syncs.
    fn flush(&mut self) -> io::Result<()> {
        self.file
            .sync_data()
            .map_err(|error| self.disk.remember(&self.path, format!("cannot sync it: {error}")))
    }
}

struct ManifestWriter(Rc<Disk>);

impl Write for ManifestWriter {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.manifest.borrow_mut().write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
