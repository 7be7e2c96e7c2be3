//! Stands between a container and its server.
//!
//! When a container's first process ends, the kernel kills all the others, and so would kill the server's companion.

use std::os::unix::process::CommandExt;

use rustix::process::{Pid, Signal, WaitOptions, kill_process, wait};
use signal_hook::iterator::Signals;

use crate::failure::Failure;
use crate::process::{exit_code, this_program};

/// Runs this same command as a child, passes signals on, and ends as it did once its companion has ended too.
pub fn run() -> Result<(), Failure> {
    let failure = |error| Failure::Unavailable(format!("cannot start the server's process: {error}"));
    let caught = [Signal::INT, Signal::TERM, Signal::CHILD];
    let mut signals = Signals::new(caught.map(Signal::as_raw)).map_err(failure)?;
    // In this process group it would get Ctrl-C twice, and take the second for "exit at once".
    let mut server = this_program().map_err(failure)?;
    let server =
        Pid::from_child(&server.args(std::env::args_os().skip(1)).process_group(0).spawn().map_err(failure)?);
    let mut code = None;
    for signal in signals.forever().filter_map(Signal::from_named_raw) {
        if signal != Signal::CHILD && code.is_none() {
            let _ = kill_process(server, signal);
        }
        loop {
            match wait(WaitOptions::NOHANG) {
                Ok(Some((pid, status))) if pid == server => code = Some(exit_code(status.as_raw())),
                Ok(Some(_)) => {}
                Ok(None) => break,
                Err(_) => {
                    return code
                        .filter(|&code| code != 0)
                        .map_or(Ok(()), |code| Err(Failure::PassedOn(code)));
                }
            }
        }
    }
    Ok(())
}
