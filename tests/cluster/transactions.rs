//! Transactions that are sent whole, through the Rust client and plain gRPC.

use disco_client::{Client, Condition, ErrorKind, MAX_VALUE_BYTES, Range, Transaction};
use disco_proto::v1::change::Action;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{self, Change, Failure, TransactRequest};
use disco_testbed::wait::MAX_WAIT;
use futures::future::try_join_all;
use tonic::Code;

use crate::harness::{self, Backend, TestCluster};
use crate::operator::{Dev, copy_of};
use crate::sample::{assert_invalid, by_tenant, connect, in_every_mode, read_all};
use crate::survivors::HOUR;

pub async fn two_servers() -> TestCluster {
    harness::start(harness::plan(Backend::Embedded).servers(2).init_args(&["--shards", "4"])).await
}

/// A patient client in each mode, and in one that routes by a delimiter.
pub async fn namespaces(cluster: &TestCluster) -> Vec<Client> {
    let client = connect(cluster).await.with_timeout(MAX_WAIT);
    [&in_every_mode(&client).await[..], &[by_tenant(&client).await]].concat()
}

/// A key in each of the four shards.
pub async fn spread_keys(db: &Client, name: &str) -> [String; 4] {
    let mut by_shard = std::collections::BTreeMap::new();
    for key in (0..).map(|number| format!("{number:04}/{name}")) {
        by_shard.insert(db.locate(&key).await.unwrap().shard, key);
        if by_shard.len() == 4 {
            break;
        }
    }
    Vec::from_iter(by_shard.into_values()).try_into().unwrap()
}

