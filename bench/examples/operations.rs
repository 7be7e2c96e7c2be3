//! Measures failover, start-up and an idle server, on real processes. Linux only, since it reads `/proc`.
//!
//! `cargo build --release && cargo run --release -p disco-bench --example operations -- target/release/disco [zookeeper]`

use std::error::Error;
use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use disco_bench::cluster::{Backend, Cluster, Plan};
use disco_bench::{Ports, Process, Signal, wait};
use disco_client::Client;
use futures::future::try_join_all;
use tokio::time::sleep;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROUNDS: usize = 5;
/// Enough to put some in every shard.
const KEYS: usize = 1_000;
const IDLE_TIME: Duration = Duration::from_secs(20);
/// A server that has just joined or lapsed is slower to evict others.
const REST: Duration = Duration::from_secs(3);
/// The unit of CPU times in `/proc`.
const TICKS_A_SECOND: f64 = 100.0;

#[tokio::main]
async fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let (binary, backend) = match &args[..] {
        [binary] => (binary, Backend::Embedded),
        [binary, backend] if backend == "zookeeper" => (binary, Backend::ZooKeeper),
        _ => return Err("usage: operations PATH_OF_DISCO [zookeeper]".into()),
    };
    let binary = fs::canonicalize(binary).map_err(|error| format!("{binary}: {error}"))?;
    println!("3 servers, 64 shards, {KEYS} keys of 100 bytes, coordinator: {backend:?}");
    let mut cluster = Plan::new(&binary, backend).start().await?;
    let client = Client::builder().endpoints(cluster.endpoints()).connect().await?;
    try_join_all((0..KEYS).map(|key| client.put(key.to_string(), [b'v'; 100]))).await?;

    idle(&cluster).await?;
    for role in ["a follower", "the master"] {
        let mut outages = Vec::new();
        for _ in 0..ROUNDS {
            let victim =
                if role == "the master" { cluster.master().await? } else { cluster.follower().await? };
            outages.push(outage(&mut cluster, &client, victim).await?);
        }
        report(&format!("every key served after kill -9 of {role}"), outages);
    }
    drop(cluster);
    if backend == Backend::Embedded {
        dev(&binary).await?;
    }
    Ok(())
}

fn report(what: &str, mut times: Vec<Duration>) {
    times.sort();
    let [least, median, most] = [0, times.len() / 2, times.len() - 1].map(|at| times[at].as_secs_f64());
    println!("{what}: median {median:.2} s, from {least:.2} to {most:.2} s in {} runs", times.len());
}

async fn idle(cluster: &Cluster) -> Result<()> {
    sleep(REST).await;
    let servers = cluster.status().await?.servers;
    let before = servers.iter().map(|server| cpu_seconds(server.pid)).collect::<Result<Vec<_>>>()?;
    sleep(IDLE_TIME).await;
    for (server, before) in servers.iter().zip(before) {
        let share = 100.0 * (cpu_seconds(server.pid)? - before) / IDLE_TIME.as_secs_f64();
        let role = if server.master { "master" } else { "follower" };
        let memory = resident_mib(server.pid)?;
        println!(
            "idle {role} with {} shards: {memory:.1} MiB, {share:.2}% of a core over {IDLE_TIME:?}",
            server.shards
        );
    }
    Ok(())
}

fn cpu_seconds(pid: u32) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let (_, after_name) = stat.rsplit_once(')').ok_or("no name in /proc/PID/stat")?;
    let user_and_system = after_name.split_whitespace().skip(11).take(2);
    user_and_system.map(|ticks| Ok(ticks.parse::<f64>()? / TICKS_A_SECOND)).sum()
}

fn resident_mib(pid: u32) -> Result<f64> {
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    let kib =
        status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB")).ok_or("no VmRSS")?;
    Ok(kib.trim().parse::<f64>()? / 1024.0)
}

/// From the kill until a client has read every key. The server is then brought back.
async fn outage(cluster: &mut Cluster, client: &Client, victim: usize) -> Result<Duration> {
    // The random part moves the kill about within the period of renewals.
    sleep(REST + Duration::from_millis(fastrand::u64(..300))).await;
    let killed = Instant::now();
    cluster.kill(victim);
    let entries = try_join_all((0..KEYS).map(|key| client.get(key.to_string()))).await?;
    let outage = killed.elapsed();
    if entries.iter().any(Option::is_none) {
        return Err("a key was lost".into());
    }
    cluster.start(victim)?;
    cluster.settle().await?;
    Ok(outage)
}

async fn dev(binary: &Path) -> Result<()> {
    let ports = Ports::reserve(3)?;
    let (mut fresh, mut again, mut stops) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..ROUNDS {
        let dir = tempfile::tempdir()?;
        for (log, starts) in [("fresh.log", &mut fresh), ("again.log", &mut again)] {
            let mut command = Process::command(binary);
            command.args(["dev", "--port", &ports.address(0).port().to_string()]).current_dir(&dir);
            let started = Instant::now();
            let mut dev = Process::spawn(&mut command, &dir.path().join(log))?;
            wait::for_line(&mut dev, "ready").await?;
            starts.push(started.elapsed());

            let signalled = Instant::now();
            dev.signal(Signal::TERM)?;
            if !wait::for_exit(&mut dev).await?.success() {
                return Err(dev.output()?.into());
            }
            stops.push(signalled.elapsed());
        }
    }
    report("dev ready in a new directory", fresh);
    report("dev ready after a clean stop", again);
    report("dev stopped", stops);
    Ok(())
}
