//! Runs a command that can be ended with all that it has started, and that cannot outlive this process.
//!
//! A *guard* process stands between this one and the command, to end the command if this one is killed. All three
//! stay in one process group, so that the terminal and the shell's job control treat the command as any other.

mod descendants;
pub mod guard;
mod signals;

use std::ffi::OsString;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use rustix::process::{Pid, Signal, kill_process};

use crate::failure::Failure;
use crate::process::exit_code;

/// Returns the command's exit code, as a shell gives it. Once `stop` resolves, the command has `grace` to end.
///
/// Await it on the main thread: the guard takes the end of the thread that started it for the end of this process.
pub async fn run(
    command: &[OsString],
    (variable, value): (&str, String),
    stop: impl Future<Output = ()>,
    grace: Duration,
) -> Result<u8, Failure> {
    descendants::adopt().map_err(failure)?;
    let mut signals = signals::to_pass_on().map_err(failure)?;
    let mut guard = tokio::process::Command::from(guard::command(command, Some(grace)).map_err(failure)?);
    let mut guard = guard.env(variable, value).spawn().map_err(failure)?;
    let mut stop = pin!(stop.fuse());
    let status = loop {
        let signal = tokio::select! {
            status = guard.wait() => break status.map_err(failure)?,
            Some(signal) = signals.recv() => signal,
            () = &mut stop => guard::STOP,
        };
        if let Some(pid) = guard.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)) {
            let _ = kill_process(pid, signal).and_then(|()| kill_process(pid, Signal::CONT));
        }
    };
    // The guard was killed, and what it guarded has passed to this process.
    if status.signal().is_some() {
        descendants::end(grace)?;
    }
    Ok(exit_code(status.into_raw()))
}

fn failure(error: io::Error) -> Failure {
    Failure::Unavailable(format!("cannot run the command: {error}"))
}
