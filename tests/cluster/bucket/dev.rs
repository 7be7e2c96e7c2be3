//! `disco dev --shared s3://…`.

use std::fs;

use disco_client::Client;
use disco_testbed::s3::Server;
use disco_testbed::{Ports, Process, Signal, wait};
use tempfile::TempDir;

use crate::files::paths_in;
use crate::harness::{self, DISCO, disco, refused};
use crate::operator::exits;

on_both_engines!(dev_keeps_its_data_in_the_bucket_and_its_secret_nowhere);

async fn dev_keeps_its_data_in_the_bucket_and_its_secret_nowhere(engine: &str) {
    let (_turn, cwd, ports) = (harness::turn().await, TempDir::new().unwrap(), Ports::reserve(1).unwrap());
    let server = Server::start().await.unwrap();
    let (url, port) = (server.url("dev"), ports.address(0).port().to_string());
    let usual = ["dev", "--nodes", "1", "--port", &port];
    let run = async |log: &str, args: &[&str], expected: Option<&str>| {
        let mut dev = Process::command(DISCO);
        dev.args(usual).args(args).envs(server.env()).env("DISCO_LOG", "trace").current_dir(&cwd);
        let mut dev = Process::spawn(&mut dev, &cwd.path().join(log)).unwrap();
        wait::for_line(&mut dev, "ready").await.unwrap();
        let client = Client::connect(&ports.address(0).to_string()).await.unwrap();
        let found = client.get("run").await.unwrap().map(|entry| entry.value);
        assert_eq!(found.as_deref(), expected.map(str::as_bytes));
        client.put("run", log).await.unwrap();
        dev.signal(Signal::TERM).unwrap();
        assert!(wait::for_exit(&mut dev).await.unwrap().success());
    };
    let command = |args: &[&str]| {
        let mut command = disco(args);
        command.envs(server.env()).current_dir(&cwd);
        command
    };

    run("first", &["--shared", &url, "--engine", engine, "--shards", "2"], None).await;
    // Its directory remembers the bucket.
    run("second", &[], Some("first")).await;
    refused(command(&usual).args(["--shared", &server.url("other")]), &url).await;
    refused(command(&usual).args(["--shared", &url, "--dir", "new"]), "disco recover").await;
    exits(0, &mut command(&["recover", "--yes", "--shared", &url, "--dir", "new"])).await;
    run("third", &["--dir", "new"], Some("second")).await;

    assert!(fs::read_to_string(cwd.path().join("new/server-1.log")).unwrap().contains("TRACE"));
    let (bucket, has_secret) =
        (server.client(), |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).contains(server.secret()));
    for file in paths_in(cwd.path()) {
        assert!(!has_secret(fs::read(&file).unwrap_or_default()), "{file:?} has the secret key");
    }
    for key in bucket.list("").unwrap() {
        assert!(key.starts_with("dev/") && !has_secret(bucket.get(&key).unwrap()), "{key}");
    }
}
