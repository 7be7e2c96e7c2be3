//! `disco backup` and `disco restore`.

use std::fs;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use disco_client::{Client, Mode, NamespaceOptions, Trace};
use disco_coordinator::backend::embedded::Host;
use disco_coordinator::records::{HoldStage, Pin};
use disco_proto::ids::{FileId, ShardId};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::layout::{self, FileKind};
use disco_testbed::faults::{self, Delays, DiskFault};
use disco_testbed::wait;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::files::fingerprint;
use crate::harness::{self, Backend, TestCluster, disco, refused};
use crate::load::{self, Load, contents};
use crate::operator::*;
use crate::sample::{connect, fill};
use crate::sealed::seal;
use crate::survivors::Survivors;

on_both_backends!(a_backup_under_writes_compaction_and_a_failover_restores_to_an_allowed_state);

/// Fills shard 0 with as many pins as it takes, so that a backup pins the others and then waits.
async fn block_backups(cluster: &TestCluster) {
    let pins: Vec<_> = (0..4).map(|id| Pin { id, until: u64::MAX, checkpoint: None, hold: None }).collect();
    change_record(cluster, 0, |record| record.pins.clone_from(&pins)).await;
}

async fn unblock_backups(cluster: &TestCluster) {
    change_record(cluster, 0, |record| record.pins.iter_mut().for_each(|pin| pin.until = 0)).await;
}

/// Returns once it has pinned shard 1.
async fn start_waiting_backup(cluster: &TestCluster, dir: &Path) -> Child {
    block_backups(cluster).await;
    let earlier = record(cluster, 1).await.pins;
    let backup = on(cluster, &["backup", text(dir)]).stdout(Stdio::null()).spawn().unwrap();
    let pinned = async || {
        let pins = record(cluster, 1).await.pins;
        let new = pins.iter().find(|pin| earlier.iter().all(|earlier| earlier.id != pin.id));
        new.and_then(|pin| pin.checkpoint).ok_or(format!("{pins:?}"))
    };
    wait::until("a pin", pinned).await.unwrap();
    backup
}

fn tables_of(cluster: &TestCluster, checkpoint: FileId) -> Option<Vec<FileId>> {
    let file = cluster.shared_dir().join(layout::shard_file(ShardId(1), checkpoint, FileKind::Checkpoint));
    let checkpoint = Checkpoint::from_file(&fs::read(&file).ok()?, &file).unwrap();
    Some(checkpoint.tables.iter().map(|table| table.file()).collect())
}

