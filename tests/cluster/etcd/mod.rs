//! etcd's API. `tests/etcd/` has the tests with programs that are not written in Rust, and `security/` those of rights.

mod caller;
mod crate_client;
mod differential;
mod faults;
mod limits;
mod native;
mod random;

use disco_client::{Client, Mode, NamespaceOptions};
use disco_testbed::cluster::Plan;
use disco_testbed::wait::MAX_WAIT;

use self::caller::Caller;
pub use self::faults::CRASH_POINTS;
use crate::harness::{self, Backend, TestCluster};

const NAMESPACE: &str = "etcd";

fn plan() -> Plan {
    harness::plan(Backend::Embedded).etcd().init_args(&["--shards", "4"])
}

/// With a native client of the namespace.
async fn start(plan: Plan) -> (TestCluster, Client) {
    let cluster = harness::start(plan).await;
    let admin = cluster.client().timeout(MAX_WAIT).connect().await.unwrap();
    let native = admin.create_namespace(NAMESPACE, NamespaceOptions::new(Mode::Etcd)).await.unwrap();
    (cluster, native)
}

/// The namespace's owner, and a caller at another server.
async fn owner_and_caller(cluster: &TestCluster) -> (usize, Caller) {
    let anyone = Caller::new(&cluster.etcd_address(cluster.running()[0]));
    let leader = anyone.status().await.leader;
    let is_owner = |server: &usize| disco_etcd::port::id_of(&cluster.address(*server)) == leader;
    let (owner, others): (Vec<_>, Vec<_>) = cluster.running().into_iter().partition(is_owner);
    (owner[0], Caller::new(&cluster.etcd_address(others[0])))
}
