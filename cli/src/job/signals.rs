//! The signals that are passed on to a command.

use std::{fs, io, thread};

use rustix::process::Signal;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use tokio::sync::mpsc;

const PASSED_ON: [Signal; 6] =
    [Signal::HUP, Signal::INT, Signal::QUIT, Signal::TERM, Signal::USR1, Signal::USR2];

/// Catches those that are passed on, and `others`, and tells who sent each.
pub fn catch(others: &[Signal]) -> io::Result<SignalsInfo<WithOrigin>> {
    let caught = PASSED_ON.iter().filter(|&&signal| signal != Signal::HUP || !is_under_nohup());
    SignalsInfo::new(caught.chain(others).map(|signal| signal.as_raw()))
}

/// Leaves out Ctrl-C and `Ctrl-\`, which the terminal also sends to the command. Many take a second one as "hurry".
pub fn to_pass_on() -> io::Result<mpsc::Receiver<Signal>> {
    let (mut caught, (sender, receiver)) = (catch(&[])?, mpsc::channel(PASSED_ON.len()));
    thread::Builder::new().name("signals".into()).spawn(move || {
        let sent = caught.forever().filter(|it| it.process.is_some() || it.signal == Signal::HUP.as_raw());
        sent.filter_map(|it| Signal::from_named_raw(it.signal)).try_for_each(|it| sender.blocking_send(it))
    })?;
    Ok(receiver)
}

/// A command inherits that a signal is ignored, but not once it has been caught.
fn is_under_nohup() -> bool {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored =
        status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask & 1 << (Signal::HUP.as_raw() - 1) != 0)
}
