//! What `disco` tells the system around it: systemd, log collectors and shells.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;

use disco_testbed::wait::{self, MAX_WAIT};
use disco_testbed::{Ports, Process, Signal};
use serde_json::Value;
use tokio::net::UnixDatagram;
use tokio::process::Command;

use super::{fetch, printed};
use crate::harness::{self, Backend, DISCO, disco, refused, run};

#[tokio::test]
async fn systemd_hears_of_readiness_and_of_the_stop_and_the_log_is_json() {
    let cluster = harness::start(harness::plan(Backend::Embedded).servers(0)).await;
    let (sockets, ports) = (tempfile::tempdir_in("/tmp").unwrap(), Ports::reserve(1).unwrap());
    let (socket, site) = (sockets.path().join("notify"), ports.address(0).to_string());
    let systemd = UnixDatagram::bind(&socket).unwrap();
    let hear = async || {
        let mut message = [0; 64];
        let length = tokio::time::timeout(MAX_WAIT, systemd.recv(&mut message)).await.unwrap().unwrap();
        String::from_utf8_lossy(&message[..length]).into_owned()
    };
    let (url, config) = (cluster.coordinator_url(), cluster.dir().join("disco.toml"));
    let settings = "shared = 'shared'\nlocal = 'local'\nlisten = '127.0.0.1:0'\nlog-format = 'JSON'";
    fs::write(&config, format!("{settings}\ncoordinator = '{url}'\nhttp = '{site}'")).unwrap();
    let mut serve = Process::command(DISCO);
    serve.args(["serve", "--config"]).arg(&config).env("NOTIFY_SOCKET", &socket);
    let mut server = Process::spawn(&mut serve, &cluster.dir().join("log")).unwrap();

    assert_eq!(hear().await, "READY=1\n");
    assert_eq!(fetch(&site, "/ready").await.unwrap().0, 200);
    let second = run(disco(&["serve", "--config"]).arg(&config)).await;
    let last_words: Value = serde_json::from_slice(&second.stderr).unwrap();
    assert!(second.status.code() == Some(2) && last_words["level"] == "ERROR", "{second:?}");
    refused(disco(&["serve", "--log-format", "xml", "--config"]).arg(&config), "neither text nor json").await;

    server.signal(Signal::TERM).unwrap();
    assert_eq!(hear().await, "STOPPING=1\n");
    assert!(wait::for_exit(&mut server).await.unwrap().success());
    let events: Vec<Value> = server.output().unwrap().lines().map(|line| line.parse().unwrap()).collect();
    let has = |level: &str, start: &str| {
        events
            .iter()
            .any(|event| event["level"] == level && event["message"].as_str().unwrap().starts_with(start))
    };
    assert!(has("INFO", "joined cluster"), "{events:?}");
    assert_eq!(has("WARN", "--shared"), cfg!(target_os = "linux"), "a temporary directory is not on NFS");
}

#[tokio::test]
async fn every_shell_gets_the_public_commands() {
    for shell in ["bash", "ZSH", "fish", "elvish", "powershell"] {
        let script = printed(&mut disco(&["completions", shell])).await;
        assert!(
            script.contains("drain") && script.contains("log-format") && !script.contains("with-faults"),
            "{shell}"
        );
    }
    refused(&mut disco(&["completions", "tcsh"]), "possible values").await;
}

#[tokio::test]
#[ignore = "needs bash"]
async fn bash_completes_a_command_and_a_flag() {
    let script = r#"source <("$0" completions bash)
        COMP_WORDS=(disco dr) COMP_CWORD=1; _disco disco dr disco; echo "${COMPREPLY[@]}"
        COMP_WORDS=(disco serve --log) COMP_CWORD=2; _disco disco --log serve; echo "${COMPREPLY[@]}""#;
    assert_eq!(
        printed(Command::new("bash").args(["-c", script, DISCO])).await,
        "drain\n--log-format --log-rate\n"
    );
}

#[tokio::test]
async fn a_server_serves_while_nobody_reads_its_log() {
    let cluster = harness::start(harness::plan(Backend::Embedded).servers(0)).await;
    let (collector, mut stderr) = UnixStream::pair().unwrap();
    stderr.set_nonblocking(true).unwrap();
    while stderr.write(&[b'\n'; 1_024]).is_ok() {}
    stderr.set_nonblocking(false).unwrap();
    let ports = Ports::reserve(1).unwrap();
    let (address, url) = (ports.address(0).to_string(), cluster.coordinator_url());
    let mut serve = disco(&["serve", "--shared", "shared", "--local", "local", "--listen", &address]);
    serve.args(["--coordinator", &url]).current_dir(cluster.dir()).stderr(OwnedFd::from(stderr));
    let _server = serve.spawn().unwrap();

    printed(&mut disco(&["put", "k", "v", "--endpoints", &address, "--timeout", "50s"])).await;
    collector.set_read_timeout(Some(MAX_WAIT)).unwrap();
    assert!(BufReader::new(collector).lines().any(|line| line.unwrap().contains("joined cluster")));
}
