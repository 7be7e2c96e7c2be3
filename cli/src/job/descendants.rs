//! Finds and ends the processes below this one, whatever group or session they have moved to.

use std::collections::HashMap;
use std::time::{Duration, Instant};
use std::{fs, io, thread};

use rustix::process::{Pid, Signal, WaitOptions, getpid, kill_process, wait};

use crate::failure::Failure;

const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// What outlasts SIGKILL for this long is another user's, or stuck in the kernel.
const KILL_WAIT: Duration = Duration::from_secs(5);

/// From now on a descendant whose parent ends becomes a child of this process, and so can still be found.
pub fn adopt() -> io::Result<()> {
    #[cfg(target_os = "linux")]
    return Ok(rustix::process::set_child_subreaper(Some(getpid()))?);
    #[cfg(not(target_os = "linux"))]
    Err(io::Error::other("`disco lock` needs Linux"))
}

/// Sends SIGTERM, and after `grace` SIGKILL. It blocks until none is left.
pub fn end(grace: Duration) -> Result<(), Failure> {
    let start = Instant::now();
    signal_all(Signal::TERM);
    while any_is_left() {
        if start.elapsed() > grace + KILL_WAIT {
            let pids: Vec<_> = all().iter().map(ToString::to_string).collect();
            let pids = pids.join(" ");
            return Err(Failure::Unavailable(format!("cannot end all of the command; kill these: {pids}")));
        }
        // Again and again, since one may have started another just before it died.
        if start.elapsed() >= grace {
            signal_all(Signal::KILL);
        }
        thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

fn signal_all(signal: Signal) {
    for pid in all() {
        let _ = kill_process(pid, signal);
    }
}

/// Since orphans are adopted, a process with no child has no descendant.
fn any_is_left() -> bool {
    loop {
        match wait(WaitOptions::NOHANG) {
            Ok(Some(_ended)) => {}
            running => return running.is_ok(),
        }
    }
}

/// Parents come before their children, so that a shell dies before it can go on to its next command.
fn all() -> Vec<Pid> {
    let mut children = HashMap::<_, Vec<_>>::new();
    for (pid, parent) in fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(with_parent) {
        children.entry(parent).or_default().push(pid);
    }
    let (mut found, mut next) = (children.remove(&getpid()).unwrap_or_default(), 0);
    while let Some(pid) = found.get(next) {
        found.extend(children.remove(pid).unwrap_or_default());
        next += 1;
    }
    found
}

fn with_parent(entry: fs::DirEntry) -> Option<(Pid, Pid)> {
    let pid = Pid::from_raw(entry.file_name().to_str()?.parse().ok()?)?;
    // It reads `PID (NAME) STATE PARENT …`, and the name may hold anything.
    let stat = fs::read(entry.path().join("stat")).ok()?;
    let parent =
        String::from_utf8_lossy(&stat).rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()?;
    Some((pid, Pid::from_raw(parent)?))
}