async fn a_backup_under_writes_compaction_and_a_failover_restores_to_an_allowed_state(backend: Backend) {
    let mut cluster = harness::start(load::plan(backend)).await;
    let (mut load, dir) = (Load::in_default_namespace(&cluster).await, cluster.dir().join("backup"));
    exits(0, &mut on(&cluster, &["backup", text(&dir)])).await;
    load.wait_for_progress().await;

    let start = Trace::now();
    let mut backup = Box::pin(back_up(cluster.coordinator_url(), cluster.shared_dir(), &dir));
    let is_cut = |pin: &Pin| pin.hold.is_some_and(|hold| hold.stage == HoldStage::Cutting);
    run_until(&cluster, &mut backup, is_cut).await;
    run_until(&cluster, &mut backup, |pin| pin.hold.is_none()).await;
    let pinned = record(&cluster, 1).await.pins[0].checkpoint.unwrap();
    let (pinned_tables, owner) =
        (tables_of(&cluster, pinned).unwrap(), record(&cluster, 1).await.owner.unwrap());
    let owner = cluster.endpoints().iter().position(|address| *address == owner.address).unwrap();
    cluster.kill(owner);
    cluster.settled().await;
    // Another backup makes a checkpoint, and enough of those make a compaction.
    let compacted = async || {
        let ask = Pin { id: fastrand::u64(..), until: u64::MAX, checkpoint: None, hold: None };
        let is_waiting = |pins: &[Pin]| pins.iter().any(|pin| pin.checkpoint.is_none());
        change_record(&cluster, 1, |record| {
            if !is_waiting(&record.pins) {
                record.pins.retain(|pin| pin.until != u64::MAX);
                record.pins.push(ask);
            }
        })
        .await;
        let tables = tables_of(&cluster, record(&cluster, 1).await.checkpoint.unwrap()).ok_or("replaced")?;
        pinned_tables.iter().any(|table| !tables.contains(table)).then_some(()).ok_or(format!("{tables:?}"))
    };
    wait::until("a pinned table to be compacted away", compacted).await.unwrap();
    let alarms = findings(&mut on(&cluster, &["verify"])).await;
    assert!(alarms.iter().all(|(state, ..)| state == "orphaned"), "{alarms:?}");
    backup.await.unwrap();
    let end = Trace::now();
    load.wait_for_progress().await;
    load.stop().await;

    let freed = async || tables_of(&cluster, pinned).is_none().then_some(()).ok_or(String::new());
    wait::until("the pinned checkpoint to be deleted", freed).await.unwrap();
    assert_eq!(findings(&mut disco(&["verify", text(&dir)])).await, []);
    let restored = Dev::from_backup(&dir, &cluster.dir().join("restored")).await;
    let found = load::traced_contents(&restored.client).await;
    load.assert_allows(&found, start, end).await;
    load.assert_one_moment_a_shard(&found, start).await;
    assert!(u64::from(restored.client.put("next", "").await.unwrap()) > load.highest_version().await);
    assert_ne!(
        restored.client.status().await.unwrap().cluster_id,
        load.client.status().await.unwrap().cluster_id
    );
}

async fn small_cluster() -> (TestCluster, Client) {
    let plan = harness::plan(Backend::Embedded).faulty().servers(1).init_args(&["--shards", "2"]);
    let cluster = harness::start(plan).await;
    let client = connect(&cluster).await;
    fill(&client, "key", 100, 100).await;
    (cluster, client)
}

#[tokio::test]
async fn each_restore_gives_versions_above_all_that_were_given_before() {
    let (cluster, client) = small_cluster().await;
    let dir = cluster.dir().join("backup");
    exits(0, &mut on(&cluster, &["backup", text(&dir)])).await;
    let mut highest = u64::from(client.put("key", "").await.unwrap());
    for round in 0..3 {
        let restored = Dev::from_backup(&dir, &cluster.dir().join(format!("restored-{round}"))).await;
        let version = u64::from(restored.client.put("key", "").await.unwrap());
        // With room for all the epochs that the one before may go through, and exact as a JSON float.
        assert!(version > highest + (60_000 << 32) && version < 1 << 53, "{version:#x} after {highest:#x}");
        highest = version;
        restored.stop().await;
        if round == 1 {
            exits(0, &mut on(&cluster, &["backup", text(&dir)])).await;
        }
    }
    assert_eq!(findings(&mut disco(&["verify", text(&dir)])).await, []);
}

#[tokio::test]
async fn a_backup_has_the_buffered_writes_the_namespaces_and_the_lifetimes() {
    let (cluster, client) = small_cluster().await;
    let buffered = client.create_namespace("buffered", NamespaceOptions::new(Mode::Write)).await.unwrap();
    let dropped = client.create_namespace("dropped", NamespaceOptions::new(Mode::Default)).await.unwrap();
    dropped.put("gone", "").await.unwrap();
    client.drop_namespace("dropped").await.unwrap();
    let mut survivors = Survivors::plant(&client).await;
    let slow = Delays { sync: Duration::from_millis(400), ..Delays::default() };
    cluster.inject(0, faults::Command::Mount(Some(DiskFault::Slow(slow)))).await.unwrap();
    let (keys, dir) = (fill(&buffered, "key", 20, 10).await, cluster.dir().join("backup"));
    exits(0, &mut on(&cluster, &["backup", text(&dir)])).await;

    let restored = Dev::from_backup(&dir, &cluster.dir().join("restored")).await;
    survivors.assert_restored(&restored.client).await;
    assert_eq!(
        contents(&restored.client.with_namespace("buffered")).await.into_keys().collect::<Vec<_>>(),
        keys
    );
    assert_eq!(namespace_names(&restored.client).await, ["buffered", "default", Survivors::NAMESPACE]);
    let again = restored.client.create_namespace("dropped", NamespaceOptions::new(Mode::Default)).await;
    assert!(contents(&again.unwrap()).await.is_empty());
}

