//! `--engine leveldb`. `TEST_ENGINE=leveldb` runs the other cluster tests on it too.
//!
//! `format-1-leveldb/` is a cluster that was killed in mid-life. Never change those files.

use disco_client::Client;
use disco_proto::ids::ShardId;
use disco_storage::engine::copy_checkpoint;
use disco_storage::keys;
use disco_storage::leveldb_directory::Reader;
use disco_testbed::{Ports, wait};
use tempfile::TempDir;

use crate::formats::{contents, start_stored};
use crate::harness::{self, Backend};
use crate::operator::fixture;

#[tokio::test]
async fn a_stored_cluster_opens_whole() {
    let (_turn, dir, ports) = (harness::turn().await, TempDir::new().unwrap(), Ports::reserve(3).unwrap());
    let mut dev = start_stored("format-1-leveldb", &dir, &ports).await;
    let client = Client::connect(&ports.address(0).to_string()).await.unwrap();
    // A second table replaces `b` and deletes `c`. The log deletes `d` and adds `e`.
    let expected = ["a=first@100000001", "b=second@200000001", "e=log@300000002", "empty=@100000005"];
    assert_eq!(contents(&client, "default").await, expected);
    assert_eq!(client.get("b").await.unwrap().unwrap().value, "second");
    assert!(client.get("c").await.unwrap().is_none());
    dev.signal(disco_testbed::Signal::TERM).unwrap();
    assert!(wait::for_exit(&mut dev).await.unwrap().success());
}

/// `format-2-unflushed/` was killed just after a takeover, whose checkpoint holds the writes that it replayed.
#[tokio::test]
async fn a_checkpoint_with_unflushed_writes_opens_and_is_copied_whole() {
    let (_turn, dir, ports) = (harness::turn().await, TempDir::new().unwrap(), Ports::reserve(3).unwrap());
    let copy = dir.path().join("copy");
    copy_checkpoint(&fixture("format-2-unflushed").join("shared"), ShardId(0), &copy).await.unwrap();
    let values: Vec<_> = Reader::open(&copy).unwrap().map(|row| row.unwrap().1.split_off(8)).collect();
    assert_eq!(values, [&b"table"[..], b"unflushed"]);

    let _dev = start_stored("format-2-unflushed", &dir, &ports).await;
    let client = Client::connect(&ports.address(0).to_string()).await.unwrap();
    assert_eq!(
        contents(&client, "default").await,
        ["a=table@100000001", "b=unflushed@200000001", "d=log@300000001"]
    );
}

#[tokio::test]
async fn a_stopped_clusters_shard_is_a_leveldb_database() {
    let plan =
        harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "1", "--engine", "leveldb"]);
    let mut cluster = harness::start(plan).await;
    let client = Client::connect(&cluster.address(0)).await.unwrap();
    client.put("key", "value").await.unwrap();
    let version = u64::from(client.get("key").await.unwrap().unwrap().version);
    cluster.terminate(0).await.unwrap();

    let copy = cluster.dir().join("copy");
    copy_checkpoint(&cluster.shared_dir(), ShardId(0), &copy).await.unwrap();
    let rows: Vec<_> = Reader::open(&copy).unwrap().map(Result::unwrap).collect();
    assert_eq!(rows, [(keys::stored(1, b"key").to_vec(), [&version.to_le_bytes()[..], b"value"].concat())]);
}
