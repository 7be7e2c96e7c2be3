//! The arguments of `disco monitor`.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use disco_adapters::{Access, Store, Url};
use disco_monitor::{Group, Keys, Settings};

use crate::credentials::Credentials;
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

const DEFAULT_COMPARE_EVERY: Duration = Duration::from_secs(3_600);

#[derive(clap::Args)]
#[command(after_help = NOTES)]
pub struct Args {
    /// disco://, etcd:// or redis://, and then every replica as host:port,… DISCO's other servers are found
    #[arg(long, value_name = "URL")]
    pub(super) target: Url,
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
    pub(super) window: Duration,
    /// Stop after this long [default: at SIGINT or SIGTERM]
    #[arg(long, value_parser = humantime::parse_duration)]
    pub(super) duration: Option<Duration>,
    /// Exit with 1 if any φ was below this, from 0 to 1
    #[arg(long, value_name = "SHARE", default_value_t = 0.99)]
    pub(super) threshold: f64,
    /// How long a replica has to answer, and to show a canary
    #[arg(long, value_name = "DURATION", default_value = "2s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Compare the local and shared tables of DISCO's shards this often, or with 0s never [default: 1h]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    compare_every: Option<Duration>,
    /// Serve Prometheus metrics at /metrics on this address
    #[arg(long, value_name = "IP:PORT")]
    pub(super) http: Option<SocketAddr>,
    /// Print one JSON object a second
    #[arg(long)]
    pub(super) json: bool,
    #[command(flatten)]
    credentials: Credentials,
}

impl Args {
    pub(super) fn settings(&self) -> Result<Settings, Failure> {
        let refuse = |problem: &str| Err(Failure::Refused(problem.to_owned()));
        let mut access = Access::whole(self.target.clone(), self.namespace.as_deref());
        access.timeout = self.timeout;
        if self.target.store == Store::Disco {
            disco_proto::validate::namespace_name(access.space())?;
            access.client = self.credentials.apply(access.client)?;
        } else if self.credentials != Credentials::default() {
            return refuse("--tls, --tls-ca, --token-file and --client-cert are only for a disco:// target");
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
