//! `disco chaos`, in short runs. `tests/soak` is the long form.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::Stdio;

use disco_coordinator::backend::{self, Folder};
use disco_testbed::{Ensemble, wait};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};

use crate::harness::{Store, disco, engine, refused, run, seed, store, turn};

/// Runs it to a pass, and returns its JSON.
async fn passes(duration: &str, args: &[&str]) -> Value {
    let (_turn, mut out) = (turn().await, TempDir::with_prefix("disco-chaos-").unwrap());
    let mut chaos = disco(&["chaos", "--json", "--duration", duration, "--seed", &seed().to_string()]);
    if !args.contains(&"--engine") {
        chaos.args(["--engine", &engine()]);
    }
    if store() == Store::Bucket && !args.contains(&"--store") {
        chaos.args(["--store", "s3"]);
    }
    let output = chaos.args(args).arg("--out").arg(out.path()).output().await.unwrap();
    out.disable_cleanup(!output.status.success());
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((&result["linearizable"], &result["passed"]), (&true.into(), &true.into()), "{result}");
    assert!(result["operations"].as_u64() > Some(100) && result["faults"].as_u64() > Some(0), "{result}");

    let traces = ["trace.jsonl", "etcd.jsonl"].map(|name| out.path().join(name));
    let checked = run(disco(&["check", "--json"]).args(&traces)).await;
    let again: Value = serde_json::from_slice(&checked.stdout).unwrap();
    assert!(
        ["linearizable", "operations", "etcd_records", "faults"]
            .iter()
            .all(|field| again[field] == result[field]),
        "{again}"
    );
    let [trace, etcd_trace] = traces.map(|file| fs::read_to_string(file).unwrap());
    let calls = [r#""op":"add""#, r#""add":"#, r#""op":"count""#, r#""reverse":true"#, r#""op":"renew""#];
    let coordination =
        [r#""op":"lock""#, r#""event":"expire""#, r#""from":"snapshot""#, r#""from":"cursor""#];
    for part in calls.into_iter().chain(coordination).chain([r#""op":"txn""#]) {
        assert!(trace.contains(part), "no record has {part}");
    }
    assert!(["expiries", "events", "holds"].iter().all(|count| result[count].as_u64() > Some(0)), "{result}");
    for (count, least) in [("revisions", 5), ("events", 5), ("expiries", 1), ("compactions", 1)] {
        assert!(result["etcd"][count].as_u64() >= Some(least), "{result}");
    }
    for part in [
        r#""succeeded":true"#,
        r#""deleted":"#,
        r#""prev_kv":{"#,
        r#""response":"progress""#,
        r#"{"revoke":"#,
    ] {
        assert!(etcd_trace.contains(part), "no record of the etcd ports has {part}");
    }
    let page = fs::read_to_string(out.path().join("report.html")).unwrap();
    assert!(result["faults_by_kind"].as_object().unwrap().keys().all(|fault| page.contains(fault)));
    assert!(page.contains(&format!(r#""seed":"{}""#, result["seed"])));
    assert!(["client 6", "probes", "gRPC to server 0"].iter().all(|client| page.contains(client)));
    assert!(fs::read_to_string(out.path().join("logs/server-0.log")).unwrap().contains("joined cluster"));
    result
}

#[tokio::test]
async fn default_mode_survives() {
    passes("10s", &[]).await;
}

#[tokio::test]
async fn locality_mode_survives() {
    passes("10s", &["--mode", "LOCALITY"]).await;
}

#[tokio::test]
async fn tls_and_tokens_survive() {
    passes("6s", &["--secure"]).await;
}

#[tokio::test]
async fn routing_by_delimiter_survives() {
    let result = passes("6s", &["--mode", "locality", "--by-delimiter"]).await;
    assert_eq!((&result["mode"], &result["by_delimiter"]), (&"locality".into(), &true.into()));
}

#[tokio::test]
async fn the_leveldb_engine_survives() {
    assert_eq!(passes("6s", &["--engine", "LevelDB"]).await["engine"], "leveldb");
}

#[tokio::test]
async fn write_mode_loses_no_more_than_it_may() {
    let result = passes("8s", &["--mode", "write", "--faults", "kill-all, Power_Loss,hung-disk,leave"]).await;
    assert!(
        result["lost_writes"].is_u64() && result["longest_outage_ns"].as_u64() > Some(100_000_000),
        "{result}"
    );
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn a_bucket_survives() {
    let result = passes("10s", &["--faults", "s3-late-writes,s3-lost-replies,s3-listings,wipe"]).await;
    assert!(result["store"] == "s3" && result["requests"]["faulted"].as_u64() > Some(0), "{result}");
}

#[tokio::test]
#[ignore = "needs ZooKeeper"]
async fn zookeeper_may_lose_its_leader() {
    for (fault, more) in [("zk-kill", &["--secure"][..]), ("zk-freeze", &[])] {
        let result = passes("7s", &[more, &["--faults", &format!("{fault},kill")]].concat()).await;
        assert!(result["faults_by_kind"][fault].is_u64(), "{result}");
    }
}

#[tokio::test]
#[ignore = "needs ZooKeeper"]
async fn an_external_zookeeper_is_left_as_it_was() {
    let (zookeeper, shared) = (Ensemble::start(1).await.unwrap(), TempDir::new().unwrap());
    let url = zookeeper.url("live");
    assert!(
        run(disco(&["init", "--coordinator", &url, "--shared"]).arg(shared.path())).await.status.success()
    );
    let live = backend::connect(&url).unwrap();
    let before = live.list(Folder::Cluster).await.unwrap();
    passes("3s", &["--faults", "kill,partition", "--coordinator", &format!("{url}/new/parents")]).await;

    assert_eq!(live.list(Folder::Cluster).await.unwrap(), before);
    let client = zookeeper_client::Client::connect(&zookeeper.address(0).to_string()).await.unwrap();
    let left = client.list_children("/live").await.unwrap();
    assert!(left.iter().all(|name| Folder::ALL.iter().any(|folder| folder.name() == name)), "{left:?}");
}

#[tokio::test]
async fn bad_options_are_refused_and_nothing_is_overwritten() {
    let out = TempDir::new().unwrap();
    let chaos = |args: &[&str]| {
        let mut chaos = disco(&["chaos", "--out", out.path().to_str().unwrap()]);
        chaos.args(args);
        chaos
    };
    for (args, cause) in [
        (&["--faults", "kill,meteor"][..], "no fault \"meteor\""),
        (&["--faults", ""], "no fault \"\""),
        (&["--duration", "0s"], "from 1s to 1h"),
        (&["--duration", "2h"], "from 1s to 1h"),
        (&["--duration", "10"], "unit"),
        (&["--seed", "x"], "--seed"),
        (&["--mode", "fast"], "--mode"),
        (&["--mode", "etcd"], "every run has"),
        (&["--store", "s3://mine"], "--store"),
        (&["--store", "mount", "--faults", "s3-slow"], "need --store s3"),
        (&["--by-delimiter"], "needs --mode locality"),
        (&["--coordinator", "127.0.0.1:1"], "zk://"),
        (&["--coordinator", "zk://nonsense"], "host:port"),
        (&["--coordinator", "zk://127.0.0.1:1/x", "--faults", "zk-kill"], "never touch"),
    ] {
        refused(&mut chaos(args), cause).await;
        assert_eq!(fs::read_dir(out.path()).unwrap().count(), 0, "{args:?}");
    }
    refused(chaos(&["--store", "s3"]).env("PATH", out.path()), "neither minio nor s3s-fs is on PATH").await;
    for name in ["trace.jsonl", "etcd.jsonl", "report.html", "logs"] {
        let mine = out.path().join(name);
        fs::write(&mine, "mine").unwrap();
        refused(&mut chaos(&[]), name).await;
        assert_eq!(fs::read_to_string(&mine).unwrap(), "mine");
        fs::remove_file(mine).unwrap();
    }
}

/// The processes that were started with `dir` for their temporary files.
fn processes_in(dir: &Path) -> Vec<String> {
    let mark = format!("TMPDIR={}\0", dir.display());
    let is_marked = |process: &fs::DirEntry| {
        String::from_utf8_lossy(&fs::read(process.path().join("environ")).unwrap_or_default()).contains(&mark)
    };
    let processes = fs::read_dir("/proc").unwrap().flatten().filter(is_marked);
    processes.map(|process| process.file_name().to_string_lossy().into_owned()).collect()
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
async fn an_interrupt_leaves_no_process_and_no_scratch_file() {
    let (_turn, out) = (turn().await, TempDir::new().unwrap());
    let scratch = TempDir::with_prefix("too long for a Unix socket ".repeat(4)).unwrap();
    let mut chaos = disco(&["chaos", "--faults", "freeze", "--duration", "1h", "--out"]);
    let mut chaos =
        chaos.arg(out.path()).env("TMPDIR", scratch.path()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(chaos.stderr.take().unwrap()).lines();
    while !lines.next_line().await.unwrap().expect("it ended early").contains("freeze server") {}
    assert!(processes_in(scratch.path()).len() > 3);

    kill_process(Pid::from_raw(chaos.id().unwrap().cast_signed()).unwrap(), Signal::INT).unwrap();
    assert_eq!(chaos.wait().await.unwrap().code(), Some(3));
    let gone = async || {
        Some(processes_in(scratch.path()))
            .filter(|left| !left.is_empty())
            .map_or(Ok(()), |left| Err(left.join(" ")))
    };
    wait::until("its processes to end", gone).await.unwrap();
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 0);
    assert!(out.path().join("logs/server-0.log").exists());
}

/// Runs chaos until `harm` has acted on a line of its narration, and then to its end. Returns its problems.
async fn problems_after(faults: &str, harm: impl Fn(&str, &Path) -> Option<()>) -> String {
    let (_turn, scratch) = (turn().await, TempDir::new().unwrap());
    let mut chaos =
        disco(&["chaos", "--json", "--duration", "4s", "--faults", faults, "--seed", &seed().to_string()]);
    let mut chaos =
        chaos.env("TMPDIR", scratch.path()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(chaos.stderr.take().unwrap()).lines();
    while harm(&lines.next_line().await.unwrap().expect("it ended unharmed"), scratch.path()).is_none() {}
    let output = chaos.wait_with_output().await.unwrap();
    let result: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(output.status.code() == Some(3) && result["passed"] == false, "{result}");
    result["problems"].to_string()
}

fn pid_of_server(scratch: &Path, server: &str) -> Option<Pid> {
    let is_it = |pid: &String| {
        let command = fs::read_to_string(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        !command.starts_with("/bin/sh") && command.contains(&format!("/local-{server}\0"))
    };
    Pid::from_raw(processes_in(scratch).into_iter().find(is_it)?.parse().ok()?)
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
async fn a_panic_fails_the_run_with_its_cause() {
    // A server outlives the panic of a task, so only its log tells.
    let panic = |line: &str, scratch: &Path| {
        let pid = line.contains("the cluster is up").then(|| pid_of_server(scratch, "1"))??;
        let mut log = fs::File::options().append(true).open(format!("/proc/{pid}/fd/2")).unwrap();
        log.write_all(b"thread 'main' (7) panicked at shard.rs:1:2:\nI6: a version fell\n").ok()
    };
    let problems = problems_after("none", panic).await;
    assert!(
        problems.contains("server 1") && problems.contains("shard.rs:1:2: I6: a version fell"),
        "{problems}"
    );
}

#[tokio::test]
#[cfg_attr(not(target_os = "linux"), ignore = "needs /proc")]
async fn a_server_that_dies_fails_the_run_even_while_it_leaves() {
    let kill =
        |scratch: &Path, server: &str| kill_process(pid_of_server(scratch, server)?, Signal::KILL).ok();
    let running =
        problems_after("none", |line, scratch| line.contains("is up").then(|| kill(scratch, "2"))?).await;
    let leaving =
        problems_after("leave", |line, scratch| kill(scratch, line.split_once("leave server ")?.1.get(..1)?))
            .await;
    for problems in [running, leaving] {
        assert!(problems.contains("ended by itself, with signal: 9"), "{problems}");
    }
}
