//! `disco bench`: measure DISCO, etcd or Redis under a load.

use std::cell::Cell;
use std::fmt::Write as _;
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use clap::builder::{PossibleValuesParser, TypedValueParser};
use disco_bench::load::{self, Control, Distribution, History, Latency, Options, Report, Shape, Workload};
use disco_bench::target::{Access, Connection, Error, Store, Url};
use disco_client::NamespaceOptions;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};
use serde_json::{Value, json};

use crate::client::credentials::Credentials;
use crate::client::output::Printable;
use crate::cluster::lifetime::StopSignals;
use crate::cluster::{runtime, size};
use crate::failure::Failure;
use crate::mode::Mode;

const NOTES: &str = "\
Workloads:
  put, get  only that
  a         50% gets, 50% puts
  b         95% gets, 5% puts
  c         gets of Zipfian keys
  d         95% gets of the latest keys, 5% inserts
  e         95% scans of up to 100 keys, 5% inserts
  f         50% gets, 50% a get and then a put
  range     all the keys of one prefix

It works in a namespace or under a prefix of its own, which it removes at the end.

Exit codes:
  0  done, with no error
  1  a read was wrong
  2  bad usage
  3  a call failed, or the run was interrupted";

const OURS: &str = "the benchmark's";
const MAX_TIMEOUT: Duration = Duration::from_secs(3_600);

#[derive(clap::Args)]
#[command(after_help = NOTES)]
pub struct Args {
    /// The store: disco://, etcd:// or redis://, and then host:port,…
    #[arg(long, value_name = "URL")]
    target: Url,
    /// The mix of operations; a to f are YCSB's
    #[arg(long, ignore_case = true, value_parser = one_of(&Workload::NAMED))]
    workload: Workload,
    /// Operations in flight; with --rate, the most
    #[arg(long, value_name = "N", default_value_t = 64)]
    concurrency: u64,
    /// How many keys there are. They are written first, unless the workload is put
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    keys: u64,
    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// How long to run before measuring
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = humantime::parse_duration)]
    warmup: Duration,
    /// Begin this many operations a second, and count each one's latency from when it was due
    #[arg(long, value_name = "N")]
    rate: Option<u64>,
    /// Which keys are chosen [default: the workload's]
    #[arg(long, ignore_case = true, value_parser = one_of(&Distribution::NAMED))]
    distribution: Option<Distribution>,
    /// The size of a key
    #[arg(long, value_name = "SIZE", default_value = "16B", value_parser = size::parse)]
    key_size: u64,
    /// The size of a value
    #[arg(long, value_name = "SIZE", default_value = "100B", value_parser = size::parse)]
    value_size: u64,
    /// How many keys share a prefix
    #[arg(long, value_name = "N", default_value_t = 10_000)]
    range_len: u64,
    /// The mode of DISCO's namespace [default: locality for e and range, and otherwise default]
    #[arg(long, value_enum, ignore_case = true)]
    mode: Option<Mode>,
    /// With --mode write: how many writes a server buffers before it flushes them [default: 1000]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    batch_size: Option<u32>,
    /// Threads that make the load, each with its own connections
    #[arg(long, value_name = "N", default_value_t = 1)]
    threads: u64,
    /// A call that takes longer counts as an error
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Record every call in this file, for `disco check`. This slows the load
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    credentials: Credentials,
}

fn one_of<T: Copy + Send + Sync>(named: &'static [(&'static str, T)]) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(named.iter().map(|(name, _)| *name)).try_map(move |given| {
        named
            .iter()
            .find(|(name, _)| name.eq_ignore_ascii_case(&given))
            .map(|(_, value)| *value)
            .ok_or("unknown")
    })
}