#[tokio::test]
async fn a_later_backup_copies_only_new_tables_and_mends_damaged_ones() {
    let (mut cluster, client) = small_cluster().await;
    let dir = cluster.dir().join("backup");
    let backup = async |cluster: &TestCluster, copied: &str| {
        let said = exits(0, &mut on(cluster, &["backup", text(&dir)])).await;
        assert!(said.contains(copied), "{said}");
        assert_eq!(findings(&mut disco(&["verify", text(&dir)])).await, []);
    };
    // Idle shards tidy up at a time of their own, so only a stopped cluster has tables that can be counted.
    cluster.terminate(0).await.unwrap();
    backup(&cluster, "copied 2 tables").await;
    backup(&cluster, "copied 0 tables").await;
    cluster.start(0).unwrap();
    client.put("one more", "").await.unwrap();
    cluster.terminate(0).await.unwrap();
    backup(&cluster, "copied 1 tables").await;
    flip_a_bit(&files_in(&dir, ".table")[0]);
    backup(&cluster, "copied 1 tables").await;

    cluster.start(0).unwrap();
    client.put("only in the log", "").await.unwrap();
    cluster.kill(0);
    let said = exits(3, &mut on(&cluster, &["backup", text(&dir), "--timeout", "200ms"])).await;
    assert!(said.contains("needs a working owner"), "{said}");
    assert_eq!(record(&cluster, 0).await.pins, []);
}

/// No file may grow past 64 KiB. The write that tries fails, as on a full disk, or else kills the process.
fn cramped(command: &Command, kills: bool) -> Command {
    let trap = if kills { "" } else { "trap '' XFSZ;" };
    let mut shell = Command::new("/bin/sh");
    shell.arg("-c").arg(format!("ulimit -c 0; ulimit -f 128; {trap} exec \"$@\"")).arg("sh");
    shell.arg(command.as_std().get_program()).args(command.as_std().get_args());
    shell.env_clear().stdin(Stdio::null()).kill_on_drop(true);
    shell
}

#[tokio::test]
async fn an_interrupted_backup_or_restore_is_never_taken_for_whole_and_harms_nothing() {
    let (cluster, client) = small_cluster().await;
    let [first, dir, restored] = ["first", "backup", "restored"].map(|name| cluster.dir().join(name));
    exits(0, &mut on(&cluster, &["backup", text(&dir)])).await;
    let (whole, earlier) = (fingerprint(&dir), contents(&client).await);
    client.put("large", seal("large", 1, 1 << 20)).await.unwrap();
    client.put("small", "").await.unwrap();

    let said = exits(3, &mut cramped(&on(&cluster, &["backup", text(&dir)]), false)).await;
    assert!(said.contains(".table") && said.contains("unfinished"), "{said}");
    for dir in [&dir, &first] {
        let killed = harness::run(&mut cramped(&on(&cluster, &["backup", text(dir)]), true)).await;
        assert_eq!(killed.status.code(), None);
    }
    let now = fingerprint(&dir);
    assert!(whole.iter().all(|(file, checksum)| now.get(file) == Some(checksum)));
    let leftovers = findings(&mut disco(&["verify", text(&dir)])).await;
    assert!(
        !leftovers.is_empty() && leftovers.iter().all(|(state, ..)| state == "orphaned"),
        "{leftovers:?}"
    );
    assert_eq!(contents(&Dev::from_backup(&dir, &cluster.dir().join("earlier")).await.client).await, earlier);
    let said = exits(3, &mut disco(&["restore", text(&first), "--dir", text(&restored)])).await;
    assert!(said.contains("no backup here has finished") && !restored.exists(), "{said}");

    exits(0, &mut on(&cluster, &["backup", text(&first)])).await;
    let restore = disco(&["restore", text(&first), "--dir", text(&restored)]);
    assert_eq!(harness::run(&mut cramped(&restore, true)).await.status.code(), None);
    let ports = disco_testbed::Ports::reserve(3).unwrap();
    let port = ports.address(0).port().to_string();
    refused(&mut disco(&["dev", "--port", &port, "--dir", text(&restored)]), "unfinished restore").await;
    refused(&mut disco(&["recover", "--yes", "--dir", text(&restored)]), "holds no cluster").await;
    refused(&mut disco(&["restore", text(&dir), "--dir", text(&restored)]), "of another backup").await;
    // As if it had been killed at its very last step.
    exits(0, &mut disco(&["restore", text(&first), "--dir", text(&restored)])).await;
    fs::rename(restored.join("shared/cluster.json"), restored.join("shared/restoring.json")).unwrap();
    let dev = Dev::from_backup(&first, &restored).await;
    assert_eq!(dev.client.get("large").await.unwrap().unwrap().value, seal("large", 1, 1 << 20));
}

