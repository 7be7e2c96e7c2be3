//! `disco restore --namespace`: one namespace of a backup, into a running cluster.

use std::fs;
use std::path::{Path, PathBuf};

use disco_catalog::Catalog;
use disco_client::{Client, Mode, NamespaceOptions};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::identity::Marker;
use disco_storage::mount::Mount;
use disco_storage::{layout, sealed};
use etcd_client::{GetOptions, LeaseGrantOptions, PutOptions, Txn, TxnOp};
use serde_json::json;
use tokio::process::Command;

use crate::harness::{self, Backend, TestCluster, disco, refused};
use crate::load::contents;
use crate::operator::*;
use crate::sample::{by_tenant, connect, fill, in_every_mode};
use crate::survivors::{Countdown, HOUR, time_left};

fn restore(cluster: &TestCluster, backup: &Path, old: &str, new: &str) -> Command {
    cluster.disco(&["restore", text(backup), "--namespace", old, "--as", new])
}

async fn pairs(client: &Client, namespace: &str) -> Vec<String> {
    let entries = contents(&client.with_namespace(namespace)).await;
    entries.into_iter().map(|(key, (value, _))| format!("{key}={value}")).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_copy_has_the_settings_values_and_lifetimes_whatever_the_engine_and_the_shards() {
    let target = harness::plan(Backend::Embedded).servers(1).secure().init_args(&["--shards", "3"]);
    let target = harness::start(target).await;
    let (copies, secrets) = (target.client().connect().await.unwrap(), target.secrets().unwrap());
    for engine in ["lsm", "leveldb"] {
        let plan =
            harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "2", "--engine", engine]);
        let source = plan.start().await.unwrap();
        let (client, backup) = (connect(&source).await, source.dir().join("backup"));
        let small = NamespaceOptions::new(Mode::Write).batch_size(7).history(HOUR);
        let others = [by_tenant(&client).await, client.create_namespace("small", small).await.unwrap()];
        for (number, namespace) in in_every_mode(&client).await.iter().chain(&others).enumerate() {
            // The first has several pages in each shard.
            let keys =
                fill(namespace, &format!("t/{number}/"), if number == 0 { 5_000 } else { 20 }, 10).await;
            namespace.delete(&keys[3]).await.unwrap();
        }
        Countdown::start(&client).await;
        let most_left = time_left(&client, "countdown").await.unwrap();
        client.renew("countdown", std::time::Duration::from_millis(1)).await.unwrap();
        let mut back_up = disco(&["backup", text(&backup), "--coordinator", &source.coordinator_url()]);
        exits(0, back_up.arg("--shared").arg(source.shared()).envs(source.store_env())).await;

        for mut old in client.namespaces().await.unwrap() {
            let new = format!("{}-{engine}", old.name);
            let mut command = restore(&target, &backup, &old.name, &new);
            command.arg("--tls-ca").arg(secrets.file("tls-ca"));
            if old.name == "default" {
                refused(&mut command, "token").await;
            }
            let said = exits(0, command.arg("--token-file").arg(secrets.file("token-file"))).await;
            let expected = pairs(&client, &old.name).await;
            assert!(pairs(&copies, &new).await == expected, "{new}");
            assert!(said.contains(&format!("as {new}: {} keys", expected.len())), "{said}");
            if old.name == "default" {
                let left = time_left(&copies.with_namespace(&new), "countdown").await.unwrap();
                assert!(left > HOUR / 2 && left <= most_left, "{left:?} of {most_left:?}");
                assert_eq!(time_left(&copies.with_namespace(&new), "t/0/000000").await, None);
            }
            old.name = new;
            assert!(copies.namespaces().await.unwrap().contains(&old), "{old:?}");
        }
    }
}