fn name_of<T: PartialEq>(named: &[(&'static str, T)], wanted: T) -> &'static str {
    named.iter().find(|(_, value)| *value == wanted).map_or("", |(name, _)| name)
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let message = Printable(&error.to_string()).to_string();
        if matches!(error, Error::Refused(_)) { Self::Refused(message) } else { Self::Unavailable(message) }
    }
}

impl Args {
    fn options(&self) -> Result<Options, String> {
        let &Self { keys, range_len, concurrency, rate, warmup, duration, threads, workload, .. } = self;
        let shape = Shape { keys, key_bytes: self.key_size, value_bytes: self.value_size, range_len };
        let distribution = self.distribution.unwrap_or(workload.distribution());
        let options = Options {
            shape,
            mix: workload.mix(),
            distribution,
            concurrency,
            rate,
            warmup,
            duration,
            threads,
        };
        options.check(self.trace.is_some())?;
        let problem = if options.mix.needs_ranges() && !self.target.store.has_ranges() {
            "Redis keeps its keys in no order, so the workloads e and range cannot run on it"
        } else if self.mode.is_some() && self.target.store != Store::Disco {
            "--mode is only for a disco:// target"
        } else if self.credentials != Credentials::default() && self.target.store != Store::Disco {
            "--tls, --tls-ca and --token-file are only for a disco:// target"
        } else if self.batch_size.is_some() && !matches!(self.mode, Some(Mode::Write)) {
            "--batch-size needs --mode write"
        } else if self.timeout.is_zero() || self.timeout > MAX_TIMEOUT {
            "--timeout must be over 0s, and at most 1h"
        } else {
            return Ok(options);
        };
        Err(problem.to_owned())
    }

    fn mode(&self) -> disco_client::Mode {
        self.mode
            .unwrap_or(if self.workload.mix().needs_ranges() { Mode::Locality } else { Mode::Default })
            .into()
    }

    fn namespace(&self) -> NamespaceOptions {
        let options = NamespaceOptions::new(self.mode());
        match self.mode() {
            disco_client::Mode::Locality => options.prefix_len(load::PREFIX_BYTES as u32),
            _ => self.batch_size.into_iter().fold(options, NamespaceOptions::batch_size),
        }
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    let options = args.options().map_err(Failure::Refused)?;
    let mut access = Access::scratch(args.target.clone());
    access.timeout = args.timeout;
    if args.target.store == Store::Disco {
        access.client = args.credentials.apply(access.client)?;
    }
    let runtime = runtime()?;
    let outcome = runtime.block_on(async {
        let connection = access.connect().await?;
        let (control, mut signals) = (Arc::<Control>::default(), StopSignals::catch()?);
        let interruptions = async {
            signals.next().await;
            control.stop();
            let _ = writeln!(io::stderr(), "disco: stopping, and removing the benchmark's keys");
            signals.next().await;
        };
        tokio::select! {
            outcome = in_own_space(&args, options, &access, &connection, &control) => outcome,
            () = interruptions => Err(left_behind(OURS, &access, "interrupted again")),
        }
    });
    // After a second signal, callers may still be waiting.
    runtime.shutdown_background();
    outcome
}

pub fn left_behind(whose: &str, access: &Access, cause: &str) -> Failure {
    let advice = match access.url.store {
        Store::Disco => format!("run `disco namespace drop {}`", access.space()),
        _ => format!("delete those that start with {}/", access.space()),
    };
    Failure::Unavailable(format!("{whose} keys may be left ({}); {advice}", Printable(cause)))
}

async fn in_own_space(
    args: &Args,
    options: Options,
    access: &Access,
    connection: &Connection,
    control: &Arc<Control>,
) -> Result<(), Failure> {
    let create = |path: &PathBuf| {
        let refuse = |error| Failure::Refused(format!("cannot create the trace {}: {error}", path.display()));
        History::create(path).map(Arc::new).map_err(refuse)
    };
    let history = args.trace.as_ref().map(create).transpose()?;
    let created = match connection.create_space(args.namespace()).await {
        Err(error @ (Error::Refused(_) | Error::Failed(_))) => return Err(error.into()),
        created => created,
    };
    let measuring_since = Cell::new(None);
    let work = async {
        created?;
        if options.mix.needs_preload() {
            load::preload(connection, options.shape, control, history.as_deref()).await?;
        }
        measuring_since.set(Some(Instant::now()));
        let access = access.clone();
        load::measure(async move || access.connect().await, options, control, history.clone()).await
    };
    let bar = ProgressBar::no_length();
    let report = tokio::select! {
        report = work => report,
        never = show_progress(&bar, &options, control, &measuring_since) => match never {},
    };
    bar.finish_and_clear();
    let traced = history.map_or(Ok(()), |history| history.finish());
    let traced = traced.map_err(|error| Failure::Unavailable(format!("the trace is incomplete: {error}")));
    let outcome = report.map_err(Failure::from).and_then(|report| conclude(args, &options, &report, control));
    match (outcome, connection.remove_space().await) {
        (Ok(()), Ok(())) => traced,
        (Ok(()), Err(error)) => Err(left_behind(OURS, access, &error.to_string())),
        (Err(failure), removed) => {
            let also =
                [removed.err().map(|error| left_behind(OURS, access, &error.to_string())), traced.err()];
            also.into_iter().flatten().for_each(|other| _ = other.report());
            Err(failure)
        }
    }
}

async fn show_progress(
    bar: &ProgressBar,
    options: &Options,
    control: &Control,
    measuring_since: &Cell<Option<Instant>>,
) -> std::convert::Infallible {
    if let Ok(style) = ProgressStyle::with_template("{prefix:10} {bar:30} {percent:>3}%  {msg}") {
        bar.set_style(style);
    }
    loop {
        tokio::time::sleep(Duration::from_millis(200)).await;
        let count = |counter: &std::sync::atomic::AtomicU64| HumanCount(counter.load(Relaxed));
        let (phase, done, all, message) = match measuring_since.get().map(|since| since.elapsed()) {
            None => (
                "preloading",
                count(&control.preloaded).0,
                options.shape.keys,
                format!("{} keys", count(&control.preloaded)),
            ),
            Some(elapsed) => (
                if elapsed < options.warmup { "warming up" } else { "measuring" },
                elapsed.as_millis() as u64,
                (options.warmup + options.duration).as_millis() as u64,
                format!("{} operations, {} errors", count(&control.operations), count(&control.errors)),
            ),
        };
        bar.set_length(all);
        bar.set_position(done);
        bar.set_prefix(phase);
        bar.set_message(message);
    }
}

/// Prints the report, and judges it.
fn conclude(args: &Args, options: &Options, report: &Report, control: &Control) -> Result<(), Failure> {
    let mut printed = Ok(());
    if report.seconds > 0.0 {
        let text = if args.json {
            to_json(args, options, report).to_string()
        } else {
            to_text(args, options, report)
        };
        printed = writeln!(io::stdout(), "{text}").map_err(Failure::output);
    }
    if report.unsent > 0 && !control.is_stopped() {
        let _ = writeln!(
            io::stderr(),
            "disco: warning: {} operations were never begun, so the latencies are lower bounds; lower --rate or raise --concurrency",
            report.unsent
        );
    }
    let example = Printable(report.first_error.as_deref().unwrap_or_default());
    match report {
        Report { wrong_reads: count @ 1.., .. } => {
            Err(Failure::Negative(format!("{count} reads were wrong: {example}")))
        }
        Report { errors: count @ 1.., .. } => {
            Err(Failure::Unavailable(format!("{count} operations failed: {example}")))
        }
        _ if control.is_stopped() => Err(Failure::Unavailable("interrupted".to_owned())),
        _ => printed,
    }
}

fn to_text(args: &Args, options: &Options, report: &Report) -> String {
    let mode =
        if args.target.store == Store::Disco { format!(" in {} mode", args.mode()) } else { String::new() };
    let rate =
        args.rate.map(|rate| format!("{} a second with at most ", HumanCount(rate))).unwrap_or_default();
    let mut text = format!(
        "workload {} on {}{mode}\n{} {} keys of {} B + {} B, {rate}{} in flight, {:.1} s\n\n\
         {} operations a second, {} errors, the longest took {:.1} ms\n\n",
        name_of(&Workload::NAMED, args.workload),
        args.target,
        HumanCount(args.keys),
        name_of(&Distribution::NAMED, options.distribution),
        args.key_size,
        args.value_size,
        args.concurrency,
        report.seconds,
        HumanCount(report.ops_per_sec.round() as u64),
        report.errors,
        report.max_us / 1e3,
    );
    let _ = write!(
        text,
        "{:17} {:>12} {:>9} {:>9} {:>9} {:>9}",
        "", "operations", "mean ms", "p50 ms", "p99 ms", "p99.9 ms"
    );
    let mut rows: Vec<_> =
        report.by_operation.iter().map(|(name, share)| (*name, share.operations, share.latency)).collect();
    if rows.len() != 1 || report.unsent > 0 {
        rows.push(("all", rows.iter().map(|row| row.1).sum::<u64>() + report.unsent, report.latency));
    }
    for (name, count, Latency { mean_us, p50_us, p99_us, p999_us }) in rows {
        let _ = write!(text, "\n{name:17} {:>12}", HumanCount(count).to_string());
        for micros in [mean_us, p50_us, p99_us, p999_us] {
            let _ = write!(text, " {:9.3}", micros / 1e3);
        }
    }
    text
}

fn to_json(args: &Args, options: &Options, report: &Report) -> Value {
    let mut object = json!(report);
    for (field, value) in [
        ("target", json!(args.target.to_string())),
        ("workload", json!(name_of(&Workload::NAMED, args.workload))),
        ("distribution", json!(name_of(&Distribution::NAMED, options.distribution))),
        ("mode", json!((args.target.store == Store::Disco).then(|| args.mode().to_string()))),
        ("concurrency", json!(args.concurrency)),
        ("rate", json!(args.rate)),
        ("keys", json!(args.keys)),
        ("key_bytes", json!(args.key_size)),
        ("value_bytes", json!(args.value_size)),
    ] {
        object[field] = value;
    }
    object
}
