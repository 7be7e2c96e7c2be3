//! The paper's own test (§4), with writers too: calls go on while servers join, leave and are killed.

use std::time::Duration;

use disco_testbed::cluster::Coordinator;

use crate::harness::{self, Backend, TestCluster};
use crate::load::Load;

on_both_backends!(
    no_call_fails_and_no_write_is_lost,
    a_frozen_master_is_replaced_and_rejoins,
    a_coordinator_restart_only_delays_calls
);

/// The client's default.
const TIMEOUT: Duration = Duration::from_secs(10);

async fn no_call_fails_and_no_write_is_lost(backend: Backend) {
    let mut cluster = harness::start(harness::plan(backend)).await;
    let mut load = Load::with_timeout(&cluster, TIMEOUT).await;

    cluster.join().unwrap();
    outlast(&mut load, &mut cluster, "a join").await;

    let left = cluster.follower().await.unwrap();
    assert!(cluster.terminate(left).await.unwrap().success());
    outlast(&mut load, &mut cluster, "a follower's leave").await;

    let killed = cluster.follower().await.unwrap();
    cluster.lose(killed).unwrap();
    outlast(&mut load, &mut cluster, "the loss of a follower's machine").await;

    cluster.wipe(left).unwrap();
    cluster.start(left).unwrap();
    cluster.start(killed).unwrap();
    outlast(&mut load, &mut cluster, "two returns, one with an empty disk").await;

    let master = cluster.master().await.unwrap();
    cluster.kill(master);
    outlast(&mut load, &mut cluster, "the master's kill").await;

    let master = cluster.master().await.unwrap();
    cluster.start(master).unwrap();
    outlast(&mut load, &mut cluster, "the master's kill and restart at once").await;

    let master = cluster.master().await.unwrap();
    cluster.join().unwrap();
    assert!(cluster.terminate(master).await.unwrap().success());
    outlast(&mut load, &mut cluster, "the master's leave during a join").await;

    load.verify(&cluster).await;
}

async fn a_frozen_master_is_replaced_and_rejoins(backend: Backend) {
    let mut cluster = harness::start(harness::plan(backend)).await;
    let mut load = Load::with_timeout(&cluster, TIMEOUT).await;
    let master = cluster.master().await.unwrap();
    cluster.freeze(master).unwrap();
    outlast(&mut load, &mut cluster, "the master's freeze").await;
    cluster.thaw(master).unwrap();
    outlast(&mut load, &mut cluster, "its thaw").await;
    load.verify(&cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs ZooKeeper"]
async fn a_failover_works_after_zookeeper_loses_its_leader() {
    let mut cluster = harness::start(harness::plan(Backend::Ensemble)).await;
    let mut load = Load::with_timeout(&cluster, TIMEOUT).await;
    let master = cluster.master().await.unwrap();
    let Coordinator::ZooKeeper { ensemble, .. } = cluster.coordinator() else { panic!("no ensemble") };
    ensemble.kill(ensemble.leader().await.unwrap());
    cluster.lose(master).unwrap();
    outlast(&mut load, &mut cluster, "the kill of ZooKeeper's leader and of the master").await;
    load.verify(&cluster).await;
}

async fn a_coordinator_restart_only_delays_calls(backend: Backend) {
    let mut cluster = harness::start(harness::plan(backend)).await;
    let mut load = Load::with_timeout(&cluster, TIMEOUT).await;
    cluster.coordinator().kill();
    cluster.coordinator().revive().await.unwrap();
    outlast(&mut load, &mut cluster, "the coordinator's restart").await;

    // A failover needs every server's new connection, and its watches, to work.
    let master = cluster.master().await.unwrap();
    cluster.lose(master).unwrap();
    outlast(&mut load, &mut cluster, "the master's kill").await;
    load.verify(&cluster).await;
}

/// Waits for the cluster to settle, and then for every reader and writer to get on.
async fn outlast(load: &mut Load, cluster: &mut TestCluster, event: &str) {
    println!("{event}");
    cluster.settled().await;
    load.wait_for_progress().await;
}
