//! The commands that use a cluster: their output, exit codes and limits.

use std::ffi::OsStr;
use std::fs::File;
use std::net::TcpListener;
use std::os::unix::ffi::OsStrExt;

use serde_json::{Value, json};
use tokio::process::Command;

use crate::harness::{self, Backend, TestCluster, disco, refused, run};
use crate::sample::{connect, fill};

async fn one_server() -> TestCluster {
    harness::start(harness::plan(Backend::Embedded).servers(1)).await
}

/// One server that starts quickly.
pub async fn few_shards() -> TestCluster {
    harness::start(harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "4"])).await
}

/// The output of a command that must succeed without a word on stderr.
async fn printed(command: &mut Command) -> Vec<u8> {
    let output = run(command).await;
    assert!(output.status.success() && output.stderr.is_empty(), "{command:?}: {output:?}");
    output.stdout
}

pub async fn text(cluster: &TestCluster, line: &str) -> String {
    String::from_utf8(printed(&mut cluster.disco(&words(line))).await).unwrap()
}

pub async fn objects(cluster: &TestCluster, line: &str) -> Vec<Value> {
    text(cluster, line).await.lines().map(|line| line.parse().unwrap()).collect()
}

async fn version(command: &mut Command) -> u64 {
    String::from_utf8(printed(command).await).unwrap().strip_suffix('\n').unwrap().parse().unwrap()
}

pub async fn fails(command: &mut Command, code: i32, cause: &str) {
    let output = run(command).await;
    let named = String::from_utf8_lossy(&output.stderr).contains(cause);
    assert!(
        output.status.code() == Some(code) && named && output.stdout.is_empty(),
        "{command:?}: {output:?}"
    );
}

