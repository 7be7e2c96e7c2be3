//! The checked load of `disco chaos`, with calls that wait out every fault, and what tests assert of it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use disco_chaos::Observer;
use disco_chaos::workload::keys::{DELETED, LARGE};
use disco_chaos::workload::{LARGE_BYTES, Parts, Settings, Workload};
use disco_checker::{Checker, History, Verdict};
use disco_client::{Client, Entry, ErrorKind, Mode, NamespaceOptions, Range};
use disco_testbed::cluster::Plan;
use disco_testbed::wait::{self, MAX_WAIT};
use futures::future::try_join_all;
use serde_json::{Value, json};

use crate::harness::{self, Backend, TestCluster};
use crate::sample::read_all;
use crate::sealed::unseal;

/// The namespace whose load may also have lifetimes, watches and locks.
const WATCHED: &str = "local";
/// They make a test longer, and every chaos test has them, so here only one seed in this many does.
const SEEDS_A_WATCHED_LOAD: u64 = 4;

/// Few shards, a short lease and little memory, so that failovers and checkpoints come quickly.
pub fn plan(backend: Backend) -> Plan {
    harness::plan(backend)
        .faulty()
        .init_args(&["--shards", "8", "--lease", "600ms"])
        .serve_args(&["--memory", "16MiB"])
}

/// By key: the value and its version.
pub type Contents = BTreeMap<String, (String, u64)>;

pub async fn contents(client: &Client) -> Contents {
    by_key(read_all(client, Range::prefix("")).await)
}

/// What a copy of the load's namespace holds of its traced keys. The large values must be whole.
pub async fn traced_contents(client: &Client) -> Contents {
    let all = read_all(client, Range::prefix("")).await;
    let (large, traced): (Vec<_>, _) =
        all.into_iter().partition(|entry| entry.key.starts_with(LARGE.as_bytes()));
    assert!(!large.is_empty());
    for entry in large {
        unseal(str::from_utf8(&entry.key).unwrap(), &entry.value, LARGE_BYTES);
    }
    by_key(traced)
}

fn by_key(entries: Vec<Entry>) -> Contents {
    let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).unwrap();
    entries.iter().map(|entry| (text(&entry.key), (text(&entry.value), entry.version.into()))).collect()
}

struct Written {
    key: String,
    value: Option<String>,
    version: u64,
    acknowledged: u64,
}

pub struct Load {
    pub client: Client,
    /// One for each namespace. The first is the default one, whose calls are in the cluster's `trace.jsonl`.
    workloads: Vec<Workload>,
    /// Tells which writes WRITE mode was allowed to lose.
    observer: Option<Observer>,
    trace_file: PathBuf,
}

impl Load {
    /// In all three modes at once. No call may fail.
    pub async fn start(cluster: &TestCluster) -> Self {
        Self::with_timeout(cluster, MAX_WAIT).await
    }

    pub async fn with_timeout(cluster: &TestCluster, timeout: Duration) -> Self {
        let admin = cluster.client().timeout(MAX_WAIT).connect().await.unwrap();
        for (name, options) in [
            (WATCHED, NamespaceOptions::new(Mode::Locality).prefix_len(4)),
            ("buffered", NamespaceOptions::new(Mode::Write).batch_size(8)),
        ] {
            let _created = admin.create_namespace(name, options).await.unwrap();
        }
        let observer =
            Observer::start(&cluster.coordinator_url(), cluster.coordinator_login()).await.unwrap();
        let load = Self::launch(cluster, &["default", WATCHED, "buffered"], timeout, &[]).await;
        Self { observer: Some(observer), ..load }
    }

    /// For a cluster that may lose its coordinator's records, after which a write's outcome may stay unknown.
    pub async fn in_default_namespace(cluster: &TestCluster) -> Self {
        Self::launch(cluster, &["default"], MAX_WAIT, &[ErrorKind::Unknown]).await
    }

    async fn launch(
        cluster: &TestCluster,
        namespaces: &[&str],
        timeout: Duration,
        excused: &'static [ErrorKind],
    ) -> Self {
        let (seed, trace_file, mut workloads) =
            (harness::seed(), cluster.dir().join("trace.jsonl"), Vec::new());
        // With a shorter timeout, the time of calls is what is tested.
        let is_watched = timeout == MAX_WAIT && seed.is_multiple_of(SEEDS_A_WATCHED_LOAD);
        for &namespace in namespaces {
            let (client, endpoints, timeout) = (cluster.client(), cluster.endpoints(), Some(timeout));
            let parts = if namespace == WATCHED && is_watched { Parts::All } else { Parts::Calls };
            let settings =
                Settings { client, endpoints, namespace, seed, clients: 1, parts, timeout, excused };
            let file =
                if workloads.is_empty() { trace_file.clone() } else { trace_file.with_extension(namespace) };
            workloads.push(Workload::start(settings, &file).await.unwrap());
        }
        let client = cluster.client().timeout(MAX_WAIT).connect().await.unwrap();
        let mut load = Self { client, workloads, observer: None, trace_file };
        load.wait_for_progress().await;
        load
    }

