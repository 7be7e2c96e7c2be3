//! The guards around `rusty-leveldb`. Each test fails without its guard. `instance.rs` has what all engines do.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use disco_storage::engine::{Engine, Engines, LeveldbEngines};
use disco_storage::log::Write;
use disco_storage::{Budget, Direction, Error, keys};
use tempfile::TempDir;

use crate::{flip_bit, google, random_bytes, seeded};

type Model = BTreeMap<Bytes, Bytes>;

struct Rig {
    engines: LeveldbEngines,
    engine: Box<dyn Engine>,
    directory: TempDir,
    model: Model,
}

fn key(number: u32) -> Bytes {
    keys::stored(1, &number.to_be_bytes())
}

fn put(number: u32, value: impl Into<Bytes>) -> Write {
    Write { key: key(number), value: Some(value.into()) }
}

fn get(engine: &dyn Engine, key: &[u8]) -> Result<Option<Bytes>, Error> {
    engine.get(key)
}

fn scan(engine: &dyn Engine, start: &[u8], end: Option<&[u8]>) -> Result<Model, Error> {
    engine.snapshot()?.rows(start, end, Direction::Forward).collect()
}

impl Rig {
    fn new() -> Self {
        let (engines, directory) = (LeveldbEngines::new(&Budget::new(16 << 20)), TempDir::new().unwrap());
        Self { engine: engines.open(directory.path()).unwrap(), engines, directory, model: Model::new() }
    }

    fn seal(&mut self, writes: impl IntoIterator<Item = Write>) {
        for write in writes {
            self.engine.apply(std::slice::from_ref(&write)).unwrap();
            match write.value {
                Some(value) => self.model.insert(write.key, value),
                None => self.model.remove(&write.key),
            };
        }
        self.engine.seal();
    }

    fn flush(&mut self, writes: impl IntoIterator<Item = Write>) {
        self.seal(writes);
        self.engine.flush().unwrap();
    }

    /// Four overlapping tables, which call for a compaction.
    fn crowded() -> Self {
        let mut rig = Self::new();
        (0..4).for_each(|run| rig.flush((0..200).map(|number| put(number * 4 + run, vec![run as u8; 50]))));
        rig
    }

    fn tables(&self) -> BTreeSet<PathBuf> {
        let image = self.engine.image().unwrap();
        image.tables.iter().map(|table| self.directory.path().join(&table.path)).collect()
    }

    fn files(&self) -> BTreeSet<PathBuf> {
        let files = fs::read_dir(&self.directory).unwrap().map(|entry| entry.unwrap().path());
        files.filter(|file| file.extension().is_some_and(|extension| extension == "ldb")).collect()
    }

    /// Makes the names of the next tables lead to `target` while `work` runs, and returns its error.
    fn failure_with_tables_at<T>(&self, target: &str, work: impl FnOnce() -> Result<T, Error>) -> String {
        let names = (0..100).map(|number| self.directory.path().join(format!("{number:06}.ldb")));
        let links: Vec<_> = names.filter(|name| std::os::unix::fs::symlink(target, name).is_ok()).collect();
        let error = work().err().expect("the failure is told");
        links.iter().for_each(|link| drop(fs::remove_file(link)));
        assert!(matches!(error, Error::Local { .. }), "{error}");
        error.to_string()
    }

    #[track_caller]
    fn assert_whole(&self) {
        assert!(scan(&*self.engine, b"", None).unwrap() == self.model);
        for (key, value) in &self.model {
            assert_eq!(get(&*self.engine, key).unwrap().as_ref(), Some(value), "{key:?}");
        }
    }
}

#[test]
fn a_neighbours_delete_does_not_hide_a_key() {
    let mut rig = Rig::new();
    rig.flush((0..2000).map(|number| put(number * 2, "live")));
    rig.flush((0..2000).map(|number| Write { key: key(number * 2 + 1), value: None }));
    rig.assert_whole();
}

