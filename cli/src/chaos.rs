//! `disco chaos`: break a scratch cluster, and check that no client could tell.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use disco_chaos::workload::Counts;
use disco_chaos::{Error, Event, Kind, Options, Outcome, Output, etcd};
use disco_proto::v1;
use disco_testbed::cluster;
use disco_testbed::faults::libfaketime;
use serde_json::{Value, json};

use crate::coordinator_auth::CoordinatorAuth;
use crate::engine::Engine;
use crate::failure::Failure;
use crate::mode::Mode;
use crate::process::{StopSignals, raise_open_file_limit};

#[derive(clap::Args)]
#[command(after_help = notes())]
pub struct Args {
    /// How long to inject faults, from 1s to 1h. Healing and checking come after
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Fixes the schedule of faults [default: a random one, which is printed]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// The faults below, with commas between; or none; or all that can be done here
    #[arg(long, value_name = "LIST", default_value = "all", value_parser = parse_faults)]
    faults: Faults,
    /// The mode of the namespace
    #[arg(long, value_enum, ignore_case = true, default_value = "default")]
    mode: Mode,
    /// With --mode locality: route keys by the delimiter /, and not by their first bytes
    #[arg(long)]
    by_delimiter: bool,
    /// The storage engine
    #[arg(long, value_enum, ignore_case = true, default_value = "lsm")]
    engine: Engine,
    /// The shared storage [default: mount]
    #[arg(long, value_enum, ignore_case = true)]
    store: Option<Store>,
    /// Start a ZooKeeper ensemble of three, in place of the embedded coordinator
    #[arg(long, conflicts_with = "coordinator")]
    zookeeper: bool,
    /// Use your ZooKeeper, under a fresh path below zk://host:port,…/path that is removed afterwards
    #[arg(long, value_name = "URL")]
    coordinator: Option<String>,
    #[command(flatten)]
    coordinator_auth: CoordinatorAuth,
    /// Turn on TLS, tokens and, in a ZooKeeper that it starts, ACLs, all with throwaway secrets
    #[arg(long)]
    secure: bool,
    /// Where to leave trace.jsonl, etcd.jsonl, report.html and logs/; none may exist [default: a new temporary directory]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Print the result as one JSON object
    #[arg(long)]
    json: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Store {
    /// A scratch directory
    Mount,
    /// A bucket on a scratch server, and never one of yours. Needs minio or s3s-fs on PATH
    S3,
}

#[derive(Clone)]
struct Faults(Option<Vec<Kind>>);

fn notes() -> String {
    let faults: String =
        Kind::ALL.iter().map(|kind| format!("  {:18} {}\n", kind.name(), kind.about())).collect();
    format!(
        "Faults:\n{faults}\nExit codes:\n  0  linearizable, and the cluster recovered\n  1  a violation\n  2  bad usage\n  \
         3  undecided, interrupted, no progress, a stuck shard, key or watcher, or a server that failed by itself"
    )
}

fn parse_faults(list: &str) -> Result<Faults, String> {
    let parse = |name: &str| {
        let plain = name.trim().to_ascii_lowercase().replace('_', "-");
        Kind::ALL.iter().copied().find(|kind| kind.name() == plain).ok_or_else(|| {
            format!("there is no fault {name:?}; choose all, none, or some of {}", names(Kind::ALL))
        })
    };
    Ok(Faults(match list.trim().to_ascii_lowercase().as_str() {
        "all" => None,
        "none" => Some(Vec::new()),
        _ => Some(list.split(',').map(parse).collect::<Result<_, _>>()?),
    }))
}

fn names(kinds: &[Kind]) -> String {
    kinds.iter().map(|kind| kind.name()).collect::<Vec<_>>().join(",")
}

pub fn run(args: Args) -> Result<(), Failure> {
    let cannot_start = |error| Failure::Unavailable(format!("cannot start: {error}"));
    let mode = match (args.mode, args.by_delimiter) {
        (Mode::Locality, true) => v1::Mode::Delimiter,
        (_, true) => return Err(Failure::Refused("--by-delimiter needs --mode locality".into())),
        (mode, false) => mode.into(),
    };
    let options = Options {
        binary: std::env::current_exe().map_err(cannot_start)?,
        duration: args.duration,
        // Small enough for every reader of JSON.
        seed: args.seed.unwrap_or_else(|| fastrand::u32(..).into()),
        faults: args.faults.0,
        mode,
        engine: args.engine.into(),
        store: args.store.map(|store| match store {
            Store::Mount => cluster::Store::Mount,
            Store::S3 => cluster::Store::Bucket,
        }),
        ensemble: args.zookeeper,
        coordinator: args.coordinator,
        coordinator_login: args.coordinator_auth.login()?,
        secure: args.secure,
        out: args.out,
    };
    raise_open_file_limit();
    let runtime = tokio::runtime::Runtime::new().map_err(cannot_start)?;
    let started = Cell::new(Instant::now());
    let outcome = runtime.block_on(async {
        let mut signals = StopSignals::catch()?;
        let outcome =
            disco_chaos::run(&options, &|event| narrate(event, &options, &started), signals.next()).await;
        outcome.map_err(|error| match error {
            Error::Refused(message) => Failure::Refused(message),
            Error::Failed(message) => Failure::Unavailable(message),
        })
    });
    // An interrupted check may still be running.
    runtime.shutdown_background();
    let (outcome, output) = outcome?;

    for warning in outcome.report.warnings() {
        let _ = writeln!(io::stderr(), "disco: warning: {warning}");
    }
    let text = if args.json {
        to_json(&outcome, &output, &options).to_string()
    } else {
        to_text(&outcome, &output, &options)
    };
    let printed = writeln!(io::stdout(), "{text}").map_err(Failure::output);
    let why = [&outcome.violations[..], &outcome.problems].concat().join("\ndisco: ");
    match () {
        () if outcome.passed() => printed,
        () if outcome.found_violation() => Err(Failure::Negative(why)),
        () => Err(Failure::Unavailable(why)),
    }
}

fn narrate(event: Event, options: &Options, started: &Cell<Instant>) {
    let stamped = |what: &str| format!("{:6.1}s  {what}", started.get().elapsed().as_secs_f64());
    let line = match event {
        Event::Starting { kinds, out } => {
            let mut line = format!(
                "seed {}, {} kinds of fault, results in {}",
                options.seed,
                kinds.len(),
                out.display()
            );
            if options.faults.is_none() && libfaketime().is_none() {
                line += "\nclock-jump is left out, as libfaketime is not installed";
            }
            line
        }
        Event::Running => {
            started.set(Instant::now());
            stamped("the cluster is up, and the clients are running")
        }
        Event::Fault(fault) => {
            let lasts = Duration::from_nanos(fault.end - fault.start).as_secs_f64();
            let lasts = if lasts > 0.0 { format!(", for {lasts:.1}s") } else { String::new() };
            stamped(&format!("{} {}{lasts}", fault.kind.name(), fault.target))
        }
        Event::Healing => stamped("healing, and reading everything back"),
        Event::Checking => stamped("checking"),
        Event::Warning(warning) => format!("disco: warning: {warning}"),
    };
    let _ = writeln!(io::stderr(), "{line}");
}

fn to_text(outcome: &Outcome, output: &Output, options: &Options) -> String {
    let Counts { expiries, events, resets, holds } = outcome.counts;
    let mut text = format!("{}\n\n", outcome.report);
    let _ = writeln!(text, "expiries {expiries}, events {events}, resets {resets}, holds of locks {holds}");
    let etcd::Counts { revisions, events, expiries, compactions } = outcome.etcd;
    let _ = writeln!(
        text,
        "etcd ports: revisions {revisions}, events {events}, expiries {expiries}, compactions {compactions}"
    );
    if let Some(usage) = outcome.requests {
        let _ = writeln!(
            text,
            "requests to the bucket {}, of which faults met {}",
            usage.requests(),
            usage.faulted
        );
    }
    let lost = outcome.lost_writes.map(|lost| format!(", acknowledged writes lost {lost}"));
    let _ = write!(
        text,
        "{}: seed {}, faults {}, longest outage of a shard {:.1}s{}\nreport: {}",
        if outcome.passed() { "passed" } else { "FAILED" },
        options.seed,
        outcome.faults.len(),
        outcome.longest_outage.as_secs_f64(),
        lost.unwrap_or_default(),
        output.page().display(),
    );
    text
}

/// The object of `disco check --json`, which counts the faults and the operations, with more fields.
fn to_json(outcome: &Outcome, output: &Output, options: &Options) -> Value {
    let mut by_kind = BTreeMap::<_, u64>::new();
    outcome.faults.iter().for_each(|fault| *by_kind.entry(fault.kind.name()).or_default() += 1);
    let by_delimiter = options.mode == v1::Mode::Delimiter;
    let mode = if by_delimiter { v1::Mode::Locality } else { options.mode };
    let etcd::Counts { revisions, events, expiries, compactions } = outcome.etcd;
    let requests = outcome.requests.map(|usage| json!({"total": usage.requests(), "faulted": usage.faulted}));
    let mut object: Value = serde_json::from_str(&outcome.report.to_json()).unwrap_or_default();
    for (field, value) in [
        ("passed", json!(outcome.passed())),
        ("problems", json!([&outcome.violations[..], &outcome.problems].concat())),
        ("seed", json!(options.seed)),
        ("mode", json!(format!("{mode:?}").to_lowercase())),
        ("by_delimiter", json!(by_delimiter)),
        ("engine", json!(options.engine)),
        ("store", json!(if options.store() == cluster::Store::Bucket { "s3" } else { "mount" })),
        ("requests", json!(requests)),
        ("faults_by_kind", json!(by_kind)),
        ("longest_outage_ns", json!(outcome.longest_outage.as_nanos() as u64)),
        ("lost_writes", json!(outcome.lost_writes)),
        ("expiries", json!(outcome.counts.expiries)),
        ("events", json!(outcome.counts.events)),
        ("resets", json!(outcome.counts.resets)),
        ("holds", json!(outcome.counts.holds)),
        (
            "etcd",
            json!({"revisions": revisions, "events": events, "expiries": expiries, "compactions": compactions}),
        ),
        ("out", json!(output.dir.to_string_lossy())),
    ] {
        object[field] = value;
    }
    object
}
