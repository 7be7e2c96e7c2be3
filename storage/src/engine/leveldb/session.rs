//! One `DB` of `rusty-leveldb`, for one get, new table or compaction.

use std::cell::RefCell;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use rusty_leveldb::infolog::Logger;
use rusty_leveldb::{BloomPolicy, CompressorList, DB, Options};

use super::env::{Disk, GuardedEnv};
use super::order::Bytewise;
use super::table_file::BLOCK_BYTES;
use super::tables::Tables;
use crate::leveldb_format::manifest::Manifest;
use crate::{Error, Result};

/// A get copies the index and the filter of each table that it looks in, so tables are kept small.
pub const TABLE_BYTES: usize = 4 << 20;
const BLOOM_BITS_PER_KEY: u32 = 10;
/// How many tables the `DB` keeps the index of. It takes ten from the number that it is given.
const OPEN_TABLES: usize = 8 + 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Get,
    Write { large_values: bool },
}

/// 1. Every call reports any error that the `DB` has met, told or not, and so does every later call.
/// 2. It stays on its thread. `DB` claims to be `Send` over reference counts that are not, but `disk` is honest.
pub struct Session {
    db: DB,
    pub disk: Rc<Disk>,
}

impl Session {
    /// Shows the `DB` this manifest, over the files of `tables`. It compacts once if the manifest calls for it.
    pub fn open(tables: &Tables, manifest: &Manifest, purpose: Purpose) -> Result<Self> {
        let file = |number| tables.files.get(&number).map(|table| table.file.clone());
        let disk = Rc::new(Disk {
            directory: tables.directory.clone(),
            caches: tables.caches.clone(),
            fills_cache: purpose == Purpose::Get,
            listed: manifest.tables.iter().map(|table| (table.number, file(table.number))).collect(),
            manifest: RefCell::new(manifest.to_file()),
            written: RefCell::default(),
            first_error: Default::default(),
        });
        let db = guarded(&disk, || DB::open("", options(&disk, purpose)))?;
        Ok(Self { db, disk })
    }

    pub fn call<T>(&mut self, work: impl FnOnce(&mut DB) -> rusty_leveldb::Result<T>) -> Result<T> {
        guarded(&self.disk, || work(&mut self.db))
    }
}

fn guarded<T>(disk: &Disk, work: impl FnOnce() -> rusty_leveldb::Result<T>) -> Result<T> {
    disk.check()?;
    let problem = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(Ok(done)) => return disk.check().map(|()| done),
        Ok(Err(status)) => status.err,
        Err(_) => "rusty-leveldb panicked".to_owned(),
    };
    let (file, problem) = disk.first_error.get_or_init(|| (disk.directory.to_path_buf(), problem));
    Err(Error::local(file, problem))
}

fn options(disk: &Rc<Disk>, purpose: Purpose) -> Options {
    thread_local!(static COMPRESSORS: Rc<CompressorList> = Rc::default());
    Options {
        cmp: Rc::new(Box::new(Bytewise {
            indexes_whole_keys: purpose == Purpose::Write { large_values: true },
        })),
        env: Rc::new(Box::new(GuardedEnv(disk.clone()))),
        log: Some(Rc::new(RefCell::new(Logger(Box::new(io::sink()))))),
        create_if_missing: false,
        error_if_exists: false,
        paranoid_checks: true,
        write_buffer_size: usize::MAX,
        max_open_files: OPEN_TABLES,
        max_file_size: TABLE_BYTES,
        // The least that it takes. Its cache is reported to crash, and could not be shared between shards.
        block_cache_capacity_bytes: BLOCK_BYTES,
        block_size: BLOCK_BYTES,
        block_restart_interval: 16,
        // None. It recurses for each block that it cannot read, so a table must not hold very many.
        compressor: 0,
        compressor_list: COMPRESSORS.with(Rc::clone),
        reuse_logs: false,
        reuse_manifest: true,
        filter_policy: Rc::new(Box::new(BloomPolicy::new(BLOOM_BITS_PER_KEY))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The inherent constant, where there is one, hides the trait's.
    struct Probe<T>(T);
    impl<T: Send> Probe<T> {
        const IS_SEND: bool = true;
    }
    trait Otherwise {
        const IS_SEND: bool = false;
    }
    impl<T> Otherwise for Probe<T> {}

    #[test]
    fn a_session_cannot_leave_its_thread_as_a_bare_db_can() {
        assert_eq!([Probe::<DB>::IS_SEND, Probe::<Session>::IS_SEND], [true, false]);
    }
}
