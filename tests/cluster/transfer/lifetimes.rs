//! Keys that expire, on their way out and in.

use std::fs;
use std::time::Duration;

use super::*;
use crate::harness::refused;
use crate::sample::{connect, in_every_mode};

const HOUR: Duration = Duration::from_secs(3_600);

/// In whole hours, rounded up.
async fn lifetimes(client: &Client) -> Vec<Option<u64>> {
    let entries = read_all(client, Range::prefix("")).await;
    entries.iter().map(|entry| entry.ttl.map(|ttl| ttl.as_secs().div_ceil(HOUR.as_secs()))).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn lifetimes_come_back_and_are_dropped_only_on_request() {
    let cluster = few_shards().await;
    let [source, locality, write] = in_every_mode(&connect(&cluster).await).await;
    let [file, directory] = ["dump", "dump.ldb"].map(|name| cluster.dir().join(name));
    source.put_with_ttl("a", "goes", 2 * HOUR).await.unwrap();
    source.put("b", "stays").await.unwrap();
    printed(cluster.disco(&["export", "--out"]).arg(&file)).await;
    for (name, copy) in [("locality", &locality), ("write", &write)] {
        copy.put_with_ttl("b", "to be replaced", HOUR).await.unwrap();
        let imported = run(cluster.disco(&["import", "--namespace", name]).arg(&file)).await;
        assert!(
            String::from_utf8_lossy(&imported.stderr).contains("1 record with a lifetime"),
            "{imported:?}"
        );
        assert_eq!(lifetimes(copy).await, [Some(2), None], "{name}");
    }
    printed(cluster.disco(&["import", "--namespace", "write", "--drop-ttl"]).arg(&file)).await;
    assert_eq!(lifetimes(&write).await, [None, None]);

    let leveldb = || cluster.disco(&["export", "--format", "leveldb", "--out", directory.to_str().unwrap()]);
    refused(&mut leveldb(), "--drop-ttl").await;
    assert!(!directory.exists());
    assert_eq!(printed(leveldb().arg("--drop-ttl")).await, "exported 2 records\n");

    // The last record of a key gives its lifetime too, also where it replaces one that waits.
    let rows = "a,1,\na,2,7200000\na,3,\nb,1,\nb,2,\nb,3,10800000\n";
    fs::write(&file, format!("key,value,ttl_ms\n{rows}")).unwrap();
    printed(cluster.disco(&["import"]).arg(&file)).await;
    assert_eq!(lifetimes(&source).await, [None, Some(3)]);
}
