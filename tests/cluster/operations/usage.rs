//! `namespace stats`, `locate`, `top`, and the warning of a namespace that one shard holds.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use disco_client::wire::Dialer;
use disco_client::{Client, Mode, NamespaceOptions};
use disco_proto::v1::admin_client::AdminClient;
use disco_proto::v1::usage_client::UsageClient;
use disco_proto::v1::{GetNamespaceStatsRequest, GetTopRequest, LocateRequest, UndrainRequest};
use disco_testbed::cluster::status_at;
use disco_testbed::{Ports, wait};
use serde_json::{Value, json};
use tempfile::TempDir;
use tonic::Code;

use super::{fetch, plan, printed, scrape, site, until_answer};
use crate::confirmation::on_a_terminal;
use crate::formats::start_stored;
use crate::harness::{self, Backend, TestCluster, assert_has_fields, refused};
use crate::sample::{connect, fill, fill_tenants, in_every_mode};

/// Clears a terminal, and is not UTF-8.
const NASTY: &[u8] = b"hot\x1b[2J\xff";
const NASTY_ESCAPED: &str = r"hot\x1b[2J\xff";
const NASTY_BASE64: &str = "aG90G1sySv8=";

async fn json_of(cluster: &TestCluster, args: &[&str]) -> Value {
    printed(cluster.disco(args).arg("--json")).await.parse().unwrap()
}

