//! Upgrades a released cluster one server at a time, with a step back on the way (I13). No call may fail.
//!
//! Usage: `upgrade RELEASED_TREE NEW_BINARY`. `tests/upgrade/run` builds both, and runs this.

use std::error::Error;
use std::path::{Path, PathBuf};

use disco_chaos::workload::{Parts, Settings, Workload};
use disco_checker::{Checker, History, Verdict};
use disco_testbed::cluster::{Backend, Cluster, Plan};
use disco_testbed::{Process, Signal, wait};

type Outcome<T = ()> = Result<T, Box<dyn Error>>;

const SERVERS: usize = 3;

struct Run {
    cluster: Cluster,
    released: PathBuf,
    /// The released clients, with their traces.
    old_clients: Vec<(Process, PathBuf)>,
    /// Of today's client.
    loads: Vec<Workload>,
}

#[tokio::main]
async fn main() -> Outcome {
    let arguments: Vec<_> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [released, new] = &arguments[..] else {
        return Err("usage: upgrade RELEASED_TREE NEW_BINARY".into());
    };
    let old = &released.join("target/debug/disco");
    let engine = std::env::var("TEST_ENGINE").unwrap_or_else(|_| "lsm".to_owned());
    // Little memory, so that each version takes over the tables and checkpoints of the other, and not only its log.
    let plan = Plan::new(old, Backend::ZooKeeper).init_args(&["--shards", "12", "--engine", &engine]);
    let cluster = plan.servers(SERVERS).serve_args(&["--memory", "16MiB"]).start().await?;
    let mut run = Run { cluster, released: released.clone(), old_clients: Vec::new(), loads: Vec::new() };
    run.expect(old, "namespace create local --mode locality --prefix-len 4", 0, "").await?;
    run.start_old_clients("default")?;
    run.start_load("local").await?;
    run.expect(new, "upgrade", 2, "older version").await?;

    run.restart(0, new, Signal::TERM).await?;
    run.restart(1, new, Signal::TERM).await?;
    run.expect(new, "upgrade", 2, "older version").await?;
    run.expect(new, "add n 1", 2, "disco upgrade").await?;
    run.expect(new, "getrange '' --reverse", 2, "disco upgrade").await?;
    run.expect(new, "backup SCRATCH/before CLUSTER", 0, "").await?;
    run.expect(old, "restore SCRATCH/before --dir SCRATCH/restored", 0, "").await?;

    println!("stepping back");
    run.restart(0, old, Signal::KILL).await?;
    run.restart(1, old, Signal::TERM).await?;
    println!("stepping forward");
    run.restart(0, new, Signal::KILL).await?;
    for server in 1..SERVERS {
        run.restart(server, new, Signal::TERM).await?;
    }
    run.expect(old, "backup SCRATCH/before CLUSTER", 0, "").await?;
    for _ in 0..2 {
        run.expect(new, "upgrade", 0, "format 2").await?;
    }

    run.expect(new, "add n 1", 0, "1").await?;
    run.expect(new, "namespace create tenants --mode locality --delimiter /", 0, "").await?;
    run.start_old_clients("tenants")?;
    run.expect(new, "namespace create more", 0, "").await?;
    run.start_load("more").await?;
    run.expect(old, "serve --local SCRATCH/old --listen 127.0.0.1:0 CLUSTER", 2, "format 2").await?;
    run.expect(old, "backup SCRATCH/before CLUSTER", 2, "format 2").await?;
    run.expect(new, "backup SCRATCH/before CLUSTER", 0, "").await?;
    run.expect(old, "restore SCRATCH/before --dir SCRATCH/refused", 2, "format 2").await?;
    run.restart(2, new, Signal::KILL).await?;
    run.expect(old, "status", 0, "is healthy").await?;
    run.finish().await
}

impl Run {
    fn start_old_clients(&mut self, namespace: &str) -> Outcome {
        let rust = Process::command(self.released.join("target/debug/examples/released_client"));
        let mut python = Process::command(self.released.join("venv/bin/python"));
        python.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/upgrade/released_client.py"));
        for (language, mut client) in [("rust", rust), ("python", python)] {
            let trace = self.cluster.dir().join(format!("{language}-{namespace}.jsonl"));
            client.args([&self.cluster.endpoints().join(","), namespace]).arg(&trace);
            self.old_clients.push((Process::spawn(&mut client, &trace.with_extension("log"))?, trace));
        }
        Ok(())
    }

