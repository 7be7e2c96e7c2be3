//! `disco guard`: the parent of a command, which ends it when told to, or when its own parent dies.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, Signal, WaitOptions, kill_process, wait};

use super::{descendants, failure, signals};
use crate::failure::Failure;
use crate::output::Escaped;
use crate::process::{die_with, exit_code, signal_at_death_of, this_program};

/// Tells a guard to end its command. No user sends it to a job.
pub const STOP: Signal = Signal::ALARM;

#[derive(clap::Args)]
pub struct Args {
    #[arg(long)]
    parent: u32,
    /// Between SIGTERM and SIGKILL. Without it, this process becomes the command.
    #[arg(long)]
    grace_ms: Option<u64>,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

pub fn command(command: &[OsString], grace: Option<Duration>) -> io::Result<Command> {
    let mut guard = this_program()?;
    guard.args(["guard", "--parent", &std::process::id().to_string()]);
    guard.args(grace.map(|grace| format!("--grace-ms={}", grace.as_millis()))).arg("--").args(command);
    Ok(guard)
}

pub fn run(args: Args) -> Result<(), Failure> {
    let Some(grace) = args.grace_ms.map(Duration::from_millis) else { return become_command(&args) };
    descendants::adopt().map_err(failure)?;
    let mut signals = signals::catch(&[STOP, Signal::CHILD]).map_err(failure)?;
    signal_at_death_of(args.parent, STOP)?;
    let child =
        Pid::from_child(&command(&args.command, None).and_then(|mut it| it.spawn()).map_err(failure)?);

    let mut is_interrupted = false;
    for origin in &mut signals {
        match Signal::from_named_raw(origin.signal) {
            Some(STOP) => break,
            Some(Signal::CHILD) | None => {
                let Some(status) = reap(child) else { continue };
                // A shell that dies of a signal leaves its children running. A daemon that was meant to stay does.
                if is_interrupted || status.signal().is_some() {
                    descendants::end(grace)?;
                }
                return Err(Failure::PassedOn(exit_code(status.into_raw())));
            }
            Some(signal) => {
                is_interrupted |= [Signal::INT, Signal::TERM].contains(&signal);
                // Any other sender has signalled the whole group, and so the command.
                if origin.process.is_some_and(|sender| u32::try_from(sender.pid) == Ok(args.parent)) {
                    let _ = kill_process(child, signal);
                }
            }
        }
    }
    descendants::end(grace)?;
    Err(Failure::Unavailable(String::new()))
}

/// This extra step makes the command die even if its guard and `disco lock` are killed together.
fn become_command(Args { parent, command, .. }: &Args) -> Result<(), Failure> {
    die_with(*parent)?;
    let error = Command::new(&command[0]).args(&command[1..]).exec();
    Err(Failure::Refused(format!("cannot start {}: {error}", Escaped(command[0].as_encoded_bytes()))))
}

/// Collects the children that have ended, adopted ones too, until it finds `child` among them.
fn reap(child: Pid) -> Option<ExitStatus> {
    let mut ended = std::iter::from_fn(|| wait(WaitOptions::NOHANG).ok().flatten());
    ended.find(|(pid, _)| *pid == child).map(|(_, status)| ExitStatus::from_raw(status.as_raw()))
}
