//! `disco txn`: what it reads, prints and refuses.

use std::io::{Seek, Write};

use serde_json::{Value, json};
use tokio::process::Command;

use crate::command_line::{fails, few_shards, objects, text};
use crate::harness::{TestCluster, disco, refused, run};

fn fed(mut command: Command, input: impl AsRef<[u8]>) -> Command {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input.as_ref()).and_then(|()| file.rewind()).unwrap();
    command.stdin(file);
    command
}

async fn txn(cluster: &TestCluster, input: impl AsRef<[u8]>) -> Vec<Value> {
    let output = run(&mut fed(cluster.disco(&["txn", "--sums", "--json"]), input)).await;
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    String::from_utf8(output.stdout).unwrap().lines().map(|line| line.parse().unwrap()).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn it_prints_what_it_read_and_names_a_failed_condition() {
    let cluster = few_shards().await;
    let writes = json!({"writes": [
        {"key": "a", "value": "1"}, {"key_base64": "/w==", "value_base64": "/gA="}, {"key": "n", "add": -2},
        {"key": "brief", "value": "", "ttl_ms": 3_600_000},
    ]});
    assert_eq!(txn(&cluster, writes.to_string()).await, [json!({"key": "n", "sum": -2})]);
    assert!(objects(&cluster, "get brief --json").await[0]["ttl_ms"].is_u64());
    let (stored, binary) =
        (objects(&cluster, "getmany n a --json").await, r#"{"reads":[{"key_base64":"/w=="}]}"#);
    assert_eq!(txn(&cluster, binary).await[0]["value_base64"], "/gA=");

    let version = &stored[1]["version"];
    let holding = [
        json!({"key": "a", "if_version": version}),
        json!({"key": "n", "expect": "-2"}),
        json!({"key": "b", "if_absent": true}),
        json!({"key": "c", "expect": null}),
    ];
    let guarded = |conditions: &[Value]| {
        let writes = json!([{"key": "a", "value": null}, {"key": "b", "value": "moved"}]);
        json!({"conditions": conditions, "reads": ["n", "b", "a"], "writes": writes}).to_string()
    };
    for (wrong, cause) in [
        (json!({"key": "a", "if_absent": true}), format!("a has version {version}")),
        (json!({"key": "a", "expect": null}), format!("a has version {version}")),
        (json!({"key": "a", "expect": "2"}), "a has another value".into()),
        (json!({"key": "c", "expect": ""}), "c is absent".into()),
        (json!({"key": "c", "if_version": version}), "c is absent".into()),
    ] {
        let mut command = fed(cluster.disco(&["txn"]), guarded(&[&holding[..], &[wrong]].concat()));
        fails(&mut command, 1, &format!("conditions[4]: the key {cause}")).await;
    }
    assert_eq!(txn(&cluster, guarded(&holding)).await, stored);
    assert_eq!(text(&cluster, "getmany a b").await, "b\tmoved\n");

    let no_counter = r#"{"writes":[{"key":"a","value":"x"},{"key":"b","add":1}]}"#;
    refused(&mut fed(cluster.disco(&["txn"]), no_counter), "not a signed 64-bit decimal").await;
    // As a Windows editor saves it, and with a number in the quotes that some tools add.
    let saved = "\u{feff}{\r\n  \"Writes\": [ {\"Key\": \"n\", \"add\": \"5\"} ]\r\n}\r\n";
    let utf16: Vec<_> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(txn(&cluster, saved).await[0]["sum"], 3);
    assert_eq!(txn(&cluster, utf16).await[0]["sum"], 8);
}

#[tokio::test]
async fn bad_input_is_refused_before_any_server_is_asked() {
    let nobody = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = nobody.local_addr().unwrap().to_string();
    let (reads, large) = (vec!["k"; 1_000], json!({"key": "k", "value": "v".repeat(2 << 20)}));
    for (input, cause) in [
        ("", "no JSON object"),
        ("{}", "no condition, read or write"),
        (r#"{"reads":["a"]"#, "never closed"),
        (r#"{"reads":["a"]} {"reads":["b"]}"#, "a second object"),
        (r#"{"condition":[],"reads":["a"]}"#, r#""condition" is unknown"#),
        (r#"{"reads":["a"],"reads":["b"]}"#, "given twice"),
        (r#"{"reads":"a"}"#, "must be a list"),
        (r#"{"reads":["a",""]}"#, "reads[1]"),
        (r#"{"conditions":[{"key":"a"}]}"#, "exactly one of"),
        (r#"{"conditions":[{"key":"a","if_absent":true,"if_version":1}]}"#, "exactly one of"),
        (r#"{"conditions":[{"key":"a","if_version":-1}]}"#, "unsigned 64-bit"),
        (r#"{"writes":[{"key":"a"}]}"#, "null to delete"),
        (r#"{"writes":[{"key":"a","value":1.50}]}"#, "without quotes"),
        (r#"{"writes":[{"key":"a","add":1.5}]}"#, "signed 64-bit"),
        (r#"{"writes":[{"key":"a","add":1,"ttl_ms":5}]}"#, "writes[0]: only a put takes a lifetime"),
        (
            r#"{"writes":[{"key":"a","add":1},{"key":"b","value":"","ttl_ms":0}]}"#,
            "writes[1]: the lifetime is 0",
        ),
        (
            &json!({"writes": [{"key": "k", "value": "v".repeat(4 << 20)}]}).to_string(),
            "writes[0]: the value has",
        ),
        (&json!({"reads": reads, "writes": [{"key": "k", "add": 1}]}).to_string(), "1000"),
        (&json!({"writes": [large, large]}).to_string(), "limit of 3145728"),
    ] {
        refused(&mut fed(disco(&["txn", "--endpoints", &address]), input), cause).await;
    }
}
