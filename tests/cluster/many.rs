//! Many keys in one call.

use std::time::Duration;

use disco_client::{ErrorKind, MAX_VALUE_BYTES, Range};

use crate::harness::{self, Backend};
use crate::sample::{connect, in_every_mode};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn each_key_gets_its_own_value_from_memory_the_disk_or_a_buffer() {
    let mut cluster =
        harness::start(harness::plan(Backend::Embedded).servers(2).init_args(&["--shards", "4"])).await;
    let clients = in_every_mode(&connect(&cluster).await).await;
    let pair = |number: usize| {
        let size = if number.is_multiple_of(1_000) { MAX_VALUE_BYTES } else { number % 50 };
        (format!("{number:04}"), vec![number as u8; size])
    };
    // More than one peek for each owner, of which every third is absent, and some are asked for twice.
    let asked: Vec<_> = (0..3_000).rev().chain([1, 1]).collect();
    for (round, client) in clients.iter().enumerate() {
        let versions = client.put_many((0..3_000).filter(|number| number % 3 != 2).map(pair)).await.unwrap();
        let versions: Vec<_> = versions.into_iter().map(Result::unwrap).collect();
        if round == 0 {
            assert!(cluster.terminate(0).await.unwrap().success());
            cluster.start(0).unwrap();
        }
        let outcomes = client.get_many(asked.iter().map(|number| format!("{number:04}"))).await.unwrap();
        assert_eq!(outcomes.len(), asked.len());
        for (&number, outcome) in asked.iter().zip(outcomes) {
            let found =
                outcome.unwrap().map(|entry| (entry.key.to_vec(), entry.value.to_vec(), entry.version));
            let (key, value) = pair(number);
            let expected =
                (number % 3 != 2).then(|| (key.into_bytes(), value, versions[number - number / 3]));
            assert!(found == expected, "key {number} of {client:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_bad_call_stores_nothing_and_a_lost_server_fails_only_its_keys() {
    let plan = harness::plan(Backend::Embedded).servers(2).init_args(&["--shards", "4", "--lease", "60s"]);
    let mut cluster = harness::start(plan).await;
    let client = connect(&cluster).await;
    let large = "v".repeat(MAX_VALUE_BYTES + 1);
    for (last, cause) in
        [(("", "v"), "index 1: the key is empty"), (("a", "2"), "twice"), (("b", &large), "the value")]
    {
        let refusal = client.put_many([("a", "1"), last]).await.unwrap_err();
        assert!(refusal.kind() == ErrorKind::Invalid && refusal.to_string().contains(cause), "{refusal}");
    }
    let endless = || (0u64..).map(u64::to_be_bytes);
    assert!(client.put_many(endless().zip(endless())).await.unwrap_err().to_string().contains("10000"));
    assert!(client.get_many(endless()).await.unwrap_err().to_string().contains("10000"));
    assert_eq!(
        client.with_namespace("none").get_many(["a"]).await.unwrap_err().kind(),
        ErrorKind::NoNamespace
    );
    assert!(client.get_many([""; 0]).await.unwrap().is_empty());
    assert_eq!(client.count(Range::all()).await.unwrap(), 0);

    cluster.lose(1).unwrap();
    let (client, keys) = (client.with_timeout(Duration::from_secs(2)), || endless().take(40));
    let stored = client.put_many(keys().zip(keys())).await.unwrap();
    assert!(stored.iter().any(Result::is_ok) && stored.iter().any(Result::is_err), "{stored:?}");
    for (put, got) in stored.into_iter().zip(client.get_many(keys()).await.unwrap()) {
        match put {
            Ok(version) => assert_eq!(got.unwrap().unwrap().version, version),
            Err(_) => assert_eq!(got.unwrap_err().kind(), ErrorKind::Unavailable),
        }
    }
}
