//! Steps that the tests of `backup`, `restore`, `recover` and `verify` share.

use std::future::pending;
use std::path::{Path, PathBuf};

use disco_client::Client;
use disco_coordinator::backend::{self, Folder, Op};
use disco_coordinator::records::{self, Pin, Record, Shard};
use disco_proto::ids::ShardId;
use disco_testbed::{Ports, Process, wait};
use serde_json::Value;
use tempfile::TempDir;
use tokio::process::Command;

use crate::files::paths_in;
use crate::harness::{self, DISCO, TestCluster, disco};

pub fn on(cluster: &TestCluster, args: &[&str]) -> Command {
    let mut command = disco(args);
    command.args(["--coordinator", &cluster.coordinator_url(), "--shared"]).arg(cluster.shared());
    command.envs(cluster.store_env());
    command
}

pub fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}

/// Returns all that it printed.
pub async fn exits(code: i32, command: &mut Command) -> String {
    let output = harness::run(command).await;
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert_eq!(output.status.code(), Some(code), "{command:?} said {said}");
    said
}

/// The state, path and shards of each file that `verify --json` names. The exit code must agree with them.
pub async fn findings(verify: &mut Command) -> Vec<(String, PathBuf, Vec<u64>)> {
    let output = harness::run(verify.arg("--json")).await;
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let files = report["files"].as_array().unwrap();
    harness::assert_has_fields(&report, "kind cluster_id tables bytes");
    files.iter().for_each(|file| harness::assert_has_fields(file, "detail"));
    let is_sound = files.iter().all(|file| file["state"] == "orphaned");
    assert_eq!(
        (output.status.code(), &report["sound"]),
        (Some(if is_sound { 0 } else { 3 }), &is_sound.into())
    );
    let finding = |file: &Value| {
        let shards = file["shards"].as_array().unwrap().iter().map(|shard| shard.as_u64().unwrap());
        (file["state"].as_str().unwrap().into(), file["file"].as_str().unwrap().into(), shards.collect())
    };
    files.iter().map(finding).collect()
}

/// Those under `dir` whose names end so, in the order of their numbers.
pub fn files_in(dir: &Path, ending: &str) -> Vec<PathBuf> {
    let mut files: Vec<_> = paths_in(dir).into_iter().filter(|file| text(file).ends_with(ending)).collect();
    files.sort_by_key(|file| {
        disco_storage::layout::parse_shard_file(file.file_name().unwrap().to_str().unwrap()).map(|(id, _)| id)
    });
    files
}

/// Keeps the files that `to` has already.
pub fn copy_tree(from: &Path, to: &Path) {
    for file in paths_in(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        if !copy.exists() {
            std::fs::copy(file, copy).unwrap();
        }
    }
}

/// Doing it twice undoes it.
pub fn flip_a_bit(file: &Path) {
    let mut data = std::fs::read(file).unwrap();
    let middle = data.len() / 2;
    data[middle] ^= 1;
    std::fs::write(file, data).unwrap();
}

pub async fn record(cluster: &TestCluster, shard: u32) -> Shard {
    let coordinator = backend::connect(&cluster.coordinator_url()).unwrap();
    records::read(&*coordinator, &Shard::key(ShardId(shard))).await.unwrap().unwrap().record
}

pub async fn change_record(cluster: &TestCluster, shard: u32, change: impl Fn(&mut Shard)) {
    change_record_at(&cluster.coordinator_url(), shard, change).await;
}

pub async fn change_record_at(url: &str, shard: u32, change: impl Fn(&mut Shard)) {
    let (coordinator, key) = (backend::connect(url).unwrap(), Shard::key(ShardId(shard)));
    let attempt = async || {
        let mut found = records::read::<Shard>(&*coordinator, &key).await.unwrap().unwrap();
        change(&mut found.record);
        let set = Op::Set(key.clone(), found.revision, found.record.encode());
        coordinator.commit(vec![set]).await.map_err(|error| error.to_string())
    };
    wait::until("a record to be changed", attempt).await.unwrap();
}

