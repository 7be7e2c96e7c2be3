//! The server's side of TLS.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use disco_client::wire::{self, Trust};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{self, ServerConfig};
use tokio_rustls::server::TlsStream;

use super::client_certificate::{ClientAuthorities, ClientCertificate};
use super::reload::Text;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const NOTICE: Duration = DAY.saturating_mul(14);

/// What a handshake needs.
#[derive(Clone)]
pub struct Tls {
    acceptor: TlsAcceptor,
    pub(super) client_authorities: Option<Arc<ClientAuthorities>>,
}

impl Tls {
    /// Also returns the certificate that the client showed, which need not be a trusted one.
    pub async fn accept<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        socket: S,
    ) -> io::Result<(TlsStream<S>, Option<ClientCertificate>)> {
        let stream = self.acceptor.accept(socket).await?;
        let shown = stream.get_ref().1.peer_certificates().zip(self.client_authorities.as_ref());
        let certificate = shown.and_then(|(chain, authorities)| ClientCertificate::new(chain, authorities));
        Ok((stream, certificate))
    }
}

pub struct Certificate {
    pub tls: Tls,
    pub expiry: SystemTime,
    last_warning: Option<SystemTime>,
}

impl Certificate {
    /// Once a day, from two weeks before it expires.
    pub fn take_warning(&mut self, now: SystemTime) -> Option<String> {
        if now + NOTICE < self.expiry || self.last_warning.is_some_and(|last| now < last + DAY) {
            return None;
        }
        self.last_warning = Some(now);
        let expiry = humantime::format_rfc3339_seconds(self.expiry);
        Some(format!("--tls-cert is valid until {expiry}, and new connections fail after that; replace it"))
    }
}

/// Refuses a certificate that the other servers, trusting what this one does, would refuse at `host`.
pub fn load(
    cert: &Text,
    key: &Text,
    ca: Option<&Text>,
    client_ca: Option<&Text>,
    host: &str,
) -> Result<(Certificate, Trust), String> {
    let trust = ca.map_or_else(Trust::system, |ca| ca.parse(Trust::only))?;
    let (chain, expiry) = cert.parse(|pem| {
        let chain = wire::certificates(pem)?;
        trust.check(&chain, host).map(|expiry| (chain, expiry))
    })?;
    let client_authorities = client_ca.map(|ca| ca.parse(ClientAuthorities::parse)).transpose()?;
    let clients =
        client_authorities.as_ref().map_or_else(WebPkiClientVerifier::no_client_auth, |it| it.key_check());
    let mut config = key.parse(|pem| {
        let key = wire::private_key(pem)?;
        ServerConfig::builder_with_provider(wire::crypto_provider())
            .with_safe_default_protocol_versions()
            .and_then(|builder| builder.with_client_cert_verifier(clients).with_single_cert(chain, key))
            .map_err(|error| match error {
                rustls::Error::InconsistentKeys(_) => "it is not the key of --tls-cert".to_owned(),
                other => other.to_string(),
            })
    })?;
    // The second is for etcd's JSON gateway.
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    let tls = Tls { acceptor: Arc::new(config).into(), client_authorities };
    Ok((Certificate { tls, expiry, last_warning: None }, trust))
}

#[cfg(test)]
mod tests {
    use tokio_rustls::rustls::server::ResolvesServerCertUsingSni;

    use super::*;

    #[test]
    fn the_warning_comes_daily_from_two_weeks_before_the_expiry() {
        let config = ServerConfig::builder_with_provider(wire::crypto_provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_no_client_auth()
            .with_cert_resolver(Arc::new(ResolvesServerCertUsingSni::new()));
        let at_hour = |hour| SystemTime::UNIX_EPOCH + DAY / 24 * hour;
        let tls = Tls { acceptor: Arc::new(config).into(), client_authorities: None };
        let mut certificate = Certificate { tls, expiry: at_hour(20 * 24), last_warning: None };
        let warned = (0..22 * 24).filter(|&hour| certificate.take_warning(at_hour(hour)).is_some());
        assert_eq!(Vec::from_iter(warned), Vec::from_iter((6..22).map(|day| day * 24)));
    }
}
