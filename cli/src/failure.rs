//! Why a command did not succeed, and the exit code that says so.

use std::io::{self, Write};
use std::process::ExitCode;

pub const EXIT_CODES: &str = "\
Exit codes:
  0  done
  1  a negative answer: not found, condition failed, violation found
  2  bad usage or input, refused
  3  unavailable, damaged, timed out or unknown";

/// Each message names the cause and what to do. An empty one is not printed.
#[derive(Debug)]
pub enum Failure {
    /// Exit 1: not found, condition failed, violation found.
    Negative(String),
    /// Exit 2: bad usage or input. Nothing was changed.
    Refused(String),
    /// Exit 3: unavailable, damaged, timed out or unknown.
    Unavailable(String),
    /// Exit 0, quietly: whoever read the output has seen enough.
    ClosedPipe,
    /// The exit code of a command that this one ran, which has spoken for itself.
    PassedOn(u8),
}

impl Failure {
    /// For an error in writing to stdout. `println!` would panic on it.
    pub fn output(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::ClosedPipe,
            _ => Self::Unavailable(format!("cannot write the output: {error}")),
        }
    }

    pub fn report(self) -> ExitCode {
        let (code, message) = match self {
            Self::ClosedPipe => (0, String::new()),
            Self::PassedOn(code) => (code, String::new()),
            Self::Negative(message) => (1, message),
            Self::Refused(message) => (2, message),
            Self::Unavailable(message) => (3, message),
        };
        if !message.is_empty() {
            // With stderr gone too, the exit code is all that is left to say it.
            let _ = writeln!(io::stderr(), "disco: {message}");
        }
        ExitCode::from(code)
    }
}
