//! The master moves shards for their load.

use std::collections::{BTreeMap, BTreeSet};

use disco_client::Client;
use disco_testbed::wait;
use tokio_util::task::AbortOnDropHandle;

use crate::harness::{self, Backend, TestCluster};
use crate::sample::connect;

/// Reads its keys, all alike, until it is dropped.
pub struct Heat {
    client: Client,
    keys: Vec<String>,
    _reader: AbortOnDropHandle<()>,
}

/// Keeps so many of the server's shards busy.
pub async fn heat(cluster: &TestCluster, server: usize, shards: usize) -> Heat {
    let (client, mut by_shard) = (connect(cluster).await, BTreeMap::new());
    for key in (0..).map(|number| format!("hot-{number}")) {
        let location = client.locate(&key).await.unwrap();
        by_shard.extend((location.server == Some(cluster.address(server))).then_some((location.shard, key)));
        if by_shard.len() == shards {
            break;
        }
    }
    let keys = Vec::from_iter(by_shard.into_values());
    let (reader, many) = (client.clone(), Vec::from_iter(keys.iter().cycle().take(100 * shards).cloned()));
    let read = async move {
        let mut ticks = tokio::time::interval(disco_proto::timing::RETRY);
        loop {
            let _ = tokio::join!(reader.get_many(&many), ticks.tick());
        }
    };
    Heat { client, keys, _reader: AbortOnDropHandle::new(tokio::spawn(read)) }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn three_hot_shards_of_one_server_end_up_on_three() {
    let mut cluster = harness::start(harness::plan(Backend::Embedded).init_args(&["--shards", "9"])).await;
    let Heat { client, keys, _reader } = heat(&cluster, 0, 3).await;
    let are_apart = async || {
        let mut owners = BTreeSet::new();
        for key in &keys {
            owners.extend(client.locate(key).await.unwrap().server);
        }
        (owners.len() == 3).then_some(()).ok_or(format!("{owners:?}"))
    };
    wait::until("the hot shards to part", are_apart).await.unwrap();
    cluster.settled().await;
    let logs: String = (0..3).map(|server| cluster.log(server)).collect();
    assert!(logs.contains("moving 4 shards to even out load"), "{logs}");
}
