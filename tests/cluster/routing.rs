//! A client among servers that are silent, cut off, replaced or another cluster's.

use std::time::Duration;

use disco_client::{Client, Condition, ErrorKind, NamespaceOptions, Range};
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{self, Reason};
use disco_testbed::proxy::{Fault, Proxy};
use disco_testbed::wait::{self, MAX_WAIT};
use futures::TryStreamExt;
use tokio::net::TcpListener;

use crate::harness::{self, Backend, TestCluster};
use crate::sample::{connect, fill, read_all};

on_both_backends!(an_old_client_is_told_that_its_cluster_was_replaced);

/// Starts a server that advertises a proxy in front of it, so that clients reach it only through that.
async fn join_behind_proxy(cluster: &mut TestCluster) -> (usize, Proxy) {
    let server = cluster.add_server().unwrap();
    let proxy = Proxy::start(cluster.address(server).parse().unwrap()).await.unwrap();
    cluster.start_with(server, &["--advertise", &proxy.address().to_string()]).unwrap();
    cluster.settled().await;
    (server, proxy)
}

async fn does_everything(client: &Client) {
    let keys = fill(client, "key", 100, 1).await;
    assert_eq!(read_all(client, Range::prefix("key")).await.len(), keys.len());
    assert!(client.get(&keys[0]).await.unwrap().is_some());
    client
        .create_namespace("scratch", NamespaceOptions::default())
        .await
        .unwrap()
        .put("k", "v")
        .await
        .unwrap();
    client.drop_namespace("scratch").await.unwrap();
    assert!(client.status().await.unwrap().healthy);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_endpoint_that_accepts_and_never_answers_is_passed_over() {
    let cluster = harness::start(harness::plan(Backend::Embedded)).await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let silent = listener.local_addr().unwrap().to_string();
    does_everything(&Client::connect(&format!("{silent},{}", cluster.address(0))).await.unwrap()).await;

    let alone = Client::builder().endpoints([&silent]).timeout(Duration::from_millis(700)).connect().await;
    let error = alone.unwrap_err();
    assert!(error.kind() == ErrorKind::Unavailable && error.to_string().contains(&silent), "{error}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_call_fails_while_a_server_is_frozen() {
    let mut cluster = harness::start(harness::plan(Backend::Embedded)).await;
    let client = connect(&cluster).await;
    does_everything(&client).await;
    cluster.freeze(0).unwrap();
    let (_, newcomer) = tokio::join!(does_everything(&client), connect(&cluster));
    does_everything(&newcomer).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn calls_that_wait_behind_unread_replies_learn_of_a_drop() {
    let cluster = harness::start(harness::plan(Backend::Embedded).servers(1)).await;
    let client = connect(&cluster).await;
    let passing = client.create_namespace("passing", NamespaceOptions::default()).await.unwrap();
    passing.put("k", vec![0; 256 << 10]).await.unwrap();

    // No buffer holds the first half's 32 MiB. The second half needs no disk, which would route it anew.
    let get = |id| {
        let key = if id < 128 { "k" } else { "absent" };
        v1::Call { id, namespace_id: 2, operation: Some(v1::call::Operation::Get(key.into())) }
    };
    let calls = v1::Calls { calls: (0..256).map(get).collect(), ..Default::default() };
    let mut kv = KvClient::connect(format!("http://{}", cluster.address(0))).await.unwrap();
    let mut stream = kv.multiplex(futures::stream::iter([calls])).await.unwrap().into_inner();
    let first = stream.message().await.unwrap().unwrap().replies.remove(0).outcome;
    assert!(matches!(first, Some(Outcome::Read(read)) if read.found));
    client.drop_namespace("passing").await.unwrap();

    let replies: Vec<_> = stream.map_ok(|message| message.replies).try_concat().await.unwrap();
    assert!(replies.iter().any(|reply| reply.id == 255));
    for reply in replies {
        match reply.outcome.unwrap() {
            Outcome::Read(read) => assert!(read.found, "get {} is answered after the drop", reply.id),
            other => assert!(matches!(other, Outcome::Failure(no) if no.reason() == Reason::NoNamespace)),
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_stream_that_awaits_routes_gets_the_new_owners_without_a_call() {
    let mut cluster = harness::start(harness::plan(Backend::Embedded).servers(2)).await;
    let (calls, sent) = futures::channel::mpsc::unbounded();
    let mut kv = KvClient::connect(format!("http://{}", cluster.address(0))).await.unwrap();
    let mut replies = kv.multiplex(sent).await.unwrap().into_inner();
    let mut route_version = 0;
    loop {
        calls.unbounded_send(v1::Calls { await_routes: true, route_version, ..Default::default() }).unwrap();
        let message = tokio::time::timeout(MAX_WAIT, replies.message()).await.unwrap().unwrap().unwrap();
        let map = message.route_map.unwrap();
        assert!(message.replies.is_empty() && map.version > route_version);
        route_version = map.version;
        if map.shards.iter().all(|shard| shard.server == cluster.address(0)) {
            return assert_eq!(cluster.running(), [0]);
        }
        cluster.kill(1);
    }
}

async fn an_old_client_is_told_that_its_cluster_was_replaced(backend: Backend) {
    let mut cluster = harness::start(harness::plan(backend)).await;
    let old = connect(&cluster).await;
    fill(&old, "old", 50, 1).await;

    cluster.kill_all().unwrap();
    cluster.coordinator().wipe().unwrap();
    cluster.coordinator().revive().await.unwrap();
    std::fs::remove_dir_all(cluster.shared_dir()).unwrap();
    cluster.init().await.unwrap();
    for server in 0..3 {
        cluster.wipe(server).unwrap();
        cluster.start(server).unwrap();
    }
    cluster.settled().await;

    let errors = [
        old.put("k", "v").await.unwrap_err(),
        old.get("k").await.unwrap_err(),
        old.get_range(Range::prefix("")).next_entry().await.unwrap_err(),
        old.create_namespace("n", NamespaceOptions::default()).await.unwrap_err(),
        old.drop_namespace("default").await.unwrap_err(),
        old.status().await.unwrap_err(),
    ];
    for error in errors {
        assert!(
            error.kind() == ErrorKind::WrongCluster && error.to_string().contains("another cluster"),
            "{error:?}"
        );
    }
    let new = connect(&cluster).await;
    assert_eq!(
        (read_all(&new, Range::prefix("")).await.len(), new.namespaces().await.unwrap().len()),
        (0, 1)
    );
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_stray_endpoint_of_another_cluster_does_no_harm() {
    let mut cluster = harness::start(harness::plan(Backend::Embedded).servers(2)).await;
    let stray = harness::plan(Backend::Embedded).servers(1).start().await.unwrap();
    let client = Client::builder()
        .endpoints([stray.endpoints(), cluster.endpoints()].concat())
        .connect()
        .await
        .unwrap();
    does_everything(&client).await;

    // For a while the stray is the only server that answers.
    cluster.kill_all().unwrap();
    let outage = client.with_timeout(Duration::from_millis(500)).get("key").await.unwrap_err();
    assert_eq!(outage.kind(), ErrorKind::Unavailable, "{outage}");
    (0..2).for_each(|server| cluster.start(server).unwrap());
    fill(&client, "after", 100, 1).await;
    assert_eq!(read_all(&connect(&stray).await, Range::prefix("")).await, []);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_write_whose_reply_is_lost_is_applied_once_though_another_client_writes_the_key() {
    let mut cluster = harness::start(harness::plan(Backend::Embedded).servers(0)).await;
    let (server, proxy) = join_behind_proxy(&mut cluster).await;
    let retrying = Client::connect(&proxy.address().to_string()).await.unwrap().with_timeout(MAX_WAIT);
    // This one goes around the proxy when that fails it.
    let other = Client::connect(&cluster.address(server)).await.unwrap();

    for (key, restart) in [("same-owner", false), ("new-owner", true)] {
        retrying.get(key).await.unwrap();
        proxy.inject(Fault::DropReplies);
        let meanwhile = async {
            let applied = async || other.get(key).await.unwrap().ok_or("absent".to_owned());
            let first = wait::until("the first write", applied).await.unwrap().version;
            other.put_if(key, "second", Condition::Version(first)).await.unwrap();
            if restart {
                cluster.start_with(server, &["--advertise", &proxy.address().to_string()]).unwrap();
            }
            proxy.heal();
            first
        };
        let (retried, first) = tokio::join!(retrying.put(key, "first"), meanwhile);
        assert_eq!(retried.unwrap(), first, "a retry returns the first result");
        assert_eq!(retrying.get(key).await.unwrap().unwrap().value, "second");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs ZooKeeper"]
async fn a_client_of_zookeeper_finds_servers_that_it_never_knew() {
    let mut cluster = harness::start(harness::plan(Backend::ZooKeeper).servers(1)).await;
    let client = Client::connect(&cluster.coordinator_url()).await.unwrap();
    let version = client.put("k", "v").await.unwrap();
    cluster.kill(0);
    cluster.join().unwrap();
    assert_eq!(client.get("k").await.unwrap().unwrap().version, version);

    let output =
        harness::run(&mut harness::disco(&["get", "k", "--coordinator", &cluster.coordinator_url()])).await;
    assert_eq!(output.stdout, b"v", "{output:?}");
}
