//! The server's side of TLS.

use std::sync::Arc;

use disco_client::wire::{self, Trust};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::{self, ServerConfig};

use super::reload::Text;

/// Refuses a certificate that the other servers, trusting what this one does, would refuse at `host`.
pub fn load(cert: &Text, key: &Text, ca: Option<&Text>, host: &str) -> Result<(TlsAcceptor, Trust), String> {
    let trust = ca.map_or_else(Trust::system, |ca| ca.parse(Trust::only))?;
    let chain = cert.parse(|pem| {
        let chain = wire::certificates(pem)?;
        trust.check(&chain, host).map(|()| chain)
    })?;
    let mut config = key.parse(|pem| {
        let key = PrivateKeyDer::from_pem_slice(wire::tidy_pem(pem).as_bytes())
            .map_err(|_| "it holds no private key in PEM form, or one that has a passphrase")?;
        ServerConfig::builder_with_provider(wire::crypto_provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key))
            .map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => "it is not the key of --tls-cert".to_owned(),
                other => other.to_string(),
            })
    })?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok((Arc::new(config).into(), trust))
}