/// What `disco backup` does, as a future that a test can stop polling.
pub async fn back_up(coordinator: String, shared: PathBuf, dir: &Path) -> Result<(), String> {
    let coordinator = backend::connect(&coordinator).unwrap();
    let backup = disco_maintenance::backup(&*coordinator, &shared, dir, wait::MAX_WAIT, &|_| {}, pending());
    backup.await.map(drop).map_err(|error| error.to_string())
}

/// Lets the only backup go on, a call to the coordinator at a time, until its pin in every shard is as wanted.
pub async fn run_until(
    cluster: &TestCluster,
    backup: &mut (impl Future + Unpin),
    is_wanted: impl Fn(&Pin) -> bool,
) {
    let coordinator = backend::connect(&cluster.coordinator_url()).unwrap();
    let step = async || {
        let listing = coordinator.list(Folder::Shards).await.unwrap();
        let decode = |stored| Shard::decode(&Shard::key(ShardId(0)), stored).unwrap().record;
        if listing.values().map(decode).all(|shard| shard.pins.iter().any(&is_wanted)) {
            return Ok(());
        }
        assert!(futures::poll!(&mut *backup).is_pending());
        Err(String::new())
    };
    wait::until("a backup to get on", step).await.unwrap();
}

/// A `disco dev` of one server. The caller holds the turn.
pub struct Dev {
    pub client: Client,
    pub process: Process,
    ports: Ports,
    _logs: TempDir,
}

impl Dev {
    pub async fn start(dir: &Path) -> Self {
        Self::launch(dir, false).await
    }

    pub async fn with_etcd_port(dir: &Path) -> Self {
        Self::launch(dir, true).await
    }

    pub fn etcd_address(&self) -> String {
        self.ports.address(1).to_string()
    }

    async fn launch(dir: &Path, has_etcd: bool) -> Self {
        let (ports, logs) = (Ports::reserve(2).unwrap(), TempDir::new().unwrap());
        let mut dev = Process::command(DISCO);
        dev.args(["dev", "--nodes", "1", "--port", &ports.address(0).port().to_string(), "--dir"]).arg(dir);
        dev.args(has_etcd.then(|| format!("--etcd-port={}", ports.address(1).port())));
        let mut process = Process::spawn(&mut dev, &logs.path().join("dev.log")).unwrap();
        wait::for_line(&mut process, "ready").await.unwrap();
        let client = Client::connect(&ports.address(0).to_string()).await.unwrap();
        Self { client, process, ports, _logs: logs }
    }

    pub async fn from_backup(backup: &Path, dir: &Path) -> Self {
        exits(0, &mut disco(&["restore", text(backup), "--dir", text(dir)])).await;
        Self::start(dir).await
    }

    pub async fn stop(mut self) {
        self.process.signal(disco_testbed::Signal::TERM).unwrap();
        assert!(wait::for_exit(&mut self.process).await.unwrap().success());
    }
}

pub async fn namespace_names(client: &Client) -> Vec<String> {
    let mut names: Vec<_> = client.namespaces().await.unwrap().into_iter().map(|found| found.name).collect();
    names.sort();
    names
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/cluster/fixtures").join(name)
}

/// A restore leaves a note in its backup, and a stored one must never change.
pub fn copy_of(name: &str, parent: &Path) -> PathBuf {
    copy_tree(&fixture(name), &parent.join(name));
    parent.join(name)
}

/// What `backup-1/` and `mount-1/` hold.
pub async fn assert_has_the_stored_keys(client: &Client) {
    assert_eq!(namespace_names(client).await, ["default", "events", "files"]);
    let mut found = Vec::new();
    for namespace in ["default", "events", "files"] {
        let entries = crate::load::contents(&client.with_namespace(namespace)).await;
        found.extend(entries.iter().map(|(key, (value, _))| format!("{namespace}:{key}={value}")));
    }
    assert_eq!(found, ["default:a=table", "default:b=log", "events:click=1", "files:e/1=one"]);
}
