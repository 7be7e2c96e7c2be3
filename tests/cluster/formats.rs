//! Data keeps opening: `format-1/` and `format-2/` are the mounts and records of clusters that were killed in mid-life.
//!
//! Never change those files. A new format gets a folder of its own.

use std::path::Path;

use disco_client::{Client, Mode, Range};
use disco_proto::v1::change::Action;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{AddRequest, Change, RequestId, TransactRequest};
use disco_testbed::{Ports, Process, s3, wait};
use futures::TryStreamExt;
use tempfile::TempDir;

use crate::events::{Via, from_cursor};
use crate::harness::{self, DISCO};
use crate::operator::{Dev, copy_of, copy_tree, fixture};
use crate::survivors::{HOUR, assert_is_left_of, time_left};
use crate::transactions::values;

pub async fn contents(client: &Client, namespace: &str) -> Vec<String> {
    let entries: Vec<_> =
        client.with_namespace(namespace).get_range(Range::prefix("")).try_collect().await.unwrap();
    let text = |bytes| std::str::from_utf8(bytes).unwrap();
    entries
        .iter()
        .map(|entry| format!("{}={}@{:x}", text(&entry.key), text(&entry.value), u64::from(entry.version)))
        .collect()
}

/// Runs `disco dev` on a copy of a stored cluster.
pub async fn start_stored(name: &str, dir: &TempDir, ports: &Ports) -> Process {
    let data = dir.path().join("data");
    copy_tree(&fixture(name), &data);
    let mut dev = Process::command(Path::new(DISCO));
    dev.args(["dev", "--nodes", "1", "--port", &ports.address(0).port().to_string(), "--dir"]).arg(&data);
    let mut dev = Process::spawn(&mut dev, &dir.path().join("dev.log")).unwrap();
    wait::for_line(&mut dev, "ready").await.unwrap();
    dev
}

#[tokio::test]
async fn a_cluster_of_format_1_opens_whole() {
    let (_turn, dir, ports) = (harness::turn().await, TempDir::new().unwrap(), Ports::reserve(3).unwrap());
    let mut dev = start_stored("format-1", &dir, &ports).await;
    let client = Client::connect(&ports.address(0).to_string()).await.unwrap();
    assert_eq!(client.status().await.unwrap().cluster_id, "7a7063687d26acbcb7244bfe6975fa6a");
    let mut namespaces: Vec<_> = (client.namespaces().await.unwrap().into_iter())
        .map(|namespace| (namespace.name, namespace.mode, namespace.prefix_len, namespace.batch_size))
        .collect();
    namespaces.sort_by(|a, b| a.0.cmp(&b.0));
    let expected = [
        ("default".to_owned(), Mode::Default, None, None),
        ("events".to_owned(), Mode::Write, None, Some(10)),
        ("files".to_owned(), Mode::Locality, Some(2), None),
    ];
    assert_eq!(namespaces, expected);
    // `c` is in a table and deleted in the log, which also holds a failed condition on `a`.
    let default = ["a=table-a@100000001", "b=log-b@100000003", "d=table-d@100000002", "empty=@100000004"];
    assert_eq!(contents(&client, "default").await, default);
    assert_eq!(contents(&client, "files").await, ["e/1=one@100000003", "e/2=two@100000006"]);
    assert_eq!(contents(&client, "events").await, ["click=1@100000004"]);

    dev.signal(disco_testbed::Signal::TERM).unwrap();
    assert!(wait::for_exit(&mut dev).await.unwrap().success());
}

#[tokio::test]
async fn a_cluster_of_format_2_opens_whole_and_remembers_its_adds() {
    let (_turn, dir, ports) = (harness::turn().await, TempDir::new().unwrap(), Ports::reserve(3).unwrap());
    let _dev = start_stored("format-2", &dir, &ports).await;
    let client = Client::connect(&ports.address(0).to_string()).await.unwrap();
    let tenants = client.namespaces().await.unwrap().pop().unwrap();
    assert_eq!((tenants.delimiter, tenants.segments), (Some("/".into()), Some(2)));

    // The first two requests are in a checkpoint, and the third is in the log.
    let mut kv = KvClient::connect(format!("http://{}", ports.address(0))).await.unwrap();
    for (sequence, key, amount, sum) in [(1, "n", 5, Some(5)), (2, "text", 1, None), (3, "n", 7, Some(12))] {
        let request_id =
            Some(RequestId { client: "fixture-client-1".into(), sequence, lowest_unfinished: 1, tick: 0 });
        let repeated = kv.add(AddRequest { key: key.into(), amount, request_id, ..Default::default() }).await;
        assert_eq!(
            repeated.map(|it| it.into_inner().sum).map_err(|it| it.code()),
            sum.ok_or(tonic::Code::InvalidArgument)
        );
    }
    assert_eq!(contents(&client, "default").await, ["n=13@100000005", "text=1@100000005"]);
    let left = ["t/1/a=table@100000001", "t/1/b=table@100000002", "t/22/b=table@100000002"];
    assert_eq!(contents(&client, "tenants").await, left);
}

#[tokio::test]
async fn a_backup_of_format_2_restores() {
    let (_turn, dir) = (harness::turn().await, TempDir::new().unwrap());
    let dev = Dev::from_backup(&copy_of("backup-2", dir.path()), &dir.path().join("restored")).await;
    assert_eq!(dev.client.add("n", 1).await.unwrap(), 6);
    assert_eq!(dev.client.with_namespace("tenants").count(Range::prefix("t/22/")).await.unwrap(), 2);
}

