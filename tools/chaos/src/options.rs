//! What a run is asked to do.

use std::path::PathBuf;
use std::time::Duration;

use disco_client::NamespaceOptions;
use disco_coordinator::records::EngineKind;
use disco_proto::secret::Secret;
use disco_proto::v1::Mode;
use disco_testbed::cluster::{Backend, Plan, Store};
use disco_testbed::faults::libfaketime;
use disco_testbed::{Ensemble, s3};

use super::workload::keys::GROUP_BYTES;
use super::{Error, Kind, MAX_DURATION, MIN_DURATION, SERVERS};

const BATCH_SIZE: u32 = 16;
/// Longer than any watcher is behind, and short enough to be trimmed in a run of a minute.
const HISTORY: Duration = Duration::from_secs(40);

#[derive(Clone, Debug)]
pub struct Options {
    /// The `disco` to run servers from.
    pub binary: PathBuf,
    pub duration: Duration,
    pub seed: u64,
    /// `None` means all that can be done here.
    pub faults: Option<Vec<Kind>>,
    pub mode: Mode,
    pub engine: EngineKind,
    /// `None` means a mount, unless a fault needs a bucket.
    pub store: Option<Store>,
    /// Starts a ZooKeeper ensemble.
    pub ensemble: bool,
    /// The URL of a ZooKeeper that is not ours.
    pub coordinator: Option<String>,
    pub coordinator_login: Option<Secret>,
    /// With TLS and tokens.
    pub secure: bool,
    pub out: Option<PathBuf>,
}

impl Options {
    fn wants_ensemble(&self) -> bool {
        self.ensemble || self.faults.iter().flatten().any(|kind| kind.needs_ensemble())
    }

    fn names_a_bucket_fault(&self) -> bool {
        self.faults.iter().flatten().any(|kind| kind.needs_bucket())
    }

    pub fn store(&self) -> Store {
        self.store.unwrap_or(if self.names_a_bucket_fault() { Store::Bucket } else { Store::Mount })
    }

    /// Refuses what cannot be done, and returns the faults to inject.
    pub(super) fn kinds(&self) -> Result<Vec<Kind>, Error> {
        let refuse = |why: &str| Err(Error::Refused(why.to_owned()));
        let (has_ensemble, has_clock) = (self.wants_ensemble(), libfaketime().is_some());
        let has_bucket = self.store() == Store::Bucket;
        let is_possible = |kind: &Kind| {
            (has_ensemble || !kind.needs_ensemble())
                && (has_bucket || !kind.needs_bucket())
                && (has_clock || *kind != Kind::ClockJump)
        };
        if !(MIN_DURATION..=MAX_DURATION).contains(&self.duration) {
            return refuse(
                "--duration must be from 1s to 1h; for longer, make several runs with different seeds",
            );
        }
        if self.mode == Mode::Etcd {
            return refuse("--mode etcd is not needed: every run has a namespace in that mode too");
        }
        if has_ensemble && self.coordinator.is_some() {
            return refuse(
                "zk-kill and zk-freeze need an ensemble of the run's own, and never touch the one of --coordinator; leave out one or the other",
            );
        }
        if has_ensemble {
            Ensemble::class_path().map_err(|error| Error::Refused(error.to_string()))?;
        }
        if has_bucket {
            s3::Server::program()
                .map_err(|error| Error::Refused(format!("--store s3 needs a server, and {error}")))?;
        } else if self.names_a_bucket_fault() {
            return refuse("the s3- faults need --store s3, and not --store mount");
        }
        match &self.faults {
            None => Ok(Kind::ALL.iter().copied().filter(is_possible).collect()),
            Some(kinds) if kinds.iter().all(is_possible) => Ok(kinds.clone()),
            Some(_) => refuse(
                "clock-jump needs libfaketime: install the package libfaketime, or leave the fault out",
            ),
        }
    }

    /// In the mode of the first namespace.
    pub(super) fn namespace_with_history(&self) -> NamespaceOptions {
        use disco_client::Mode::{Locality, Write};
        let options = match self.mode {
            Mode::Default | Mode::Etcd => NamespaceOptions::default(),
            Mode::Locality => NamespaceOptions::new(Locality).prefix_len(GROUP_BYTES as u32),
            Mode::Delimiter => NamespaceOptions::new(Locality).delimiter("/"),
            Mode::Write => NamespaceOptions::new(Write).batch_size(BATCH_SIZE),
        };
        options.history(HISTORY)
    }

    /// Few shards and little memory, so that checkpoints and garbage collection come every few seconds.
    pub(super) fn plan(&self, kinds: &[Kind], external_url: Option<String>) -> Plan {
        let backend = if self.wants_ensemble() { Backend::Ensemble } else { Backend::Embedded };
        let mut plan = Plan::new(&self.binary, backend).store(self.store()).proxied().etcd().servers(SERVERS);
        plan = plan.init_args(&["--shards", "12"]).serve_args(&["--memory", "16MiB", "--reserve", "16MiB"]);
        plan = plan.init_args(&["--engine", &format!("{:?}", self.engine)]);
        plan = match self.mode {
            Mode::Default | Mode::Etcd => plan,
            Mode::Locality => {
                plan.init_args(&["--mode", "locality", "--prefix-len", &GROUP_BYTES.to_string()])
            }
            Mode::Delimiter => plan.init_args(&["--mode", "locality", "--delimiter", "/"]),
            Mode::Write => plan.init_args(&["--mode", "write", "--batch-size", &BATCH_SIZE.to_string()]),
        };
        if kinds.contains(&Kind::ClockJump) {
            plan = plan.fake_wall_clock();
        }
        if self.secure {
            plan = plan.secure();
        }
        plan.coordinator_login = self.coordinator_login.clone();
        external_url.into_iter().fold(plan, Plan::coordinator_url)
    }
}