/// Makes a backup of a stored cluster's checkpoints, as they are after `change`.
async fn backup_of(name: &str, dir: PathBuf, change: impl Fn(&mut Checkpoint)) -> PathBuf {
    let shared = fixture(name).join("shared");
    let mount = Mount::directory(&shared).objects;
    let marker = Marker::read(&mount).await.unwrap().unwrap();
    let (Catalog { config, namespaces }, _) = Catalog::read(&mount, &marker.cluster_id).await.unwrap();
    copy_tree(&shared.join("shards"), &dir.join("shards"));
    let checkpoints = Vec::from_iter((0..config.shards).map(|shard| {
        let file = files_in(&dir.join(format!("shards/{shard}")), ".checkpoint").pop().unwrap();
        let mut checkpoint = Checkpoint::from_file(&fs::read(&file).unwrap(), &file).unwrap();
        change(&mut checkpoint);
        fs::write(&file, checkpoint.to_file()).unwrap();
        layout::parse_shard_file(file.file_name().unwrap().to_str().unwrap()).unwrap().0
    }));
    let manifest =
        json!({"config": config, "namespaces": namespaces, "began": 0, "checkpoints": checkpoints});
    fs::write(dir.join("manifest.json"), sealed::encode(config.format, &manifest)).unwrap();
    fs::write(dir.join("backup.json"), marker.encode()).unwrap();
    dir
}

#[tokio::test]
async fn a_copy_has_what_only_a_checkpoint_holds_and_all_of_a_transaction_or_none() {
    let cluster =
        harness::start(harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "4"])).await;
    let client = connect(&cluster).await;
    let copy = async |backup: PathBuf, old, new| {
        exits(0, &mut restore(&cluster, &backup, old, new)).await;
        pairs(&client, new).await
    };
    assert_eq!(copy(fixture("backup-1"), "files", "first-format").await, ["e/1=one"]);
    let backup = backup_of("format-2-unflushed", cluster.dir().join("a"), |_| {}).await;
    assert_eq!(copy(backup, "default", "unflushed").await, ["a=table", "b=unflushed"]);

    let backup = backup_of("format-2-intent-saved", cluster.dir().join("b"), |_| {}).await;
    assert_eq!(copy(backup, "default", "committed").await, ["ann=2", "bob=5", "cy=0", "di=0"]);
    // The commit then lists the intent of another prepare.
    let repeat = |checkpoint: &mut Checkpoint| {
        checkpoint
            .transactions
            .iter_mut()
            .flat_map(|it| &mut it.intents)
            .for_each(|intent| intent.version -= 1)
    };
    let backup = backup_of("format-2-intent-saved", cluster.dir().join("c"), repeat).await;
    assert!(copy(backup, "default", "released").await.len() < 4);
}

