//! A server that is certainly dead is replaced without the wait for its lease, and no other is (I18).
//!
//! The lease here outlasts a test's patience, so a failover that waited for it would fail the test.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use disco_coordinator::backend::{self, Folder};
use disco_testbed::cluster::Plan;
use disco_testbed::faults::{Action, Command, DiskFault, Point};
use disco_testbed::{Signal, wait};
use rustix::process::{Pid, kill_process};

use crate::files::bytes_in;
use crate::harness::{self, Backend, DISCO, TestCluster};
use crate::load::{Load, contents};
use crate::operations::{scrape, site};
use crate::sample::{connect, fill};

const BY_COMPANION: &str = "was evicted at once";
const BY_SUCCESSOR: &str = "which had this local directory before";

on_both_backends!(a_companion_evicts_its_killed_server_master_or_not);

fn plan(backend: Backend) -> Plan {
    harness::plan(backend).init_args(&["--shards", "6", "--lease", "60s"])
}

/// The one child of a process besides the testbed's watchdog, once it is not `gone`.
async fn child_of(pid: u32, gone: Option<u32>) -> u32 {
    let find = async || {
        let threads = fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
        let lists: String = threads.flat_map(|it| fs::read_to_string(it.path().join("children"))).collect();
        let is_shell =
            |pid| fs::read_to_string(format!("/proc/{pid}/comm")).map_or(true, |name| name == "sh\n");
        let mut children = lists.split_whitespace().map(|child| child.parse().unwrap());
        children.find(|&child| Some(child) != gone && !is_shell(child)).ok_or("it has none".to_owned())
    };
    wait::until("a child", find).await.unwrap()
}

fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.cast_signed()).unwrap(), signal).unwrap();
}

async fn until_logged(cluster: &TestCluster, server: usize, text: &str) {
    let is_logged = async || Some(cluster.log(server)).filter(|log| !log.contains(text)).map_or(Ok(()), Err);
    wait::until(text, is_logged).await.unwrap();
}

