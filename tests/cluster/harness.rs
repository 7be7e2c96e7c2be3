//! Starts clusters for tests, a few at a time.

use std::ops::{Deref, DerefMut};
use std::process::{Output, Stdio};
use std::sync::LazyLock;

pub use disco_testbed::cluster::{Backend, Store};
use disco_testbed::cluster::{Cluster, Plan};
use disco_testbed::wait::MAX_WAIT;
use tokio::process::Command;
use tokio::sync::{Semaphore, SemaphorePermit};

pub const DISCO: &str = env!("CARGO_BIN_EXE_disco");

/// Turns each `async fn name(backend: Backend)` into the tests `name::embedded` and `name::zookeeper`.
macro_rules! on_both_backends {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            async fn embedded() {
                super::$test($crate::harness::Backend::Embedded).await
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs ZooKeeper"]
            async fn zookeeper() {
                super::$test($crate::harness::Backend::ZooKeeper).await
            }
        }
    )+};
}

/// The right to run servers. Starved ones would miss their leases, so there is one turn for each core.
///
/// A test takes one turn at most: [`start`] takes it, and any second cluster comes from `Plan::start`.
pub async fn turn() -> SemaphorePermit<'static> {
    static TURNS: LazyLock<Semaphore> =
        LazyLock::new(|| Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)));
    TURNS.acquire().await.unwrap()
}

/// The engine of every test that names none: `TEST_ENGINE`, or the default.
pub fn engine() -> String {
    std::env::var("TEST_ENGINE").unwrap_or_else(|_| "lsm".to_owned())
}

/// The store of every test that names none: `TEST_STORE`, or a mount. Tests that look at files need a mount.
pub fn store() -> Store {
    match std::env::var("TEST_STORE").as_deref() {
        Ok("s3") => Store::Bucket,
        Ok("mount") | Err(_) => Store::Mount,
        Ok(other) => panic!("TEST_STORE is {other:?}, and must be mount or s3"),
    }
}

/// Three servers, unless changed.
pub fn plan(backend: Backend) -> Plan {
    Plan::new(DISCO, backend).store(store()).init_args(&["--engine", &engine()])
}

/// Waits for a turn, and then for the cluster to settle.
pub async fn start(plan: Plan) -> TestCluster {
    let turn = turn().await;
    TestCluster { cluster: plan.start().await.unwrap_or_else(|error| panic!("{error}")), _turn: turn }
}

pub struct TestCluster {
    cluster: Cluster,
    _turn: SemaphorePermit<'static>,
}

impl TestCluster {
    /// A client command aimed at this cluster.
    pub fn disco(&self, args: &[&str]) -> Command {
        let mut command = disco(args);
        command.env("DISCO_ENDPOINTS", self.endpoints().join(","));
        command
    }

    /// Waits until the running servers, and no others, serve every shard in even shares.
    pub async fn settled(&mut self) {
        self.settle().await.unwrap_or_else(|error| panic!("{error}"));
    }
}

impl Deref for TestCluster {
    type Target = Cluster;

    fn deref(&self) -> &Cluster {
        &self.cluster
    }
}

impl DerefMut for TestCluster {
    fn deref_mut(&mut self) -> &mut Cluster {
        &mut self.cluster
    }
}

/// The command, with no input, and none of the developer's own `DISCO_*` and `AWS_*` variables.
pub fn disco(args: &[&str]) -> Command {
    let mut command = Command::new(DISCO);
    command.args(args).stdin(Stdio::null()).kill_on_drop(true);
    for (name, _) in std::env::vars_os() {
        if ["DISCO_", "AWS_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            command.env_remove(name);
        }
    }
    // A test that forgets a bucket's keys fails, and asks no metadata address for some.
    command.env("AWS_EC2_METADATA_DISABLED", "true");
    command
}

/// Runs a command to its end.
pub async fn run(command: &mut Command) -> Output {
    tokio::time::timeout(MAX_WAIT, command.output()).await.expect("the command did not end").unwrap()
}

/// Runs a command that must exit with 2, and name the cause.
pub async fn refused(command: &mut Command, cause: &str) {
    let output = run(command).await;
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(2) && message.contains(cause),
        "wanted {cause:?} of {command:?}: {output:?}"
    );
}

/// Scripts rely on these names, so a list that is given to this may only grow.
#[track_caller]
pub fn assert_has_fields(object: &serde_json::Value, names: &str) {
    for name in names.split_whitespace() {
        assert!(object.get(name).is_some(), "no {name} in {object}");
    }
}

/// The seed in `SEED`, or a new one. It is printed either way.
pub fn seed() -> u64 {
    let seed = std::env::var("SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    println!("SEED={seed}");
    seed
}
