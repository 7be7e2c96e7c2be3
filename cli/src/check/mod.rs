//! `disco check`: is this history linearizable, and if not, how far from it?

mod follow;

use std::fs::File;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::path::PathBuf;
use std::time::Duration;

use clap::ValueEnum;
use disco_checker::follow::Settings;
use disco_checker::{Checker, Initial, Progress, Verdict};
use indicatif::{ProgressBar, ProgressStyle};

use self::follow::Ending;
use crate::failure::Failure;
use crate::page_file;
use crate::size;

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
    /// Give up as undecided after this long, such as 30s; with --follow, end [default: never]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Give up as undecided at this much memory [default: 4GiB]; with --follow, hold this much [default: 256MiB]
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    memory_limit: Option<u64>,
    /// Check traces, or folders of *.jsonl, as they grow, until SIGINT or SIGTERM; --json prints a line an event
    #[arg(long, short, conflicts_with = "html")]
    follow: bool,
    /// With --follow: in a file with no marks, a record appears within this of its call's start [default: 5s]
    #[arg(long, value_name = "DURATION", requires = "follow", value_parser = humantime::parse_duration)]
    lateness: Option<Duration>,
    /// With --follow: end once no record has come for this long, and take the files as complete
    #[arg(long, value_name = "DURATION", requires = "follow", value_parser = humantime::parse_duration)]
    until_idle: Option<Duration>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Start {
    /// Nothing: a read of a value that nobody wrote is a violation
    Absent,
    /// Anything: for a trace that starts mid-life
    Unknown,
}

impl From<Start> for Initial {
    fn from(start: Start) -> Self {
        match start {
            Start::Absent => Self::Absent,
            Start::Unknown => Self::Unknown,
        }
    }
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
    if options.follow {
        let (settings, ending) =
            (settings(&options), Ending { idle: options.until_idle, timeout: options.timeout });
        return follow::run(options.files, settings, ending, options.json);
    }
    if let Some(page) = &options.html {
        page_file::refuse_overwriting(page, "the history", &options.files)?;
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

fn settings(options: &Args) -> Settings {
    let default = Settings::default();
    Settings {
        skew: options.skew,
        initial: options.initial.into(),
        lateness: options.lateness.unwrap_or(default.lateness),
        memory: options.memory_limit.map_or(default.memory, |bytes| bytes.try_into().unwrap_or(usize::MAX)),
        ..default
    }
}

fn checker(options: &Args, bar: ProgressBar) -> Checker {
    let mut checker = Checker::new().skew_nanos(options.skew).initial(options.initial.into());
    if let Some(bytes) = options.memory_limit {
        checker = checker.memory_limit(bytes);
    }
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
