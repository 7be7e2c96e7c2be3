//! `disco drain` and `undrain`.

use disco_client::ErrorKind;
use disco_faults::{Command, DiskFault};
use disco_testbed::wait;
use serde_json::{Value, json};

use super::{drain, plan, printed, site, until_answer};
use crate::harness::{self, Backend, TestCluster, refused};
use crate::sample::connect;

on_both_backends!(a_drained_server_stays_empty_until_it_restarts);

/// Whether it is draining, and its shards.
async fn state(cluster: &TestCluster, server: usize) -> Value {
    let status: Value = printed(&mut cluster.disco(&["status", "--json"])).await.parse().unwrap();
    let mut servers = status["servers"].as_array().unwrap().iter();
    let found = servers.find(|found| found["address"] == cluster.address(server)).unwrap();
    json!([found["draining"], found["shards"]])
}

async fn a_drained_server_stays_empty_until_it_restarts(backend: Backend) {
    let mut cluster = harness::start(plan(backend)).await;
    let drained = cluster.master().await.unwrap();
    let (other, last, site) = ((drained + 1) % 3, (drained + 2) % 3, site(&cluster, drained).await);
    refused(&mut cluster.disco(&["drain", "no\x1bbody"]), &cluster.address(last)).await;

    drain(&cluster, drained).await;
    cluster.settled().await;
    assert_eq!(state(&cluster, drained).await, json!([true, 0]));
    assert!(printed(&mut cluster.disco(&["status"])).await.contains("master, drained"));
    until_answer(&site, "/ready", 503, "drained").await;
    drain(&cluster, drained).await;

    // Neither its own eviction nor another server's stop brings it back into use.
    cluster.freeze(drained).unwrap();
    cluster.settled().await;
    cluster.thaw(drained).unwrap();
    cluster.settled().await;
    assert!(cluster.terminate(other).await.unwrap().success());
    cluster.settled().await;
    assert_eq!(state(&cluster, drained).await, json!([true, 0]));
    refused(&mut cluster.disco(&["drain", &cluster.address(last)]), "last server").await;
    assert_eq!(state(&cluster, last).await, json!([false, 12]));

    assert!(cluster.terminate(drained).await.unwrap().success());
    cluster.start(drained).unwrap();
    cluster.settled().await;
    assert_eq!(state(&cluster, drained).await, json!([false, 6]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_undrained_server_takes_shards_again_in_the_same_process() {
    let mut cluster = harness::start(plan(Backend::Embedded).servers(2).faulty()).await;
    let (address, site, client) = (cluster.address(0), site(&cluster, 0).await, connect(&cluster).await);
    refused(&mut cluster.disco(&["undrain", "nobody"]), &address).await;
    client.undrain(&address).await.unwrap();
    client.put("key", "value").await.unwrap();

    drain(&cluster, 0).await;
    assert!(printed(&mut cluster.disco(&["undrain", &address])).await.contains("takes shards again"));
    until_answer(&site, "/ready", 200, "ready").await;
    until_state(&cluster, json!([false, 6])).await;
    cluster.settled().await;
    assert_eq!(client.get("key").await.unwrap().unwrap().value, "value");

    // A drain that still waits does not give its order again.
    let hang = async |fault| {
        for server in [0, 1] {
            cluster.inject(server, Command::Mount(fault)).await.unwrap();
        }
    };
    hang(Some(DiskFault::Hung)).await;
    let call_off = async {
        until_state(&cluster, json!([true, 6])).await;
        client.undrain(&address).await.unwrap();
    };
    let mut waiting = cluster.disco(&["drain", &address, "--timeout", "50s"]);
    tokio::join!(refused(&mut waiting, "called off"), call_off);
    hang(None).await;
    until_state(&cluster, json!([false, 6])).await;
}

async fn until_state(cluster: &TestCluster, wanted: Value) {
    let is_so = async || {
        let found = state(cluster, 0).await;
        if found == wanted { Ok(()) } else { Err(found.to_string()) }
    };
    wait::until(&format!("the state {wanted}"), is_so).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn of_two_servers_drained_at_once_one_keeps_the_shards() {
    let mut cluster = harness::start(plan(Backend::Embedded).servers(2)).await;
    let (client, addresses) = (connect(&cluster).await, cluster.endpoints());
    let (first, second) = tokio::join!(client.drain(&addresses[0]), client.drain(&addresses[1]));
    let refusals: Vec<_> = [first, second].into_iter().filter_map(Result::err).collect();
    assert!(
        !refusals.is_empty() && refusals.iter().all(|error| error.kind() == ErrorKind::Invalid),
        "{refusals:?}"
    );
    cluster.settled().await;
    client.put("key", "value").await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_drain_outlasts_its_timeout_and_is_called_off_if_the_last_receiver_dies() {
    let mut cluster = harness::start(plan(Backend::Embedded).servers(2).faulty()).await;
    let hang = async |server, fault| cluster.inject(server, Command::Mount(fault)).await.unwrap();
    hang(0, Some(DiskFault::Hung)).await;
    hang(1, Some(DiskFault::Hung)).await;
    let output = harness::run(&mut cluster.disco(&["drain", &cluster.address(0), "--timeout", "2s"])).await;
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(3) && message.contains("wait longer"), "{output:?}");
    assert_eq!(state(&cluster, 0).await, json!([true, 6]));

    cluster.kill(1);
    let called_off =
        async || cluster.log(0).contains("called off").then_some(()).ok_or("it drains".to_owned());
    wait::until("the drain to end", called_off).await.unwrap();
    cluster.inject(0, Command::Mount(None)).await.unwrap();
    cluster.settled().await;
    assert_eq!(state(&cluster, 0).await, json!([false, 12]));
}