#[test]
fn a_key_that_is_its_neighbour_and_a_zero_is_never_read_stale() {
    let (mut rig, longer) = (Rig::new(), keys::after(&key(1)));
    rig.flush([Write { key: longer.clone(), value: Some("old".into()) }]);
    rig.flush([put(1, vec![0; 5000]), Write { key: longer, value: Some("new".into()) }]);
    rig.assert_whole();
}

#[test]
fn the_very_last_write_is_never_read_stale() {
    let mut rig = Rig::new();
    rig.flush([put(1, "old")]);
    rig.flush([put(1, "new")]);
    rig.assert_whole();
}

#[test]
fn a_flush_or_compaction_that_cannot_write_fails_and_loses_nothing() {
    for (target, cause) in [("/dev/full", "No space"), ("missing/table", "No such file")] {
        let mut rig = Rig::crowded();
        let before = rig.tables();
        rig.seal([put(5000, "sealed")]);
        assert!(rig.failure_with_tables_at(target, || rig.engine.compact()).contains(cause));
        assert!(rig.failure_with_tables_at(target, || rig.engine.flush()).contains(cause));
        assert!(rig.failure_with_tables_at(target, || rig.engine.compact_fully(&[].into())).contains(cause));
        assert_eq!(rig.tables(), before);
        rig.assert_whole();

        rig.engine.flush().unwrap();
        assert!(rig.engine.compact().unwrap());
        assert_eq!(rig.files(), rig.tables());
        rig.assert_whole();
    }
}

/// `/dev/null` takes every write, and refuses only the sync.
#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs Linux")]
fn every_table_is_synced() {
    let mut rig = Rig::crowded();
    rig.seal([put(5000, "sealed")]);
    assert!(rig.failure_with_tables_at("/dev/null", || rig.engine.flush()).contains("cannot sync"));
    assert!(rig.failure_with_tables_at("/dev/null", || rig.engine.compact()).contains("cannot sync"));
}

#[test]
fn a_table_that_cannot_be_read_fails_gets_scans_and_compactions_until_it_is_back() {
    let breakages: [fn(&PathBuf); 2] = [|table| fs::remove_file(table).unwrap(), |table| flip_bit(table, 20)];
    for breakage in breakages {
        let rig = Rig::crowded();
        let before = rig.tables();
        let (table, content) = before.first().map(|table| (table, fs::read(table).unwrap())).unwrap();
        breakage(table);
        let names_it =
            |error: Option<Error>| matches!(error, Some(Error::Local { file, .. }) if file == *table);
        assert!(names_it(rig.engine.get(&key(0)).err()));
        assert!(names_it(scan(&*rig.engine, b"", None).err()));
        assert!(names_it(rig.engine.compact().err()));
        assert!(names_it(rig.engine.compact_fully(&[].into()).err()));
        fs::write(table, content).unwrap();
        assert_eq!((rig.tables(), rig.files()), (before.clone(), before.clone()));
        rig.assert_whole();
    }
}

#[test]
fn a_bit_flipped_anywhere_in_a_table_is_an_error() {
    let mut rig = Rig::new();
    rig.flush((0..3).map(|number| put(number, "old")));
    rig.flush((0..3).map(|number| put(number, "new")));
    let table = rig.tables().pop_last().unwrap();
    for byte in 0..fs::metadata(&table).unwrap().len() as usize {
        flip_bit(&table, byte);
        let read = rig.engines.open(rig.directory.path()).and_then(|engine| get(&*engine, &key(1)));
        assert!(matches!(&read, Err(Error::Local { file, .. }) if *file == table), "byte {byte}: {read:?}");
        flip_bit(&table, byte);
    }
}

/// A table that is read from the mount must not become garbage, and a get must not take half a second.
#[test]
fn neither_opening_nor_reading_compacts() {
    let mut rig = Rig::crowded();
    let names = (0..100).map(|number| rig.directory.path().join(format!("{number:06}.ldb")));
    // A folder in the way makes any attempt to write a table an error.
    assert!(names.filter(|name| fs::create_dir(name).is_ok()).count() > 90);
    rig.engine = rig.engines.open(rig.directory.path()).unwrap();
    rig.assert_whole();
    assert_eq!(rig.engine.backlog(), 4);
}

