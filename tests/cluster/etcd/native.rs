//! What DISCO's own clients and commands make of a namespace in mode etcd.

use std::time::Duration;

use disco_adapters::etcd_rpc::*;
use disco_client::{ErrorKind, Mode, NamespaceOptions, Range};
use disco_etcd::messages::request_op::Request;
use disco_etcd::messages::*;
use disco_testbed::wait;
use tempfile::TempDir;

use super::caller::*;
use super::{NAMESPACE, plan, start};
use crate::events::{Via, on_prefix};
use crate::files::paths_in;
use crate::harness::{self, disco, refused};
use crate::operator::{Dev, copy_of, exits, on, text};
use crate::recover::{lose_the_coordinator, recover_and_start};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_is_read_watched_exported_backed_up_and_recovered() {
    let (mut cluster, native) = start(plan().servers(2)).await;
    let caller = Caller::new(&cluster.etcd_address(0));
    let mut events = Via::Client(&native).ready(on_prefix(NAMESPACE, "")).await;
    caller.done(GRANT, LeaseGrantRequest { id: 1, ttl: 3_600 }).await;
    caller.done(PUT, put("a", "1")).await;
    caller
        .done(TXN, all_of([put("a", "2"), PutRequest { lease: 1, ..put("b", "3") }].map(Request::RequestPut)))
        .await;
    events.expect(&["put a=1", "put a=2", "put b=3"]).await;
    assert_eq!(
        (native.get("a").await.unwrap().unwrap().value, native.count(Range::prefix("")).await.unwrap()),
        ("2".into(), 2)
    );
    let stats = native.namespace_stats(NAMESPACE).await.unwrap();
    assert!((stats.keys, stats.bytes) == (2, 4) && stats.history_bytes > 0, "{stats:?}");
    let exported = exits(0, &mut cluster.disco(&["--namespace", NAMESPACE, "export"])).await;
    assert!(exported.lines().count() == 2 && exported.contains(r#""value":"3""#), "{exported}");
    let located = exits(0, &mut cluster.disco(&["--namespace", NAMESPACE, "locate", "a"])).await;
    assert!(located.contains("the namespace is in one shard"), "{located}");
    let at_native_port = Caller::new(&cluster.address(0)).range(everything()).await.unwrap_err().1;
    assert!(at_native_port.contains("--etcd-listen"), "{at_native_port}");
    refused(&mut disco(&["import", &cluster.etcd_address(0)]), "write etcd://127.").await;
    assert_eq!(native.put("a", "x").await.unwrap_err().kind(), ErrorKind::Invalid);
    refused(&mut cluster.disco(&["--namespace", NAMESPACE, "deleterange", "a"]), "only on the etcd port")
        .await;

    let backup = cluster.dir().join("backup");
    exits(0, &mut on(&cluster, &["backup", text(&backup)])).await;
    let last = caller.done(PUT, put("c", "after the backup")).await;
    let term = caller.status().await.raft_term;
    lose_the_coordinator(&mut cluster).await;
    recover_and_start(&mut cluster).await;
    let caller = Caller::new(&cluster.etcd_address(1));
    assert_eq!(
        (caller.contents(2).await, caller.done(PUT, put("d", "")).await),
        (vec!["a=1@2".to_owned()], last + 1)
    );
    assert!(caller.status().await.raft_term > term && caller.lease(1).await.keys == ["b"]);

    // Clients may have seen revisions of the first cluster, and then of the first restore.
    let mut highest = last + 1;
    for name in ["first", "second"] {
        let dir = cluster.dir().join(name);
        exits(0, &mut disco(&["restore", text(&backup), "--dir", text(&dir)])).await;
        let dev = Dev::with_etcd_port(&dir).await;
        let caller = Caller::new(&dev.etcd_address());
        let status = caller.status().await;
        let revision = status.header.unwrap().revision;
        assert!((highest + 1_000_000..1 << 53).contains(&revision) && status.raft_term > term, "{status:?}");
        assert_eq!(caller.contents(revision).await, ["a=2@3", "b=3@3"]);
        assert_eq!(
            caller.range(RangeRequest { revision: 3, ..everything() }).await.unwrap_err().1,
            COMPACTED
        );
        let mut resumed = caller.watch(every_event(highest + 1)).await;
        assert_eq!((resumed.next().await.created, resumed.next().await.compact_revision), (true, revision));
        highest = caller.done(REVOKE, LeaseId { id: 1 }).await;
        assert_eq!((highest, caller.contents(0).await), (revision + 1, vec!["a=2@3".to_owned()]));
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn compaction_a_history_and_a_drop_each_free_the_room() {
    const VALUE_BYTES: i64 = 50_000;
    let (cluster, native) = start(plan().servers(1).serve_args(&["--memory", "16MiB"])).await;
    let caller = Caller::new(&cluster.etcd_address(0));
    let rewrite = async |key: fn(u8) -> u8| {
        let mut revision = 0;
        for round in 0..100 {
            let value = Vec::from_iter((0..VALUE_BYTES).map(|_| fastrand::u8(..)));
            revision = caller.done(PUT, put([key(round)], value)).await;
        }
        revision
    };
    let shrinks = async || {
        let is_small = async || {
            Some(caller.status().await.db_size).filter(|&size| size < 5 * VALUE_BYTES).ok_or(String::new())
        };
        wait::until("the past values to go", is_small).await.unwrap()
    };
    let revision = rewrite(|_| b'k').await;
    assert!(caller.status().await.db_size > 50 * VALUE_BYTES);
    caller.compact(revision).await;
    shrinks().await;

    let revision = rewrite(|_| b'k').await;
    native.set_history(NAMESPACE, Duration::from_millis(1)).await.unwrap();
    shrinks().await;
    assert_eq!(
        caller.range(RangeRequest { revision: revision - 5, ..everything() }).await.unwrap_err().1,
        COMPACTED
    );
    assert_eq!(caller.range(RangeRequest { revision, ..everything() }).await.unwrap().count, 1);
    native.set_history(NAMESPACE, Duration::ZERO).await.unwrap();

    rewrite(|round| round).await;
    let table_bytes = || {
        let files = paths_in(&cluster.shared_dir().join("shards")).into_iter();
        files.filter_map(|file| std::fs::metadata(file).ok()).map(|file| file.len() as i64).sum::<i64>()
    };
    let has_tables = async || (table_bytes() > 100 * VALUE_BYTES).then_some(()).ok_or(String::new());
    wait::until("a checkpoint", has_tables).await.unwrap();
    native.drop_namespace(NAMESPACE).await.unwrap();
    assert!(caller.range(everything()).await.unwrap_err().1.contains("--mode etcd"));
    let is_freed = async || (table_bytes() < 10 * VALUE_BYTES).then_some(()).ok_or(table_bytes().to_string());
    wait::until("the tables to go", is_freed).await.unwrap();
    let _again = native.create_namespace(NAMESPACE, NamespaceOptions::new(Mode::Etcd)).await.unwrap();
    assert_eq!(
        (caller.done(PUT, put("k", "v")).await, caller.contents(0).await),
        (2, vec!["k=v@2".to_owned()])
    );
}

/// `format-2-etcd/` is a cluster that was killed, with revisions 2 to 4 in its tables and the rest in its log.
#[tokio::test]
async fn a_stored_namespace_of_format_2_opens_whole() {
    let (_turn, dir) = (harness::turn().await, TempDir::new().unwrap());
    let dev = Dev::with_etcd_port(&copy_of("format-2-etcd", dir.path())).await;
    let caller = Caller::new(&dev.etcd_address());
    assert_eq!(caller.contents(0).await, ["a=log@5", "leased=table@4", "leased too=log@7"]);
    assert_eq!(caller.contents(3).await, ["a=table@2", "b=table@3"]);
    assert_eq!(caller.range(RangeRequest { revision: 2, ..everything() }).await.unwrap_err().1, COMPACTED);
    let events = caller.watch(every_event(3)).await.events(5).await;
    assert_eq!(events, ["b=table@3", "leased=table@4", "a=log@5", "b=@6", "leased too=log@7"]);
    let lease = caller.lease(7).await;
    assert!(lease.keys == ["leased", "leased too"] && (3_000..3_600).contains(&lease.ttl), "{lease:?}");
}
