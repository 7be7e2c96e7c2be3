//! `disco monitor`: say how far the replicas of a live store agree.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use disco_bench::monitor::{Damage, Group, Keys, Monitor, Phi, Settings, Snapshot, Visibility};
use disco_bench::target::{Access, Store, Url};
use tokio::net::TcpListener;
use tokio::time::sleep;

use crate::bench::left_behind;
use crate::client::credentials::Credentials;
use crate::client::output::{Printable, counted, print_line, table};
use crate::cluster::lifetime::StopSignals;
use crate::cluster::runtime;
use crate::failure::Failure;

const NOTES: &str = "\
It writes no key without --canary. The comparison of DISCO's shards reads all their data on the mount, and may make a
server fetch a bad local table again; --compare-every 0s turns it off.

Exit codes:
  0  no φ was below the threshold
  1  one was
  2  bad usage
  3  a file of DISCO's was damaged, nothing could be probed, a listed replica answered nothing, or the canary could
     not be removed";

const REPORT_PERIOD: Duration = Duration::from_secs(1);
const DEFAULT_COMPARE_EVERY: Duration = Duration::from_secs(3_600);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

#[derive(clap::Args)]
#[command(after_help = NOTES)]
pub struct Args {
    /// disco://, etcd:// or redis://, and then every replica as host:port,… DISCO's other servers are found
    #[arg(long, value_name = "URL")]
    target: Url,
    /// Also show φ for these replicas alone; may be repeated
    #[arg(long, value_name = "NAME=HOST:PORT,…")]
    group: Vec<Group>,
    /// Probe this key, in place of a sample; may be repeated
    #[arg(long)]
    key: Vec<OsString>,
    /// Sample only keys that start with this
    #[arg(long, conflicts_with = "key")]
    prefix: Option<OsString>,
    /// DISCO's namespace to probe [default: default]
    #[arg(long, value_name = "NAME")]
    namespace: Option<String>,
    /// Write a key of its own, and time how long a write takes to be seen everywhere
    #[arg(long)]
    canary: bool,
    /// Probes a second
    #[arg(long, value_name = "N", default_value_t = 20)]
    rate: u32,
    /// The figures are of this much of the past
    #[arg(long, value_name = "DURATION", default_value = "1m", value_parser = humantime::parse_duration)]
    window: Duration,
    /// Stop after this long [default: at SIGINT or SIGTERM]
    #[arg(long, value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// Exit with 1 if any φ was below this, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 0.99)]
    threshold: f64,
    /// How long a replica has to answer, and to show a canary
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Compare the local and shared tables of DISCO's shards this often, or with 0s never [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    compare_every: Option<Duration>,
    /// Serve Prometheus metrics at /metrics on this address
    #[arg(long, value_name = "IP:PORT")]
    http: Option<SocketAddr>,
    /// Print one JSON object a second
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    credentials: Credentials,
}

impl Args {
    fn settings(&self) -> Result<Settings, Failure> {
        let refuse = |problem: &str| Err(Failure::Refused(problem.to_owned()));
        let mut access = Access::whole(self.target.clone(), self.namespace.as_deref());
        access.timeout = self.timeout;
        if self.target.store == Store::Disco {
            disco_proto::validate::namespace_name(access.space())?;
            access.client = self.credentials.apply(access.client)?;
        } else if self.credentials != Credentials::default() {
            return refuse("--tls, --tls-ca and --token-file are only for a disco:// target");
        } else if self.namespace.is_some() || self.compare_every.is_some() {
            return refuse("--namespace and --compare-every are only for a disco:// target");
        }
        if !(0.0..=1.0).contains(&self.threshold) {
            return refuse("--threshold must be from 0 to 1, such as 0.99");
        }
        if self.duration == Some(Duration::ZERO) {
            return refuse("--duration must be over 0s");
        }
        let bytes = |text: &OsString| text.as_bytes().to_vec();
        let keys = match self.key.is_empty() {
            true => Keys::Sampled { prefix: self.prefix.as_ref().map(bytes).unwrap_or_default() },
            false => Keys::Named(self.key.iter().map(|key| bytes(key).into()).collect()),
        };
        let pause = self.compare_every.unwrap_or(DEFAULT_COMPARE_EVERY);
        Ok(Settings {
            access,
            groups: self.group.clone(),
            keys,
            rate: self.rate,
            window: self.window,
            canary: self.canary,
            weak_reads: true,
            compare_every: (!pause.is_zero()).then_some(pause),
        })
    }
}

