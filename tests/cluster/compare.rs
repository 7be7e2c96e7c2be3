//! A part of `bench/compare --quick`.

use std::fs;

use serde_json::Value;
use tempfile::TempDir;

use crate::harness::{disco, turn};

async fn compare(out: &TempDir, experiment: &str) -> Value {
    let output = disco(&["compare", "--quick", experiment, "--out"]).arg(out.path()).output().await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&fs::read(out.path().join(format!("{experiment}.json"))).unwrap()).unwrap()
}

#[tokio::test]
#[ignore = "needs ZooKeeper, etcd and Redis"]
async fn an_experiment_writes_its_own_files_and_keeps_the_targets_of_others() {
    let (_turn, out) = (turn().await, TempDir::new().unwrap());
    let read = |file: &str| fs::read_to_string(out.path().join(file)).unwrap();
    let raw = compare(&out, "latency").await;
    for series in ["DISCO", "etcd", "Redis", "Floor"] {
        let put = raw["runs"]
            .as_array()
            .unwrap()
            .iter()
            .find(|run| run["case"] == "Put" && run["series"] == series);
        assert!(put.unwrap()["p50_us"].as_f64() > Some(0.0), "{raw}");
        assert!(read("latency.md").contains(series) && read("latency-1.svg").contains(series));
    }

    let raw = compare(&out, "members").await;
    assert!(raw["runs"][0]["route_map_bytes"].as_f64() > Some(64.0), "{raw}");
    assert!(["× echo", "(members.md)"].iter().all(|text| read("README.md").contains(text)));
}
