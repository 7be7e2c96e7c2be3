//! The client's side of TLS: whom it trusts, what it shows, and what a failed handshake means.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use tokio::io::BufReader;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::ServerCertVerifier;
use tokio_rustls::rustls::crypto::CryptoProvider;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::{self, CertificateError, ClientConfig, RootCertStore};

/// By itself rustls reads 4 KiB a system call.
pub const TLS_READ_BYTES: usize = 32 << 10;
/// In Unix time. A certificate's dates have four digits for the year.
const YEAR_10000: u64 = 253_402_300_800;

/// The authorities whose certificates are accepted.
#[derive(Clone)]
pub struct Trust {
    verifier: Arc<WebPkiServerVerifier>,
    connector: TlsConnector,
}

/// A handshake that failed for a reason that another attempt will not cure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(crate) struct Mismatch(String);

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but AWS-LC is a far longer build")]
pub fn crypto_provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// The certificates of a PEM file: at least one.
pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(tidy_pem(pem).as_bytes()).collect::<Result<Vec<_>, _>>() {
        Ok(found) if found.is_empty() => {
            Err("it holds no certificate in PEM form, which starts with -----BEGIN CERTIFICATE-----"
                .to_owned())
        }
        // The parser's own error may quote a line, and the file may hold a key.
        found => found.map_err(|_| "its PEM is damaged or cut short".to_owned()),
    }
}

/// The first private key of a PEM file.
pub fn private_key(pem: &str) -> Result<PrivateKeyDer<'static>, String> {
    PrivateKeyDer::from_pem_slice(tidy_pem(pem).as_bytes())
        .map_err(|_| "it holds no private key in PEM form, or one that has a passphrase".to_owned())
}

/// The certificates of a PEM file, as authorities.
pub fn authorities(pem: &str) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    for (number, certificate) in (1..).zip(certificates(pem)?) {
        roots.add(certificate).map_err(|error| format!("its certificate {number} is unusable: {error}"))?;
    }
    Ok(roots)
}

/// Without indents, blank lines, or the byte-order marks of files that were joined.
fn tidy_pem(pem: &str) -> String {
    disco_proto::secret::lines(pem).flat_map(|(_, line)| [line, "\n"]).collect()
}

impl Trust {
    /// The authorities in this PEM text, and no others.
    pub fn only(pem: &str) -> Result<Self, String> {
        Self::new(authorities(pem)?)
    }

    /// The authorities of the operating system. Reads files.
    pub fn system() -> Result<Self, String> {
        let mut roots = RootCertStore::empty();
        match roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs) {
            (0, _) => Err("this system has no trusted certificates; give the CA's (--tls-ca)".to_owned()),
            _ => Self::new(roots),
        }
    }

    fn new(roots: RootCertStore) -> Result<Self, String> {
        let provider = crypto_provider();
        let verifier = WebPkiServerVerifier::builder_with_provider(Arc::new(roots), provider.clone())
            .build()
            .map_err(|error| error.to_string())?;
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_webpki_verifier(verifier.clone())
            .with_no_client_auth();
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Self { verifier, connector: Arc::new(config).into() })
    }

    /// Shows this certificate, with its issuers', to servers that ask for one. Both texts are PEM.
    pub(crate) fn showing(self, certificate: &str, key: &str) -> Result<Self, String> {
        let unusable = |what: &str, why: String| format!("cannot use the client's {what}: {why}");
        let chain = certificates(certificate).map_err(|why| unusable("certificate", why))?;
        let key = private_key(key).map_err(|why| unusable("key", why))?;
        let pair = CertifiedKey::from_der(chain, key, &crypto_provider()).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                unusable("key", "it is not the key of the certificate".to_owned())
            }
            // rustls hides the type of this error.
            rustls::Error::InvalidCertificate(why) if why.to_string().contains("UnsupportedCertVersion") => {
                unusable(
                    "certificate",
                    "it is not of version 3; issue it with extendedKeyUsage=clientAuth".to_owned(),
                )
            }
            rustls::Error::InvalidCertificate(why) => unusable("certificate", why.to_string()),
            other => unusable("key", other.to_string()),
        })?;
        let mut config = ClientConfig::clone(self.connector.config());
        config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(pair));
        Ok(Self { connector: Arc::new(config).into(), ..self })
    }

    /// The last second in which a server at `host` with this chain is trusted, or why it is not trusted now.
    pub fn check(&self, chain: &[CertificateDer<'_>], host: &str) -> Result<SystemTime, String> {
        let (own, issuers) = chain.split_first().ok_or("there is no certificate")?;
        let name = server_name(host).map_err(|error| error.0)?;
        let verify = |second| {
            let at = UnixTime::since_unix_epoch(Duration::from_secs(second));
            self.verifier.verify_server_cert(own, issuers, &name, &[], at)
        };
        let (mut trusted, mut refused) = (UnixTime::now().as_secs(), YEAR_10000);
        verify(trusted).map_err(|error| explain(&error))?;
        // Only the verifier knows which of the issuers' certificates it needs, and so whose dates count.
        while trusted + 1 < refused {
            match trusted.midpoint(refused) {
                middle if verify(middle).is_ok() => trusted = middle,
                middle => refused = middle,
            }
        }
        Ok(SystemTime::UNIX_EPOCH + Duration::from_secs(trusted))
    }

    pub(super) async fn handshake(
        &self,
        host: &str,
        socket: TcpStream,
    ) -> Result<TlsStream<BufReader<TcpStream>>, tower::BoxError> {
        let socket = BufReader::with_capacity(TLS_READ_BYTES, socket);
        self.connector.connect(server_name(host)?, socket).await.map_err(|error: io::Error| {
            match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
                Some(error) => Mismatch(explain(error)).into(),
                None => error.into(),
            }
        })
    }
}

fn server_name(host: &str) -> Result<ServerName<'static>, Mismatch> {
    ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
        .map_err(|_| Mismatch(format!("{host:?} is not a name that a certificate can have")))
}

fn explain(error: &rustls::Error) -> String {
    match error {
        rustls::Error::InvalidMessage(_) => {
            "the server does not speak TLS; connect without it (no --tls or --tls-ca)".to_owned()
        }
        rustls::Error::InvalidCertificate(CertificateError::UnknownIssuer | CertificateError::BadSignature) => {
            "the server's certificate is not signed by a trusted authority; give its CA's certificate (--tls-ca)"
                .to_owned()
        }
        // rustls hides the type of this error.
        rustls::Error::InvalidCertificate(why) if why.to_string().contains("CaUsedAsEndEntity") => {
            "the server's certificate is that of an authority (CA:TRUE); it needs one with CA:FALSE".to_owned()
        }
        rustls::Error::InvalidCertificate(why) => format!("the server's certificate is refused: {why}"),
        other => other.to_string(),
    }
}
