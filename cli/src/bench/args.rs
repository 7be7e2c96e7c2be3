//! The arguments of `disco bench`, and the load that they describe.

use std::path::PathBuf;
use std::time::Duration;

use disco_adapters::{Store, Url};
use disco_client::NamespaceOptions;
use disco_load::{Distribution, Options, Shape, Workload};

use crate::credentials::Credentials;
use crate::mode::Mode;
use crate::size;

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

const MAX_TIMEOUT: Duration = Duration::from_secs(3_600);

#[derive(clap::Args)]
#[command(after_help = NOTES)]
pub struct Args {
    /// The store: disco://, etcd:// or redis://, and then host:port,…
    #[arg(long, value_name = "URL")]
    pub(super) target: Url,
    /// The mix of operations; a to f are YCSB's
    #[arg(long, ignore_case = true)]
    pub(super) workload: Workload,
    /// Operations in flight; with --rate, the most
    #[arg(long, value_name = "N", default_value_t = 64)]
    pub(super) concurrency: u64,
    /// How many keys there are. They are written first, unless the workload is put
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    pub(super) keys: u64,
    /// How long to measure
    #[arg(long, default_value = "10s", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// How long to run before measuring
    #[arg(long, value_name = "DURATION", default_value = "1s", value_parser = humantime::parse_duration)]
    warmup: Duration,
    /// Begin this many operations a second, and count each one's latency from when it was due
    #[arg(long, value_name = "N")]
    pub(super) rate: Option<u64>,
    /// Which keys are chosen [default: the workload's]
    #[arg(long, ignore_case = true)]
    distribution: Option<Distribution>,
    /// The size of a key
    #[arg(long, value_name = "SIZE", default_value = "16B", value_parser = size::parse)]
    pub(super) key_size: u64,
    /// The size of a value
    #[arg(long, value_name = "SIZE", default_value = "100B", value_parser = size::parse)]
    pub(super) value_size: u64,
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
    pub(super) timeout: Duration,
    /// Record every call in this file, for `disco check`. This slows the load
    #[arg(long, value_name = "FILE")]
    pub(super) trace: Option<PathBuf>,
    /// Print the result as one JSON object
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    pub(super) credentials: Credentials,
}

impl Args {
    pub(super) fn options(&self) -> Result<Options, String> {
        let &Self { keys, range_len, concurrency, rate, warmup, duration, threads, workload, .. } = self;
        let shape = Shape { keys, key_bytes: self.key_size, value_bytes: self.value_size, range_len };
        let distribution = self.distribution.unwrap_or(workload.distribution());
        let mix = workload.mix();
        let options = Options { shape, mix, distribution, concurrency, rate, warmup, duration, threads };
        options.check(self.trace.is_some())?;
        let problem = if options.mix.needs_ranges() && self.target.store == Store::Redis {
            "Redis keeps its keys in no order, so the workloads e and range cannot run on it"
        } else if self.mode.is_some() && self.target.store != Store::Disco {
            "--mode is only for a disco:// target"
        } else if self.credentials != Credentials::default() && self.target.store != Store::Disco {
            "--tls, --tls-ca, --token-file and --client-cert are only for a disco:// target"
        } else if self.batch_size.is_some() && !matches!(self.mode, Some(Mode::Write)) {
            "--batch-size needs --mode write"
        } else if self.timeout.is_zero() || self.timeout > MAX_TIMEOUT {
            "--timeout must be over 0s, and at most 1h"
        } else {
            return Ok(options);
        };
        Err(problem.to_owned())
    }

    pub(super) fn mode(&self) -> disco_client::Mode {
        self.mode
            .unwrap_or(if self.workload.mix().needs_ranges() { Mode::Locality } else { Mode::Default })
            .into()
    }

    pub(super) fn namespace(&self) -> NamespaceOptions {
        let options = NamespaceOptions::new(self.mode());
        match self.mode() {
            disco_client::Mode::Locality => options.prefix_len(disco_load::PREFIX_BYTES as u32),
            _ => self.batch_size.into_iter().fold(options, NamespaceOptions::batch_size),
        }
    }
}