#[tokio::test]
async fn neither_command_touches_what_is_not_its_own() {
    let (cluster, _) = small_cluster().await;
    let [dir, other, foreign, empty] =
        ["backup", "other", "foreign", "empty"].map(|name| cluster.dir().join(name));
    copy_tree(&fixture("backup-1"), &other);
    fs::create_dir(&foreign).unwrap();
    fs::write(foreign.join("notes.txt"), "mine").unwrap();
    let before = [&other, &foreign].map(|dir| fingerprint(dir));
    refused(&mut on(&cluster, &["backup", text(&other)]), "another cluster").await;
    refused(&mut on(&cluster, &["backup", text(&foreign)]), "notes.txt").await;
    refused(&mut on(&cluster, &["backup", text(&cluster.shared_dir())]), "no backup").await;
    refused(&mut disco(&["backup", text(&dir)]), "--shared is missing").await;
    refused(&mut disco(&["backup", text(&dir), "--dir", text(&empty)]), "holds no cluster").await;
    refused(&mut on(&cluster, &["restore", text(&foreign)]), "holds no backup").await;
    refused(&mut on(&cluster, &["restore", text(&other)]), "never overwrites").await;
    let url = cluster.coordinator_url();
    let into = |shared| disco(&["restore", text(&other), "--coordinator", &url, "--shared", text(shared)]);
    refused(&mut into(&empty), "coordinator already holds").await;
    refused(&mut into(&other), "holds a backup").await;
    assert!(before == [&other, &foreign].map(|dir| fingerprint(dir)) && !empty.exists() && !dir.exists());

    // Two at once: to one directory the second is refused, and to two both finish.
    let mut first = start_waiting_backup(&cluster, &dir).await;
    refused(&mut on(&cluster, &["backup", text(&dir)]), "in use").await;
    let mut second = start_waiting_backup(&cluster, &empty).await;
    let mut third = start_waiting_backup(&cluster, &cluster.dir().join("third")).await;
    let pid = rustix::process::Pid::from_raw(third.id().unwrap().cast_signed()).unwrap();
    rustix::process::kill_process(pid, disco_testbed::Signal::INT).unwrap();
    assert_eq!(third.wait().await.unwrap().code(), Some(3));
    unblock_backups(&cluster).await;
    assert!(first.wait().await.unwrap().success() && second.wait().await.unwrap().success());
    assert_eq!([record(&cluster, 0).await.pins, record(&cluster, 1).await.pins], [[], []]);
}

