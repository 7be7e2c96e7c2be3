//! From format 1 to 2, on stored clusters. `tests/upgrade/run` does it beside real released servers and clients.

use std::path::Path;

use disco_client::{Batch, Client, Mode, NamespaceOptions, Range, Watch};
use disco_coordinator::backend::{self, Folder, Op};
use disco_coordinator::records::{Member, MemberState, Record};
use disco_proto::ids::{Format, IncarnationId};
use disco_proto::v1::admin_client::AdminClient;
use disco_proto::v1::change::Action;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{
    AddRequest, Change, CreateNamespaceRequest, DeleteRangeRequest, RangeRequest, RenewRequest,
    SetNamespaceRequest, UpdateRequest, WatchRequest,
};
use tempfile::TempDir;

use crate::events::{Via, on_prefix};
use crate::formats::contents;
use crate::harness::{self, Backend, TestCluster, disco, refused};
use crate::operator::{
    Dev, assert_has_the_stored_keys, copy_of, copy_tree, exits, files_in, fixture, on, text,
};
use crate::sample::{assert_invalid, by_tenant, connect};
use crate::survivors::{Brief, HOUR};

on_both_backends!(features_wait_for_the_upgrade_and_the_upgrade_for_old_servers);

async fn restored_from_format_1(backend: Backend) -> TestCluster {
    let mut cluster = harness::start(harness::plan(backend).servers(0)).await;
    cluster.coordinator().wipe().unwrap();
    cluster.coordinator().revive().await.unwrap();
    std::fs::remove_dir_all(cluster.shared_dir()).unwrap();
    let backup = copy_of("backup-1", cluster.dir());
    exits(0, &mut on(&cluster, &["restore", text(&backup)])).await;
    for _ in 0..2 {
        cluster.join().unwrap();
    }
    cluster.settled().await;
    cluster
}

fn format_of(json: &[u8]) -> u64 {
    let first_line = json.split(|&byte| byte == b'\n').next().unwrap();
    serde_json::from_slice::<serde_json::Value>(first_line).unwrap()["format"].as_u64().unwrap()
}

/// Of the records, the catalog and a new backup.
async fn assert_all_has_format(cluster: &TestCluster, format: u64) {
    let backup = TempDir::new().unwrap();
    exits(0, &mut on(cluster, &["backup", text(backup.path())])).await;
    let of_file = |file: &Path| format_of(&std::fs::read(file).unwrap());
    let mut found = vec![of_file(&backup.path().join("manifest.json"))];
    found.extend(files_in(&cluster.shared_dir().join("catalog"), ".json").iter().map(|file| of_file(file)));
    let coordinator = backend::connect(&cluster.coordinator_url()).unwrap();
    for folder in [Folder::Cluster, Folder::Shards] {
        found.extend(coordinator.list(folder).await.unwrap().values().map(|stored| format_of(&stored.data)));
    }
    assert_eq!(found, [format; 8]);
    let members = coordinator.list(Folder::Members).await.unwrap();
    assert!(members.values().all(|stored| format_of(&stored.data) == 1), "released clients read these");
}

async fn assert_features_are_refused(cluster: &TestCluster, client: &Client) {
    let delimited = NamespaceOptions::new(Mode::Locality).delimiter("/");
    for refusal in [
        client.add("n", 1).await.err(),
        client.count(Range::all()).await.err(),
        client.delete_range(Range::all()).await.err(),
        client.get_range(Range::all().reverse()).next_entry().await.err(),
        client.get_range(Range::all().end("b")).next_entry().await.err(),
        client.create_namespace("tenants", delimited).await.err(),
        client.batch(Batch::new().put_with_ttl("b", "", HOUR)).await.err(),
        client.renew("b", HOUR).await.err(),
        client.watch(Watch::key("b")).await.err(),
        client.lock("lock", HOUR).await.err(),
        client.create_namespace("kept", NamespaceOptions::default().history(HOUR)).await.err(),
        client.set_history("default", HOUR).await.err(),
        client.create_namespace("etcd", NamespaceOptions::new(Mode::Etcd)).await.err(),
    ] {
        assert_invalid(refusal.map_or(Ok(()), Err), "disco upgrade");
    }
    // The client refuses those by itself, and a server must too.
    let url = format!("http://{}", cluster.address(0));
    let (mut kv, mut admin) =
        tokio::try_join!(KvClient::connect(url.clone()), AdminClient::connect(url)).unwrap();
    let changes = vec![Change { key: "b".into(), action: Some(Action::Put("".into())), ttl_ms: Some(1) }];
    let create = CreateNamespaceRequest { name: "kept".into(), history_ms: 1, ..Default::default() };
    let set = SetNamespaceRequest { name: "default".into(), history_ms: Some(1), ..Default::default() };
    for refusal in [
        kv.add(AddRequest { key: "n".into(), ..Default::default() }).await.err(),
        kv.count(RangeRequest::default()).await.err(),
        kv.read_range(RangeRequest { reverse: true, ..Default::default() }).await.err(),
        kv.delete_range(DeleteRangeRequest { all: true, ..Default::default() }).await.err(),
        kv.update(UpdateRequest { changes, ..Default::default() }).await.err(),
        kv.renew(RenewRequest { key: "b".into(), ttl_ms: 1, ..Default::default() }).await.err(),
        kv.watch(WatchRequest::default()).await.err(),
        admin.create_namespace(create).await.err(),
        admin.set_namespace(set).await.err(),
    ] {
        let refusal = refusal.unwrap();
        assert!(
            refusal.code() == tonic::Code::InvalidArgument && refusal.message().contains("disco upgrade"),
            "{refusal}"
        );
    }
}

