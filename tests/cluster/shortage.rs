//! Disks that fill up, descriptors that run out, and space that must come back by itself.

use std::time::Duration;

use disco_client::{Client, ErrorKind, NamespaceOptions};
use disco_testbed::faults::{Command, DiskFault};
use disco_testbed::wait;
use futures::future::join_all;
use futures::{StreamExt, stream};

use crate::files::bytes_in;
use crate::harness::{self, Backend, TestCluster};
use crate::load::{self, Load};
use crate::sample::connect;
use crate::sealed::{seal, unseal};
use crate::survivors::{Brief, HOUR, assert_is_left_of};

async fn until_logged(cluster: &TestCluster, server: usize, text: &str) {
    let logged = async || cluster.log(server).contains(text).then_some(()).ok_or_else(String::new);
    wait::until(&format!("{text:?} in the log"), logged).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_nearly_full_disk_refuses_puts_and_nothing_else_until_there_is_room() {
    let cluster =
        harness::start(load::plan(Backend::Embedded).servers(1).serve_args(&["--reserve", "32MiB"])).await;
    let client = Client::connect(&cluster.address(0)).await.unwrap();
    let (full, few_inodes) =
        (Some(DiskFault::Full { free: 24 << 20 }), Some(DiskFault::Inodes { free: 500 }));
    let until_refused = async || {
        let refusal = async || client.put("probe", "").await.err().ok_or("puts succeed".to_owned());
        wait::until("a refused put", refusal).await.unwrap()
    };
    for (disk, fill, free) in [
        ("the mount", Command::Mount(full), Command::Mount(None)),
        ("the local disk", Command::Local(full), Command::Local(None)),
        ("inodes", Command::Mount(few_inodes), Command::Mount(None)),
        ("the local disk", Command::Local(few_inodes), Command::Local(None)),
    ] {
        client.put("kept", disk).await.unwrap();
        client.put("doomed", "").await.unwrap();
        cluster.inject(0, fill).await.unwrap();
        let refusal = until_refused().await;
        assert!(refusal.kind() == ErrorKind::NoSpace && refusal.to_string().contains(disk), "{refusal}");
        assert!(client.put("kept", "refused").await.is_err());
        assert_eq!(client.get("kept").await.unwrap().unwrap().value, disk);
        client.delete("doomed").await.unwrap();
        assert_eq!(client.get("doomed").await.unwrap(), None);
        assert!(client.status().await.unwrap().problems.iter().any(|problem| problem.contains(disk)));

        cluster.inject(0, free).await.unwrap();
        wait::until("a put", async || client.put("probe", "").await.map_err(|error| error.to_string()))
            .await
            .unwrap();
    }

    // Locks must be kept, and expiry is a way to make room.
    client.put_with_ttl("held", "", HOUR).await.unwrap();
    let brief = Brief::put(&client, "brief", 2_000).await;
    cluster.inject(0, Command::Mount(full)).await.unwrap();
    cluster.inject(0, Command::Local(full)).await.unwrap();
    until_refused().await;
    assert_is_left_of(client.renew("held", 2 * HOUR).await.unwrap().ttl, 2 * HOUR);
    brief.expires(&client).await;
    assert_eq!(client.put_with_ttl("new", "", HOUR).await.unwrap_err().kind(), ErrorKind::NoSpace);
    assert_eq!(cluster.log(0).matches("joined cluster").count(), 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_quota_that_runs_out_unannounced_refuses_puts_and_never_stops_reads() {
    let cluster = harness::start(load::plan(Backend::Embedded).servers(1)).await;
    let client = Client::connect(&cluster.address(0)).await.unwrap().with_timeout(Duration::from_secs(3));
    let keys = crate::sample::fill(&client, "kept", 100, 100).await;
    cluster.inject(0, Command::Mount(Some(DiskFault::Quota { free: 0 }))).await.unwrap();
    let refusal = async || {
        let error = client.put("probe", "").await.err().ok_or("puts succeed")?;
        if error.kind() == ErrorKind::NoSpace { Ok(error) } else { Err(error.to_string()) }
    };
    let refusal = wait::until("a refused put", refusal).await.unwrap();
    assert!(refusal.to_string().contains("quota"), "{refusal}");
    for key in &keys {
        assert_eq!(client.get(key).await.unwrap().unwrap().value.len(), 100);
    }
    assert!(client.status().await.unwrap().problems.iter().any(|problem| problem.contains("quota")));

    cluster.inject(0, Command::Mount(None)).await.unwrap();
    let put = async || client.put("probe", "").await.map_err(|error| error.to_string());
    wait::until("a put", put).await.unwrap();
    assert_eq!(load::contents(&client).await.len(), keys.len() + 1);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_disk_that_fills_to_the_last_byte_loses_nothing() {
    let mut cluster = harness::start(load::plan(Backend::Embedded).serve_args(&["--reserve", "0B"])).await;
    let mut load = Load::start(&cluster).await;
    let full = Some(DiskFault::Full { free: 100 << 10 });
    for (server, fill, free) in
        [(0, Command::Mount(full), Command::Mount(None)), (1, Command::Local(full), Command::Local(None))]
    {
        cluster.inject(server, fill).await.unwrap();
        until_logged(&cluster, server, "No space left").await;
        cluster.inject(server, free).await.unwrap();
        cluster.settled().await;
        load.wait_for_progress().await;
    }
    load.verify(&cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_that_runs_out_of_descriptors_says_so_and_recovers() {
    let mut cluster = harness::start(load::plan(Backend::Embedded).servers(1)).await;
    let load = Load::start(&cluster).await;
    cluster.inject(0, Command::OpenFiles(Some(0))).await.unwrap();
    until_logged(&cluster, 0, "Too many open files").await;
    cluster.inject(0, Command::OpenFiles(None)).await.unwrap();
    cluster.settled().await;
    load.verify(&cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_space_of_deleted_keys_comes_back_with_no_more_writes() {
    const VALUE_BYTES: usize = 16 << 10;
    let cluster = harness::start(load::plan(Backend::Embedded).servers(2)).await;
    let client = Client::connect(&cluster.address(0)).await.unwrap().with_timeout(Duration::from_secs(60));
    let keys: Vec<_> = (0..2000).map(|number| format!("key-{number}")).collect();
    let (kept, deleted) = keys.split_at(100);
    let sizes = || {
        [bytes_in(&cluster.shared_dir()), bytes_in(&cluster.local_dir(0)) + bytes_in(&cluster.local_dir(1))]
    };
    stream::iter(&keys)
        .for_each_concurrent(16, async |key| {
            client.put(key, seal(key, 1, VALUE_BYTES)).await.unwrap();
        })
        .await;
    let written = (keys.len() * VALUE_BYTES) as u64;
    assert!(sizes().iter().all(|&size| size > written / 2), "{:?}", sizes());

    stream::iter(deleted)
        .for_each_concurrent(16, async |key| {
            client.delete(key).await.unwrap();
        })
        .await;
    // A local table has two names, so the twentieth that is kept counts twice there.
    let shrunk =
        async || sizes().iter().all(|&size| size < written / 8).then_some(()).ok_or(format!("{:?}", sizes()));
    wait::until("both disks to shrink", shrunk).await.unwrap();
    for key in kept {
        assert_eq!(unseal(key, &client.get(key).await.unwrap().unwrap().value, VALUE_BYTES), 1);
    }
}

/// What a namespace leaves on the disks besides its keys.
#[derive(Clone, Copy, Debug)]
enum Remains {
    ExpiredKeys,
    DeadlinesOfAnOverwrittenKey,
    DeadlinesOfADroppedNamespace,
    OldHistory,
}

/// Each has a cluster of its own, so that none is cleared away with another. They only wait, and so share a turn.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_space_of_expired_keys_needless_deadlines_and_old_history_comes_back() {
    use Remains::*;
    let _turn = harness::turn().await;
    let all = [ExpiredKeys, DeadlinesOfAnOverwrittenKey, DeadlinesOfADroppedNamespace, OldHistory];
    join_all(all.map(space_comes_back)).await;
}

async fn space_comes_back(remains: Remains) {
    const KEY_BYTES: usize = 8 << 10;
    const PUTS: u64 = 384;
    // The log keeps its next segment ready. It is smaller than what is written here.
    const SPARE_SEGMENT_BYTES: u64 = 2 << 20;
    let plan = harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "1"]);
    let cluster = plan.start().await.unwrap();
    let (admin, moment) = (connect(&cluster).await, Duration::from_millis(500));
    let history = if let Remains::OldHistory = remains { moment } else { Duration::ZERO };
    let client = admin.create_namespace("used", NamespaceOptions::default().history(history)).await.unwrap();
    // A deadline's row is as large as its key.
    let key = |number| seal("key", number, KEY_BYTES);
    let put = async |number: u64| {
        let put = match remains {
            Remains::ExpiredKeys => client.put_with_ttl(key(number), "", moment).await,
            Remains::DeadlinesOfAnOverwrittenKey => client.put_with_ttl(key(number % 4), "", HOUR).await,
            Remains::DeadlinesOfADroppedNamespace => client.put_with_ttl(key(number), "", HOUR).await,
            Remains::OldHistory => client.put("key", key(number)).await,
        };
        put.unwrap();
    };
    stream::iter(0..PUTS).for_each_concurrent(8, put).await;
    if let Remains::DeadlinesOfADroppedNamespace = remains {
        admin.drop_namespace("used").await.unwrap();
    }
    let has_shrunk = async || {
        let mount = bytes_in(&cluster.shared_dir()).saturating_sub(SPARE_SEGMENT_BYTES);
        let sizes = [mount, bytes_in(&cluster.local_dir(0))];
        sizes.iter().all(|&size| size < PUTS * KEY_BYTES as u64 / 8).then_some(()).ok_or(format!("{sizes:?}"))
    };
    wait::until(&format!("the space of {remains:?}"), has_shrunk).await.unwrap();
}
