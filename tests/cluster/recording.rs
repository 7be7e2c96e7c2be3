//! The traces that the client records.

use std::path::Path;

use disco_client::{Batch, Client, Condition, Range, Trace};
use futures::FutureExt;
use serde_json::{Value, json};

use crate::harness::{self, Backend};
use crate::sample::{fill, in_every_mode, read_all};

fn lines(path: &Path) -> Vec<Value> {
    let text = std::fs::read_to_string(path).unwrap();
    assert!(text.lines().next().unwrap().contains(r#""format":1"#), "{text}");
    text.lines().map(|line| line.parse().unwrap()).filter(|line: &Value| line["op"] != "mark").collect()
}

async fn assert_linearizable(trace: &Path) {
    let output = harness::run(harness::disco(&["check"]).arg(trace)).await;
    assert!(output.status.success(), "{output:?}");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_kind_of_call_is_recorded_as_it_ended() {
    let cluster = harness::start(harness::plan(Backend::Embedded).servers(1)).await;
    let path = cluster.dir().join("trace.jsonl");
    let (trace, mut clock) = (Trace::create(&path).unwrap(), Trace::now());
    let client =
        Client::builder().endpoints(cluster.endpoints()).trace(trace.clone()).connect().await.unwrap();
    let [client, locality, _] = in_every_mode(&client).await;

    let put = u64::from(client.put("a", b"\xff").await.unwrap());
    client.get("a").await.unwrap();
    client.put_if("a", "no", Condition::Absent).await.unwrap_err();
    let deleted = u64::from(client.delete_if("a", Condition::Version(put.into())).await.unwrap());
    client.get("a").await.unwrap();
    let batch =
        Batch::new().require("pre/1", Condition::Absent).put("pre/1", "x").put("pre/2", "y").delete("pre/3");
    let batch = u64::from(locality.batch(batch).await.unwrap());
    read_all(&locality, Range::prefix("pre/").start_after("pre/1")).await;
    read_all(&locality, Range::prefix("").limit(1).keys_only()).await;
    client.with_namespace("missing").delete("a").await.unwrap_err();
    assert!(client.put("dropped", "v").now_or_never().is_none());
    trace.flush().await.unwrap();

    let mut recorded = lines(&path);
    for line in recorded.iter_mut().map(|line| line.as_object_mut().unwrap()) {
        assert!(line.remove("client").unwrap().is_string());
        for time in [line.remove("start"), line.remove("end")].into_iter().flatten() {
            assert!((clock..=Trace::now()).contains(&time.as_u64().unwrap()));
            clock = time.as_u64().unwrap();
        }
    }
    let expected = json!([
        {"op": "put", "key": "a", "value_base64": "/w==", "version": put},
        {"op": "get", "key": "a", "value_base64": "/w==", "version": put},
        {"op": "put", "key": "a", "value": "no", "if_absent": true, "status": "condition_failed"},
        {"op": "delete", "key": "a", "if_version": put, "version": deleted},
        {"op": "get", "key": "a", "value": null},
        {"op": "batch", "namespace": "locality", "version": batch, "conditions": [{"key": "pre/1", "if_absent": true}],
            "writes": [{"key": "pre/1", "value": "x"}, {"key": "pre/2", "value": "y"}, {"key": "pre/3", "value": null}]},
        {"op": "getrange", "namespace": "locality", "prefix": "pre/", "start_after": "pre/1", "snapshot": true,
            "complete": true, "entries": [{"key": "pre/2", "value": "y", "version": batch}]},
        {"op": "getrange", "namespace": "locality", "prefix": "", "limit": 1, "keys_only": true, "complete": false,
            "through": "pre/1", "entries": [{"key": "pre/1", "version": batch}]},
        {"op": "delete", "namespace": "missing", "key": "a", "status": "fail"},
        {"op": "put", "key": "dropped", "value": "v", "status": "unknown"},
    ]);
    assert_eq!(Value::from(recorded), expected);
    assert_linearizable(&path).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_sample_holds_the_keys_that_its_hash_picks() {
    let cluster = harness::start(harness::plan(Backend::Embedded).servers(1)).await;
    let path = cluster.dir().join("trace.jsonl");
    let builder =
        Client::builder().endpoints(cluster.endpoints()).trace(Trace::create(&path).unwrap().sample(4));
    let [_, client, _] = in_every_mode(&builder.connect().await.unwrap()).await;
    let keys = fill(&client, "key/", 100, 1).await;
    let (sampled, others): (Vec<_>, Vec<_>) =
        keys.iter().partition(|key| xxhash_rust::xxh3::xxh3_64(key.as_bytes()).is_multiple_of(4));
    // Without its false condition, this would read as a refusal for no reason.
    client.batch(Batch::new().require(others[0], Condition::Absent).delete(sampled[0])).await.unwrap_err();
    read_all(&client, Range::prefix("")).await;
    drop(client);

    let mut puts = lines(&path);
    let range = puts.pop().unwrap();
    puts.sort_by_key(|put| put["key"].to_string());
    let keys_in = |records: &[Value]| Value::from_iter(records.iter().map(|record| record["key"].clone()));
    assert_eq!(keys_in(&puts), json!(sampled));
    assert_eq!(
        (keys_in(range["entries"].as_array().unwrap()), &range["sample"]),
        (json!(sampled), &json!(4))
    );
    assert_linearizable(&path).await;
}
