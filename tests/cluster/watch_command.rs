//! `disco watch`.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::command_line::{few_shards, text, words};
use crate::harness::{TestCluster, refused};
use crate::running::Running;
use crate::sample::{connect, fill};

fn watch(cluster: &TestCluster, line: &str) -> Running {
    Running::start(cluster.disco(&["watch"]).args(words(line)))
}

/// The next line that is no progress mark, and its cursor apart.
async fn event(watch: &mut Running) -> (Value, Option<String>) {
    loop {
        let mut event: Value = watch.line().await.parse().unwrap();
        let cursor = event.as_object_mut().unwrap().remove("cursor");
        if event["event"] != "progress" {
            return (event, cursor.map(|cursor| cursor.as_str().unwrap().to_owned()));
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn text_shows_each_change_at_once_and_ends_quietly() {
    let cluster = few_shards().await;
    let client = connect(&cluster).await;
    client.put("k", "old").await.unwrap();
    let [mut all, mut one, mut idle] = ["k", "k --key --initial", "none"].map(|line| watch(&cluster, line));
    assert_eq!(one.line().await, "put\tk\told");
    for watch in [&mut all, &mut one, &mut idle] {
        assert_eq!(watch.line().await, "ready");
    }

    client.put("other", "unseen").await.unwrap();
    client.put(b"k\t\xff", "\x1b[2J\n").await.unwrap();
    assert_eq!(all.line().await, "put\tk\\t\\xff\t\\x1b[2J\\n");
    text(&cluster, "put k brief --ttl 100ms").await;
    for watch in [&mut all, &mut one] {
        assert_eq!([watch.line().await, watch.line().await], ["put\tk\tbrief", "expire\tk"]);
    }
    client.delete("kz").await.unwrap();
    assert_eq!(all.line().await, "delete\tkz");

    let keys = fill(&client, "k/", 1_000, 200).await;
    let mut seen = Vec::new();
    while seen.len() < keys.len() {
        seen.push(all.line().await.split('\t').nth(1).unwrap().to_owned());
    }
    seen.sort();
    assert_eq!(seen, keys);

    assert_eq!(idle.close().await, (Some(0), String::new()));
    one.signal(Signal::INT);
    assert_eq!(one.end().await, (Some(0), String::new()));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn json_resumes_from_a_cursor_of_its_own_namespace() {
    let cluster = few_shards().await;
    text(&cluster, "namespace create jobs --mode locality --prefix-len 1 --history 1h").await;
    let client = connect(&cluster).await.with_namespace("jobs");
    let put = async |key: &str, value: &[u8]| u64::from(client.put(key, value).await.unwrap());
    let version = put("j1", b"\xff").await;
    let mut first = watch(&cluster, "j --namespace jobs --json --initial");
    let present = json!({"event": "put", "key": "j1", "value_base64": "/w==", "version": version});
    assert_eq!(event(&mut first).await, (present, None));
    let (ready, cursor) = event(&mut first).await;
    assert!(ready == json!({"event": "ready"}) && cursor.is_some());

    text(&cluster, "--namespace jobs put j2 v --ttl 1h").await;
    let (expiring, cursor) = event(&mut first).await;
    assert!(expiring["ttl_ms"].as_u64().unwrap() > 3_000_000, "{expiring}");
    let (cursor, version) = (cursor.unwrap(), u64::from(client.delete("j1").await.unwrap()));
    let deleted = json!({"event": "delete", "key": "j1", "version": version});
    assert_eq!(event(&mut first).await.0, deleted);
    let mark: Value = first.line().await.parse().unwrap();
    assert!(mark["event"] == "progress" && mark["cursor"].is_string(), "{mark}");

    let mut second = watch(&cluster, &format!("j --namespace jobs --json --from {cursor}"));
    assert_eq!([event(&mut second).await.0, event(&mut second).await.0], [ready, deleted]);
    refused(&mut cluster.disco(&["watch", "j", "--from", &cursor]), "another namespace").await;
    refused(&mut cluster.disco(&["watch", "j", "--from", &cursor[1..]]), "damaged").await;

    text(&cluster, "namespace drop jobs").await;
    while first.next().await.is_some() {}
    let (code, errors) = first.close().await;
    assert!(code == Some(2) && errors.contains("namespace"), "{code:?}: {errors}");
}
