//! `disco chaos`: clients and faults on a scratch cluster, and then a check of all that the clients were told.

mod bucket;
pub mod etcd;
mod external;
mod kind;
mod losses;
mod nemesis;
mod observer;
mod options;
mod output;
mod schedule;
mod supervisor;
mod trace;
mod verdict;
pub mod workload;

use std::fs::File;
use std::io::{self, BufWriter};
use std::path::Path;
use std::time::Duration;

use disco_client::{ErrorKind, Mode, NamespaceOptions};
use disco_testbed::cluster::Cluster;
use disco_testbed::s3::Proxy;
use disco_testbed::wait::MAX_WAIT;
use tempfile::TempDir;

use self::external::ExternalZooKeeper;
pub use self::kind::{Injected, Kind};
use self::nemesis::Nemesis;
pub use self::observer::{Epochs, Observer};
pub use self::options::Options;
pub use self::output::Output;
use self::verdict::judge_with;
pub use self::verdict::{Outcome, judge};
use self::workload::{Parts, Recording, Settings, Workload};

const MIN_DURATION: Duration = Duration::from_secs(1);
/// The history of a longer run would outgrow the checker's memory.
const MAX_DURATION: Duration = Duration::from_secs(3600);
const SERVERS: usize = 3;
const CLIENTS: usize = 6;
/// The second namespace.
const WITH_HISTORY: &str = "history";
/// For the fault `join`.
const SPARE_SERVERS: usize = 2;

#[derive(Debug)]
pub enum Error {
    /// Bad options. Nothing was started.
    Refused(String),
    /// The run reached no verdict.
    Failed(String),
}

/// What a run is doing, for whoever watches.
pub enum Event<'a> {
    Starting { kinds: &'a [Kind], out: &'a Path },
    Running,
    Fault(&'a Injected),
    Healing,
    Checking,
    Warning(&'a str),
}

type Listener<'a> = &'a dyn Fn(Event);

/// Gives up if `interrupt` resolves. However it ends, its processes and scratch files are gone.
pub async fn run(
    options: &Options,
    listener: Listener<'_>,
    interrupt: impl Future<Output = ()>,
) -> Result<(Outcome, Output), Error> {
    let kinds = options.kinds()?;
    let external = match &options.coordinator {
        Some(url) => Some(ExternalZooKeeper::under(url, options.coordinator_login.clone()).await?),
        None => None,
    };
    let output = Output::claim(options.out.as_deref())?;
    listener(Event::Starting { kinds: &kinds, out: &output.dir });
    let mut cluster = None;
    let whole_run = async {
        let scratch = TempDir::with_prefix("disco-traces-")?;
        let running = cluster
            .insert(options.plan(&kinds, external.as_ref().map(ExternalZooKeeper::url)).start().await?);
        let Exercised { recordings, etcd, epochs, faults, mut problems } =
            exercise(running, options, &kinds, scratch.path(), &output, listener).await?;
        let requests = running.bucket().map(|_| running.bucket_links().map(Proxy::usage).sum());
        problems.extend(shut_down(&mut cluster, &output)?);
        listener(Event::Checking);
        let (output, seed) = (output.clone(), options.seed);
        let check = move || {
            let etcd = Some((output.etcd_trace(), etcd));
            let mut outcome = judge_with(&recordings, &epochs, faults, &output.trace(), etcd)?;
            outcome.problems.splice(..0, problems);
            outcome.requests = requests;
            outcome.report = outcome.report.with_seed(seed);
            outcome.report.write_html(&outcome.history, BufWriter::new(File::create_new(output.page())?))?;
            Ok((outcome, output))
        };
        tokio::task::spawn_blocking(check).await?
    };
    let outcome = tokio::select! {
        outcome = whole_run => outcome.map_err(|error: io::Error| error.to_string()),
        () = interrupt => Err("interrupted before a verdict".to_owned()),
    };
    let outcome = outcome.map_err(|cause| {
        let problems = shut_down(&mut cluster, &output).unwrap_or_default();
        output.give_up(options.out.is_none());
        Error::Failed([problems, vec![cause]].concat().join("; "))
    });
    if let Some(external) = external
        && let Err(warning) = external.remove().await
    {
        listener(Event::Warning(&warning));
    }
    outcome
}

struct Exercised {
    /// What the clients of the native port saw.
    recordings: [Recording; 2],
    etcd: etcd::Counts,
    epochs: Epochs,
    faults: Vec<Injected>,
    /// What went wrong with the cluster.
    problems: Vec<String>,
}

async fn exercise(
    cluster: &mut Cluster,
    options: &Options,
    kinds: &[Kind],
    scratch: &Path,
    output: &Output,
    listener: Listener<'_>,
) -> io::Result<Exercised> {
    let observer = Observer::start(&cluster.coordinator_url(), cluster.coordinator_login()).await?;
    let admin = cluster.client().timeout(MAX_WAIT).connect().await.map_err(io::Error::other)?;
    for (name, options) in [
        (WITH_HISTORY, options.namespace_with_history()),
        (etcd::NAMESPACE, NamespaceOptions::new(Mode::Etcd)),
    ] {
        admin.create_namespace(name, options).await.map_err(io::Error::other)?;
    }
    let start = async |namespace, clients, parts| {
        let (client, endpoints, seed) = (cluster.client(), cluster.endpoints(), options.seed);
        let excused = &[ErrorKind::NoSpace, ErrorKind::Unavailable, ErrorKind::Unknown];
        let settings =
            Settings { client, endpoints, namespace, seed, clients, parts, timeout: None, excused };
        Workload::start(settings, &scratch.join(namespace)).await
    };
    let workload = start(disco_proto::DEFAULT_NAMESPACE, CLIENTS, Parts::All).await?;
    let watched = start(WITH_HISTORY, 1, Parts::Watched).await?;
    (0..SPARE_SERVERS).try_for_each(|_| cluster.add_server().map(drop))?;
    let etcd =
        etcd::Load::start(&cluster.dialer(), &cluster.etcd_endpoints(), options.seed, &output.etcd_trace())?;
    listener(Event::Running);

    let mut nemesis = Nemesis::new(cluster, &observer, listener);
    nemesis.follow(&schedule::plan(options.seed, options.duration, kinds), options.duration).await?;
    let made_progress = workload.tally().succeeded > 0;
    listener(Event::Healing);
    let recovery = async {
        nemesis.heal().await?;
        workload.until_every_shard_serves().await
    };
    let recovered = recovery.await;
    [&workload, &watched].into_iter().for_each(Workload::expect_progress);
    let (first, second, (etcd, etcd_problems)) =
        tokio::try_join!(workload.finish(), watched.finish(), etcd.finish())?;
    let (faults, mut problems) = nemesis.finish()?;
    if faults.is_empty() && !kinds.is_empty() {
        listener(Event::Warning("no fault landed in this run; give it a longer --duration"));
    }
    problems.extend((!made_progress).then(|| "no call succeeded, so the run proves nothing".to_owned()));
    problems.extend(recovered.err().map(|error| format!("the cluster did not recover: {error}")));
    problems.extend(etcd_problems);
    Ok(Exercised { recordings: [first, second], etcd, epochs: observer.epochs(), faults, problems })
}

/// Ends the cluster if it still runs, and keeps its logs. Returns the problems in them.
fn shut_down(cluster: &mut Option<Cluster>, output: &Output) -> io::Result<Vec<String>> {
    cluster.take().map_or(Ok(Vec::new()), |cluster| output.save_logs(&cluster))
}