/// Each of `places` has a key that was given an hour, and one that was then renewed for two.
async fn assert_has_the_stored_lifetimes(client: &Client, places: &[&str]) {
    let timed = client.with_namespace("timed");
    for place in places {
        assert_is_left_of(time_left(&timed, format!("t/{place}/hour")).await, HOUR);
        assert_is_left_of(time_left(&timed, format!("t/{place}/renewed")).await, 2 * HOUR);
    }
    assert_eq!(client.namespace_stats("timed").await.unwrap().history, 24 * HOUR);
}

/// `format-2-timed/` is a cluster that was killed, and `backup-2-timed/` the backup that made its checkpoint.
#[tokio::test]
async fn lifetimes_renewals_history_and_a_cursor_of_format_2_open() {
    const CURSOR: &str = "AQogYjI3MGI4NTRmNDJiMWIxNjQ0MjA5ODQ1ZWY1ZDk3MDYQAhoGAAEBAQEBnA4fzyxP";
    let (_turn, dir) = (harness::turn().await, TempDir::new().unwrap());
    let dev = Dev::start(&copy_of("format-2-timed", dir.path())).await;
    assert_has_the_stored_lifetimes(&dev.client, &["table", "log"]).await;
    let mut events = Via::Client(&dev.client).ready(from_cursor("timed", CURSOR)).await;
    for place in ["table", "log"] {
        let lines =
            ["put t/_/hour=1", "put t/_/renewed=2", "delete t/_/absent", "put t/_/gone=3", "expire t/_/gone"];
        events.expect(&lines.map(|line| line.replace('_', place)).each_ref().map(String::as_str)).await;
    }
    // It had under a second left at the kill.
    events.expect(&["put t/due=4", "expire t/due"]).await;

    let dev = Dev::from_backup(&copy_of("backup-2-timed", dir.path()), &dir.path().join("restored")).await;
    assert_has_the_stored_lifetimes(&dev.client, &["table"]).await;
}

/// The transaction that both fixtures of the next test hold. Its keys are in two shards.
fn stored_transaction() -> TransactRequest {
    let add = |key: &'static str, amount| Change {
        key: key.into(),
        action: Some(Action::Add(amount)),
        ttl_ms: None,
    };
    TransactRequest {
        reads: vec!["ann".into()],
        changes: vec![add("ann", -5), add("bob", 5), add("cy", 0), add("di", 0)],
        request_id: Some(RequestId {
            client: "fixture-client-1".into(),
            sequence: 1,
            lowest_unfinished: 1,
            tick: 0,
        }),
        ..Default::default()
    }
}

/// Each is a cluster that was killed after a commit and before its apply: with those in its log, or in its checkpoints.
#[tokio::test]
async fn an_unfinished_transaction_of_format_2_is_finished_once() {
    for name in ["format-2-intent-logged", "format-2-intent-saved"] {
        let (_turn, dir, ports) =
            (harness::turn().await, TempDir::new().unwrap(), Ports::reserve(3).unwrap());
        let _dev = start_stored(name, &dir, &ports).await;
        let mut kv = KvClient::connect(format!("http://{}", ports.address(0))).await.unwrap();
        let first = kv.transact(stored_transaction()).await.unwrap().into_inner();
        assert_eq!((&first.reads[0].value[..], &first.sums[..]), (&b"7"[..], &[2, 5, 0, 0][..]));
        let client = Client::connect(&ports.address(0).to_string()).await.unwrap();
        assert_eq!(
            values(&client, &["ann", "bob", "cy", "di"].map(String::from)).await,
            ["2", "5", "0", "0"]
        );
    }
}

/// `bucket-2/` has the objects of a cluster that was killed before its first checkpoint with any key.
#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn a_bucket_of_format_2_opens_whole_from_the_copy_of_a_segment_and_from_its_groups() {
    let (_turn, store) = (harness::turn().await, s3::Server::start().await.unwrap());
    for (prefix, left_out) in [("copy", "00000000.log/0005"), ("groups", "/all")] {
        let (dir, ports, root) = (TempDir::new().unwrap(), Ports::reserve(1).unwrap(), fixture("bucket-2"));
        let mut paths = vec![root.clone()];
        while let Some(path) = paths.pop() {
            let key = format!("{prefix}/{}", path.strip_prefix(&root).unwrap().display());
            match std::fs::read_dir(&path) {
                Ok(entries) => paths.extend(entries.map(|entry| entry.unwrap().path())),
                Err(_) if key.ends_with(left_out) => {}
                Err(_) => store.client().put(&key, &std::fs::read(&path).unwrap()).unwrap(),
            }
        }
        let mut recover = harness::disco(&["recover", "--yes", "--shared", &store.url(prefix), "--dir"]);
        let recovered = harness::run(recover.arg(dir.path()).envs(store.env())).await;
        assert!(recovered.status.success(), "{recovered:?}");

        let mut dev = Process::command(DISCO);
        dev.args(["dev", "--nodes", "1", "--port", &ports.address(0).port().to_string(), "--dir"])
            .arg(dir.path());
        let mut dev = Process::spawn(dev.envs(store.env()), &dir.path().join("dev.log")).unwrap();
        wait::for_line(&mut dev, "ready").await.unwrap();
        let client = Client::connect(&ports.address(0).to_string()).await.unwrap();
        assert_eq!(contents(&client, "default").await, ["a=first@100000001", "b=last@10000000e"]);
    }
}