#[test]
fn many_threads_read_while_tables_are_rewritten() {
    let (rig, done) = (Rig::crowded(), AtomicBool::new(false));
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| {
                for (key, value) in rig.model.iter().cycle().take_while(|_| !done.load(Relaxed)) {
                    assert_eq!(get(&*rig.engine, key).unwrap().as_ref(), Some(value));
                }
            });
        }
        let rewritten = (0..10).try_for_each(|round| {
            rig.engine.apply(&[put(0, vec![0; 50]), put(5000 + round, "more")])?;
            rig.engine.seal();
            rig.engine.flush()?;
            rig.engine.compact().map(drop)
        });
        done.store(true, Relaxed);
        rewritten.unwrap();
    });
    assert_eq!(rig.files(), rig.tables());
}

#[test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
fn descriptors_are_bounded_and_given_back() {
    let mut rig = Rig::new();
    rig.flush([put(0, "value")]);
    let open_files = || {
        let targets =
            fs::read_dir("/proc/self/fd").unwrap().filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
        targets.filter(|target| target.starts_with(&rig.directory)).count()
    };
    let shards: Vec<_> = (0..700).map(|_| rig.engines.open(rig.directory.path()).unwrap()).collect();
    assert!(shards.iter().all(|shard| shard.get(&key(0)).unwrap().is_some()));
    assert!((1..=512).contains(&open_files()), "{}", open_files());
    drop(shards);
    assert_eq!(open_files(), 0);
}

/// Enough data for several levels, with the longest keys and with keys that differ only in their last zeros.
fn deep(seed: u64) -> Rig {
    let (mut rig, mut rng) = (Rig::new(), seeded(seed));
    let random_key = |rng: &mut fastrand::Rng| {
        let number = rng.u16(..1500);
        let zeros = if number.is_multiple_of(50) { 8000 } else { 0 } + rng.usize(..3);
        keys::stored(1, &[&number.to_be_bytes()[..], &vec![0; zeros]].concat())
    };
    for round in 0..14 {
        let count = if round % 5 == 0 { 1500 } else { 400 };
        let write = |_| Write {
            key: random_key(&mut rng),
            value: (rng.u8(..4) > 0).then(|| random_bytes(&mut rng, 0..20).repeat(600).into()),
        };
        rig.flush((0..count).map(write).collect::<Vec<_>>());
        while round % 3 == 0 && rig.engine.compact().unwrap() {}
        for _ in 0..30 {
            let key = random_key(&mut rng);
            assert_eq!(get(&*rig.engine, &key).unwrap().as_ref(), rig.model.get(&key));
            let end = rig.model.range(key.clone()..).nth(rng.usize(..20)).map(|(end, _)| end.clone());
            let expected =
                rig.model.range(key.clone()..).take_while(|(found, _)| Some(*found) != end.as_ref());
            assert!(scan(&*rig.engine, &key, end.as_deref()).unwrap().iter().eq(expected));
        }
    }
    assert!(rig.tables().len() > 4);
    rig
}

#[test]
fn several_levels_equal_a_map() {
    let mut rig = deep(1);
    rig.engine = rig.engines.open(rig.directory.path()).unwrap();
    rig.assert_whole();
    rig.engine.compact_fully(&[].into()).unwrap();
    assert!(!rig.engine.is_wasteful() && !rig.engine.compact().unwrap());
    assert!(scan(&*rig.engine, b"", None).unwrap() == rig.model);
}

#[test]
fn a_memtable_of_many_small_keys_is_split_into_one_run() {
    let mut rig = Rig::new();
    rig.flush((0..60_000).map(|number| put(number, "")));
    assert_eq!((rig.tables().len(), rig.engine.backlog()), (2, 1));
    assert!(scan(&*rig.engine, b"", None).unwrap() == rig.model);
}

#[test]
#[ignore = "needs plyvel"]
fn google_reads_a_local_instance_of_several_levels() {
    let Rig { directory, model, .. } = deep(2);
    let stored = |(key, value): (Bytes, Bytes)| (key.to_vec(), value.to_vec());
    assert!(google::read(directory.path()).unwrap() == model.into_iter().map(stored).collect());
}
