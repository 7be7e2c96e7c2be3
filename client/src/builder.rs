//! Settings of a client, and connecting.

use std::time::Duration;

use disco_proto::DEFAULT_NAMESPACE;
use disco_proto::secret::Secret;

use crate::cluster::{Cluster, Seeds};
use crate::deadline::Deadline;
use crate::trace::Recorder;
use crate::wire::{Dialer, Trust};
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
    roots: Option<Roots>,
    /// With its key, in PEM.
    certificate: Option<[Secret; 2]>,
    /// Or why it cannot be one.
    token: Option<Result<Secret, String>>,
    coordinator_login: Option<Secret>,
}

#[derive(Clone, Debug)]
enum Roots {
    System,
    /// It may come with a private key.
    Pem(Secret),
}

#[derive(Clone, Debug)]
enum Start {
    Endpoints(Vec<String>),
    Coordinator(String),
}

impl Client {
    /// Connects with default settings to `host:port,…`, or through ZooKeeper at `zk://host:port,…/path`.
    pub async fn connect(target: &str) -> Result<Self, Error> {
        if target.starts_with("zk://") {
            Self::builder().coordinator(target).connect().await
        } else {
            Self::builder().endpoints(target.split(',')).connect().await
        }
    }

    /// Sets up a client with TLS, a token, another namespace or timeout, or a trace.
    pub fn builder() -> Builder {
        Builder {
            start: Start::Endpoints(vec![DEFAULT_ENDPOINT.to_owned()]),
            namespace: DEFAULT_NAMESPACE.to_owned(),
            timeout: DEFAULT_TIMEOUT,
            trace: None,
            roots: None,
            certificate: None,
            token: None,
            coordinator_login: None,
        }
    }
}

impl Builder {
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

    /// Uses TLS, and trusts the certificate authorities of the operating system.
    pub fn tls(self) -> Self {
        Self { roots: Some(Roots::System), ..self }
    }

    /// Uses TLS, and trusts only the certificate authorities in `pem`, the content of a PEM file.
    pub fn tls_ca(self, pem: impl AsRef<[u8]>) -> Self {
        Self { roots: Some(Roots::Pem(Secret::new(disco_proto::text::decode(pem.as_ref())))), ..self }
    }

    /// Uses TLS, and shows this certificate, whose common name has rights on the servers. Each argument is the
    /// content of a PEM file: the certificate followed by its issuers', and its private key.
    ///
    /// It trusts the system's authorities unless [`tls_ca`](Self::tls_ca) names others. Servers ignore the
    /// certificate if there is also a [`token`](Self::token).
    pub fn client_cert(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        let texts =
            [certificate.as_ref(), key.as_ref()].map(|pem| Secret::new(disco_proto::text::decode(pem)));
        Self { certificate: Some(texts), roots: self.roots.or(Some(Roots::System)), ..self }
    }

    /// Sends this bearer token with every call. Without TLS, whoever sees the network can read it.
    pub fn token(self, token: &str) -> Self {
        Self { token: Some(Secret::token(token.trim())), ..self }
    }

    /// For the Python package, which leaves it to the servers to refuse a short token; not a stable API.
    #[doc(hidden)]
    pub fn token_of_any_length(self, token: &str) -> Self {
        Self { token: Some(Ok(Secret::new(token))), ..self }
    }

    /// The `user:password` for the ZooKeeper of [`coordinator`](Self::coordinator).
    pub fn coordinator_auth(self, login: &str) -> Self {
        Self { coordinator_login: Some(Secret::new(login.trim())), ..self }
    }

    /// For DISCO's own tools; not a stable API.
    #[doc(hidden)]
    pub fn dialer(&self) -> Result<Dialer, String> {
        let dialer = Dialer::default();
        if let Some(roots) = &self.roots {
            let trust = match roots {
                Roots::System => Trust::system()?,
                Roots::Pem(pem) => {
                    Trust::only(pem.expose()).map_err(|why| format!("cannot use the CA: {why}"))?
                }
            };
            dialer.set_trust(match &self.certificate {
                Some([certificate, key]) => trust.showing(certificate.expose(), key.expose())?,
                None => trust,
            });
        }
        if let Some(token) = &self.token {
            dialer.set_token(token.as_ref().map_err(|why| format!("the token {why}"))?);
        }
        Ok(dialer)
    }

    /// Fetches the route map, trying until the timeout. The client lives on the Tokio runtime that runs this.
    ///
    /// A refused token or client certificate ends it at once with
    /// [`Unauthenticated`](crate::ErrorKind::Unauthenticated), and a distrusted server with
    /// [`Invalid`](crate::ErrorKind::Invalid).
    pub async fn connect(self) -> Result<Client, Error> {
        let seeds = match &self.start {
            Start::Endpoints(endpoints) => Seeds::endpoints(endpoints)?,
            Start::Coordinator(url) => {
                let login = self.coordinator_login.as_ref().map(|login| Secret::login(login.expose()));
                let unusable = |why| Error::invalid(format!("cannot use the login: {why}"));
                Seeds::coordinator(url, login.transpose().map_err(unusable)?)?
            }
        };
        let dialer = self.dialer().map_err(Error::invalid)?;
        let cluster = Cluster::join(seeds, dialer, Deadline::after(self.timeout)).await?;
        let recorder = self.trace.map(|trace| Recorder::new(trace, &cluster.request_ids[0].label()));
        let client = Client { cluster, namespace: DEFAULT_NAMESPACE.into(), timeout: self.timeout, recorder };
        Ok(client.with_namespace(&self.namespace))
    }
}
