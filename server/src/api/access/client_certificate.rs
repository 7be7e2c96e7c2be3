//! The certificate that a client showed, and the name that it proves at one moment.
//!
//! The handshake checks only that the client has the certificate's key. Whether an authority vouches for it is judged
//! for each message. So a refusal reaches the client in words, where a failed handshake is a bare alert, and neither
//! an open connection nor a resumed session outlives the certificate or its authority.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Once};
use std::time::Duration;

use disco_client::wire;
use parking_lot::Mutex;
use tokio_rustls::rustls::client::danger::HandshakeSignatureValid;
use tokio_rustls::rustls::pki_types::{CertificateDer, UnixTime};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::{
    CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme,
};

use super::common_name::common_name;

/// A chain that will still be good after this many seconds is not verified again before then.
const LOOK_AHEAD: u64 = 300;

/// Those of `--tls-client-ca`.
#[derive(Debug)]
pub struct ClientAuthorities(Arc<dyn ClientCertVerifier>);

pub struct ClientCertificate {
    own: CertificateDer<'static>,
    issuers: Vec<CertificateDer<'static>>,
    verdict: Mutex<Verdict>,
    has_lapsed: AtomicBool,
    /// For the warning that the access file has no line for it.
    pub(super) reported: Once,
}

/// Kept because checking signatures costs far more than a call does.
struct Verdict {
    by: Arc<ClientAuthorities>,
    /// In Unix time.
    last_second: u64,
    name: Result<Arc<str>, String>,
}

impl ClientCertificate {
    /// `None` for an empty chain. The first verdict is reached here, on the thread that is meant for handshakes.
    pub fn new(chain: &[CertificateDer<'static>], authorities: &Arc<ClientAuthorities>) -> Option<Self> {
        let (own, issuers) = chain.split_first()?;
        let verdict = Mutex::new(authorities.judge(own, issuers, UnixTime::now().as_secs()));
        Some(Self {
            own: own.clone(),
            issuers: issuers.to_vec(),
            verdict,
            has_lapsed: AtomicBool::new(false),
            reported: Once::new(),
        })
    }

    /// It was good, and a call has found that it no longer is. Its connection must then close, since a client
    /// can show its renewed certificate only on a new one.
    pub fn has_lapsed(&self) -> bool {
        self.has_lapsed.load(Relaxed)
    }

    /// Its common name, if these authorities vouch for it now. The error continues "the client's certificate".
    pub(super) fn name(&self, authorities: &Arc<ClientAuthorities>) -> Result<Arc<str>, String> {
        let (mut verdict, now) = (self.verdict.lock(), UnixTime::now().as_secs());
        if now > verdict.last_second || !Arc::ptr_eq(&verdict.by, authorities) {
            let was_good = verdict.name.is_ok();
            *verdict = authorities.judge(&self.own, &self.issuers, now);
            self.has_lapsed.fetch_or(was_good && verdict.name.is_err(), Relaxed);
        }
        verdict.name.clone()
    }
}

impl ClientAuthorities {
    pub(super) fn parse(pem: &str) -> Result<Arc<Self>, String> {
        let roots = Arc::new(wire::authorities(pem)?);
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, wire::crypto_provider()).build();
        verifier.map(|verifier| Arc::new(Self(verifier))).map_err(|error| error.to_string())
    }

    /// What the handshake uses.
    pub(super) fn key_check(&self) -> Arc<dyn ClientCertVerifier> {
        Arc::new(KeyCheck(self.0.clone()))
    }

    fn judge(self: &Arc<Self>, own: &CertificateDer, issuers: &[CertificateDer], now: u64) -> Verdict {
        let verify = |second| {
            self.0.verify_client_cert(own, issuers, UnixTime::since_unix_epoch(Duration::from_secs(second)))
        };
        let verified = verify(now);
        let last_second = match &verified {
            Ok(_) if verify(now + LOOK_AHEAD).is_ok() => now + LOOK_AHEAD,
            Ok(_) => now,
            Err(Error::InvalidCertificate(CertificateError::NotValidYetContext { not_before, .. })) => {
                not_before.as_secs().saturating_sub(1)
            }
            Err(_) => u64::MAX,
        };
        let name = verified.map_err(|error| explain(&error)).and_then(|_| Ok(common_name(own)?.into()));
        Verdict { by: self.clone(), last_second, name }
    }
}

fn explain(error: &Error) -> String {
    use CertificateError::*;
    let Error::InvalidCertificate(why) = error else { return format!("is refused: {error}") };
    match why {
        UnknownIssuer | BadSignature => "is not signed by an authority in the server's --tls-client-ca",
        Expired | ExpiredContext { .. } => "has expired, or that of its issuer has; renew it",
        NotValidYet | NotValidYetContext { .. } => "is not valid yet by the server's clock",
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "is not for clients: its extendedKeyUsage lacks clientAuth"
        }
        // rustls hides the type of this error.
        _ if why.to_string().contains("CaUsedAsEndEntity") => {
            "is that of an authority (CA:TRUE); it needs one with CA:FALSE"
        }
        _ => return format!("is refused: {why}"),
    }
    .to_owned()
}

/// Asks for a certificate, and lets any through whose key signs the handshake. [`ClientCertificate`] does the rest.
#[derive(Debug)]
struct KeyCheck(Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for KeyCheck {
    fn client_auth_mandatory(&self) -> bool {
        false
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.0.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}
