//! The options that say which cluster and namespace a command uses.

use std::time::{Duration, Instant};

use clap::Args;
use disco_client::{Builder, Client, ErrorKind};
use disco_proto::validate;

use crate::coordinator_auth::CoordinatorAuth;
use crate::credentials::Credentials;
use crate::failure::Failure;
use crate::output::Printable;

const ENDPOINTS_VARIABLE: &str = "DISCO_ENDPOINTS";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

// Defaults are filled in later, so that an option after the subcommand can override one before it.
#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Connection options")]
pub struct Options {
    /// Servers to start from; one that answers is enough [env: DISCO_ENDPOINTS] [default: 127.0.0.1:7400]
    #[arg(long, value_name = "HOST:PORT,…")]
    pub endpoints: Option<String>,
    /// Find the servers in ZooKeeper instead, at zk://HOST:PORT,…/PATH
    #[arg(long, value_name = "URL")]
    pub coordinator: Option<String>,
    /// The namespace of the keys [default: default]
    #[arg(long, value_name = "NAME")]
    pub namespace: Option<String>,
    /// Give up after this long, such as 500ms; in a range, this long without more keys [default: 10s]
    #[arg(long, value_name = "DURATION", value_parser = parse_timeout)]
    pub timeout: Option<Duration>,
    #[command(flatten)]
    pub credentials: Credentials,
    #[command(flatten)]
    pub coordinator_auth: CoordinatorAuth,
}

pub fn parse_timeout(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text) {
        Ok(Duration::ZERO) => Err("no call can end in no time".to_owned()),
        timeout => timeout.map_err(|error| error.to_string()),
    }
}

impl Options {
    /// Refuses these options before a command that has no use for them.
    pub fn refuse_any(&self) -> Result<(), Failure> {
        if *self == Self::default() {
            return Ok(());
        }
        Err(Failure::Refused("this command takes its options after its name".to_owned()))
    }

    /// These options, with `earlier` ones where they are silent.
    pub(super) fn over(self, earlier: Self) -> Result<Target, Failure> {
        let namespace = self.namespace.or(earlier.namespace).filter(|name| !name.is_empty());
        let is_namespace_given = namespace.is_some();
        let namespace = namespace.unwrap_or_else(|| disco_proto::DEFAULT_NAMESPACE.to_owned());
        validate::namespace_name(&namespace)?;
        let builder =
            self.credentials.or(earlier.credentials).apply(Client::builder().namespace(&namespace))?;
        let builder = match (self.endpoints.or(earlier.endpoints), self.coordinator.or(earlier.coordinator)) {
            (Some(_), Some(_)) => {
                return Err(Failure::Refused(
                    "give either --endpoints or --coordinator, not both".to_owned(),
                ));
            }
            (Some(endpoints), None) => builder.endpoints(endpoints.split(',')),
            (None, Some(url)) => match self.coordinator_auth.or(earlier.coordinator_auth).login()? {
                Some(login) => builder.coordinator(&url).coordinator_auth(login.expose()),
                None => builder.coordinator(&url),
            },
            (None, None) => match std::env::var_os(ENDPOINTS_VARIABLE).filter(|list| !list.is_empty()) {
                Some(endpoints) => builder.endpoints(endpoints.to_string_lossy().split(',')),
                None => builder,
            },
        };
        Ok(Target {
            builder,
            namespace,
            is_namespace_given,
            timeout: self.timeout.or(earlier.timeout).unwrap_or(DEFAULT_TIMEOUT),
        })
    }
}

/// A cluster and a namespace that nothing has connected to yet.
pub(super) struct Target {
    builder: Builder,
    pub namespace: String,
    pub is_namespace_given: bool,
    pub timeout: Duration,
}

impl Target {
    /// The client's timeout is what connecting has left of the command's.
    pub async fn connect(&self) -> Result<Client, Failure> {
        let start = Instant::now();
        match self.builder.clone().timeout(self.timeout).connect().await {
            Ok(client) => Ok(client.with_timeout(self.timeout.saturating_sub(start.elapsed()))),
            Err(error) if error.kind() == ErrorKind::Unavailable => Err(Failure::Unavailable(format!(
                "{}. Check --endpoints or --coordinator, or start a cluster with `disco dev`",
                Printable(&error.to_string())
            ))),
            Err(error) => Err(error.into()),
        }
    }
}
