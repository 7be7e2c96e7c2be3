//! A server or an `init` that is pointed at the wrong thing is refused, and harms nothing.

use std::fs;

use disco_client::Client;
use disco_coordinator::backend::{Folder, connect};
use disco_testbed::Ports;
use disco_testbed::wait;

use crate::files::fingerprint;
use crate::harness::{self, Backend, TestCluster, disco, refused};

on_both_backends!(
    an_address_that_others_cannot_use_gets_no_shards,
    a_wiped_local_directory_loses_nothing_and_a_foreign_one_is_refused,
    an_unmounted_mount_is_refused_and_left_empty,
    an_emptied_coordinator_is_refused_and_no_file_is_deleted,
    init_never_overwrites,
);

async fn one_server_with_a_key(backend: Backend) -> (TestCluster, Client) {
    let cluster = harness::start(harness::plan(backend).servers(1).init_args(&["--shards", "8"])).await;
    let client = Client::connect(&cluster.address(0)).await.unwrap();
    client.put("key", "kept").await.unwrap();
    (cluster, client)
}

async fn assert_key_is_kept(client: &Client) {
    assert_eq!(client.get("key").await.unwrap().unwrap().value, "kept");
}

async fn assert_serve_is_refused(cluster: &mut TestCluster, server: usize, args: &[&str], cause: &str) {
    cluster.start_with(server, args).unwrap();
    let status = cluster.exit_of(server).await.unwrap();
    let log = cluster.log(server);
    let message = log.lines().last().unwrap_or_default();
    assert!(
        status.code() == Some(2) && message.contains(cause),
        "{args:?}: {status}, and no {cause:?} in {message:?}"
    );
}

async fn an_address_that_others_cannot_use_gets_no_shards(backend: Backend) {
    let (mut cluster, client) = one_server_with_a_key(backend).await;
    let newcomer = cluster.add_server().unwrap();
    let everywhere = cluster.address(newcomer).replace("127.0.0.1", "0.0.0.0");
    assert_serve_is_refused(&mut cluster, newcomer, &["--listen", &everywhere], "--advertise").await;
    // A name with an empty label fails in the resolver itself, so no query leaves the machine.
    for address in [&cluster.address(0), "no..such.invalid:7400"] {
        assert_serve_is_refused(&mut cluster, newcomer, &["--advertise", address], address).await;
    }

    let unused = Ports::reserve(1).unwrap();
    let unanswered = unused.address(0).to_string();
    cluster.start_with(newcomer, &["--advertise", &unanswered]).unwrap();
    let reported = wait::until("the address to be reported", async || {
        let status = cluster.status().await?;
        assert!(
            status.servers.iter().all(|server| server.address != unanswered || server.shards == 0),
            "{status:?}"
        );
        let is_named = status.problems.iter().any(|problem| problem.contains(&unanswered));
        if is_named { Ok(status) } else { Err(format!("{status:?}")) }
    });
    assert!(reported.await.unwrap().healthy);
    assert_key_is_kept(&client).await;
}

async fn a_wiped_local_directory_loses_nothing_and_a_foreign_one_is_refused(backend: Backend) {
    let (mut cluster, client) = one_server_with_a_key(backend).await;
    let mut other =
        harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "1"]).start().await.unwrap();
    other.terminate(0).await.unwrap();
    let (foreign, before) = (other.local_dir(0), fingerprint(other.dir()));

    let newcomer = cluster.add_server().unwrap();
    let in_use = cluster.local_dir(0).display().to_string();
    assert_serve_is_refused(&mut cluster, newcomer, &["--local", &in_use], &in_use).await;
    for (flag, dir) in [("--local", foreign), ("--shared", other.shared_dir())] {
        assert_serve_is_refused(&mut cluster, newcomer, &[flag, dir.to_str().unwrap()], "cluster").await;
    }
    assert_eq!(fingerprint(other.dir()), before);

    cluster.wipe(0).unwrap();
    cluster.start(0).unwrap();
    cluster.settled().await;
    assert_key_is_kept(&client).await;
}

async fn an_unmounted_mount_is_refused_and_left_empty(backend: Backend) {
    let mut cluster = harness::start(harness::plan(backend).servers(0)).await;
    let server = cluster.add_server().unwrap();
    let (empty, missing) = (cluster.dir().join("empty"), cluster.dir().join("missing"));
    fs::create_dir(&empty).unwrap();
    for mount in [&empty, &missing].map(|mount| mount.to_str().unwrap()) {
        assert_serve_is_refused(&mut cluster, server, &["--shared", mount], mount).await;
    }
    assert_eq!(fs::read_dir(&empty).unwrap().count(), 0);
    assert!(!missing.exists());
}

async fn an_emptied_coordinator_is_refused_and_no_file_is_deleted(backend: Backend) {
    let (mut cluster, _) = one_server_with_a_key(backend).await;
    let stored = fingerprint(&cluster.shared_dir());
    cluster.coordinator().wipe().unwrap();
    cluster.coordinator().revive().await.unwrap();

    // The server that was running gives up too.
    assert!(!cluster.exit_of(0).await.unwrap().success());
    let before = fingerprint(&cluster.shared_dir());
    assert!(stored.keys().all(|file| before.contains_key(file)), "{stored:?} became {before:?}");

    assert_serve_is_refused(&mut cluster, 0, &[], "recover").await;
    let init = ["init", "--coordinator", &cluster.coordinator_url(), "--shared"];
    refused(disco(&init).arg(cluster.shared_dir()), "recover").await;
    assert_eq!(fingerprint(&cluster.shared_dir()), before);
    let coordinator = connect(&cluster.coordinator_url()).unwrap();
    for folder in Folder::ALL {
        assert_eq!(coordinator.list(folder).await.unwrap(), [].into());
    }
}

