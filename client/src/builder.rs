//! Settings of a client, and connecting.

use std::time::Duration;

use disco_proto::DEFAULT_NAMESPACE;

use crate::cluster::{Cluster, Seeds};
use crate::retry::Deadline;
use crate::{Client, Error, Trace};

const DEFAULT_ENDPOINT: &str = "127.0.0.1:7400";
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Sets up a [`Client`]. Made by [`Client::builder`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    start: Start,
    namespace: String,
    timeout: Duration,
    trace: Option<Trace>,
}

#[derive(Clone, Debug)]
enum Start {
    Endpoints(Vec<String>),
    Coordinator(String),
}

impl Builder {
    pub(crate) fn new() -> Self {
        Self {
            start: Start::Endpoints(vec![DEFAULT_ENDPOINT.to_owned()]),
            namespace: DEFAULT_NAMESPACE.to_owned(),
            timeout: DEFAULT_TIMEOUT,
            trace: None,
        }
    }

    /// Starts from these servers, each as `host:port`, in place of a coordinator. One that answers is enough:
    /// the client learns of the others from it. The default is `127.0.0.1:7400`.
    pub fn endpoints(self, endpoints: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let endpoints = endpoints.into_iter().map(|endpoint| endpoint.as_ref().to_owned()).collect();
        Self { start: Start::Endpoints(endpoints), ..self }
    }

    /// Finds the servers in ZooKeeper, at `zk://host:port,…/path`, in place of endpoints. The client looks there
    /// again whenever no server that it knows answers. Connecting fails without the Cargo feature `zookeeper`.
    pub fn coordinator(self, url: &str) -> Self {
        Self { start: Start::Coordinator(url.to_owned()), ..self }
    }

    /// The namespace of the client's keys. The default is `default`.
    pub fn namespace(self, name: &str) -> Self {
        Self { namespace: name.to_owned(), ..self }
    }

    /// How long connecting and each call may take, retries included. In a range it limits each wait for more
    /// entries. The default is 10 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    /// Records the calls of the client and its clones, for `disco check`.
    pub fn trace(self, trace: Trace) -> Self {
        Self { trace: Some(trace), ..self }
    }

    /// Fetches the route map, trying until the timeout. The client lives on the Tokio runtime that runs this.
    pub async fn connect(self) -> Result<Client, Error> {
        let seeds = match &self.start {
            Start::Endpoints(endpoints) => Seeds::endpoints(endpoints)?,
            Start::Coordinator(url) => Seeds::coordinator(url)?,
        };
        let cluster = Cluster::join(seeds, Deadline::after(self.timeout)).await?;
        let recorder = self.trace.map(|trace| trace.recorder(&cluster.ledgers[0].label()));
        let client = Client { cluster, namespace: DEFAULT_NAMESPACE.into(), timeout: self.timeout, recorder };
        Ok(client.with_namespace(&self.namespace))
    }
}
