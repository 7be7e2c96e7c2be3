//! `/metrics`, and the alert rules.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::PathBuf;

use disco_client::{Condition, Range};
use disco_proto::v1::GetRequest;
use disco_proto::v1::kv_client::KvClient;
use tokio::process::Command;

use super::{fetch, plan, printed, site, until_answer};
use crate::events::{Via, on_prefix};
use crate::harness::{self, Backend};
use crate::sample::{connect, fill, read_all};
use crate::survivors::Brief;

fn in_project(path: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "..", path].iter().collect()
}

/// Each series, with its labels.
pub async fn scrape(site: &str) -> BTreeMap<String, f64> {
    let (_, text) = fetch(site, "/metrics").await.unwrap();
    let samples =
        text.lines().filter(|line| !line.starts_with('#')).map(|line| line.split_once(' ').unwrap());
    samples.map(|(series, value)| (series.to_owned(), value.parse().unwrap())).collect()
}

fn metrics_named_in(text: &str) -> BTreeSet<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let family = |word: &str| {
        ["_bucket", "_sum", "_count"].iter().fold(word, |word, end| word.trim_end_matches(end)).to_owned()
    };
    words.filter(|word| word.starts_with("disco_")).map(family).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn they_count_what_happened_and_are_those_that_rules_and_docs_name() {
    let mut cluster = harness::start(plan(Backend::Embedded).servers(1)).await;
    let (site, client) = (site(&cluster, 0).await, connect(&cluster).await);
    let keys = fill(&client, "secret/", 500, 1).await;
    client.put_if(&keys[0], "again", Condition::Absent).await.unwrap_err();
    read_all(&client, Range::prefix("")).await;
    let mut plain = KvClient::connect(format!("http://{}", cluster.address(0))).await.unwrap();
    plain.get(GetRequest { key: "secret".into(), ..Default::default() }).await.unwrap();

    let before = scrape(&site).await;
    for (series, range) in [
        // The client repeats a call that is slow to be answered.
        (r#"disco_calls_total{op="write",via="stream"}"#, 501.0..=1500.0),
        (r#"disco_calls_total{op="get",via="stream"}"#, 0.0..=0.0),
        (r#"disco_calls_total{op="get",via="unary"}"#, 1.0..=1.0),
        (r#"disco_call_duration_seconds_count{op="write",via="stream"}"#, 1.0..=50.0),
        (r#"disco_call_duration_seconds_count{op="get",via="unary"}"#, 1.0..=1.0),
        (r#"disco_call_failures_total{reason="condition_failed"}"#, 1.0..=3.0),
        ("disco_ranges_total", 1.0..=3.0),
        ("disco_log_fsync_duration_seconds_count", 2.0..=600.0),
        (r#"disco_log_fsync_duration_seconds_bucket{le="0.00005"}"#, 0.0..=600.0),
        (r#"disco_log_fsync_duration_seconds_bucket{le="10"}"#, 2.0..=600.0),
        ("disco_lease_margin_seconds", 0.001..=1.5),
        ("disco_shards_served", 12.0..=12.0),
        ("disco_master", 1.0..=1.0),
        ("disco_busiest_shard_calls_per_second", 1.0..=500.0),
        ("disco_certificate_expiry_timestamp_seconds", f64::INFINITY..=f64::INFINITY),
        ("disco_log_bytes", 5e3..=1e6),
        (r#"disco_disk_free_bytes{disk="local"}"#, 1e6..=1e20),
        (r#"disco_takeover_duration_seconds_count{cause="failover"}"#, 0.0..=0.0),
    ] {
        assert!(range.contains(&before[series]), "{series} is {}", before[series]);
    }

    assert!(before["disco_data_keys"].is_nan());
    until_answer(&site, "/metrics", 200, "disco_data_keys 500").await;

    let mut events = Via::Client(&client).ready(on_prefix("default", "brief")).await;
    until_answer(&site, "/metrics", 200, "disco_watches 1\n").await;
    Brief::put(&client, "brief", 1).await;
    events.expect(&["put brief=brief", "expire brief"]).await;
    drop(events);
    until_answer(&site, "/metrics", 200, "disco_watches 0\n").await;
    let watched = scrape(&site).await;
    let counters = ["disco_watch_events_total", "disco_watch_resets_total", "disco_expired_keys_total"];
    assert_eq!(counters.map(|name| (before[name], watched[name])), [(0.0, 2.0), (0.0, 0.0), (0.0, 1.0)]);

    let other = cluster.join().unwrap();
    cluster.settled().await;
    cluster.kill(other);
    cluster.settled().await;
    let after = scrape(&site).await;
    assert_eq!(after[r#"disco_takeover_duration_seconds_count{cause="failover"}"#], 6.0);
    assert!(after.keys().eq(before.keys()), "the set of series is not fixed");

    let real = metrics_named_in(&Vec::from_iter(after.into_keys()).join(" "));
    let named_in = |path| metrics_named_in(&fs::read_to_string(in_project(path)).unwrap());
    assert_eq!(named_in("docs/run/operations.md"), real);
    let in_rules = named_in("deploy/prometheus/alerts.yml");
    assert!(!in_rules.is_empty() && in_rules.is_subset(&real), "{:?}", in_rules.difference(&real));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs promtool"]
async fn promtool_accepts_the_output_and_the_rules_pass_their_tests() {
    let promtool = |args: &[&str]| {
        let mut promtool = Command::new("promtool");
        promtool.args(args).current_dir(in_project("deploy/prometheus"));
        promtool
    };
    let cluster = harness::start(plan(Backend::Embedded).servers(1)).await;
    let (code, text) = fetch(&site(&cluster, 0).await, "/metrics").await.unwrap();
    assert_eq!(code, 200);
    let output = cluster.dir().join("metrics");
    fs::write(&output, text).unwrap();
    printed(promtool(&["check", "metrics"]).stdin(File::open(output).unwrap())).await;
    printed(&mut promtool(&["check", "config", "prometheus.yml"])).await;
    printed(&mut promtool(&["check", "rules", "alerts.yml"])).await;
    printed(&mut promtool(&["test", "rules", "alerts_test.yml"])).await;

    let read = |name| fs::read_to_string(in_project("deploy/prometheus").join(name)).unwrap();
    let tests = read("alerts_test.yml");
    for alert in read("alerts.yml").lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(&format!("- alertname: {alert}\n")), "{alert} has no test");
    }
}
