//! A damaged file is mended, or is an error that names it. It is never a wrong answer (I9).

use std::path::{Path, PathBuf};

use disco_client::{Client, Range};
use disco_storage::layout;
use disco_testbed::wait;
use futures::TryStreamExt;

use crate::files::paths_in;
use crate::harness::{self, Backend, TestCluster};
use crate::operator::flip_a_bit;
use crate::sealed::{seal, unseal};

const KEYS: usize = 200;
const VALUE_BYTES: usize = 200;

pub async fn one_full_shard() -> (TestCluster, Client) {
    let plan = harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "1", "--lease", "600ms"]);
    let cluster = harness::start(plan).await;
    let client = Client::connect(&cluster.address(0)).await.unwrap();
    for key in (0..KEYS).map(|number| number.to_string()) {
        client.put(&key, seal(&key, 1, VALUE_BYTES)).await.unwrap();
    }
    (cluster, client)
}

pub fn largest(dir: &Path, part_of_name: &str) -> PathBuf {
    let files = paths_in(dir).into_iter().filter(|file| file.to_string_lossy().contains(part_of_name));
    files.max_by_key(|file| file.metadata().unwrap().len()).unwrap()
}

async fn assert_whole(client: &Client) {
    let read = async || {
        client.get_range(Range::prefix("")).try_collect::<Vec<_>>().await.map_err(|error| error.to_string())
    };
    let entries = wait::until("the keys to be readable", read).await.unwrap();
    assert_eq!(entries.len(), KEYS);
    for entry in entries {
        unseal(std::str::from_utf8(&entry.key).unwrap(), &entry.value, VALUE_BYTES);
    }
}

/// Restarts the server with `file` damaged, and then puts the good file back.
async fn assert_named_until_mended(cluster: &mut TestCluster, client: &Client, file: &Path) {
    flip_a_bit(file);
    cluster.wipe(0).unwrap();
    cluster.start(0).unwrap();
    let named = async || {
        let output = harness::run(&mut cluster.disco(&["getrange", ""])).await;
        assert_eq!(output.status.code(), Some(3), "{output:?}");
        let message = String::from_utf8_lossy(&output.stderr).into_owned();
        message.contains(&format!("{} is damaged", file.display())).then_some(()).ok_or(message)
    };
    wait::until("the error to name the file", named).await.unwrap();
    for key in (0..KEYS).map(|number| number.to_string()) {
        if let Ok(entry) = client.get(&key).await {
            unseal(&key, &entry.expect("damage is not absence").value, VALUE_BYTES);
        }
    }
    flip_a_bit(file);
    assert_whole(client).await;
}

#[tokio::test]
async fn damage_inside_a_log_is_named() {
    let (mut cluster, client) = one_full_shard().await;
    cluster.kill(0);
    let log = largest(&cluster.shared_dir(), ".log");
    assert_named_until_mended(&mut cluster, &client, &log).await;
}

#[tokio::test]
async fn damage_to_a_shared_table_or_checkpoint_is_named() {
    let (mut cluster, client) = one_full_shard().await;
    cluster.terminate(0).await.unwrap();
    let table = largest(&cluster.shared_dir(), ".table");
    let files = paths_in(&cluster.shared_dir()).into_iter();
    let checkpoint = files
        .max_by_key(|file| {
            layout::parse_shard_file(&file.file_name().unwrap().to_string_lossy()).map(|(id, _)| id)
        })
        .unwrap();
    assert_named_until_mended(&mut cluster, &client, &checkpoint).await;
    cluster.terminate(0).await.unwrap();
    assert_named_until_mended(&mut cluster, &client, &table).await;
}

#[tokio::test]
async fn a_damaged_local_table_is_fetched_again() {
    let (mut cluster, client) = one_full_shard().await;
    cluster.terminate(0).await.unwrap();
    flip_a_bit(&largest(&cluster.local_dir(0), "copies"));
    cluster.start(0).unwrap();
    for key in (0..KEYS).map(|number| number.to_string()) {
        unseal(&key, &client.get(&key).await.unwrap().unwrap().value, VALUE_BYTES);
    }
    assert!(cluster.log(0).contains("is damaged or missing"));
}

#[tokio::test]
async fn a_file_that_no_server_can_read_costs_only_its_own_shard() {
    let plan = harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "2"]);
    let mut cluster = harness::start(plan).await;
    cluster.terminate(0).await.unwrap();
    for checkpoint in paths_in(&cluster.shared_dir().join("shards/1")) {
        std::fs::remove_file(&checkpoint).unwrap();
        std::fs::create_dir(&checkpoint).unwrap();
    }
    cluster.start(0).unwrap();
    let client = Client::connect(&cluster.address(0)).await.unwrap();
    let key = (0..)
        .map(|number: u32| number.to_string())
        .find(|key| disco_proto::token(1, key.as_bytes()) > u64::MAX / 2);
    // The call's deadline is longer than the server would bear with a fault of its own.
    let error = client.get(key.unwrap()).await.unwrap_err();
    assert!(error.to_string().contains(".checkpoint"), "{error}");
    assert_eq!(client.status().await.unwrap().shards_served, 1);
    assert!(!cluster.log(0).contains("has ended"));
}

#[tokio::test]
async fn a_server_whose_local_disk_is_broken_stays_out_until_it_is_mended() {
    let mut cluster =
        harness::start(harness::plan(Backend::Embedded).servers(2).init_args(&["--shards", "4"])).await;
    let scratch = cluster.local_dir(1).join("scratch");
    std::fs::remove_dir_all(&scratch).unwrap();
    std::fs::write(&scratch, "").unwrap();
    cluster.kill(0);
    let stays_out =
        async || cluster.log(1).contains("cannot join").then_some(()).ok_or_else(|| cluster.log(1));
    wait::until("the server to stay out", stays_out).await.unwrap();
    assert_eq!(cluster.log(1).matches("joined cluster").count(), 1);
    std::fs::remove_file(&scratch).unwrap();
    cluster.settled().await;
}
