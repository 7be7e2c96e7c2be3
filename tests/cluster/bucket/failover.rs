//! Shards change owners under load, through each fault of the store, and no call fails.

use std::time::Duration;

use disco_testbed::s3::{Call, Fault, Rule};
use disco_testbed::wait;

use super::{objects_in, plan, until_met};
use crate::harness::{self};
use crate::load::Load;
use crate::operator::{exits, on};
use crate::stalled_disks::until_it_owns_nothing;

on_both_engines!(a_wiped_server_is_replaced_through_a_store_that_loses_and_reorders);

async fn a_wiped_server_is_replaced_through_a_store_that_loses_and_reorders(engine: &str) {
    let mut cluster = harness::start(plan(engine)).await;
    let (mut load, mut rng) = (Load::start(&cluster).await, fastrand::Rng::with_seed(harness::seed()));
    let has_tables = async || {
        let objects = objects_in(&cluster, "shards/").await;
        objects.iter().any(|key| key.ends_with(".table")).then_some(()).ok_or(format!("{objects:?}"))
    };
    wait::until("a table", has_tables).await.unwrap();

    let overtaken = Fault::SlowRequest(Duration::from_millis(50));
    let now_and_then = [Fault::SlowDown, Fault::Conflict, Fault::LateError, Fault::LostReply, overtaken];
    let mut rules = Vec::from(now_and_then.map(|fault| Rule::new(fault).share(0.03).seed(rng.u64(..))));
    rules.extend(
        [Fault::ShortBody, Fault::LateWrite].map(|fault| Rule::new(fault).share(0.1).seed(rng.u64(..))),
    );
    rules.push(Fault::UnorderedPages(16).into());
    let everywhere = |rule: &Rule| cluster.bucket_links().map(|link| link.inject(rule.clone())).collect();
    let injections: Vec<Vec<_>> = rules.iter().map(everywhere).collect();
    load.wait_for_progress().await;
    let master = cluster.master().await.unwrap();
    cluster.wipe(master).unwrap();
    cluster.settled().await;
    let all_are_met = async || match injections.iter().position(|all| all.iter().all(|it| it.hits() == 0)) {
        Some(unmet) => Err(format!("{:?}", rules[unmet])),
        None => Ok(()),
    };
    wait::until("every fault to be met", all_are_met).await.unwrap();

    // The late writes land now, in a log that is dead and in segments that were trimmed.
    cluster.bucket_links().for_each(|link| link.heal());
    load.wait_for_progress().await;
    cluster.kill_all().unwrap();
    cluster.start(master).unwrap();
    cluster.settled().await;
    load.verify(&cluster).await;
    exits(0, &mut on(&cluster, &["verify"])).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs minio or s3s-fs"]
async fn a_server_that_loses_the_store_gives_up_its_shards_and_comes_back() {
    let mut cluster = harness::start(plan(&harness::engine())).await;
    let mut load = Load::start(&cluster).await;
    // The uploads that hang land after their log has been taken over.
    for (victim, rule) in [(0, Rule::new(Fault::Hang).on(Call::Put)), (1, Fault::ExpiredToken.into())] {
        let injection = cluster.bucket_link(victim).inject(rule);
        until_met(&injection).await;
        until_it_owns_nothing(&cluster, victim).await;
        load.wait_for_progress().await;
        injection.end();
        cluster.settled().await;
    }
    let log = cluster.log(1);
    assert!(
        log.contains("the credentials have expired") && !log.contains(cluster.bucket().unwrap().secret())
    );
    load.verify(&cluster).await;
}
