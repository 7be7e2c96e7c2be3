//! A store charges for each request, so a cluster that nobody calls must make few.

use std::time::Duration;

use disco_testbed::s3::{Proxy, Usage};
use disco_testbed::wait;
use futures::future::try_join_all;

use crate::harness::{self, Backend, Store};
use crate::sample::{connect, fill};
use crate::survivors::HOUR;

/// A rate takes time to show. This spans the master's tick, and several passes of a standby.
const WINDOW: Duration = Duration::from_secs(6);

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs minio or s3s-fs"]
async fn an_idle_server_makes_under_one_request_a_second_even_while_keys_age() {
    let cluster = harness::start(harness::plan(Backend::Embedded).store(Store::Bucket)).await;
    let client = connect(&cluster).await;
    fill(&client, "key", 1_000, 100).await;
    try_join_all((0..=255).map(|key| client.put_with_ttl([key], "", HOUR))).await.unwrap();

    let usage = || Vec::from_iter(cluster.bucket_links().map(Proxy::usage));
    assert!(usage().iter().all(|usage| usage.puts > 0));
    let is_quiet = async || {
        let before = usage();
        tokio::time::sleep(WINDOW).await;
        let made: Vec<Usage> = usage().into_iter().zip(before).map(|(now, before)| now - before).collect();
        println!("in {WINDOW:?}: {made:?}");
        made.iter().all(|made| made.requests() < WINDOW.as_secs()).then_some(()).ok_or(format!("{made:?}"))
    };
    wait::until("every server to be quiet", is_quiet).await.unwrap();
}
