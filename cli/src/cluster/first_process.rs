//! Stands between a container and its server.
//!
//! When a container's first process ends, the kernel kills all the others, and so would kill the server's companion.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::Instant;

use disco_proto::timing::{COMPANION_WAIT, RECONNECT};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, wait};
use signal_hook::iterator::Signals;

use crate::failure::Failure;
use crate::process::exit_code;

/// Runs this same command as a child, and ends as it did once its companion has had its time.
pub fn run() -> Result<(), Failure> {
    let failure = |error| Failure::Unavailable(format!("cannot start the server's process: {error}"));
    let code = run_server().map_err(failure)?;
    // Other programs of the container are children too, and may never end.
    let until = Instant::now() + COMPANION_WAIT;
    while wait(WaitOptions::NOHANG).is_ok() && Instant::now() < until {
        std::thread::sleep(RECONNECT.0);
    }
    if code == 0 { Ok(()) } else { Err(Failure::PassedOn(code)) }
}

/// Passes signals on, and collects orphans, until the server has ended.
fn run_server() -> io::Result<u8> {
    let mut signals = Signals::new([Signal::INT, Signal::TERM, Signal::CHILD].map(Signal::as_raw))?;
    let mut command = Command::new(std::env::current_exe()?);
    // In this process group it would get Ctrl-C twice, and take the second for "exit at once".
    let server = Pid::from_child(&command.args(std::env::args_os().skip(1)).process_group(0).spawn()?);
    loop {
        for signal in signals.wait().filter_map(Signal::from_named_raw).filter(|&it| it != Signal::CHILD) {
            let _ = kill_process(server, signal);
        }
        while let Some((pid, status)) = wait(WaitOptions::NOHANG)? {
            if pid == server {
                return Ok(exit_code(status.as_raw()));
            }
        }
    }
}