async fn size_of(client: &Client, name: &str) -> (u64, u64, bool) {
    let stats = client.namespace_stats(name).await.unwrap();
    (stats.keys, stats.bytes, stats.estimated)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn small_namespaces_are_counted_exactly_through_moves_and_never_in_part() {
    let mut cluster = harness::start(plan(Backend::Embedded)).await;
    let client = connect(&cluster).await;
    let [default, locality, write] = in_every_mode(&client).await;
    // Enough of them that the servers first look up which each shard has.
    let spares = (0..16).map(|number| format!("spare{number:02}")).collect::<Vec<_>>();
    let created = spares.iter().map(|name| client.create_namespace(name, NamespaceOptions::default()));
    futures::future::try_join_all(created).await.unwrap();
    fill(&default, "key/", 200, 90).await;
    fill(&locality, "aaaa", 30, 0).await;
    fill(&locality, "bbbb", 10, 0).await;

    let shard =
        async |key| json_of(&cluster, &["locate", key, "--namespace", "locality"]).await["shard"].clone();
    assert_ne!(shard("aaaa").await, shard("bbbb").await);
    let lines = printed(&mut cluster.disco(&["namespace", "stats", "--json"])).await;
    let all: Vec<Value> = lines.lines().map(|line| line.parse().unwrap()).collect();
    let expected = |name, keys: u64, shard, share| {
        json!({"name": name, "keys": keys, "bytes": 10 * keys, "estimated": false, "largest_shard": shard,
            "largest_shard_share": share})
    };
    assert_eq!((all.len(), &all[0]["keys"], &all[0]["bytes"]), (19, &json!(200), &json!(20_000)));
    assert_eq!(all[1], expected("locality", 40, shard("aaaa").await, 0.75));
    assert_eq!(all[18], expected("write", 0, Value::Null, 0.0));
    let text = printed(&mut cluster.disco(&["namespace", "stats", "locality"])).await;
    assert!(text.contains("400 B") && text.contains("75% in shard") && !text.contains("estimated"), "{text}");

    // A figure is never older than an acknowledged write, even one that is only buffered.
    for count in 1..=5 {
        write.put(format!("key{count}"), "v").await.unwrap();
        assert_eq!(size_of(&client, "write").await, (count, 5 * count, false));
    }
    default.delete("key/000000").await.unwrap();
    default.put("key/000001", "").await.unwrap();
    assert_eq!(size_of(&client, "default").await, (199, 19_810, false));

    refused(&mut cluster.disco(&["namespace", "stats", "absent"]), "no namespace").await;
    refused(&mut cluster.disco(&["namespace", "stats", "no/name"]), "name").await;
    let mut plain = UsageClient::connect(format!("http://{}", cluster.address(0))).await.unwrap();
    let both = GetNamespaceStatsRequest { namespace: "write".into(), all: true, ..Default::default() };
    assert_eq!(plain.get_namespace_stats(both).await.unwrap_err().code(), Code::InvalidArgument);

    // It waits out a failover.
    cluster.lose(2).unwrap();
    let stats = plain.get_namespace_stats(GetNamespaceStatsRequest::default()).await.unwrap().into_inner();
    assert_eq!(stats.namespaces[0].keys, 199);

    // With no coordinator, nobody takes over.
    cluster.coordinator().kill();
    cluster.kill(1);
    let output = harness::run(&mut cluster.disco(&["namespace", "stats", "--timeout", "2s"])).await;
    assert!(output.status.code() == Some(3) && output.stdout.is_empty(), "{output:?}");
    let mut request = tonic::Request::new(GetNamespaceStatsRequest::default());
    request.set_timeout(std::time::Duration::from_secs(1));
    let failure = plain.get_namespace_stats(request).await.unwrap_err();
    assert!(failure.message().contains("of 12 are not served"), "{failure}");
    let top = json_of(&cluster, &["top"]).await;
    let dead = top["servers"].as_array().unwrap().last().unwrap();
    assert_eq!([&dead["address"], &dead["reachable"]], [&json!(cluster.address(1)), &json!(false)]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tenants_on_one_shard_get_a_warning_and_those_routed_by_delimiter_none() {
    for engine in ["lsm", "leveldb"] {
        let cluster =
            harness::start(plan(Backend::Embedded).servers(1).init_args(&["--engine", engine])).await;
        let (client, site) = (connect(&cluster).await, site(&cluster, 0).await);
        let by_length = NamespaceOptions::new(Mode::Locality);
        let by_tenant = by_length.clone().delimiter("/").segments(2);
        let mut bytes = 0;
        for (name, options) in [("spread", by_tenant), ("crowded", by_length)] {
            bytes = fill_tenants(&client.create_namespace(name, options).await.unwrap()).await;
        }

        let stats = json_of(&cluster, &["namespace", "stats", "crowded"]).await;
        let is_near = |found: f64, real: u64| (0.8..1.25).contains(&(found / real as f64));
        assert!(is_near(stats["keys"].as_f64().unwrap(), 15_000), "{engine}: {stats}");
        assert!(is_near(stats["bytes"].as_f64().unwrap(), bytes), "{engine}: {stats}");
        assert_eq!([&stats["estimated"], &stats["largest_shard_share"]], [&json!(true), &json!(1.0)]);
        assert!(printed(&mut cluster.disco(&["namespace", "stats"])).await.contains("estimated"));

        let warned = async || {
            let text = printed(&mut cluster.disco(&["status"])).await;
            if text.contains("warning: ") { Ok(text) } else { Err(text) }
        };
        let text = wait::until("the warning", warned).await.unwrap();
        for part in ["is healthy", "100% of the namespace crowded", "--delimiter / --segments 2"] {
            assert!(text.contains(part) && !text.contains("spread ("), "{text}");
        }
        let status = json_of(&cluster, &["status"]).await;
        assert!(
            status["problems"] == json!([]) && status["warnings"].as_array().unwrap().len() == 1,
            "{status}"
        );

        until_answer(&site, "/", 200, "One shard holds most").await;
        let (_, page) = fetch(&site, "/").await.unwrap();
        assert!(
            page.contains("Healthy</h1>") && !page.contains("crowded") && !page.contains("tenants"),
            "{page}"
        );
        let metrics = scrape(&site).await;
        assert!(
            is_near(metrics["disco_data_keys"], 30_000) && is_near(metrics["disco_data_bytes"], 2 * bytes)
        );
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn locate_and_top_agree_on_where_the_calls_go() {
    let cluster = harness::start(plan(Backend::Embedded)).await;
    let client = connect(&cluster).await;
    let options = NamespaceOptions::new(Mode::Locality).delimiter("/");
    let tenants = client.create_namespace("tenants", options).await.unwrap();
    let located = json_of(&cluster, &["locate", "acme/users/1", "--namespace", "tenants"]).await;
    assert_eq!(located["routing_key"], "acme/");
    let mut locate = cluster.disco(&["locate"]);
    assert!(printed(locate.arg(OsStr::from_bytes(NASTY))).await.contains(NASTY_ESCAPED));
    let nasty: Value = printed(locate.arg("--json")).await.parse().unwrap();
    assert_eq!(nasty["routing_key_base64"], NASTY_BASE64);
    refused(&mut cluster.disco(&["locate", ""]), "empty").await;
    refused(&mut cluster.disco(&["locate", "key", "--namespace", "absent"]), "no namespace").await;
    let mut plain = UsageClient::connect(format!("http://{}", cluster.address(0))).await.unwrap();
    let long = LocateRequest { key: vec![b'k'; 8_193].into(), ..Default::default() };
    assert_eq!(plain.locate(long).await.unwrap_err().code(), Code::InvalidArgument);

    // The load goes on, so that it is in the window however slow the machine is.
    let load = async {
        loop {
            for _ in 0..4 {
                client.get(NASTY).await.unwrap();
            }
            tenants.add("acme/users/1", 1).await.unwrap();
        }
    };
    let look = async {
        let timed = async || {
            let top = json_of(&cluster, &["top"]).await;
            let server =
                |at: &Value| top["servers"].as_array()?.iter().find(|it| it["address"] == at["server"]);
            let (reads, writes) =
                (&server(&nasty).unwrap()["read_latency"], &server(&located).unwrap()["write_latency"]);
            if reads["p50_ms"].is_f64() && writes["p99_ms"].is_f64() { Ok(top) } else { Err(top.to_string()) }
        };
        let top = wait::until("timed calls", timed).await.unwrap();
        (top, printed(&mut cluster.disco(&["top"])).await)
    };
    let (top, text) = tokio::select! { () = load => unreachable!(), seen = look => seen };
    assert!(text.contains(NASTY_ESCAPED) && !text.contains('\x1b'), "{text}");
    let [read, written] = &top["keys"].as_array().unwrap()[..] else { panic!("{top}") };
    let pick = |key: &Value, names: [&str; 4]| Value::from_iter(names.map(|name| key[name].clone()));
    assert_eq!(
        pick(read, ["namespace", "key_base64", "shard", "writes_per_second"]),
        json!(["default", NASTY_BASE64, nasty["shard"], 0.0])
    );
    assert_eq!(
        pick(written, ["namespace", "key", "shard", "reads_per_second"]),
        json!(["tenants", "acme/users/1", located["shard"], 0.0])
    );
    let owner = |at: &Value| (at["shard"].to_string(), at["server"].to_string());
    let owners = BTreeMap::from_iter(top["shards"].as_array().unwrap().iter().map(owner));
    assert_eq!(owners, BTreeMap::from([owner(&nasty), owner(&located)]));
    assert_eq!(
        [&top["shards"][0]["shard"], &top["servers"][0]["address"]],
        [&nasty["shard"], &nasty["server"]]
    );
    assert_has_fields(&top["servers"][2], "address reachable reads_per_second writes_per_second");
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs script"]
async fn on_a_terminal_top_redraws_within_the_screen() {
    let cluster = harness::start(plan(Backend::Embedded).servers(1)).await;
    fill(&connect(&cluster).await, &"long".repeat(50), 40, 1).await;
    // Ctrl-C is typed once the second screen has begun.
    let line = r#"stty rows 15 cols 60; TERM=xterm "$disco" top"#;
    let is_second = |screen: &[u8]| String::from_utf8_lossy(screen).matches("Estimates").count() > 1;
    let (_, screen) = on_a_terminal(&cluster, line, is_second, "\x03").await;
    let first = screen.split("\x1b[H\x1b[J").nth(1).unwrap();
    assert!(first.lines().count() == 14 && first.contains("longlong"), "{first}");
    assert!(first.lines().all(|line| line.chars().count() <= 60) && first.contains('…'), "{first}");
}

#[tokio::test]
async fn at_format_1_no_server_is_asked_anything_new_until_the_upgrade() {
    let (_turn, dir, ports) = (harness::turn().await, TempDir::new().unwrap(), Ports::reserve(3).unwrap());
    let mut dev = start_stored("format-1", &dir, &ports).await;
    let address = ports.address(0).to_string();
    let client = Client::connect(&address).await.unwrap();
    let channel = Dialer::default().channel(&address).unwrap();
    let (mut usage, mut admin) = (UsageClient::new(channel.clone()), AdminClient::new(channel));
    let undrain = UndrainRequest { address: address.clone(), ..Default::default() };
    for refusal in [
        client.all_namespace_stats().await.unwrap_err().to_string(),
        client.top().await.unwrap_err().to_string(),
        client.undrain(&address).await.unwrap_err().to_string(),
        usage.get_namespace_stats(GetNamespaceStatsRequest::default()).await.unwrap_err().to_string(),
        usage.get_top(GetTopRequest::default()).await.unwrap_err().to_string(),
        admin.undrain(undrain).await.unwrap_err().to_string(),
    ] {
        assert!(refusal.contains("disco upgrade"), "{refusal}");
    }
    assert_eq!(client.with_namespace("files").locate("e/1").await.unwrap().routing_key, "e/");
    let site = status_at(&address).await.unwrap().servers.remove(0).http_address;
    until_answer(&site, "/", 200, "shown once <code>disco upgrade").await;

    client.upgrade().await.unwrap();
    assert_eq!(size_of(&client, "files").await, (2, 12, false));
    until_answer(&site, "/", 200, "Busiest shards").await;
    dev.signal(disco_testbed::Signal::TERM).unwrap();
    assert!(wait::for_exit(&mut dev).await.unwrap().success());
}
