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
use tokio_rustls::rustls::pki_types::CertificateDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{ClientConfig, RootCertStore, crypto};

/// S3 closes a connection that has been idle for about 20 s.
const IDLE: Duration = Duration::from_secs(15);
const MAX_BUNDLE_BYTES: usize = 4 << 20;

#[derive(Clone, Debug)]
pub struct Http(Client<HttpsConnector<connect::HttpConnector>, HttpRequestBody>);

impl Http {
    /// Trusts the certificates in `ca_bundle`, or else the system's.
    pub fn new(ca_bundle: Option<&Path>) -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        match ca_bundle {
            Some(file) => {
                roots =
                    read_bundle(file).map_err(|why| format!("cannot use AWS_CA_BUNDLE, {file:?}: {why}"))?
            }
            None => _ = roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs),
        }
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but AWS-LC is a far longer build"
        )]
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

fn read_bundle(file: &Path) -> Result<RootCertStore, String> {
    let (text, mut roots) = (disco_proto::text::read(file, MAX_BUNDLE_BYTES)?, RootCertStore::empty());
    let pem: String = disco_proto::secret::lines(&text).flat_map(|(_, line)| [line, "\n"]).collect();
    match roots
        .add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).map_while(Result::ok))
    {
        (0, _) => Err("it has no certificate in PEM".to_owned()),
        _ => Ok(roots),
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
