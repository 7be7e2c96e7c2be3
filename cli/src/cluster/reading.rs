//! Shows how much of a cluster's data has been read, on a terminal only.

use std::fmt::Display;
use std::io::{self, Write};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::failure::Failure;
use crate::output::Printable;

/// The line goes away when the result is dropped.
pub fn meter(activity: &'static str) -> impl Fn(u64) + Sync {
    let style = ProgressStyle::with_template("{spinner} {msg}: {binary_bytes} read, {binary_bytes_per_sec}");
    let bar =
        ProgressBar::new_spinner().with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    let bar = bar.with_message(activity).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(Duration::from_millis(200));
    move |bytes| bar.inc(bytes)
}

/// Prints a line that may hold the names of anybody's files.
pub fn say(line: impl Display) -> Result<(), Failure> {
    writeln!(io::stdout(), "{}", Printable(&line.to_string())).map_err(Failure::output)
}

/// For an error that may name anybody's files.
pub fn printable(error: disco_server::Error) -> Failure {
    let message = Printable(&error.to_string()).to_string();
    match error {
        disco_server::Error::Refused(_) => Failure::Refused(message),
        disco_server::Error::Unavailable(_) => Failure::Unavailable(message),
    }
}
