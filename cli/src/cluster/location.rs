//! Which cluster `backup`, `restore`, `recover` and `verify` mean.

use std::env;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use disco_coordinator::backend::{self, Coordinator};

use super::config_file::{self, Config};
use super::dev::home::{self, Claim};
use crate::coordinator_auth::CoordinatorAuth;
use crate::failure::Failure;
use crate::paths::check_place;
use crate::secret_file::path_in;

// The variables are read after clap, so that --dir can set them aside.
#[derive(clap::Args)]
#[command(next_help_heading = "Which cluster")]
pub struct Location {
    /// Where the cluster's records are: zk://host:port,…/path [env: DISCO_COORDINATOR]
    #[arg(long, value_name = "URL")]
    coordinator: Option<String>,
    #[command(flatten)]
    auth: CoordinatorAuth,
    /// The cluster's shared directory, or s3://BUCKET/PREFIX [env: DISCO_SHARED]
    #[arg(long, value_name = "PLACE")]
    shared: Option<PathBuf>,
    /// A server's TOML file, for its coordinator and shared [env: DISCO_CONFIG]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The directory of a `disco dev` cluster, in place of the others. With --shared s3://…, its data is there
    #[arg(long, value_name = "DIR", conflicts_with = "config")]
    dir: Option<PathBuf>,
}

pub struct Resolved {
    pub shared: PathBuf,
    url: Option<String>,
    auth: CoordinatorAuth,
    pub dev_dir: Option<PathBuf>,
}

/// Lasts as long as any embedded coordinator that was started for it.
pub struct Connection {
    pub coordinator: Arc<dyn Coordinator>,
    _claim: Option<Claim>,
}

impl Location {
    /// The flags that a client can use too.
    pub fn into_coordinator(self) -> (Option<String>, CoordinatorAuth) {
        (self.coordinator, self.auth)
    }

    /// `dir`, whatever the environment says.
    pub fn resolve_as(self, dir: &Path) -> Result<Resolved, Failure> {
        if self.shared.is_some() || self.dir.is_some() || self.config.is_some() {
            return Err(Failure::Refused(
                "give PLACE, or one of --shared, --config and --dir, not both".into(),
            ));
        }
        if home::is_home(dir) {
            return Self { dir: Some(dir.to_owned()), ..self }.resolve();
        }
        Ok(Resolved { shared: dir.to_owned(), url: self.coordinator, auth: self.auth, dev_dir: None })
    }

    pub fn resolve(self) -> Result<Resolved, Failure> {
        let Self { coordinator, auth, shared, config, dir } = self;
        if let Some(dir) = dir {
            return Ok(Resolved {
                shared: home::shared_place(&dir, shared.as_deref())?,
                url: coordinator,
                auth,
                dev_dir: Some(dir),
            });
        }
        let file = Config::read(config.or_else(|| path_in("DISCO_CONFIG")))?;
        let url = coordinator.or_else(|| file.text("coordinator", env::var("DISCO_COORDINATOR").ok()));
        let shared = shared.or_else(|| file.path("shared", env::var_os("DISCO_SHARED")));
        let shared = shared.ok_or_else(|| missing("shared"))?;
        check_place(&shared).map_err(|why| Failure::Refused(format!("DISCO_SHARED {why}")))?;
        Ok(Resolved { shared, url, auth: auth.over(&file), dev_dir: None })
    }
}

fn missing(name: &str) -> Failure {
    Failure::Refused(config_file::missing(name) + "; or --dir for `disco dev`")
}

impl Resolved {
    /// The coordinator, if one was given or a `disco dev` is known to have one. Starts and writes nothing.
    pub fn connect_if_running(&self) -> Result<Option<Connection>, Failure> {
        let url = self.url.clone().or_else(|| home::running_coordinator(self.dev_dir.as_ref()?));
        url.map(|url| Ok(Connection { coordinator: self.auth.connect(&url)?, _claim: None })).transpose()
    }

    /// Hosts the embedded coordinator of a `disco dev` that is not running, and makes it if there is none.
    pub fn connect(&self) -> Result<Connection, Failure> {
        if let Some(connection) = self.connect_if_running()? {
            return Ok(connection);
        }
        let claim = Claim::of_stopped(self.dev_dir.as_ref().ok_or_else(|| missing("coordinator"))?)?;
        self.dev_dir.iter().try_for_each(|dir| home::remember_bucket(dir, &self.shared))?;
        Ok(Connection { coordinator: backend::connect(&claim.coordinator_url)?, _claim: Some(claim) })
    }

    /// Whether [`connect`](Self::connect) would make a new embedded coordinator.
    pub fn lacks_coordinator(&self) -> bool {
        let lacks = |dir: &PathBuf| home::running_coordinator(dir).is_none() && !home::has_coordinator(dir);
        self.url.is_none() && self.dev_dir.as_ref().is_some_and(lacks)
    }

    pub fn require_coordinator(&self) -> Result<(), Failure> {
        if self.url.is_none() && self.dev_dir.is_none() { Err(missing("coordinator")) } else { Ok(()) }
    }

    /// What to do once the cluster has its records.
    pub fn next_step(&self) -> &'static str {
        match self.dev_dir {
            Some(_) => "Run it with `disco dev` and the same --dir.",
            None => "Start its servers with `disco serve` and the same --coordinator and --shared.",
        }
    }
}
