//! A call to a disk that hangs or keeps failing harms only what needs it, and only until the shards have moved.

use std::pin::pin;
use std::time::Duration;

use disco_client::{Client, Condition};
use disco_testbed::faults::{Command, Delays, DiskFault};
use disco_testbed::wait::{self, MAX_WAIT};
use futures::future::join_all;

use crate::files::bytes_in;
use crate::harness::{self, Backend, TestCluster};
use crate::load::{self, Load};
use crate::operator::record;
use crate::sample::{connect, fill};

pub async fn until_it_owns_nothing(cluster: &TestCluster, server: usize) {
    let moved = async || {
        let status = cluster.status().await?;
        let owns = status.servers.iter().any(|it| it.address == cluster.address(server) && it.shards > 0);
        (status.healthy && !owns).then_some(()).ok_or(format!("{status:?}"))
    };
    wait::until("its shards to move", moved).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_hung_mount_is_noticed_while_writers_are_held_back_and_the_log_is_idle() {
    let cluster = harness::start(load::plan(Backend::Embedded)).await;
    let (client, slow) = (connect(&cluster).await, cluster.follower().await.unwrap());
    let delays = Delays { write: Duration::from_secs(3), ..Delays::default() };
    cluster.inject(slow, Command::Mount(Some(DiskFault::Slow(delays)))).await.unwrap();
    let impatient = client.with_timeout(Duration::from_secs(1));
    let held_back = async || {
        let puts = join_all((0..16).map(|key| impatient.put([key], vec![key; 1 << 20]))).await;
        puts.iter().any(Result::is_err).then_some(()).ok_or_else(String::new)
    };
    wait::until("puts to be held back", held_back).await.unwrap();
    cluster.inject(slow, Command::Mount(Some(DiskFault::Hung))).await.unwrap();
    until_it_owns_nothing(&cluster, slow).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_close_that_hangs_blocks_no_request_and_gets_its_server_evicted() {
    let mut cluster = harness::start(load::plan(Backend::Embedded)).await;
    let mut load = Load::start(&cluster).await;
    // The master also closes files on the thread that renews its lease.
    let hung = cluster.master().await.unwrap();
    cluster.inject(hung, Command::Mount(Some(DiskFault::HungCloses))).await.unwrap();
    load.client.create_namespace("new", Default::default()).await.unwrap();
    until_it_owns_nothing(&cluster, hung).await;
    assert!(cluster.running().iter().any(|&server| cluster.log(server).contains("waits for a disk")));
    load.wait_for_progress().await;
    cluster.inject(hung, Command::Mount(None)).await.unwrap();
    cluster.settled().await;
    load.verify(&cluster).await;
}

/// Returns keys that only tables hold.
async fn fill_and_restart(cluster: &mut TestCluster) -> (Client, Vec<String>) {
    let client = connect(cluster).await.with_timeout(MAX_WAIT);
    let keys = fill(&client, "cold", 64, 100).await;
    for server in cluster.running() {
        assert!(cluster.terminate(server).await.unwrap().success());
        cluster.start(server).unwrap();
        cluster.settled().await;
    }
    (client, keys)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_read_that_waits_for_the_disk_holds_up_no_other_call() {
    let mut cluster =
        harness::start(harness::plan(Backend::Embedded).faulty().servers(1).init_args(&["--shards", "1"]))
            .await;
    let (client, cold) = fill_and_restart(&mut cluster).await;
    let before = cluster.inject(0, Command::Local(Some(DiskFault::HungReads))).await.unwrap().local.faulted;
    let mut waiting =
        pin!(async { tokio::join!(client.get(&cold[0]), client.put_if("new", "", Condition::Absent)) });
    let others = async {
        let both_hang = async || {
            let faulted = cluster.inject(0, Command::Report).await.unwrap().local.faulted;
            (faulted >= before + 2).then_some(()).ok_or(format!("{faulted}"))
        };
        wait::until("both reads to reach the disk", both_hang).await.unwrap();
        // On the same stream, shard and log. One of them overtakes the condition that waits.
        let version = client.put("new", "first").await.unwrap();
        client.put_if("new", "second", Condition::Version(version)).await.unwrap();
        assert_eq!(client.get("new").await.unwrap().unwrap().value, "second");
    };
    tokio::select! {
        _ = &mut waiting => panic!("a read of a hung disk returned"),
        () = others => cluster.inject(0, Command::Local(None)).await.map(drop).unwrap(),
    }
    let (get, put) = waiting.await;
    assert_eq!(get.unwrap().unwrap().value.len(), 100);
    assert_eq!(put.unwrap_err().kind(), disco_client::ErrorKind::ConditionFailed);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_read_of_a_table_that_hangs_gets_its_server_evicted() {
    let mut cluster = harness::start(load::plan(Backend::Embedded).servers(2)).await;
    let ((client, cold), hung) = (fill_and_restart(&mut cluster).await, cluster.follower().await.unwrap());
    cluster.inject(hung, Command::Local(Some(DiskFault::HungReads))).await.unwrap();
    let found = join_all(cold.iter().map(|key| client.get(key))).await;
    assert!(found.into_iter().all(|entry| entry.unwrap().is_some()));
    until_it_owns_nothing(&cluster, hung).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn writers_that_are_held_back_keep_no_get_from_the_disk() {
    let cluster = harness::start(load::plan(Backend::Embedded).servers(1)).await;
    cluster.inject(0, Command::Mount(Some(DiskFault::HungSyncs))).await.unwrap();
    let (writer, reader) = (connect(&cluster).await.with_timeout(MAX_WAIT), connect(&cluster).await);
    let puts = join_all((0..64).map(|key| writer.put([key], vec![key; 1 << 19])));
    let gets = async {
        let is_hung = async || cluster.status().await?.problems.first().cloned().ok_or_else(String::new);
        wait::until("the mount to be reported", is_hung).await.unwrap();
        for number in 0..50 {
            assert_eq!(
                reader.with_timeout(Duration::from_secs(1)).get(format!("absent{number}")).await.unwrap(),
                None
            );
        }
        cluster.inject(0, Command::Mount(None)).await.unwrap();
    };
    assert!(tokio::join!(puts, gets).0.iter().all(Result::is_ok));
}

/// Writes several times the most log that a shard may have behind it, to the keys that take a first put.
async fn write_on_around_shard_0(cluster: &TestCluster) {
    let client = connect(cluster).await;
    let shard_of = |key: &String| disco_proto::token(1, key.as_bytes()) / (u64::MAX / 8);
    let keys: Vec<_> =
        (0..32).map(|number| format!("key{number}")).filter(|key| shard_of(key) != 0).collect();
    for key in keys.iter().cycle().take(160) {
        client.put(key, vec![0; 256 << 10]).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_shard_that_cannot_be_taken_over_holds_up_no_other_and_keeps_no_log() {
    let mut cluster = harness::start(load::plan(Backend::Embedded).servers(1)).await;
    cluster.kill(0);
    cluster.start_injected(0, &[Command::Mount(Some(DiskFault::ReadOnlyShard(0)))]).unwrap();
    let all_but_one = async || {
        let status = cluster.status().await?;
        (status.shards_served == 7).then_some(()).ok_or(format!("{status:?}"))
    };
    wait::until("the other shards", all_but_one).await.unwrap();
    write_on_around_shard_0(&cluster).await;
    // The log that shard 0 has yet to be replayed from is a small one.
    let logs = || bytes_in(&cluster.shared_dir().join("logs"));
    wait::until("a short log", async || (logs() < 12 << 20).then_some(()).ok_or(logs().to_string()))
        .await
        .unwrap();
    cluster.inject(0, Command::Mount(None)).await.unwrap();
    cluster.settled().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_shard_that_cannot_checkpoint_holds_up_no_other_and_loses_nothing() {
    let mut cluster = harness::start(load::plan(Backend::Embedded).servers(1)).await;
    let client = connect(&cluster).await;
    cluster.inject(0, Command::Mount(Some(DiskFault::ReadOnlyShard(0)))).await.unwrap();
    let (keys, before) = (fill(&client, "small", 100, 10).await, record(&cluster, 0).await.checkpoint);
    write_on_around_shard_0(&cluster).await;
    assert_eq!(record(&cluster, 0).await.checkpoint, before);
    cluster.wipe(0).unwrap();
    cluster.start(0).unwrap();
    cluster.settled().await;
    assert!(
        join_all(keys.iter().map(|key| client.get(key)))
            .await
            .into_iter()
            .all(|entry| entry.unwrap().is_some())
    );
}