/// As gets find them, with `-` for an absent key.
pub async fn values(db: &Client, keys: &[String]) -> Vec<String> {
    let entries = try_join_all(keys.iter().map(|key| db.get(key))).await.unwrap();
    let text = |entry: disco_client::Entry| String::from_utf8(entry.value.into()).unwrap();
    entries.into_iter().map(|entry| entry.map_or("-".into(), text)).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_transaction_is_all_or_nothing_in_every_mode() {
    let cluster = two_servers().await;
    for db in namespaces(&cluster).await {
        println!("in {db:?}");
        let keys = spread_keys(&db, "whole").await;
        reads_come_before_the_writes_which_apply_in_order(&db, &keys).await;
        a_failure_at_any_shard_says_which_and_writes_nothing(&db, &keys).await;
    }
    plain_grpc_does_the_same_at_any_server(&cluster).await;
    limits_hold_to_the_last_operation_and_byte(&connect(&cluster).await.with_timeout(MAX_WAIT)).await;
}

async fn reads_come_before_the_writes_which_apply_in_order(db: &Client, keys @ [a, b, c, d]: &[String; 4]) {
    let version = db.put(a, "old").await.unwrap();
    db.put(d, "5").await.unwrap();
    let before = try_join_all([d, b, a].map(|key| db.get(key))).await.unwrap();
    let guarded = Transaction::new().require(a, Condition::Version(version)).require(b, Condition::Absent);
    let writes = guarded.add(d, 1).put(c, "7").delete(a).add(c, 2).put_with_ttl(b, "new", HOUR).add(d, -10);
    let committed = db.commit(writes.read(d).read(b).read(a)).await.unwrap();
    assert_eq!((committed.reads, committed.sums), (before, vec![6, 9, -4]));
    assert_eq!(values(db, keys).await, ["-", "new", "9", "-4"]);

    let view = db.commit(keys.iter().fold(Transaction::new(), Transaction::read)).await.unwrap().reads;
    let lifetimes = view.iter().flatten().map(|entry| entry.ttl.is_some_and(|left| left > HOUR / 2));
    assert_eq!(Vec::from_iter(lifetimes), [true, false, false]);
}

async fn a_failure_at_any_shard_says_which_and_writes_nothing(db: &Client, keys: &[String; 4]) {
    let versions = try_join_all(keys.iter().map(|key| db.put(key, "text"))).await.unwrap();
    let overwrite = keys.iter().fold(Transaction::new(), |txn, key| txn.put(key, "overwritten"));
    for wrong in 0..keys.len() {
        let condition = |at| if at == wrong { Condition::Absent } else { Condition::Version(versions[at]) };
        for txn in [overwrite.clone(), Transaction::new()] {
            // In reverse, so that a condition's place is not that of its shard.
            let txn = (0..keys.len()).rev().fold(txn, |txn, at| txn.require(&keys[at], condition(at)));
            let error = db.commit(txn).await.unwrap_err();
            assert_eq!(error.kind(), ErrorKind::ConditionFailed, "{error}");
            let conflict = error.conflict().unwrap();
            assert_eq!((conflict.condition, conflict.found_version), (3 - wrong, Some(versions[wrong])));
        }
        assert_invalid(
            db.commit(overwrite.clone().add(&keys[wrong], 1)).await,
            "not a signed 64-bit decimal",
        );
    }
    assert_eq!(values(db, keys).await, ["text"; 4]);
}

async fn plain_grpc_does_the_same_at_any_server(cluster: &TestCluster) {
    let db = connect(cluster).await;
    let keys = spread_keys(&db, "plain").await;
    let add = |key: &String| Change { key: key.clone().into(), action: Some(Action::Add(1)), ttl_ms: None };
    let request = TransactRequest {
        reads: vec![keys[3].clone().into()],
        changes: keys.iter().map(add).collect(),
        ..Default::default()
    };
    for (server, sum) in [(0, 1), (1, 2)] {
        let mut kv = KvClient::connect(format!("http://{}", cluster.address(server))).await.unwrap();
        let response = kv.transact(request.clone()).await.unwrap().into_inner();
        assert_eq!((response.reads[0].found, response.sums), (sum > 1, vec![sum; 4]));

        let absent = |key: &str| v1::Condition { key: key.to_owned().into(), version: None };
        let conditions = vec![absent("nowhere"), absent(&keys[2])];
        let failed = kv.transact(TransactRequest { conditions, ..request.clone() }).await.unwrap_err();
        assert_eq!(
            (failed.code(), Failure::from_status(&failed).unwrap().condition),
            (Code::FailedPrecondition, 1)
        );

        // The client refuses this by itself, and a server must too.
        let reads = vec!["k".into(); 997];
        let refused = kv.transact(TransactRequest { reads, ..request.clone() }).await.unwrap_err();
        assert!(refused.code() == Code::InvalidArgument && refused.message().contains("1000"), "{refused}");
    }
    assert_eq!(values(&db, &keys).await, ["2"; 4]);
}

async fn limits_hold_to_the_last_operation_and_byte(db: &Client) {
    assert_invalid(db.commit(Transaction::new()).await, "no condition, read or write");
    assert_invalid(db.commit(Transaction::new().read("")).await, "key");

    let most = (0..1_000).fold(Transaction::new(), |txn, number| txn.put(format!("many/{number}"), ""));
    assert_invalid(db.commit(most.clone().read("k")).await, "writes, over the limit of 1000");
    db.commit(most).await.unwrap();
    assert_eq!(read_all(db, Range::prefix("many/")).await.len(), 1_000);

    let (limit, [a, b, c, d]) = (3 << 20, &spread_keys(db, "large").await);
    let rest = limit - MAX_VALUE_BYTES - a.len() - b.len();
    let large = |rest| Transaction::new().put(a, vec![1; MAX_VALUE_BYTES]).put(b, vec![2; rest]);
    assert_invalid(db.commit(large(rest + 1)).await, &format!("limit of {limit}"));
    db.commit(large(rest)).await.unwrap();

    let read = Transaction::new().read(a).read(b).read(c);
    db.put(c, vec![3; a.len() + b.len()]).await.unwrap();
    for txn in [read.clone(), read.clone().add(d, 1)] {
        let found = db.commit(txn).await.unwrap().reads;
        assert_eq!(found.iter().flatten().map(|entry| entry.value.len()).sum::<usize>(), limit);
    }
    db.put(c, vec![3; a.len() + b.len() + 1]).await.unwrap();
    for txn in [read.clone(), read.add(d, 1)] {
        assert_invalid(db.commit(txn).await, "read fewer keys");
    }
    assert_eq!(db.get(d).await.unwrap().unwrap().value, "1");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn transactions_wait_for_the_upgrade() {
    let (_turn, dir) = (harness::turn().await, tempfile::tempdir().unwrap());
    let dev = Dev::start(&copy_of("format-1", dir.path())).await;
    let (db, add) = (&dev.client, Transaction::new().add("new/1", 1).add("new/2", 2));
    assert_invalid(db.commit(add.clone()).await, "disco upgrade");
    assert_invalid(db.transact(async |txn| txn.put("new/1", "7")).await, "disco upgrade");
    let address = &db.status().await.unwrap().servers[0].address;
    let mut kv = KvClient::connect(format!("http://{address}")).await.unwrap();
    let refused =
        kv.transact(TransactRequest { reads: vec!["k".into()], ..Default::default() }).await.unwrap_err();
    assert!(
        refused.code() == Code::InvalidArgument && refused.message().contains("disco upgrade"),
        "{refused}"
    );

    db.upgrade().await.unwrap();
    assert_eq!(db.commit(add).await.unwrap().sums, [1, 2]);
}
