//! `disco recover`, after the coordinator has lost everything.

use std::fs::{self, File};
use std::path::Path;
use std::time::Duration;

use disco_client::{Client, ErrorKind, Mode, NamespaceOptions};
use disco_coordinator::backend::embedded::Host;
use disco_proto::ids::ShardId;
use disco_storage::checkpoint::Checkpoint;
use disco_storage::layout::shard_folder;
use disco_testbed::faults::{Action, Command, DiskFault, Point};
use disco_testbed::wait;
use tempfile::TempDir;

use crate::files::{fingerprint, paths_in};
use crate::harness::{self, Backend, TestCluster, disco, refused};
use crate::load::{self, Load, contents};
use crate::matrix::{Cause, Role, fire_trap};
use crate::operator::*;
use crate::sample::{connect, fill};
use crate::survivors::Survivors;

on_both_backends!(wiping_the_coordinator_in_mid_load_loses_nothing);

pub async fn lose_the_coordinator(cluster: &mut TestCluster) {
    cluster.coordinator().wipe().unwrap();
    cluster.kill_all().unwrap();
    cluster.coordinator().revive().await.unwrap();
}

pub async fn recover_and_start(cluster: &mut TestCluster) {
    let before = fingerprint(&cluster.shared_dir());
    exits(0, &mut on(cluster, &["recover", "--yes"])).await;
    let after = fingerprint(&cluster.shared_dir());
    assert!(before.iter().all(|(file, checksum)| after.get(file) == Some(checksum)), "a file was changed");
    for server in 0..cluster.endpoints().len() {
        fs::remove_dir_all(cluster.local_dir(server)).unwrap();
        cluster.start(server).unwrap();
    }
    cluster.settled().await;
}