#[tokio::test]
async fn a_restored_cluster_runs_on_a_coordinator_and_mount_of_its_own() {
    let (mut cluster, client) = small_cluster().await;
    let (dir, config) = (cluster.dir().join("backup"), cluster.dir().join("disco.toml"));
    fs::write(&config, format!("coordinator = '{}'\nshared = 'shared'\n", cluster.coordinator_url()))
        .unwrap();
    exits(0, &mut disco(&["backup", text(&dir), "--config", text(&config)])).await;
    let before = contents(&client).await;
    cluster.wipe(0).unwrap();
    cluster.coordinator().wipe().unwrap();
    cluster.coordinator().revive().await.unwrap();
    fs::remove_dir_all(cluster.shared_dir()).unwrap();

    let mut restore = disco(&["restore", text(&dir)]);
    restore.env("DISCO_COORDINATOR", cluster.coordinator_url()).env("DISCO_SHARED", cluster.shared_dir());
    let table = &files_in(&dir, ".table")[0];
    flip_a_bit(table);
    assert!(exits(3, &mut restore).await.contains(text(table)) && !cluster.shared_dir().exists());
    flip_a_bit(table);
    exits(0, &mut restore).await;
    assert_eq!(findings(&mut on(&cluster, &["verify"])).await, []);
    cluster.start(0).unwrap();
    cluster.settled().await;
    assert_eq!(contents(&connect(&cluster).await).await, before);
}

/// Never change those files. A new format gets a folder of its own.
#[tokio::test]
async fn a_backup_of_format_1_restores_and_dev_can_be_backed_up_by_its_directory() {
    let (_turn, scratch) = (harness::turn().await, TempDir::new().unwrap());
    let [first, dir, second] = ["first", "backup", "second"].map(|name| scratch.path().join(name));
    let dev = Dev::from_backup(&copy_of("backup-1", scratch.path()), &first).await;
    assert_has_the_stored_keys(&dev.client).await;
    exits(0, &mut disco(&["backup", text(&dir), "--dir", text(&first)])).await;
    assert!(exits(0, &mut disco(&["verify", text(&first)])).await.contains("is sound"));
    dev.client.with_namespace("events").put("later", "").await.unwrap();
    dev.stop().await;
    exits(0, &mut disco(&["backup", text(&dir), "--dir", text(&first)])).await;
    let dev = Dev::from_backup(&dir, &second).await;
    assert!(dev.client.with_namespace("events").get("later").await.unwrap().is_some());
}

#[tokio::test]
async fn a_copy_of_a_cluster_that_has_gone_its_own_way_cannot_overwrite_the_backup() {
    let (_turn, scratch) = (harness::turn().await, TempDir::new().unwrap());
    let [original, copy, dir] = ["original", "copy", "backup"].map(|name| scratch.path().join(name));
    exits(0, &mut disco(&["restore", text(&copy_of("backup-1", scratch.path())), "--dir", text(&original)]))
        .await;
    copy_tree(&original, &copy);
    fs::create_dir(copy.join("shared/logs")).unwrap();
    for home in [&original, &copy] {
        let dev = Dev::start(home).await;
        fill(&dev.client, text(home), 20, 10).await;
        dev.stop().await;
    }
    exits(0, &mut disco(&["backup", text(&dir), "--dir", text(&original)])).await;
    // Which numbers two runs give their files is up to timing, so the clash is made certain.
    let [theirs, ours] = [&dir, &copy.join("shared")]
        .map(|root| files_in(&root.join("shards/0"), ".checkpoint").pop().unwrap());
    let (id, _) = layout::parse_shard_file(theirs.file_name().unwrap().to_str().unwrap()).unwrap();
    fs::rename(&ours, copy.join("shared").join(layout::shard_file(ShardId(0), id, FileKind::Checkpoint)))
        .unwrap();
    let host = Host::start(&copy.join("coordinator"), "127.0.0.1:0").unwrap();
    change_record_at(&host.url(), 0, |record| record.checkpoint = Some(id)).await;
    drop(host);
    let before = fingerprint(&dir);
    refused(&mut disco(&["backup", text(&dir), "--dir", text(&copy)]), "a copy of this cluster").await;
    assert_eq!(fingerprint(&dir), before);
}