    async fn start_load(&mut self, namespace: &str) -> Outcome {
        let (client, endpoints, seed) = (self.cluster.client(), self.cluster.endpoints(), fastrand::u64(..));
        println!("the load on {namespace} has seed {seed}");
        let timeout = Some(wait::MAX_WAIT);
        let settings = Settings {
            client,
            endpoints,
            namespace,
            seed,
            clients: 1,
            parts: Parts::All,
            timeout,
            excused: &[],
        };
        self.loads.push(Workload::start(settings, &self.cluster.dir().join(namespace)).await?);
        self.wait_for_calls().await
    }

    /// Waits until every client has made more calls.
    async fn wait_for_calls(&mut self) -> Outcome {
        for (client, _) in &mut self.old_clients {
            let before = client.output()?.lines().count();
            let has_gone_on = async || match (client.exit_status(), client.output()) {
                (Ok(None), Ok(said)) if said.lines().count() < before + 2 => Err(said),
                (Ok(None), Ok(_)) => Ok(Ok(())),
                (_, said) => Ok(Err(format!("a released client has failed: {said:?}"))),
            };
            wait::until("a released client to make calls", has_gone_on).await??;
        }
        Ok(())
    }

    async fn restart(&mut self, server: usize, binary: &Path, signal: Signal) -> Outcome {
        println!("server {server} gets {signal:?}, and restarts as {}", binary.display());
        self.cluster.signal(server, signal)?;
        let ended = self.cluster.exit_of(server).await?;
        if signal == Signal::TERM && !ended.success() {
            return Err(format!("it ended with {ended}:\n{}", self.cluster.log(server)).into());
        }
        self.cluster.settle().await?;
        self.cluster.set_binary(binary);
        self.cluster.start(server)?;
        self.cluster.settle().await?;
        self.wait_for_calls().await
    }

    /// Runs a command, which must exit with `code` and say `words`.
    async fn expect(&self, binary: &Path, line: &str, code: i32, words: &str) -> Outcome {
        let (cluster, mut command) = (&self.cluster, Process::command(binary));
        for word in line.split(' ') {
            match (word, word.strip_prefix("SCRATCH/")) {
                ("CLUSTER", _) => command
                    .args(["--coordinator", &cluster.coordinator_url(), "--shared"])
                    .arg(cluster.shared_dir()),
                (_, Some(name)) => command.arg(cluster.dir().join(name)),
                _ => command.arg(word.trim_matches('\'')),
            };
        }
        command.env("DISCO_ENDPOINTS", cluster.endpoints().join(","));
        let log = tempfile::NamedTempFile::new_in(cluster.dir())?;
        let mut process = Process::spawn(&mut command, log.path())?;
        let (ended, said) = (wait::for_exit(&mut process).await?, process.output()?);
        println!("{} {line}: {}", binary.display(), said.trim_end());
        match ended.code() == Some(code) && said.contains(words) {
            true => Ok(()),
            false => {
                Err(format!("it ended with {ended}, and should have said {words:?} and exited with {code}")
                    .into())
            }
        }
    }

    async fn finish(self) -> Outcome {
        let mut history = History::new();
        for (mut client, trace) in self.old_clients.into_iter().rev() {
            client.signal(Signal::TERM)?;
            if !wait::for_exit(&mut client).await?.success() {
                return Err(format!("a released client has failed: {}", client.output()?).into());
            }
            history.read_file(&trace)?;
        }
        let report = Checker::new().check(&history);
        println!("released clients: {report}");
        let mut passed = report.verdict() == Verdict::Linearizable;
        for load in self.loads {
            let recording = load.finish().await?;
            let whole = recording.trace_file.with_extension("whole");
            let outcome = disco_chaos::judge(&[recording], &Default::default(), Vec::new(), &whole)?;
            println!("today's client: {} {:?} {:?}", outcome.report, outcome.violations, outcome.problems);
            passed &= outcome.passed();
        }
        passed.then(|| println!("upgraded with no failed call")).ok_or("the upgrade has failed".into())
    }
}