async fn wiping_the_coordinator_in_mid_load_loses_nothing(backend: Backend) {
    let mut cluster = harness::start(load::plan(backend)).await;
    let (mut load, admin) = (Load::in_default_namespace(&cluster).await, connect(&cluster).await);
    for name in ["kept", "dropped"] {
        let options = NamespaceOptions::new(Mode::Locality).prefix_len(3);
        admin.create_namespace(name, options).await.unwrap().put("key", name).await.unwrap();
    }
    admin.drop_namespace("dropped").await.unwrap();
    refused(&mut on(&cluster, &["recover", "--yes"]), "already holds cluster").await;

    cluster.freeze(0).unwrap();
    cluster.coordinator().wipe().unwrap();
    (1..3).for_each(|server| cluster.kill(server));
    cluster.coordinator().revive().await.unwrap();
    refused(&mut on(&cluster, &["recover", "--yes"]), &format!("running at {}", cluster.address(0))).await;
    cluster.kill(0);
    let (before, highest) = (fingerprint(&cluster.shared_dir()), load.highest_version().await);
    let plan = exits(2, &mut on(&cluster, &["recover"])).await;
    assert!(
        ["namespace kept: locality", "shard 7: checkpoint", "--yes"].iter().all(|part| plan.contains(part))
    );
    assert_eq!(fingerprint(&cluster.shared_dir()), before);

    // The first recovery is lost before any server has seen it.
    exits(0, &mut on(&cluster, &["recover", "--yes"])).await;
    lose_the_coordinator(&mut cluster).await;
    recover_and_start(&mut cluster).await;
    assert_eq!(namespace_names(&admin).await, ["default", "kept"]);
    assert_eq!(admin.with_namespace("kept").get("key").await.unwrap().unwrap().value, "kept");
    let again = admin.create_namespace("dropped", NamespaceOptions::new(Mode::Locality).prefix_len(3)).await;
    let again = again.unwrap();
    assert!(contents(&again).await.is_empty());
    assert!(u64::from(again.put("key", "").await.unwrap()) >> 32 > (highest >> 32) + (1 << 16));
    load.wait_for_progress().await;
    load.verify(&cluster).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_takeover_that_has_not_flushed_is_recovered_from_its_checkpoint() {
    let plan = harness::plan(Backend::Embedded).faulty().servers(1).init_args(&["--shards", "1"]);
    let mut cluster = harness::start(plan).await;
    let client = connect(&cluster).await;
    // So that only the log has the keys.
    cluster.inject(0, Command::Mount(Some(DiskFault::ReadOnlyShard(0)))).await.unwrap();
    let keys = fill(&client, "key", 100, 100).await;
    let before = contents(&client).await;
    cluster.kill(0);
    let trap = Command::Trap { point: Point::TakeoverPublished, nth: 1, action: Action::PowerOff };
    cluster.start_injected(0, &[trap]).unwrap();
    cluster.wait_for_trap().await.unwrap();

    let files = paths_in(&cluster.shared_dir().join("shards")).into_iter();
    let checkpoints = files.filter_map(|file| Checkpoint::from_file(&fs::read(&file).unwrap(), &file).ok());
    assert_eq!(checkpoints.map(|checkpoint| checkpoint.unflushed.len()).max(), Some(keys.len()));
    lose_the_coordinator(&mut cluster).await;
    recover_and_start(&mut cluster).await;
    assert!(contents(&client).await == before);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn checkpoints_that_were_written_and_never_published_lose_nothing() {
    let mut cluster = harness::start(load::plan(Backend::Embedded)).await;
    let mut load = Load::in_default_namespace(&cluster).await;
    for (cause, point) in
        [(Cause::AnotherDies, Point::TakeoverShipped), (Cause::AnotherJoins, Point::ReleaseShipped)]
    {
        fire_trap(&mut cluster, Role::Follower, cause, point, Action::PowerOff).await;
        lose_the_coordinator(&mut cluster).await;
        recover_and_start(&mut cluster).await;
        load.wait_for_progress().await;
    }
    load.verify(&cluster).await;
}

async fn one_shard() -> (TestCluster, Client) {
    let plan = harness::plan(Backend::Embedded)
        .faulty()
        .servers(1)
        .init_args(&["--shards", "1", "--lease", "600ms"]);
    let cluster = harness::start(plan).await;
    let client = connect(&cluster).await;
    (cluster, client)
}

#[tokio::test]
async fn a_server_refuses_an_old_copy_of_the_records() {
    let plan = harness::plan(Backend::Embedded).servers(0).init_args(&["--shards", "2"]);
    let mut cluster = harness::start(plan).await;
    let (records, old_copy) = (cluster.dir().join("coordinator"), cluster.dir().join("old-copy"));
    copy_tree(&records, &old_copy);
    cluster.join().unwrap();
    cluster.settled().await;
    let client = connect(&cluster).await;
    client.put("key", "new").await.unwrap();
    cluster.kill(0);
    cluster.coordinator().wipe().unwrap();
    copy_tree(&old_copy, &records);
    cluster.coordinator().revive().await.unwrap();

    let before = fingerprint(&cluster.shared_dir());
    cluster.start(0).unwrap();
    assert_eq!(cluster.exit_of(0).await.unwrap().code(), Some(2));
    assert!(cluster.log(0).contains("an old copy of its data"));
    assert_eq!(fingerprint(&cluster.shared_dir()), before);
    lose_the_coordinator(&mut cluster).await;
    recover_and_start(&mut cluster).await;
    assert_eq!(client.get("key").await.unwrap().unwrap().value, "new");
}

#[tokio::test]
async fn a_deposed_owners_late_files_and_a_torn_checkpoint_are_passed_over() {
    let (mut cluster, client) = one_shard().await;
    let (shared, deposed) = (cluster.shared_dir(), cluster.dir().join("deposed"));
    client.put("key", "old").await.unwrap();
    let log = files_in(&shared, "00000000.log").remove(0);
    let acknowledged = fs::metadata(&log).unwrap().len();
    client.put("late", "").await.unwrap();
    cluster.kill(0);
    // The successor finds the log without its last group, which lands only later, with a late checkpoint.
    copy_tree(&shared, &deposed);
    File::options().write(true).open(&log).unwrap().set_len(acknowledged).unwrap();
    cluster.start(0).unwrap();
    client.put("key", "new").await.unwrap();
    cluster.kill(0);
    fs::remove_file(&log).ok();
    copy_tree(&deposed, &shared);
    fs::copy(&files_in(&deposed, ".checkpoint")[0], shared.join("shards/0/1-999.checkpoint")).unwrap();
    let newest = files_in(&shared, ".checkpoint").pop().unwrap();
    let data = fs::read(&newest).unwrap();
    for torn in ["2-999.checkpoint", "7-0.checkpoint"] {
        fs::write(shared.join("shards/0").join(torn), &data[..data.len() / 2]).unwrap();
    }
    lose_the_coordinator(&mut cluster).await;

    // With the served epoch's checkpoint damaged, an older epoch is no answer.
    flip_a_bit(&newest);
    assert!(exits(3, &mut on(&cluster, &["recover", "--yes"])).await.contains("is damaged"));
    flip_a_bit(&newest);
    recover_and_start(&mut cluster).await;
    assert_eq!(client.get("key").await.unwrap().unwrap().value, "new");
    assert!(client.get("late").await.unwrap().is_none());
    assert!(record(&cluster, 0).await.epoch.0 > 7 + (1 << 16));
}

/// Writes only the key `busy`, until the log is trimmed past the checkpoint of every other shard. Those have then moved their
/// positions on without new checkpoints.
async fn write_until_trimmed(client: &Client, shared: &Path) {
    let busy = shared.join(shard_folder(ShardId(client.locate("busy").await.unwrap().shard)));
    let idle_checkpoints = || {
        Vec::from_iter(files_in(shared, ".checkpoint").into_iter().filter(|file| !file.starts_with(&busy)))
    };
    // A shard that has just been written to checkpoints once for the flush, and may again for a compaction.
    let stayed_idle = async || {
        let (before, newest) = (idle_checkpoints(), files_in(shared, ".log").pop().unwrap());
        let trimmed = async || {
            client.put("busy", vec![b'v'; 200 << 10]).await.unwrap();
            (!newest.exists()).then_some(()).ok_or(format!("{newest:?} is there"))
        };
        wait::until("the log to be trimmed", trimmed).await.unwrap();
        (idle_checkpoints() == before).then_some(()).ok_or("one has a new checkpoint".to_owned())
    };
    wait::until("the other shards to stay idle", stayed_idle).await.unwrap();
}

#[tokio::test]
async fn a_torn_checkpoint_of_a_shard_that_has_moved_on_while_idle_is_passed_over() {
    let mut cluster = harness::start(load::plan(Backend::Embedded).servers(1)).await;
    let (client, shared) = (connect(&cluster).await, cluster.shared_dir());
    fill(&client, "key", 100, 100).await;
    write_until_trimmed(&client, &shared).await;
    let before = contents(&client).await;
    let busy = client.locate("busy").await.unwrap().shard;
    cluster.inject(0, Command::Mount(Some(DiskFault::ReadOnlyShard(busy)))).await.unwrap();
    // The busy shard cannot be released, and so keeps the end of the log.
    cluster
        .inject(0, Command::Trap { point: Point::ReleaseShipped, nth: 1, action: Action::Crash })
        .await
        .unwrap();
    cluster.terminate(0).await.unwrap();
    lose_the_coordinator(&mut cluster).await;

    // The crash may have come while another shard was writing its mark.
    let mut marks = files_in(&shared, ".idle");
    marks.retain(|mark| mark.with_extension("checkpoint").exists());
    assert!(!marks.is_empty());
    // Without its mark, it might be a damaged one that has writes which the log has lost.
    marks.iter().for_each(|mark| flip_a_bit(mark));
    for rest in ["", "DISCOCKP"] {
        marks.iter().for_each(|mark| fs::write(mark.with_extension("checkpoint"), rest).unwrap());
        assert!(exits(3, &mut on(&cluster, &["recover", "--yes"])).await.contains("is damaged"));
    }
    marks.iter().for_each(|mark| flip_a_bit(mark));
    recover_and_start(&mut cluster).await;
    assert!(contents(&client).await == before);
}

#[tokio::test]
async fn a_trimmed_log_and_a_released_shard_recover_and_a_lost_log_is_named() {
    let plan = load::plan(Backend::Embedded).servers(1);
    let mut cluster = harness::start(plan).await;
    let (client, logs) = (connect(&cluster).await, cluster.shared_dir().join("logs"));
    fill(&client, "key", 100, 100).await;
    write_until_trimmed(&client, &cluster.shared_dir()).await;
    client.put("last", "").await.unwrap();
    let mut survivors = Survivors::plant(&client).await;
    let before = contents(&client).await;
    lose_the_coordinator(&mut cluster).await;

    let away = cluster.dir().join("away");
    fs::rename(&logs, &away).unwrap();
    assert!(exits(3, &mut on(&cluster, &["recover", "--yes"])).await.contains(".log is missing"));
    fs::rename(&away, &logs).unwrap();
    recover_and_start(&mut cluster).await;
    survivors.assert_recovered(&client).await;
    assert!(contents(&client).await == before);

    assert!(cluster.terminate(0).await.unwrap().success());
    lose_the_coordinator(&mut cluster).await;
    fs::remove_dir_all(&logs).and_then(|()| fs::create_dir(&logs)).unwrap();
    recover_and_start(&mut cluster).await;
    survivors.assert_recovered(&client).await;
    assert!(contents(&client).await == before);
}

#[tokio::test]
async fn two_coordinators_never_govern_one_mount() {
    let (mut cluster, _) = one_shard().await;
    let second = Host::start(&cluster.dir().join("second"), "127.0.0.1:0").unwrap();
    let mut recover = disco(&["recover", "--yes", "--coordinator", &second.url(), "--shared"]);
    recover.arg(cluster.shared_dir());
    refused(&mut recover, "servers are running at").await;

    // A server that cannot be reached from here still shows in its log.
    let (servers, away) = (cluster.shared_dir().join("servers"), cluster.dir().join("away"));
    let mut load = Load::in_default_namespace(&cluster).await;
    fs::rename(&servers, &away).unwrap();
    refused(&mut recover, "has just changed").await;
    load.stop().await;

    cluster.kill(0);
    exits(0, &mut recover).await;
    cluster.start(0).unwrap();
    assert_eq!(cluster.exit_of(0).await.unwrap().code(), Some(2));
    assert!(cluster.log(0).contains("`disco recover` has run"));
}

#[tokio::test]
async fn a_namespace_is_not_served_or_dropped_until_the_mount_has_the_change() {
    let (cluster, client) = one_shard().await;
    let options = || NamespaceOptions::new(Mode::Write);
    client.create_namespace("old", options()).await.unwrap();
    cluster.inject(0, Command::Mount(Some(DiskFault::HungSyncs))).await.unwrap();
    let hasty = client.with_timeout(Duration::from_millis(400));
    let (created, dropped) =
        tokio::join!(hasty.create_namespace("new", options()), hasty.drop_namespace("old"));
    assert_eq!(
        [created.err(), dropped.err()].map(|error| error.map(|error| error.kind())),
        [Some(ErrorKind::Unknown); 2]
    );
    assert_eq!(namespace_names(&client).await, ["default"]);
    cluster.inject(0, Command::Mount(None)).await.unwrap();
    let served =
        async || (namespace_names(&client).await == ["default", "new"]).then_some(()).ok_or(String::new());
    wait::until("the namespace to be served", served).await.unwrap();
}

/// `mount-1/` is the mount of a cluster that was killed. Never change those files.
#[tokio::test]
async fn a_mount_of_format_1_recovers_into_a_dev_cluster() {
    let (_turn, dir) = (harness::turn().await, TempDir::new().unwrap());
    copy_tree(&fixture("mount-1"), &dir.path().join("shared"));
    refused(&mut disco(&["recover", "--dir", text(dir.path())]), "--yes").await;
    assert!(!dir.path().join("coordinator").exists());
    exits(0, &mut disco(&["recover", "--yes", "--dir", text(dir.path())])).await;
    assert_has_the_stored_keys(&Dev::start(dir.path()).await.client).await;
}

#[tokio::test]
async fn a_leveldb_cluster_is_backed_up_verified_and_recovered_alike() {
    let plan = harness::plan(Backend::Embedded).servers(1);
    let mut cluster =
        harness::start(plan.init_args(&["--engine", "leveldb", "--shards", "2", "--lease", "600ms"])).await;
    let (client, dir) = (connect(&cluster).await, cluster.dir().join("backup"));
    fill(&client, "table", 100, 100).await;
    let mut survivors = Survivors::plant(&client).await;
    exits(0, &mut on(&cluster, &["backup", text(&dir)])).await;
    let backed_up = contents(&client).await;
    fill(&client, "log", 100, 100).await;
    let restored = Dev::from_backup(&dir, &cluster.dir().join("restored")).await;
    survivors.assert_restored(&restored.client).await;
    assert_eq!(contents(&restored.client).await, backed_up);
    drop(restored);

    let before = contents(&client).await;
    lose_the_coordinator(&mut cluster).await;
    recover_and_start(&mut cluster).await;
    survivors.assert_recovered(&client).await;
    assert_eq!(contents(&client).await, before);
    exits(0, &mut on(&cluster, &["verify"])).await;
}

#[tokio::test]
#[ignore = "needs ZooKeeper"]
async fn a_secured_cluster_needs_only_the_login_for_zookeeper() {
    let plan = harness::plan(Backend::ZooKeeper).secure().servers(1).init_args(&["--shards", "2"]);
    let mut cluster = harness::start(plan).await;
    let (client, login, dir) =
        (cluster.client().connect().await.unwrap(), cluster.login_file(), cluster.dir().join("backup"));
    client.put("key", "value").await.unwrap();
    let stranger = harness::run(&mut on(&cluster, &["backup", text(&dir)])).await;
    assert!(!stranger.status.success() && !dir.exists());
    exits(0, &mut on(&cluster, &["backup", text(&dir), "--coordinator-auth-file", text(&login)])).await;
    lose_the_coordinator(&mut cluster).await;
    exits(0, &mut on(&cluster, &["recover", "--yes", "--coordinator-auth-file", text(&login)])).await;
    assert!(
        !harness::run(&mut on(&cluster, &["verify"])).await.status.success(),
        "the new records are open to all"
    );
    cluster.start(0).unwrap();
    assert_eq!(client.get("key").await.unwrap().unwrap().value, "value");
}