async fn a_companion_evicts_its_killed_server_master_or_not(backend: Backend) {
    let mut cluster = harness::start(plan(backend)).await;
    let mut load = Load::start(&cluster).await;
    for victim in [cluster.follower().await.unwrap(), cluster.master().await.unwrap()] {
        // As systemd does.
        signal(child_of(cluster.pid(victim).unwrap(), None).await, Signal::TERM);
        cluster.kill(victim);
        until_logged(&cluster, victim, BY_COMPANION).await;
        cluster.settled().await;
        load.wait_for_progress().await;
    }
    load.verify(&cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_killed_companion_evicts_nobody_and_is_started_again() {
    let mut cluster = harness::start(plan(Backend::Embedded).servers(2)).await;
    let server = cluster.pid(0).unwrap();
    let first = child_of(server, None).await;
    signal(first, Signal::KILL);
    let second = child_of(server, Some(first)).await;
    let is_reading = async || match fs::read_to_string(format!("/proc/{second}/wchan")).unwrap() {
        place if place.contains("pipe") => Ok(()),
        place => Err(place),
    };
    wait::until("the companion to be ready", is_reading).await.unwrap();
    assert_eq!(cluster.log(0).matches("joined cluster").count(), 1);
    cluster.kill(0);
    until_logged(&cluster, 0, BY_COMPANION).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_successor_evicts_only_the_holder_of_its_very_lock() {
    let mut cluster = harness::start(plan(Backend::Embedded).faulty().servers(2)).await;
    cluster.power_off(0).await.unwrap();
    cluster.start(0).unwrap();
    until_logged(&cluster, 0, BY_SUCCESSOR).await;
    cluster.settled().await;

    // Its directory is replaced by a copy, which another server then locks.
    let coordinator = backend::connect(&cluster.coordinator_url()).unwrap();
    let before = coordinator.list(Folder::Members).await.unwrap();
    let (local, moved) = (cluster.local_dir(0), cluster.dir().join("moved"));
    cluster.freeze(0).unwrap();
    fs::rename(&local, &moved).unwrap();
    fs::create_dir(&local).unwrap();
    fs::copy(moved.join("local.json"), local.join("local.json")).unwrap();
    fs::remove_dir_all(moved).unwrap();
    let twin = cluster.add_server().unwrap();
    cluster.start_with(twin, &["--local", local.to_str().unwrap()]).unwrap();
    until_logged(&cluster, twin, "joined cluster").await;
    let after = coordinator.list(Folder::Members).await.unwrap();
    assert!(before.keys().all(|id| after.contains_key(id)), "{before:?} became {after:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_successor_that_dies_right_after_its_eviction_leaves_the_shards_to_others() {
    let mut cluster = harness::start(plan(Backend::Embedded).faulty().servers(2)).await;
    let mut load = Load::start(&cluster).await;
    cluster.power_off(0).await.unwrap();
    let trap = Command::Trap { point: Point::JoinEvicted, nth: 1, action: Action::PowerOff };
    cluster.start_injected(0, &[trap]).unwrap();
    assert_eq!(cluster.wait_for_trap().await.unwrap(), (0, Point::JoinEvicted));
    cluster.settled().await;
    load.wait_for_progress().await;
    load.verify(&cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_container_lives_until_its_server_is_evicted_and_ends_as_that_did() {
    const UNSHARE: &str = "unshare --user --map-root-user --pid --fork --kill-child";
    let probe = std::process::Command::new("sh").args(["-c", &format!("{UNSHARE} true")]).status().unwrap();
    if !probe.success() {
        return eprintln!("skipped: this system allows no namespaces");
    }
    let mut cluster = harness::start(plan(Backend::Embedded).servers(1)).await;
    let contained = cluster.dir().join("contained");
    // The entry point leaves it another child, which never ends.
    let entry = format!("sh -c '(sleep 1000; :) & exec \"$0\" \"$@\"' '{DISCO}'");
    fs::write(&contained, format!("#!/bin/sh\nexec {UNSHARE} {entry} \"$@\"\n")).unwrap();
    fs::set_permissions(&contained, fs::Permissions::from_mode(0o755)).unwrap();
    cluster.set_binary(contained);
    for is_killed in [true, false] {
        let server = cluster.join().unwrap();
        until_logged(&cluster, server, "joined cluster").await;
        let first = child_of(cluster.pid(server).unwrap(), None).await;
        match is_killed {
            true => signal(child_of(first, None).await, Signal::KILL),
            false => signal(first, Signal::TERM),
        }
        let code = cluster.exit_of(server).await.unwrap().code();
        assert_eq!(code, Some(if is_killed { 128 + 9 } else { 0 }), "{}", cluster.log(server));
        assert_eq!(cluster.log(server).contains(BY_COMPANION), is_killed);
        cluster.settled().await;
    }
}

fn table_bytes(shared: &Path) -> u64 {
    let shards = fs::read_dir(shared.join("shards")).unwrap().flatten();
    let files = shards.flat_map(|shard| fs::read_dir(shard.path()).unwrap().flatten());
    let tables = files.filter(|file| file.path().extension().is_some_and(|it| it == "table"));
    tables.flat_map(|table| table.metadata()).map(|table| table.len()).sum()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_standby_has_the_tables_before_the_failover_within_its_space() {
    const LIMIT: f64 = 1e6;
    let plan = plan(Backend::Embedded).faulty().servers(2).serve_args(&["--http", "127.0.0.1:0"]);
    let mut cluster = harness::start(plan).await;
    let client = connect(&cluster).await;
    fill(&client, "key", 600, 8 << 10).await;
    let before = contents(&client).await;
    // A clean stop leaves only tables.
    for server in 0..2 {
        assert!(cluster.terminate(server).await.unwrap().success());
        cluster.wipe(server).unwrap();
    }
    cluster.start(0).unwrap();
    cluster.start_with(1, &["--standby-space", "1MB"]).unwrap();
    cluster.settled().await;

    let sites = [site(&cluster, 0).await, site(&cluster, 1).await];
    let copies_of = |server| bytes_in(&cluster.local_dir(server).join("copies"));
    let have_copied = async || {
        let (all, unlimited) = (table_bytes(&cluster.shared_dir()), copies_of(0));
        let metrics = scrape(&sites[1]).await;
        let (limited, left_out) = (metrics["disco_standby_bytes"], metrics["disco_standby_left_out_bytes"]);
        assert!(limited <= LIMIT);
        // The tables of its own shards are there too.
        let is_on_disk = copies_of(1) == all - left_out as u64;
        let is_done =
            all > 600 * (8 << 10) && unlimited == all && limited > 0.0 && left_out > 0.0 && is_on_disk;
        is_done
            .then(|| copies_of(1) - limited as u64)
            .ok_or(format!("{unlimited} and {limited} of {all} bytes"))
    };
    let own = wait::until("the standbys' copies", have_copied).await.unwrap();

    // They give way when the disk fills.
    cluster.inject(1, Command::Local(Some(DiskFault::Full { free: 0 }))).await.unwrap();
    let has_none = async || match (copies_of(1), scrape(&sites[1]).await["disco_standby_bytes"]) {
        (on_disk, 0.0) if on_disk <= own => Ok(()),
        bytes => Err(format!("{bytes:?}")),
    };
    wait::until("the copies to go", has_none).await.unwrap();

    let bytes_read =
        async |cluster: &TestCluster| cluster.inject(0, Command::Report).await.unwrap().mount.bytes_read;
    let read_before = bytes_read(&cluster).await;
    cluster.kill(1);
    cluster.settled().await;
    assert!(contents(&client).await == before);
    let read = bytes_read(&cluster).await - read_before;
    assert!(read < 200 << 10, "it read {read} bytes of the mount");
    let stands_by_for_none = async || match scrape(&sites[0]).await["disco_standby_bytes"] {
        0.0 => Ok(()),
        bytes => Err(bytes.to_string()),
    };
    wait::until("the last server to be no standby", stands_by_for_none).await.unwrap();
}