    fn rounds_so_far(&self) -> Vec<u64> {
        let tallies = self.workloads.iter().map(Workload::tally);
        let sound = tallies.inspect(|tally| {
            assert!(
                tally.problems.is_empty() && tally.violation.is_none(),
                "{:?} {:?}",
                tally.problems,
                tally.violation
            )
        });
        sound.flat_map(|tally| tally.rounds).collect()
    }

    /// Waits until every task has made more calls, none of which failed.
    pub async fn wait_for_progress(&mut self) {
        let before = self.rounds_so_far();
        let progress = async || {
            let now = self.rounds_so_far();
            now.iter()
                .zip(&before)
                .all(|(now, before)| *now > before + 10)
                .then_some(())
                .ok_or(format!("{now:?}"))
        };
        wait::until("every task to make calls", progress).await.unwrap();
    }

    pub async fn stop(&mut self) {
        try_join_all(self.workloads.iter_mut().map(Workload::stop)).await.unwrap();
        self.rounds_so_far();
    }

    /// Stops, reads everything back, and judges each namespace as `disco chaos` does.
    pub async fn verify(mut self, cluster: &TestCluster) {
        self.wait_for_progress().await;
        let recordings = try_join_all(self.workloads.into_iter().map(Workload::finish)).await.unwrap();
        let epochs = self.observer.map(|observer| observer.epochs()).unwrap_or_default();
        for recording in recordings {
            let (name, calls) = (recording.layout.namespace.name.clone(), recording.tally.calls);
            let whole = cluster.dir().join(format!("{name}.whole"));
            let outcome = disco_chaos::judge(&[recording], &epochs, Vec::new(), &whole).unwrap();
            assert!(
                outcome.passed(),
                "{name}: {:?} {:?}\n{}",
                outcome.violations,
                outcome.problems,
                outcome.report
            );
            // Watches and locks make calls that the load does not count.
            let recorded =
                if name == WATCHED { outcome.history.len().min(calls) } else { outcome.history.len() };
            assert_eq!(recorded, calls, "the history of {name} is not whole");
        }
    }

    /// The acknowledged writes of the default namespace, where all of a batch is on one key.
    async fn writes(&self) -> Vec<Written> {
        self.workloads[0].trace().flush().await.unwrap();
        let written = |record: Value| {
            let last = match record["op"].as_str()? {
                "put" | "delete" | "add" => &record,
                "batch" => record["writes"].as_array()?.last()?,
                _ => return None,
            };
            let sum = last["sum"].as_i64().map(|sum| sum.to_string());
            let (key, value) =
                (last["key"].as_str()?.to_owned(), last["value"].as_str().map(str::to_owned).or(sum));
            Some(Written {
                key,
                value,
                version: record["version"].as_u64()?,
                acknowledged: record["end"].as_u64()?,
            })
        };
        let trace = std::fs::read_to_string(&self.trace_file).unwrap();
        trace.lines().filter_map(|line| written(line.parse().ok()?)).collect()
    }

    pub async fn highest_version(&self) -> u64 {
        self.writes().await.iter().map(|write| write.version).max().unwrap()
    }

    /// The recorded history must allow every key to have been read as in `found`, between `start` and `end`.
    pub async fn assert_allows(&self, found: &Contents, start: u64, end: u64) {
        let mut keys: BTreeSet<_> = self.writes().await.into_iter().map(|write| write.key).collect();
        keys.extend(found.keys().cloned());
        let read = |key: &String| {
            let mut read =
                json!({"client": "copy", "op": "get", "key": key, "value": null, "start": start, "end": end});
            if let Some((value, version)) = found.get(key) {
                (read["value"], read["version"]) = (json!(value), json!(version));
            }
            format!("{read}\n")
        };
        let mut history = History::new();
        history.read_file(&self.trace_file).unwrap();
        history.read("copy", keys.iter().map(read).collect::<String>().as_bytes()).unwrap();
        let report = Checker::new().check(&history);
        assert_eq!(report.verdict(), Verdict::Linearizable, "{report}");
    }

    /// Each shard of `found` must be what its writes up to one version made, with all acknowledged before `start`.
    pub async fn assert_one_moment_a_shard(&self, found: &Contents, start: u64) {
        let (written, layout) = (self.writes().await, self.workloads[0].layout());
        // A range delete tells no version, so its keys have no place in this order.
        let shard_of = |key: &str| (!key.starts_with(DELETED)).then(|| layout.shard_of(key).0);
        for shard in layout.map.shards.iter().map(|shard| shard.id) {
            let mut writes: Vec<_> =
                written.iter().filter(|write| shard_of(&write.key) == Some(shard)).collect();
            writes.sort_by_key(|write| write.version);
            let due = writes.iter().rposition(|write| write.acknowledged < start).unwrap();
            let mut differing: BTreeSet<_> =
                found.keys().filter(|key| shard_of(key) == Some(shard)).collect();
            let matches = writes.iter().enumerate().any(|(at, write)| {
                let state = write.value.clone().map(|value| (value, write.version));
                match found.get(&write.key) == state.as_ref() {
                    true => differing.remove(&write.key),
                    false => differing.insert(&write.key),
                };
                at >= due && differing.is_empty()
            });
            assert!(matches, "shard {shard} is at no moment since the backup began");
        }
    }
}