async fn features_wait_for_the_upgrade_and_the_upgrade_for_old_servers(backend: Backend) {
    let mut cluster = restored_from_format_1(backend).await;
    let client = connect(&cluster).await;
    assert_features_are_refused(&cluster, &client).await;
    assert_eq!(client.get_many(["b"]).await.unwrap()[0].as_ref().unwrap().as_ref().unwrap().value, "log");
    assert!(exits(0, &mut cluster.disco(&["status"])).await.contains("disco upgrade"));

    // The record of a released server, renewed for as long as the refusal takes.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, state) = (silent.local_addr().unwrap().to_string(), MemberState::Draining);
    let old = Member {
        address: address.clone(),
        pid: 1,
        state,
        namespaces_seen: 0,
        newest_format: Format::FIRST,
        lock: None,
        etcd_url: None,
    };
    assert!(!String::from_utf8_lossy(&old.encode()).contains("newest_format"));
    let coordinator = backend::connect(&cluster.coordinator_url()).unwrap();
    let keep_joining = async {
        for id in 1.. {
            coordinator.commit(vec![Op::Create(Member::key(IncarnationId(id)), old.encode())]).await.unwrap();
            tokio::time::sleep(disco_proto::timing::DEFAULT_LEASE / 4).await;
        }
    };
    let is_refused = async {
        for server in cluster.endpoints() {
            let is_seen = async || {
                let status = disco_testbed::cluster::status_at(&server).await?;
                status.servers.iter().any(|it| it.address == address).then_some(()).ok_or(String::new())
            };
            disco_testbed::wait::until("the old member to be seen", is_seen).await.unwrap();
        }
        refused(&mut cluster.disco(&["upgrade"]), &address).await;
    };
    tokio::select! { () = keep_joining => {}, () = is_refused => {} }
    cluster.settled().await;
    assert_all_has_format(&cluster, 1).await;

    for _ in 0..2 {
        assert_eq!(exits(0, &mut cluster.disco(&["upgrade"])).await, "the cluster is at format 2\n");
    }
    assert_has_the_stored_keys(&client).await;
    assert_eq!(client.status().await.unwrap().format, 2);
    assert_eq!(by_tenant(&client).await.add("t/1/n", 2).await.unwrap(), 2);
    let mut events = Via::Client(&client).ready(on_prefix("default", "")).await;
    Brief::put(&client, "brief", 1).await;
    events.expect(&["put brief=brief", "expire brief"]).await;

    // A server that began at format 1 joins again, and records keep their format through every change of owner.
    let frozen = cluster.master().await.unwrap();
    cluster.freeze(frozen).unwrap();
    cluster.settled().await;
    cluster.thaw(frozen).unwrap();
    cluster.settled().await;
    assert_eq!(client.with_namespace("tenants").add("t/1/n", 3).await.unwrap(), 5);
    assert_eq!(contents(&client, "tenants").await.len(), 1);
    assert_all_has_format(&cluster, 2).await;
}

#[tokio::test]
async fn the_stored_clusters_of_format_1_upgrade_and_keep_their_keys() {
    let _turn = harness::turn().await;
    for name in ["format-1", "format-1-leveldb"] {
        let dir = TempDir::new().unwrap();
        copy_tree(&fixture(name), dir.path());
        let dev = Dev::start(dir.path()).await;
        let before = contents(&dev.client, "default").await;
        assert_eq!(dev.client.upgrade().await.unwrap(), 2);
        assert_eq!(dev.client.count(Range::all()).await.unwrap(), before.len() as u64);
        // The mount alone must say that it was upgraded.
        drop(dev);
        let recovered = async || {
            let _ = std::fs::remove_dir_all(dir.path().join("coordinator"));
            let output = harness::run(&mut disco(&["recover", "--yes", "--dir", text(dir.path())])).await;
            output.status.success().then_some(()).ok_or(format!("{output:?}"))
        };
        disco_testbed::wait::until("the killed server to be gone", recovered).await.unwrap();
        let dev = Dev::start(dir.path()).await;
        assert_eq!(
            (contents(&dev.client, "default").await, dev.client.status().await.unwrap().format),
            (before, 2)
        );
    }
}
