//! Both engines, with keys of 16 B in random order and values of 100 B: `cargo bench -p disco-storage --bench engines`.

mod timing;

use std::hint::black_box;
use std::slice;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_storage::engine::{Engine, Engines, LeveldbEngines, LsmEngines};
use disco_storage::log::Write;
use disco_storage::{Budget, keys};
use tempfile::TempDir;

use self::timing::{table, time};

const OPERATIONS: [&str; 5] = ["apply", "get, unflushed", "flush", "get, cached blocks", "get, from tables"];
const KEYS: usize = 20_000;
/// Its block cache has room for every key.
const AMPLE_MEMORY: u64 = 1 << 30;
/// Its block cache has room for few, so gets read files, which the page cache holds.
const SCANT_MEMORY: u64 = 1 << 20;

type MakeEngines = fn(&Arc<Budget>) -> Box<dyn Engines>;

fn main() {
    let kinds: [(&str, MakeEngines); 2] = [
        ("lsm", |budget| Box::new(LsmEngines::new(budget))),
        ("leveldb", |budget| Box::new(LeveldbEngines::new(budget))),
    ];
    for (name, make) in kinds {
        table(name, OPERATIONS, KEYS, |size| {
            let writes = random_writes(size);
            let [apply, unflushed, flush, cached] = measure(&*make(&Budget::new(AMPLE_MEMORY)), &writes);
            let [.., from_tables] = measure(&*make(&Budget::new(SCANT_MEMORY)), &writes);
            [apply, unflushed, flush, cached, from_tables]
        });
    }
}

fn random_writes(count: usize) -> Vec<Write> {
    let mut rng = fastrand::Rng::with_seed(0);
    let mut text = |length| Bytes::from_iter((0..length).map(|_| rng.alphanumeric() as u8));
    (0..count).map(|_| Write { key: keys::stored(1, &text(16)), value: Some(text(100)) }).collect()
}

fn measure(engines: &dyn Engines, writes: &[Write]) -> [Duration; 4] {
    let directory = TempDir::new().unwrap();
    let engine = engines.open(directory.path()).unwrap();
    let apply = time(|| writes.iter().for_each(|write| _ = engine.apply(slice::from_ref(write)).unwrap()));
    let unflushed = get_all(&*engine, writes);
    let flush = time(|| {
        engine.seal();
        engine.flush().unwrap();
    });
    // Fills the cache, as far as there is room.
    get_all(&*engine, writes);
    [apply, unflushed, flush, get_all(&*engine, writes)]
}

/// As a server does: first in memory, and then in the files.
fn get_all(engine: &dyn Engine, writes: &[Write]) -> Duration {
    let get = |key| engine.get_cached(key).unwrap_or_else(|| engine.get(key).unwrap());
    time(|| writes.iter().for_each(|write| assert!(black_box(get(&write.key)).is_some())))
}
