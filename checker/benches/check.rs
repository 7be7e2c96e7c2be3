//! Times whole checks, reading included: `cargo bench -p disco-checker --bench check [-- FILTER]`.
//!
//! Each run is a process of its own, so that its CPU time and peak memory are its own. Those need Linux.

#[path = "../tests/checker/bank.rs"]
mod bank;
#[path = "../tests/checker/elle.rs"]
mod elle;
#[path = "../tests/checker/simulation.rs"]
mod simulation;

use std::error::Error;
use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use bank::Bank;
use disco_checker::Checker;
use elle::Elle;
use simulation::Workload;

fn workloads() -> Vec<(&'static str, Workload)> {
    let unique = Workload {
        seed: 1,
        operations: 1_000_000,
        keys: 1_000,
        clients: 64,
        kinds: 1,
        versions: false,
        unknown: 0,
        stale_reads: 0,
    };
    let faulty = Workload { operations: 300_000, kinds: 5, versions: true, unknown: 20, ..unique };
    vec![
        ("unique 1M, 1,000 keys", unique),
        ("unique 1M, 1,000 keys, violation", Workload { stale_reads: 1, ..unique }),
        ("unique 1M, one key", Workload { keys: 1, ..unique }),
        ("unique 1M, one key, violation", Workload { keys: 1, stale_reads: 1, ..unique }),
        ("unique 1M, one key, versions", Workload { keys: 1, versions: true, ..unique }),
        ("unique 10M, 1,000 keys", Workload { operations: 10_000_000, ..unique }),
        ("unique 10M, one key", Workload { operations: 10_000_000, keys: 1, ..unique }),
        ("faults 300k, 1,000 keys", faulty),
        ("faults 300k, 10 keys", Workload { keys: 10, ..faulty }),
        ("faults 300k, 10 keys, violation", Workload { keys: 10, stale_reads: 1, ..faulty }),
        ("faults 300k, one key", Workload { keys: 1, ..faulty }),
        ("format 2, faults 300k, 1,000 keys", Workload { kinds: 8, ..faulty }),
        (
            "format 2, faults 300k, one key, 256 clients",
            Workload { keys: 1, kinds: 8, clients: 256, ..faulty },
        ),
        ("deletes 300k, one key, no versions", Workload { keys: 1, kinds: 2, versions: false, ..faulty }),
    ]
}

enum Input {
    Calls(Workload),
    Bank(Bank),
    Elle(Elle),
}

fn transactions() -> Vec<(&'static str, Input)> {
    let transfers = Bank {
        seed: 1,
        calls: 1_000_000,
        clients: 32,
        accounts: 1_000,
        mixed: false,
        watched: false,
        unknown: 1,
        skews: false,
    };
    let mixed = Bank { calls: 2_000_000, accounts: 100, mixed: true, ..transfers };
    let lists = Elle { txns: 1_000_000, clients: 32, lists: true };
    vec![
        ("txns 100k, transfers", Input::Bank(Bank { calls: 100_000, ..transfers })),
        ("txns 1M, transfers", Input::Bank(transfers)),
        ("txns 100k, list-append", Input::Elle(Elle { txns: 100_000, ..lists })),
        ("txns 1M, list-append", Input::Elle(lists)),
        ("txns 100k, rw-register", Input::Elle(Elle { txns: 100_000, lists: false, ..lists })),
        ("txns 1M, rw-register", Input::Elle(Elle { lists: false, ..lists })),
        ("txns 2M, mixed", Input::Bank(mixed)),
        ("txns 2M, mixed, watched", Input::Bank(Bank { watched: true, ..mixed })),
        ("txns 1M, mixed, violation", Input::Bank(Bank { calls: 1_000_000, skews: true, ..mixed })),
    ]
}

impl Input {
    /// Returns how many operations it wrote.
    fn write(self, path: &Path) -> io::Result<u64> {
        let out = BufWriter::new(File::create(path)?);
        match self {
            Self::Calls(workload) => simulation::write(workload, out).map(|()| workload.operations),
            Self::Bank(bank) => bank::write(bank, out).map(|()| bank.calls),
            Self::Elle(elle) => elle::write(elle, out).map(|()| elle.txns),
        }
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if let Some((_, files)) = arguments.split_first().filter(|(first, _)| *first == "--files") {
        return check(files);
    }
    let folder = tempfile::tempdir()?;
    let path = folder.path().join("trace.jsonl");
    let calls = workloads().into_iter().map(|(name, workload)| (name, Input::Calls(workload)));
    for (name, input) in calls.chain(transactions()) {
        if arguments.iter().all(|filter| name.contains(filter)) {
            let runs = if input.write(&path)? > 1_000_000 { 1 } else { 3 };
            println!("{name:<36} {}", median_run(&path, runs)?);
        }
    }
    std::env::var_os("DISCO_HISTORIES").map_or(Ok(()), |folder| recorded(Path::new(&folder)))
}

/// Checks, one after another, the histories that `expected.tsv` in `folder` lists.
fn recorded(folder: &Path) -> Result<(), Box<dyn Error>> {
    let table = fs::read_to_string(folder.join("expected.tsv"))?;
    let files: Vec<_> = table.lines().skip(1).filter_map(|row| row.split('\t').next()).collect();
    let began = Instant::now();
    for file in &files {
        Checker::new().check_files(&[folder.join(file)])?;
    }
    println!("{:<36} {:6.2} s", format!("{} recorded histories", files.len()), began.elapsed().as_secs_f64());
    Ok(())
}

fn median_run(path: &Path, count: usize) -> Result<String, Box<dyn Error>> {
    let mut runs = Vec::new();
    for _ in 0..count {
        let began = Instant::now();
        let output = Command::new(std::env::current_exe()?).arg("--files").arg(path).output()?;
        runs.push((began.elapsed(), String::from_utf8([output.stdout, output.stderr].concat())?));
    }
    runs.sort();
    let (time, outcome) = &runs[count / 2];
    Ok(format!("{:6.2} s  {}", time.as_secs_f64(), outcome.trim_end()))
}

fn check(files: &[String]) -> Result<(), Box<dyn Error>> {
    let (_, report) = Checker::new().timeout(Duration::from_secs(300)).check_files(files)?;
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<u64>().ok());
    // User and system time, in hundredths of a second.
    let stat = fs::read_to_string("/proc/self/stat").unwrap_or_default();
    let cpu: f64 =
        stat.split_whitespace().skip(13).take(2).filter_map(|ticks| ticks.parse::<f64>().ok()).sum();
    let peak = peak.map_or("?".into(), |kib| (kib / 1024).to_string());
    println!("{:6.2} s of CPU  {peak:>5} MiB  {:?}", cpu / 100.0, report.verdict());
    Ok(())
}