/// Splits at spaces, and reads `''` as an empty argument.
pub fn words(line: &str) -> Vec<&str> {
    line.split(' ').map(|word| if word == "''" { "" } else { word }).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn put_get_and_delete_answer_by_exit_code() {
    let cluster = one_server().await;
    let disco = |line: &str| cluster.disco(&words(line));
    fails(&mut disco("get k"), 1, "not found").await;
    let first = version(&mut disco("put k -1 --if-absent")).await;
    assert_eq!(text(&cluster, "get k").await, "-1");
    assert_eq!(
        objects(&cluster, "get k --json").await,
        [json!({"key": "k", "value": "-1", "version": first})]
    );
    fails(&mut disco("put k no --if-absent"), 1, &format!("has version {first}")).await;

    let second = version(&mut disco(&format!("put k '' --if-version {first}"))).await;
    assert_eq!(text(&cluster, "get k").await, "");
    fails(&mut disco(&format!("put k no --if-version {first}")), 1, "condition failed").await;
    fails(&mut disco(&format!("delete k --if-version {first}")), 1, "condition failed").await;
    assert_eq!(text(&cluster, &format!("delete k --if-version {second}")).await, "");
    fails(&mut disco(&format!("delete k --if-version {second}")), 1, "absent").await;
    assert_eq!(text(&cluster, "delete k").await, "");
    fails(&mut disco("get k --json"), 1, "not found").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn lifetimes_are_set_renewed_shown_and_cleared() {
    let cluster = few_shards().await;
    let disco = |line: &str| cluster.disco(&words(line));
    let hours =
        async |line| Some(objects(&cluster, line).await[0].get("ttl_ms")?.as_u64()?.div_ceil(3_600_000));
    fails(&mut disco("renew k --ttl 1h"), 1, "not found").await;
    let first = version(&mut disco("put k v --ttl 1h --if-absent")).await;
    fails(&mut disco("put k v --ttl 9h --if-absent"), 1, "condition failed").await;
    fails(&mut disco("renew k --ttl 9h --if-version 1"), 1, &format!("has version {first}")).await;
    assert_eq!(hours("get k --json").await, Some(1));
    assert_eq!(text(&cluster, &format!("renew k --ttl 2h --if-version {first}")).await, "");
    for line in ["get k --json", "getmany k --json", "getrange k --json --keys-only", "export"] {
        assert_eq!(hours(line).await, Some(2), "{line}");
    }
    text(&cluster, &format!("put k v --if-version {first}")).await;
    fails(&mut disco("renew k --ttl 1h"), 0, "has no lifetime").await;
    assert_eq!(hours("get k --json").await, None);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn history_is_set_and_shown() {
    let plan = harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "4", "--history", "2m"]);
    let cluster = harness::start(plan).await;
    text(&cluster, "namespace create logs --mode write --history 1h").await;
    let table = "default  default  history 2m\nlogs     write    batch-size 1000, history 1h\n";
    assert_eq!(text(&cluster, "namespace list").await, table);
    text(&cluster, "namespace set logs --history 0s").await;
    let listed = objects(&cluster, "namespace list --json").await;
    assert!(listed[0]["history_ms"] == 120_000 && listed[1].get("history_ms").is_none(), "{listed:?}");
    let stats = objects(&cluster, "namespace stats default --json").await.remove(0);
    assert!(stats["history_ms"] == 120_000 && stats["history_bytes"].is_u64(), "{stats}");
    assert!(text(&cluster, "namespace stats").await.contains("history 2m ("));
    refused(&mut cluster.disco(&words("namespace set nosuch --history 1h")), "nosuch").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn keys_and_values_are_bytes_up_to_their_limits() {
    let cluster = one_server().await;
    let (key, value) = (OsStr::from_bytes(b"k\xff\t"), OsStr::from_bytes(b"\x1b[2J\\\n\x80"));
    let stored = version(cluster.disco(&["put"]).args([key, value])).await;
    assert_eq!(printed(cluster.disco(&["get"]).arg(key)).await, value.as_bytes());
    assert_eq!(text(&cluster, "getrange k").await, "k\\xff\\t\t\\x1b[2J\\\\\\n\\x80\n");
    let expected = json!({"key_base64": "a/8J", "value_base64": "G1sySlwKgA==", "version": stored});
    assert_eq!(objects(&cluster, "getrange k --json").await, [expected]);

    let (longest, file) = ("K".repeat(8 << 10), cluster.dir().join("value"));
    let largest: Vec<u8> = b"\xef\xbb\xbf\r\n\0".iter().copied().cycle().take(2 << 20).collect();
    std::fs::write(&file, &largest).unwrap();
    version(cluster.disco(&["put", &longest]).stdin(File::open(&file).unwrap())).await;
    assert!(printed(&mut cluster.disco(&["get", &longest])).await == largest);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn getrange_prints_in_order_and_a_closed_pipe_ends_quietly() {
    let cluster = one_server().await;
    let keys = fill(&connect(&cluster).await, "k", 3, 2).await;
    version(&mut cluster.disco(&["put", "a", "é"])).await;
    assert_eq!(text(&cluster, "getrange k").await, "k000000\tvv\nk000001\tvv\nk000002\tvv\n");
    assert_eq!(text(&cluster, "getrange '' --limit 2").await, "a\té\nk000000\tvv\n");
    assert_eq!(text(&cluster, "getrange k --start-after k000000 --keys-only").await, "k000001\nk000002\n");
    assert_eq!(text(&cluster, "getrange k --limit 0").await + &text(&cluster, "getrange none").await, "");
    let listed = objects(&cluster, "getrange k --json --keys-only").await;
    assert_eq!(Value::from_iter(listed.iter().map(|entry| entry["key"].clone())), json!(keys));
    assert!(listed.iter().all(|entry| entry.get("value").is_none() && entry["version"].is_u64()));

    for line in ["getrange ''", "get a", "put a b", "status", "namespace list"] {
        let mut command = cluster.disco(&words(line));
        let (reader, closed) = std::io::pipe().unwrap();
        drop(reader);
        let child = command.stdout(closed).stderr(std::process::Stdio::piped()).spawn().unwrap();
        let output = child.wait_with_output().await.unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{line}: {output:?}");
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn ranges_counters_and_many_keys_work_in_a_namespace_with_a_delimiter() {
    let plan =
        harness::plan(Backend::Embedded).servers(1).init_args(&["--mode", "locality", "--delimiter", "::"]);
    let cluster = harness::start(plan).await;
    let disco = |line: &str| cluster.disco(&words(line));
    text(&cluster, "namespace create t --mode LOCALITY --delimiter / --segments 2").await;
    let listed = objects(&cluster, "namespace list --json").await;
    let settings =
        listed.iter().map(|it| json!([it["mode"], it["prefix_len"], it["delimiter"], it["segments"]]));
    assert_eq!(
        Vec::from_iter(settings),
        [json!(["locality", null, "::", 1]), json!(["locality", null, "/", 2])]
    );

    for (number, key) in (1..).zip(["a", "b", "c", "d"]) {
        assert_eq!(text(&cluster, &format!("add k{key} -{number}")).await, format!("-{number}\n"));
    }
    assert_eq!(text(&cluster, "getrange k --start kb --end kd --reverse").await, "kc\t-3\nkb\t-2\n");
    assert_eq!(text(&cluster, "getrange k --reverse --limit 1 --keys-only").await, "kd\n");
    assert_eq!(text(&cluster, "getrange k --start-after ka --count").await, "3\n");
    assert_eq!(text(&cluster, "getrange k --start-after kz --end kc").await, "");
    assert_eq!(objects(&cluster, "getrange '' --count --json").await, [json!({"count": 4})]);
    assert_eq!(text(&cluster, "getmany kd none ka").await, "kd\t-4\nka\t-1\n");
    assert_eq!(objects(&cluster, "export k --start kd").await, objects(&cluster, "getmany kd --json").await);

    text(&cluster, "put kz text").await;
    for (line, cause) in [
        ("add kz 1", "not a signed 64-bit decimal"),
        ("add ka -9223372036854775808", "overflow"),
        ("add ka 1.5", "1.5"),
        ("getrange k --start kd --end kb --reverse", "after its end"),
        ("deleterange k --end ''", "empty"),
        ("deleterange k --start b", "does not begin with the prefix"),
        ("deleterange k --end z", "does not begin with the prefix"),
        ("getrange k --end 4 --count", "does not begin with the prefix"),
        ("export k --start b", "does not begin with the prefix"),
        ("deleterange ''", "--all"),
        ("deleterange '' --start ''", "--all"),
        ("getmany ka ''", "index 1"),
        ("namespace create u --delimiter /", "LOCALITY"),
        ("namespace create u --mode locality --delimiter ''", "empty"),
        ("namespace create u --mode locality --segments 2", "delimiter"),
    ] {
        fails(&mut disco(line), 2, cause).await;
    }
    assert_eq!(text(&cluster, "getrange --start kb --end kd --count").await, "2\n");
    fails(&mut disco("namespace stats --namespace nosuch"), 2, "nosuch").await;
    assert_eq!(text(&cluster, "deleterange --start kb --end kd").await, "2\n");
    assert_eq!(text(&cluster, "deleterange '' --all").await, "3\n");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn namespaces_and_shared_options_work_on_either_side_of_the_subcommand() {
    let cluster = one_server().await;
    text(&cluster, "namespace create files --mode LOCALITY --prefix-len 3").await;
    text(&cluster, "namespace --timeout 9s create logs --mode Write").await;
    refused(&mut cluster.disco(&words("namespace create files")), "files").await;
    let table = "default  default\nfiles    locality  prefix-len 3\nlogs     write     batch-size 1000\n";
    assert_eq!(text(&cluster, "namespace list --timeout 9s").await, table);
    let files = json!({"name": "files", "mode": "locality", "prefix_len": 3, "batch_size": null});
    assert_eq!(objects(&cluster, "namespace list --json").await[1], files);

    text(&cluster, "--namespace files put k v").await;
    assert_eq!(text(&cluster, "--namespace logs get k --namespace files").await, "v");
    fails(&mut cluster.disco(&words("get k")), 1, "not found").await;
    let unused = TcpListener::bind("127.0.0.1:0").unwrap();
    for line in
        ["--endpoints @ namespace list", "namespace --endpoints @ list", "namespace list --endpoints @"]
    {
        let mut command = disco(&words(&line.replace('@', &cluster.address(0))));
        command.env("DISCO_ENDPOINTS", unused.local_addr().unwrap().to_string());
        assert_eq!(printed(&mut command).await, table.as_bytes());
    }

    text(&cluster, "namespace drop files").await;
    fails(&mut cluster.disco(&words("namespace drop files")), 1, "no namespace").await;
    for line in ["get k", "put k v", "delete k", "getrange k"] {
        refused(cluster.disco(&words(line)).args(["--namespace", "files"]), "no namespace \"files\"").await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn status_reports_whenever_a_server_answers() {
    let mut cluster = harness::start(harness::plan(Backend::Embedded)).await;
    let status = objects(&cluster, "status --json").await.remove(0);
    assert_eq!(status["cluster_id"], cluster.status().await.unwrap().cluster_id);
    assert_eq!(status["healthy"], true);
    let servers = status["servers"].as_array().unwrap();
    assert_eq!(servers.iter().filter(|server| server["master"] == true).count(), 1);
    assert_eq!(servers.iter().map(|server| server["shards"].as_u64().unwrap()).sum::<u64>(), 64);
    let report = text(&cluster, "status").await;
    assert!(report.contains("is healthy: 64 of 64 shards served"), "{report}");
    for number in 0..3 {
        let server = servers.iter().find(|server| server["address"] == cluster.address(number)).unwrap();
        assert!(server["pid"] == cluster.pid(number).unwrap() && report.contains(&cluster.address(number)));
    }

    // With no coordinator, the dead server's shards stay where they are.
    cluster.coordinator().kill();
    cluster.kill(0);
    assert_eq!(objects(&cluster, "status --json").await[0]["healthy"], false);
    assert!(text(&cluster, "status").await.contains("NOT healthy"));

    cluster.kill_all().unwrap();
    for line in ["status", "get k", "put k v", "delete k", "getrange k", "namespace list"] {
        fails(cluster.disco(&words(line)).args(["--timeout", "300ms"]), 3, "timed out after 300ms").await;
    }
}

#[tokio::test]
async fn bad_input_is_refused_before_any_connection() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let aimed = |line: &str| {
        let mut command =
            disco(&words(&line.replace("LONG", &"k".repeat((8 << 10) + 1)).replace('@', &address)));
        command.env("DISCO_ENDPOINTS", &address);
        command
    };
    let cases = [
        ("put '' v", "the key is empty"),
        ("get ''", "the key is empty"),
        ("put LONG v", "8193 bytes"),
        ("delete LONG", "8193 bytes"),
        ("getrange LONG", "the prefix has 8193 bytes"),
        ("getrange k --start-after LONG", "8193 bytes"),
        ("getrange k --limit many", "--limit"),
        ("put k v --if-absent --if-version 1", "cannot be used with"),
        ("put k v --ttl 0s", "at least 1 ms"),
        ("put k v --ttl 30", "unit"),
        ("renew k --ttl 11y", "3650 days"),
        ("renew k", "--ttl"),
        ("watch '' --key", "the key is empty"),
        ("watch k --from nonsense", "the cursor is damaged"),
        ("watch k --from c --initial", "cannot be used with"),
        ("lock '' -- true", "the key is empty"),
        ("lock k", "<COMMAND>"),
        ("namespace set n --history 11y", "3650 days"),
        ("get", "<KEY>"),
        ("get k --timeout 5", "unit"),
        ("get k --timeout 0s", "--timeout"),
        ("get k --namespace a/b", "not a namespace name"),
        ("get k --endpoints @,nowhere", "host:port"),
        ("get k --endpoints ,", "no endpoints"),
        ("get k --coordinator @", "zk://"),
        ("--endpoints @ get k --coordinator zk://@/path", "not both"),
        ("namespace create ''", "not a namespace name"),
        ("namespace drop LONG", "limit of 64"),
        ("namespace create n --mode fast", "possible values"),
        ("namespace create n --prefix-len 4", "LOCALITY"),
        ("namespace create n --mode locality --prefix-len 0", "--prefix-len"),
        ("namespace create n --mode write --batch-size 100001", "limit of 100000"),
    ];
    for (line, cause) in cases {
        refused(&mut aimed(line), cause).await;
    }
    refused(aimed("put k").stdin(File::open("/dev/zero").unwrap()), "over the limit of 2097152 bytes").await;
    listener.set_nonblocking(true).unwrap();
    assert!(listener.accept().is_err(), "a command connected");
}