pub fn run(args: Args) -> Result<(), Failure> {
    let (settings, runtime) = (args.settings()?, runtime()?);
    let outcome = runtime.block_on(watch(&args, settings));
    // A write to a full pipe may still be waiting.
    runtime.shutdown_background();
    outcome
}

async fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address).await?;
    let _ = writeln!(io::stderr(), "disco: metrics are at http://{}/metrics", listener.local_addr()?);
    Ok(listener)
}

async fn watch(args: &Args, settings: Settings) -> Result<(), Failure> {
    let refuse = |error| Failure::Refused(format!("cannot listen on --http: {error}"));
    let listener = match args.http {
        Some(address) => Some(listen(address).await.map_err(refuse)?),
        None => None,
    };
    // Each sees every signal.
    let (mut signals, mut impatience) = (StopSignals::catch()?, StopSignals::catch()?);
    let monitor = Arc::new(Monitor::start(settings).await?);
    if let Some(listener) = listener {
        let monitor = monitor.clone();
        tokio::spawn(disco_server::serve_metrics(listener, move || monitor.snapshot().to_prometheus()));
    }
    let (mut lowest, mut printed) = (None, Ok(()));
    let stop = async {
        tokio::select! {
            () = signals.next() => {}
            () = sleep(args.duration.unwrap_or(Duration::MAX)) => {}
            failure = keep_reporting(args, &monitor, &mut lowest) => printed = Err(failure),
        }
    };
    let removed = tokio::select! {
        removed = monitor.run(stop) => removed.map_err(|error| error.to_string()),
        () = async { impatience.next().await; impatience.next().await } => Err("interrupted again".to_owned()),
    };
    let last = monitor.snapshot();
    keep_lowest(&mut lowest, &last);
    let printed = printed.and_then(|()| print_line(render(args, &last)));
    let verdict = judge(args, &last, lowest, monitor.first_damage());
    match removed.err().zip(monitor.canary_space()) {
        Some((cause, space)) => {
            verdict.err().into_iter().for_each(|failure| _ = failure.report());
            Err(left_behind("the canary's", space, &cause))
        }
        None => verdict.and(printed),
    }
}

fn keep_lowest(lowest: &mut Option<(String, f64)>, snapshot: &Snapshot) {
    *lowest = lowest.take().into_iter().chain(snapshot.lowest()).min_by(|a, b| a.1.total_cmp(&b.1));
}

async fn keep_reporting(args: &Args, monitor: &Monitor, lowest: &mut Option<(String, f64)>) -> Failure {
    loop {
        sleep(REPORT_PERIOD).await;
        let snapshot = monitor.snapshot();
        // A window that has only begun has too few probes to be judged.
        if snapshot.elapsed_seconds >= args.window.as_secs_f64() {
            keep_lowest(lowest, &snapshot);
        }
        let text = render(args, &snapshot);
        // A slow reader must not hold up the probes.
        if let Ok(Err(failure)) = tokio::task::spawn_blocking(|| print_line(text)).await {
            return failure;
        }
    }
}

fn judge(
    args: &Args,
    last: &Snapshot,
    lowest: Option<(String, f64)>,
    damage: Option<Damage>,
) -> Result<(), Failure> {
    let damage = damage.as_ref().map(describe_damage);
    if let Some((name, phi)) = lowest.filter(|(_, phi)| *phi < args.threshold) {
        let (phi, threshold) = (rounded_down(phi), args.threshold);
        let also = damage.map(|damage| format!("; {damage}")).unwrap_or_default();
        return Err(Failure::Negative(format!("{name} was {phi}, below the threshold of {threshold}{also}")));
    }
    if let Some(damage) = damage {
        return Err(Failure::Unavailable(damage));
    }
    if last.all.probes > 0 {
        let mut listed =
            last.replicas.iter().filter(|replica| args.target.addresses.contains(&replica.address));
        let Some(silent) = listed.find(|replica| !replica.answered) else { return Ok(()) };
        let (address, cause) =
            (&silent.address, Printable(silent.error.as_deref().unwrap_or("its reads failed")));
        return Err(Failure::Unavailable(format!("{address} answered no probe in the last window: {cause}")));
    }
    let failing = last.replicas.iter().find_map(|replica| Some((&replica.address, replica.error.as_ref()?)));
    let cause = match (failing, &last.survey_error) {
        (Some((address, error)), _) => format!("{address} is unreachable: {error}"),
        (None, Some(error)) => format!("the keys cannot be listed: {error}"),
        (None, None) if last.raced > 0 => "every probe raced with writes; choose quieter keys".to_owned(),
        (None, None) => "no key was found at two replicas; name one with --key, or give --canary".to_owned(),
    };
    Err(Failure::Unavailable(format!("nothing could be probed: {}", Printable(&cause))))
}

