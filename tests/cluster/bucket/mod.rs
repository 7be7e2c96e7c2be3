//! What only a bucket can do to a cluster. `TEST_STORE=s3` runs the crash matrix and chaos on one too (I19).

/// Turns each `async fn name(engine: &str)` into the tests `name::lsm` and `name::leveldb`.
macro_rules! on_both_engines {
    ($($test:ident),+ $(,)?) => {$(
        mod $test {
            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs minio or s3s-fs"]
            async fn lsm() {
                super::$test("lsm").await
            }

            #[tokio::test(flavor = "multi_thread", worker_threads = 2)]
            #[ignore = "needs minio or s3s-fs"]
            async fn leveldb() {
                super::$test("leveldb").await
            }
        }
    )+};
}

mod dev;
mod failover;
mod idle;
mod recover;
mod refusals;

use disco_testbed::cluster::{Cluster, Plan};
use disco_testbed::s3::Injection;
use disco_testbed::wait;

use crate::harness::{Backend, Store};
use crate::load;

fn plan(engine: &str) -> Plan {
    load::plan(Backend::Embedded).store(Store::Bucket).init_args(&["--engine", engine])
}

/// The keys of the cluster's objects in a folder.
async fn objects_in(cluster: &Cluster, folder: &str) -> Vec<String> {
    let (client, prefix) = (cluster.bucket().unwrap().client(), format!("{}/{folder}", Cluster::PREFIX));
    // s3s-fs fails a listing during which an object is deleted.
    wait::until("a listing", async || client.list(&prefix).map_err(|error| error.to_string())).await.unwrap()
}

async fn until_met(injection: &Injection) {
    let is_met = async || (injection.hits() > 0).then_some(()).ok_or("no request met it".to_owned());
    wait::until("a fault to be met", is_met).await.unwrap();
}
