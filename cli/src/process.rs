//! What a long-running command asks of its process: a runtime, open files, and a way to end.

use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};

use rustix::process::{self, Pid, Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

use crate::failure::Failure;

/// Runs its tasks on the thread that blocks on it.
pub fn runtime() -> Result<Runtime, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|error| Failure::Unavailable(format!("cannot start a runtime: {error}")))
}

/// A command that runs `disco` again. On Linux that works even if its file has been replaced since.
pub fn this_program() -> io::Result<Command> {
    let path = if cfg!(target_os = "linux") { "/proc/self/exe".into() } else { std::env::current_exe()? };
    let mut command = Command::new(path);
    command.arg0("disco");
    Ok(command)
}

/// As a shell gives it, from the status that `wait` does.
pub fn exit_code(status: i32) -> u8 {
    let status = ExitStatus::from_raw(status);
    status.code().unwrap_or_else(|| 128 + status.signal().unwrap_or(0)) as u8
}

/// Every shard keeps tables open, and the usual soft limit is 1,024.
pub fn raise_open_file_limit() {
    let limit = getrlimit(Resource::Nofile);
    // macOS reports no hard limit, and refuses more than this.
    let most = limit.maximum.unwrap_or(10_240);
    if limit.current.is_some_and(|current| current < most)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(most), ..limit })
    {
        tracing::warn!("cannot raise the limit on open files to {most}: {error}");
    }
}

/// SIGINT and SIGTERM, which no longer end the process once this exists. Make it inside a runtime.
pub struct StopSignals {
    interrupt: Signal,
    terminate: Signal,
}

impl StopSignals {
    pub fn catch() -> Result<Self, Failure> {
        let catch = |kind| {
            signal(kind).map_err(|error| Failure::Unavailable(format!("cannot catch signals: {error}")))
        };
        Ok(Self { interrupt: catch(SignalKind::interrupt())?, terminate: catch(SignalKind::terminate())? })
    }

    pub async fn next(&mut self) {
        tokio::select! {
            _ = self.interrupt.recv() => {}
            _ = self.terminate.recv() => {}
        }
    }
}

/// Ends this process when its parent, which must be `parent`, ends.
pub fn die_with(parent: u32) -> Result<(), Failure> {
    signal_at_death_of(parent, process::Signal::KILL)
}

/// This process gets `signal` when its parent, which must be `parent`, ends.
pub fn signal_at_death_of(parent: u32, signal: process::Signal) -> Result<(), Failure> {
    let orphaned = move || u32::try_from(Pid::as_raw(process::getppid())) != Ok(parent);
    arrange_signal(signal, orphaned)
        .map_err(|error| Failure::Unavailable(format!("cannot watch the parent: {error}")))?;
    if orphaned() {
        return Err(Failure::Unavailable(format!("the parent, process {parent}, has ended")));
    }
    Ok(())
}

/// The kernel sends the signal, so it also ends a process that is frozen.
#[cfg(target_os = "linux")]
fn arrange_signal(signal: process::Signal, _orphaned: impl Fn() -> bool) -> io::Result<()> {
    Ok(process::set_parent_process_death_signal(Some(signal))?)
}

#[cfg(not(target_os = "linux"))]
fn arrange_signal(signal: process::Signal, orphaned: impl Fn() -> bool + Send + 'static) -> io::Result<()> {
    let watch = move || {
        while !orphaned() {
            std::thread::sleep(std::time::Duration::from_millis(100));
        }
        process::kill_process(process::getpid(), signal)
    };
    std::thread::Builder::new().name("parent".into()).spawn(watch).map(drop)
}
