//! `add`: exactly once, alone or in a batch.

use disco_client::{Batch, Condition, ErrorKind};
use disco_faults::{Action, Command};
use disco_server::Point;
use disco_testbed::wait::MAX_WAIT;
use futures::future::try_join_all;

use crate::harness::{self, Backend, TestCluster};
use crate::sample::{by_tenant, connect, in_every_mode};

/// So the write is durable, and its caller has to ask the next owner what became of it.
pub async fn die_after_the_next_sync(cluster: &TestCluster, server: usize) {
    cluster
        .inject(server, Command::Trap { point: Point::PutSynced, nth: 1, action: Action::Crash })
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_add_counts_once_in_every_mode_when_its_answer_is_lost() {
    let plan = harness::plan(Backend::Embedded)
        .servers(2)
        .faulty()
        .init_args(&["--shards", "4", "--lease", "600ms"]);
    let mut cluster = harness::start(plan).await;
    for client in in_every_mode(&connect(&cluster).await.with_timeout(MAX_WAIT)).await {
        die_after_the_next_sync(&cluster, 0).await;
        let client = &client;
        let count_up = async |key: u8| {
            let mut sums = try_join_all((0..20).map(|_| client.add([key], 1))).await.unwrap();
            sums.sort();
            assert_eq!(sums, Vec::from_iter(1..=20), "{client:?}");
            assert_eq!(client.get([key]).await.unwrap().unwrap().value, "20");
        };
        futures::future::join_all((0..24).map(count_up)).await;
        assert!(!cluster.exit_of(0).await.unwrap().success());
        cluster.start(0).unwrap();
        cluster.settled().await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_batch_with_adds_is_all_or_nothing_also_on_rows_from_the_disk() {
    let mut cluster = harness::start(harness::plan(Backend::Embedded).servers(1)).await;
    let db = by_tenant(&connect(&cluster).await).await;
    let (large, most) = (format!("1{}", "0".repeat(50_000)), i64::MAX.to_string());
    db.put_many([("t/1/stock", "10"), ("t/1/large", &large), ("t/1/most", &most)]).await.unwrap();
    assert!(cluster.terminate(0).await.unwrap().success());
    cluster.start(0).unwrap();

    let sell = || Batch::new().put("t/1/order", "3 apples").add("t/1/stock", -3).add("t/1/sold", 3);
    for (key, cause) in [("t/1/large", "not a signed 64-bit decimal"), ("t/1/most", "overflow")] {
        let refusal = db.apply(sell().add(key, 1)).await.unwrap_err();
        assert!(refusal.kind() == ErrorKind::Invalid && refusal.to_string().contains(cause), "{refusal}");
    }
    let failed = db.apply(sell().require("t/1/stock", Condition::Absent)).await.unwrap_err();
    assert_eq!(db.get("t/1/order").await.unwrap(), None);
    let applied =
        db.apply(sell().require("t/1/stock", failed.conflict().unwrap().found_version.into())).await.unwrap();
    assert_eq!(applied.sums, [7, 3]);
    let stock = db.get("t/1/stock").await.unwrap().unwrap();
    assert_eq!((stock.value, stock.version), ("7".into(), applied.version));
}
