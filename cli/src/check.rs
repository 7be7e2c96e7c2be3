//! `disco check`: is this history linearizable, and if not, how far from it?

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ValueEnum;
use disco_checker::{Checker, Initial, Progress, Verdict};
use indicatif::{ProgressBar, ProgressStyle};

use crate::cluster::size;
use crate::failure::Failure;

/// A check that is over sooner shows no progress bar.
const QUIET_START: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
#[command(
    after_help = "Exit codes:\n  0  linearizable\n  1  not linearizable\n  2  bad usage or input\n  3  undecided"
)]
pub struct Args {
    /// Traces, or Jepsen histories as EDN, JSON or log lines, plain or gzipped; - or none reads stdin
    #[arg(value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
    /// Also write a page with a timeline and plots
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
    /// Widen every operation by this much at both ends, such as 2ms; -2ms narrows
    #[arg(long, value_name = "DURATION", default_value = "0s", allow_hyphen_values = true, value_parser = parse_skew)]
    skew: i64,
    /// What keys held before the history began
    #[arg(long, value_enum, ignore_case = true, default_value = "absent")]
    initial: Start,
    /// Give up as undecided after this long, such as 30s [default: never]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Give up as undecided at this much memory
    #[arg(long, value_name = "SIZE", default_value = "4GiB", value_parser = size::parse)]
    memory_limit: u64,
}

#[derive(Clone, Copy, ValueEnum)]
enum Start {
    /// Nothing: a read of a value that nobody wrote is a violation
    Absent,
    /// Anything: for a trace that starts mid-life
    Unknown,
}

fn parse_skew(text: &str) -> Result<i64, String> {
    let (sign, size) = text.strip_prefix('-').map_or((1, text.trim_start_matches('+')), |size| (-1, size));
    let nanos = humantime::parse_duration(size).map_err(|error| error.to_string())?.as_nanos();
    Ok(sign * i64::try_from(nanos).map_err(|_| "that is more than 292 years")?)
}

pub fn run(mut options: Args) -> Result<(), Failure> {
    if options.files.is_empty() {
        if io::stdin().is_terminal() {
            return Err(Failure::Refused("name the files to check, or pipe a history in".to_owned()));
        }
        options.files.push("-".into());
    }
    if let Some(page) = &options.html {
        refuse_overwriting(page, &options.files)?;
    }
    let bar = ProgressBar::no_length();
    let checked = checker(&options, bar.clone()).check_files(&options.files);
    bar.finish_and_clear();
    let (history, report) = checked.map_err(|error| Failure::Refused(error.to_string()))?;

    for warning in report.warnings() {
        let _ = writeln!(io::stderr(), "disco: warning: {warning}");
    }
    let text = if options.json { report.to_json() } else { report.to_string() };
    let printed = writeln!(io::stdout(), "{text}").map_err(Failure::output);
    if let Some(page) = &options.html {
        (File::create(page).and_then(|file| report.write_html(&history, BufWriter::new(file))))
            .map_err(|error| Failure::Refused(format!("cannot write {page:?}: {error}")))?;
    }
    match (printed, report.verdict()) {
        // A closed pipe must not turn a violation into exit 0.
        (Ok(()) | Err(Failure::ClosedPipe), Verdict::Violation) => Err(Failure::Negative(String::new())),
        (printed, Verdict::Linearizable | Verdict::Violation) => printed,
        _ => Err(Failure::Unavailable(String::new())),
    }
}

fn refuse_overwriting(page: &Path, inputs: &[PathBuf]) -> Result<(), Failure> {
    let Ok(target) = page.canonicalize() else { return Ok(()) };
    // `--html *.jsonl` makes the first trace the page, and it is then not among the inputs.
    let is_trace = page
        .extension()
        .is_some_and(|end| ["jsonl", "json", "edn", "log", "gz"].iter().any(|known| end == *known));
    if is_trace || inputs.iter().any(|input| input.canonicalize().is_ok_and(|input| input == target)) {
        return Err(Failure::Refused(format!(
            "--html would overwrite the history {page:?}; name another file"
        )));
    }
    Ok(())
}

fn checker(options: &Args, bar: ProgressBar) -> Checker {
    let initial = match options.initial {
        Start::Absent => Initial::Absent,
        Start::Unknown => Initial::Unknown,
    };
    let mut checker =
        Checker::new().skew_nanos(options.skew).initial(initial).memory_limit(options.memory_limit);
    if let Some(timeout) = options.timeout {
        checker = checker.timeout(timeout);
    }
    if bar.is_hidden() {
        return checker;
    }
    if let Ok(style) = ProgressStyle::with_template("{msg} {wide_bar} {percent}% {elapsed}") {
        bar.set_style(style);
    }
    checker.on_progress(move |progress| show(&bar, progress))
}

fn show(bar: &ProgressBar, progress: Progress) {
    if bar.elapsed() >= QUIET_START {
        bar.update(|state| {
            state.set_len(if progress.total == 0 { u64::MAX } else { progress.total });
            state.set_pos(progress.done);
        });
        bar.set_message(if progress.reading { "reading" } else { "checking" });
    }
}
