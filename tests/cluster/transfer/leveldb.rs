//! LevelDB directories, checked against Google's implementation.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use super::*;
use crate::harness::refused;
use crate::sample::{connect, fill, in_every_mode};

/// Runs a job of `google_leveldb.py` and returns the contents that it prints.
async fn google(job: &str, path: &Path) -> Contents {
    let mut python = Command::new(std::env::var_os("PLYVEL_PYTHON").unwrap_or("/usr/bin/python3".into()));
    let lines = printed(python.args(["-c", include_str!("google_leveldb.py"), job]).arg(path)).await;
    let bytes = |hex: &str| {
        (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
    };
    lines
        .lines()
        .map(|line| line.split_once(' ').unwrap())
        .map(|(key, value)| (bytes(key), bytes(value)))
        .collect()
}

fn files(directory: &Path) -> BTreeMap<PathBuf, (Vec<u8>, SystemTime)> {
    let state = |path: &Path| (fs::read(path).unwrap(), path.metadata().unwrap().modified().unwrap());
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), state(&path))).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs python3-plyvel"]
async fn a_database_of_googles_goes_in_untouched_and_google_reads_the_export() {
    let cluster = few_shards().await;
    let client = connect(&cluster).await;
    let [source, exported, reversed, empty_key] = ["a", "b", "c", "d"].map(|name| cluster.dir().join(name));
    let expected = google("make", &source).await;
    let before = files(&source);
    let named = |ending: &'static str| {
        before.iter().filter(move |(path, _)| path.extension() == Some(ending.as_ref()))
    };
    assert!(named("log").any(|(_, (bytes, _))| bytes.windows(15).any(|text| text == b"only in the log")));
    let table_bytes: usize = named("ldb").map(|(_, (bytes, _))| bytes.len()).sum();
    assert!(table_bytes < expected.values().map(Vec::len).sum(), "the tables are not compressed");

    let damaged = cluster.dir().join("damaged");
    fs::create_dir(&damaged).unwrap();
    let (victim, _) = named("ldb").max_by_key(|(_, (bytes, _))| bytes.len()).unwrap();
    for (path, (bytes, _)) in &before {
        let mut bytes = bytes.clone();
        if path == victim {
            let middle = bytes.len() / 2;
            bytes[middle] ^= 1;
        }
        fs::write(damaged.join(path.file_name().unwrap()), bytes).unwrap();
    }
    let victim = victim.file_name().unwrap().to_str().unwrap();
    assert_failed(&run(cluster.disco(&["import"]).arg(&damaged)).await, 3, &[victim, "Nothing was written"]);
    google("make_reversed", &reversed).await;
    refused(cluster.disco(&["import"]).arg(&reversed), "app.Reversed").await;
    google("make_empty_key", &empty_key).await;
    refused(cluster.disco(&["import"]).arg(&empty_key), "key is empty").await;
    assert_eq!(contents(&client).await, Contents::new());

    printed(cluster.disco(&["import"]).arg(&source)).await;
    assert!(contents(&client).await == expected);
    assert!(files(&source) == before, "the source has changed");
    printed(cluster.disco(&["export", "--format", "LevelDB", "--out"]).arg(&exported)).await;
    assert!(google("read", &exported).await == expected);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_exported_directory_can_be_imported() {
    let cluster = few_shards().await;
    let [source, copy, _] = in_every_mode(&connect(&cluster).await).await;
    fill(&source, "k", 200, 100).await;
    let directory = cluster.dir().join("exported");
    fs::create_dir(&directory).unwrap();
    refused(cluster.disco(&["import"]).arg(&directory), "LevelDB").await;
    printed(cluster.disco(&["export", "--format", "leveldb", "--out"]).arg(&directory)).await;
    let summary = printed(cluster.disco(&["import", "--namespace", "locality"]).arg(&directory)).await;
    assert_eq!(summary, "imported 200 records of LevelDB: 200 keys, 0 duplicates\n");
    assert_eq!(contents(&copy).await, contents(&source).await);
}
