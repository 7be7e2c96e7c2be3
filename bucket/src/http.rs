//! Carries the requests of `object_store`, with the HTTP and TLS crates that the rest of DISCO uses.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http_body_util::BodyExt;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{Client, connect};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse,
    HttpResponseBody, HttpService,
};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

/// S3 closes a connection that has been idle for about 20 s.
const IDLE: Duration = Duration::from_secs(15);

#[derive(Clone, Debug)]
pub struct Http(Client<HttpsConnector<connect::HttpConnector>, HttpRequestBody>);

impl Http {
    /// Trusts the certificates in `ca_bundle`, or else the system's.
    pub fn new(ca_bundle: Option<&Path>) -> Result<Self, String> {
        let found = match ca_bundle {
            Some(file) => rustls_native_certs::load_certs_from_paths(Some(file), None),
            None => rustls_native_certs::load_native_certs(),
        };
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(found.certs);
        if let Some(file) = ca_bundle.filter(|_| roots.is_empty()) {
            let why = found.errors.first().map_or("it has no certificate in PEM".into(), ToString::to_string);
            return Err(format!("AWS_CA_BUNDLE is {file:?}, and {why}"));
        }
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but AWS-LC is a far longer build")]
        let tls = ClientConfig::builder_with_provider(Arc::new(crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = connect::HttpConnector::new();
        tcp.set_nodelay(true);
        tcp.enforce_http(false);
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1();
        let mut client = Client::builder(TokioExecutor::new());
        client.pool_timer(TokioTimer::new()).pool_idle_timeout(IDLE);
        Ok(Self(client.build(connector.wrap_connector(tcp))))
    }
}

impl HttpConnector for Http {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Http {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let response = self.0.request(request).await.map_err(broken)?;
        Ok(response.map(|body| HttpResponseBody::new(body.map_err(broken))))
    }
}

fn broken(error: impl std::error::Error + Send + Sync + 'static) -> HttpError {
    HttpError::new(HttpErrorKind::Interrupted, error)
}