#[tokio::test]
async fn it_overwrites_nothing_and_says_how_to_start_again_after_damage() {
    let cluster =
        harness::start(harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "2"])).await;
    let (client, backup) = (connect(&cluster).await, copy_of("backup-1", cluster.dir()));
    client.put("mine", "1").await.unwrap();
    refused(&mut restore(&cluster, &backup, "default", "default"), "never overwrites").await;
    refused(&mut restore(&cluster, &backup, "orders", "copy"), "it has: default").await;
    refused(&mut restore(&cluster, &backup, "default", "a/b"), "name").await;
    refused(&mut restore(&cluster, cluster.dir(), "default", "copy"), "holds no backup").await;
    refused(restore(&cluster, &backup, "default", "copy").args(["--dir", "x"]), "--dir").await;
    for flags in [["--namespace", "default"], ["--as", "copy"], ["--endpoints", &cluster.address(0)]] {
        refused(cluster.disco(&["restore", text(&backup)]).args(flags), "--as").await;
    }
    let (table, away) = (&files_in(&backup, ".table")[0], cluster.dir().join("away"));
    fs::rename(table, &away).unwrap();
    assert!(exits(3, &mut restore(&cluster, &backup, "default", "copy")).await.contains(text(table)));
    assert_eq!(namespace_names(&client).await, ["default"]);
    assert_eq!(pairs(&client, "default").await, ["mine=1"]);

    fs::rename(&away, table).unwrap();
    flip_a_bit(table);
    let (mut command, scratch) =
        (restore(&cluster, &backup, "default", "copy"), cluster.dir().join("scratch"));
    fs::create_dir(&scratch).unwrap();
    let said = exits(3, command.env("TMPDIR", &scratch)).await;
    assert!(said.contains(text(table)) && said.contains("`disco namespace drop copy`"), "{said}");
    flip_a_bit(table);
    refused(&mut command, "`disco namespace drop copy`").await;
    exits(0, &mut cluster.disco(&["namespace", "drop", "copy"])).await;
    exits(0, &mut command).await;
    assert_eq!(pairs(&client, "copy").await, ["a=table", "b=log"]);
    assert_eq!(fs::read_dir(&scratch).unwrap().count(), 0);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_copy_in_mode_etcd_keeps_its_leases_and_goes_on_above_every_revision() {
    let plan = harness::plan(Backend::Embedded).servers(1).etcd().init_args(&["--shards", "4"]);
    let cluster = harness::start(plan).await;
    let (client, backup) = (connect(&cluster).await, cluster.dir().join("backup"));
    let _ = client.create_namespace("etcd", NamespaceOptions::new(Mode::Etcd)).await;
    let mut etcd = etcd_client::Client::connect(cluster.etcd_endpoints(), None).await.unwrap();
    for id in [7, -8] {
        etcd.lease_grant(1_000, Some(LeaseGrantOptions::new().with_id(id))).await.unwrap();
    }
    for group in 0..20 {
        let puts = Vec::from_iter((0..120).map(|number| TxnOp::put(format!("k{number}/{group}"), "v", None)));
        etcd.txn(Txn::new().and_then(puts)).await.unwrap();
    }
    for (key, bytes, lease) in [("a", 1, 0), ("a", 2, 7), ("b", 1_000_000, 0), ("c", 1_500_000, 0)] {
        etcd.put(key, vec![1; bytes], Some(PutOptions::new().with_lease(lease))).await.unwrap();
    }
    etcd.delete("k0/0", None).await.unwrap();
    let rows = async |etcd: &mut etcd_client::Client| {
        let all = etcd.get("", Some(GetOptions::new().with_all_keys())).await.unwrap();
        let rows = all.kvs().iter().map(|kv| {
            let numbers = [kv.create_revision(), kv.mod_revision(), kv.version(), kv.lease()];
            (kv.key().to_vec(), kv.value().to_vec(), numbers)
        });
        Vec::from_iter(rows)
    };
    let expected = rows(&mut etcd).await;
    exits(0, &mut on(&cluster, &["backup", text(&backup)])).await;

    // Under the old name, so that the same callers see it.
    for _ in 0..2 {
        let seen = etcd.put("later", "", None).await.unwrap().header().unwrap().revision();
        client.drop_namespace("etcd").await.unwrap();
        let said = exits(0, &mut restore(&cluster, &backup, "etcd", "etcd")).await;
        let revision = etcd.get("a", None).await.unwrap().header().unwrap().revision();
        assert!(
            revision > seen + 1_000_000 && said.contains(&format!("2 leases, at revision {revision}")),
            "{said}"
        );
        assert!(rows(&mut etcd).await == expected);
        let past = etcd.get("a", Some(GetOptions::new().with_revision(seen))).await;
        assert!(past.unwrap_err().to_string().contains("compacted"));
        let lease = etcd.lease_time_to_live(-8, None).await.unwrap();
        assert!(lease.granted_ttl() == 1_000 && (800..1_000).contains(&lease.ttl()), "{lease:?}");
        etcd.lease_revoke(7).await.unwrap();
        assert_eq!(etcd.get("a", None).await.unwrap().count(), 0);
    }
}