async fn init_never_overwrites(backend: Backend) {
    let (mut cluster, client) = one_server_with_a_key(backend).await;
    cluster.terminate(0).await.unwrap();
    let (url, elsewhere) = (cluster.coordinator_url(), cluster.dir().join("elsewhere"));
    fs::create_dir(&elsewhere).unwrap();
    let coordinator = connect(&url).unwrap();
    let state = async || {
        let records = futures::future::try_join_all(Folder::ALL.map(|folder| coordinator.list(folder))).await;
        (records.unwrap(), fingerprint(cluster.dir()))
    };

    let before = state().await;
    for shared in [cluster.shared_dir(), elsewhere] {
        refused(disco(&["init", "--shards", "2", "--coordinator", &url, "--shared"]).arg(shared), "already")
            .await;
    }
    assert_eq!(state().await, before);

    cluster.start(0).unwrap();
    assert_eq!(cluster.settle().await.unwrap().shards, 8);
    assert_key_is_kept(&client).await;
}

#[tokio::test]
async fn init_refuses_bad_options_before_it_touches_anything() {
    let (dir, unused) = (tempfile::tempdir().unwrap(), Ports::reserve(1).unwrap());
    let url = format!("zk://{}/disco", unused.address(0));
    let init = |url: &str, args: &[&str]| {
        let mut init = disco(&["init", "--coordinator", url]);
        init.args(args).arg("--shared").arg(dir.path());
        init
    };
    for (args, cause) in [
        (&["--shards", "0"][..], "shards"),
        (&["--shards", "1025"], "1024"),
        (&["--engine", "RocksDB"], "leveldb"),
        (&["--mode", "fast"], "locality"),
        (&["--prefix-len", "4"], "prefix"),
        (&["--mode", "LOCALITY", "--batch-size", "4"], "batch"),
        (&["--lease", "1500"], "unit"),
        (&["--lease", "1ms"], "lease"),
    ] {
        refused(&mut init(&url, args), cause).await;
    }
    refused(&mut init(&unused.address(0).to_string(), &[]), "zk://").await;

    let unreachable = harness::run(&mut init(&url, &[])).await;
    assert_eq!(unreachable.status.code(), Some(3));
    assert!(
        String::from_utf8_lossy(&unreachable.stderr).contains(&unused.address(0).to_string()),
        "{unreachable:?}"
    );
    assert_eq!(fs::read_dir(dir.path()).unwrap().count(), 0);
}

#[tokio::test]
async fn a_url_is_refused_wherever_a_path_is_expected_and_nothing_is_made() {
    let (dir, url) = (tempfile::tempdir().unwrap(), "gs://bucket/b");
    let config = tempfile::NamedTempFile::new().unwrap();
    fs::write(&config, format!("local = '{url}'")).unwrap();
    let unused = Ports::reserve(1).unwrap();
    let coordinator = format!("embedded://{}", unused.address(0));
    for line in [
        "backup URL --dir data",
        "restore URL --dir data",
        "restore backup --dir URL",
        "verify URL",
        "recover --shared URL --coordinator COORDINATOR",
        "init --shared URL --coordinator COORDINATOR",
        "serve --local URL",
        "serve --tls-cert URL",
        "serve --config CONFIG",
        "dev --dir URL",
        "chaos --out URL",
        "check URL",
        "check trace --html URL",
        "predict --n 3 --r 1 --w 1 --latency URL",
        "import URL --endpoints ADDRESS",
        "export --out URL --endpoints ADDRESS",
        "status --token-file URL --endpoints ADDRESS",
    ] {
        let line = line.replace("URL", url).replace("COORDINATOR", &coordinator);
        let line = line
            .replace("CONFIG", config.path().to_str().unwrap())
            .replace("ADDRESS", &unused.address(0).to_string());
        refused(disco(&line.split(' ').collect::<Vec<_>>()).current_dir(&dir), "is a URL (gs://").await;
    }
    for line in ["serve --local", "dev --dir", "chaos --out", "check", "export --out"] {
        let mut command = disco(&line.split(' ').collect::<Vec<_>>());
        refused(command.arg("s3://bucket/b").current_dir(&dir), "is a URL (s3://").await;
    }
    refused(disco(&["dev", "--shared", "s3://key:secret@bucket"]).current_dir(&dir), "AWS_ACCESS_KEY_ID")
        .await;
    for typo in ["s3:/bucket/b", "S3//bucket"] {
        refused(disco(&["backup", typo, "--dir", "data"]).current_dir(&dir), "mistyped").await;
    }
    for command in [&["serve"][..], &["restore", "backup"]] {
        let mut command = disco(command);
        command.env("DISCO_SHARED", "GS://bucket").env("DISCO_COORDINATOR", &coordinator);
        refused(command.current_dir(&dir), "is a URL").await;
    }
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}
