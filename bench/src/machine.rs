//! What `/proc` says of this machine and its processes.

use std::fs;
use std::time::{Duration, Instant};

use crate::Result;

/// The unit of CPU times in `/proc`.
const TICKS_A_SECOND: f64 = 100.0;
const IDLE_WINDOW: Duration = Duration::from_millis(100);
/// In cores.
const IDLE_LOAD: f64 = 0.25;
/// Only a bound: servers are idle long before.
const LONGEST_WORK: Duration = Duration::from_secs(30);

/// User and system time, of all their threads.
pub fn cpu_seconds(pids: &[u32]) -> Result<f64> {
    let mut ticks = 0.0;
    for pid in pids {
        let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
        let (_, after_name) = stat.rsplit_once(')').ok_or("/proc/PID/stat has no name")?;
        for field in after_name.split_whitespace().skip(11).take(2) {
            ticks += field.parse::<f64>()?;
        }
    }
    Ok(ticks / TICKS_A_SECOND)
}

/// The most that any of them has had resident since it started.
pub fn peak_rss_mib(pids: &[u32]) -> Result<f64> {
    pids.iter().try_fold(0.0, |most, pid| Ok(mib(&format!("/proc/{pid}/status"), "VmHWM")?.max(most)))
}

/// What they have read, from the page cache too.
pub fn bytes_read(pids: &[u32]) -> Result<f64> {
    pids.iter().map(|pid| Ok(field(&format!("/proc/{pid}/io"), "rchar")?.parse::<f64>()?)).sum()
}

/// What of that came from a disk.
pub fn bytes_from_disk(pids: &[u32]) -> Result<f64> {
    pids.iter().map(|pid| Ok(field(&format!("/proc/{pid}/io"), "read_bytes")?.parse::<f64>()?)).sum()
}

fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file)?;
    let value = text.lines().find_map(|line| line.strip_prefix(name)?.trim_start().strip_prefix(':'));
    Ok(value.ok_or_else(|| format!("{file} has no {name}"))?.trim().to_owned())
}

fn mib(file: &str, name: &str) -> Result<f64> {
    Ok(field(file, name)?.trim_end_matches(" kB").parse::<f64>()? / 1024.0)
}

/// Watches these processes for `at_least`, and on until they are idle. Returns for how long they were busy.
pub async fn until_idle(pids: &[u32], at_least: Duration) -> Result<Duration> {
    let (start, mut busy) = (Instant::now(), Duration::ZERO);
    while busy < LONGEST_WORK {
        let before = cpu_seconds(pids)?;
        tokio::time::sleep(IDLE_WINDOW).await;
        if cpu_seconds(pids)? - before >= IDLE_LOAD * IDLE_WINDOW.as_secs_f64() {
            busy += IDLE_WINDOW;
        } else if start.elapsed() >= at_least {
            break;
        }
    }
    Ok(busy)
}

pub fn description() -> String {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let model = field("/proc/cpuinfo", "model name").unwrap_or_else(|_| std::env::consts::ARCH.to_owned());
    let memory = mib("/proc/meminfo", "MemTotal").map(|mib| format!(", {:.0} GiB of memory", mib / 1024.0));
    format!("{cores} cores ({model}){}", memory.unwrap_or_default())
}
