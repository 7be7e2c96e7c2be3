//! `disco recover` and `disco verify` on a bucket.

use std::path::PathBuf;

use disco_testbed::s3::{Call, Fault, Rule};

use super::{objects_in, plan};
use crate::harness::{self, Backend, Store, disco};
use crate::load::Load;
use crate::operator::{exits, findings, on};
use crate::recover::lose_the_coordinator;
use crate::sample::{connect, fill};

on_both_engines!(the_bucket_alone_brings_a_cluster_back);

async fn the_bucket_alone_brings_a_cluster_back(engine: &str) {
    let mut cluster = harness::start(plan(engine).servers(2)).await;
    let load = Load::in_default_namespace(&cluster).await;
    lose_the_coordinator(&mut cluster).await;
    exits(0, disco(&["verify"]).arg(cluster.shared()).envs(cluster.store_env())).await;

    let (before, proxy) = (objects_in(&cluster, "").await, cluster.bucket().unwrap().proxy().unwrap());
    let unordered = proxy.inject(Fault::UnorderedPages(8));
    exits(0, on(&cluster, &["recover", "--yes"]).envs(proxy.env())).await;
    let after = objects_in(&cluster, "").await;
    assert!(unordered.hits() > 0 && before.iter().all(|key| after.contains(key)));
    for server in 0..2 {
        cluster.wipe(server).unwrap();
        cluster.start(server).unwrap();
    }
    cluster.settled().await;
    load.verify(&cluster).await;
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn verify_names_each_damaged_or_missing_object() {
    let plan = harness::plan(Backend::Embedded).store(Store::Bucket);
    let mut cluster = harness::start(plan.servers(1).init_args(&["--shards", "1"])).await;
    let client = connect(&cluster).await;
    fill(&client, "table", 50, 100).await;
    assert!(cluster.terminate(0).await.unwrap().success());
    cluster.start(0).unwrap();
    cluster.settled().await;
    let older = objects_in(&cluster, "logs/").await;
    for key in ["a", "b", "c"] {
        client.put(key, "log").await.unwrap();
    }
    cluster.kill(0);
    let (server, table) = (cluster.bucket().unwrap(), objects_in(&cluster, "shards/").await);
    let table = table.iter().rfind(|key| key.ends_with(".table")).unwrap();
    let groups = objects_in(&cluster, "logs/").await;
    // Later groups say that this one was durable.
    let group = groups.iter().find(|key| !older.contains(key) && !key.ends_with("/0000")).unwrap();

    let flaws = async || {
        let found = findings(&mut on(&cluster, &["verify"])).await.into_iter();
        Vec::from_iter(found.filter(|(state, ..)| state != "orphaned"))
    };
    let bucket = server.client();
    for (key, when_gone) in [(table, "missing"), (group, "damaged")] {
        let named = |state: &str| [(state.to_owned(), PathBuf::from(server.url(key)), vec![0])];
        let sound = bucket.get(key).unwrap();
        let mut damaged = sound.clone();
        damaged[sound.len() / 2] ^= 1;
        bucket.put(key, &damaged).unwrap();
        assert_eq!(flaws().await, named("damaged"));
        bucket.delete(key).unwrap();
        assert_eq!(flaws().await, named(when_gone));
        bucket.put(key, &sound).unwrap();
    }
    assert_eq!(flaws().await, []);
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn of_two_recoveries_at_once_only_one_succeeds() {
    let plan = harness::plan(Backend::Embedded).store(Store::Bucket);
    let mut cluster = harness::start(plan.servers(1).init_args(&["--shards", "1"])).await;
    cluster.kill(0);
    let proxies = [(); 2].map(|()| cluster.bucket().unwrap().proxy().unwrap());
    let held =
        proxies.each_ref().map(|proxy| proxy.inject(Rule::new(Fault::Hang).on(Call::Put).under("catalog/")));
    let recover = async |number: usize| {
        let mut command = disco(&["recover", "--yes", "--shared"]);
        command.arg(cluster.shared()).arg("--dir").arg(cluster.dir().join(format!("recovered-{number}")));
        harness::run(command.envs(proxies[number].env())).await.status.success()
    };
    let release = async {
        let both = async || held.iter().all(|held| held.hits() > 0).then_some(()).ok_or(String::new());
        disco_testbed::wait::until("both to save their catalog", both).await.unwrap();
        held.iter().for_each(|held| held.end());
    };
    let (first, second, ()) = tokio::join!(recover(0), recover(1), release);
    assert_ne!(first, second);
}