fn describe_damage(Damage { shard, server, instance, file }: &Damage) -> String {
    let (server, file) = (Printable(server), Printable(file));
    format!("the {instance} file {file} of shard {shard} on {server} differs from its checkpoint")
}

fn render(args: &Args, snapshot: &Snapshot) -> String {
    if args.json {
        return serde_json::json!(snapshot).to_string();
    }
    let redraws = io::stdout().is_terminal() && std::env::var_os("TERM").is_some_and(|name| name != "dumb");
    let mut lines = vec![
        format!(
            "{}after {:.0} s, over the last {}: {}, {} raced with writes",
            if redraws { CLEAR_SCREEN } else { "" },
            snapshot.elapsed_seconds,
            humantime::format_duration(args.window),
            counted(snapshot.keys as u64, "key"),
            counted(snapshot.raced, "probe"),
        ),
        figures(snapshot),
    ];
    if let Some(error) = &snapshot.survey_error {
        lines.push(format!("cannot list the keys or the servers: {}", Printable(error)));
    }
    if snapshot.failed_canary_writes > 0 {
        lines.push(format!("{} failed", counted(snapshot.failed_canary_writes, "canary write")));
    }
    if let Some(found) = &snapshot.instances {
        let (tables, damaged) = (counted(found.tables, "table"), found.damage.len());
        lines.push(format!(
            "{} of {} shards compared: {tables}, {damaged} damaged",
            found.compared, found.shards
        ));
        lines.extend(found.error.iter().map(|error| format!("cannot compare: {}", Printable(error))));
        lines.extend(found.damage.iter().map(describe_damage));
    }
    lines.join("\n") + "\n"
}

fn figures(snapshot: &Snapshot) -> String {
    let row = |name: String, share: Phi, [misses, errors, note]: [String; 3]| {
        let phi = share.phi.map_or("-".to_owned(), rounded_down);
        [name, phi, share.probes.to_string(), misses, errors, note]
    };
    let mut rows = vec![["", "φ", "probes", "misses", "errors", ""].map(String::from)];
    rows.push(row("all".into(), snapshot.all, [String::new(), String::new(), describe_lag(snapshot.canary)]));
    for (name, share) in &snapshot.groups {
        rows.push(row(format!("group {name}"), *share, Default::default()));
    }
    for replica in &snapshot.replicas {
        let note = match &replica.error {
            Some(error) => format!("unreachable: {}", Printable(error)),
            None => describe_lag(replica.canary),
        };
        let rest = [replica.misses.to_string(), replica.errors.to_string(), note];
        rows.push(row(replica.address.clone(), replica.share, rest));
    }
    table(&rows)
}

fn describe_lag(canary: Option<Visibility>) -> String {
    match canary {
        None => String::new(),
        Some(Visibility { p50_ms: Some(median), max_ms: Some(most), unseen, .. }) => {
            format!("canary seen in {median:.1} ms, at most {most:.1} ms; {unseen} unseen")
        }
        Some(Visibility { unseen, .. }) => format!("no canary seen; {unseen} unseen"),
    }
}

/// So that only full agreement shows as 1.
fn rounded_down(phi: f64) -> String {
    format!("{:.4}", (phi * 1e4).floor() / 1e4)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_full_agreement_shows_as_one() {
        assert_eq!([0.999_99, 1.0].map(rounded_down), ["0.9999", "1.0000"]);
    }
}
