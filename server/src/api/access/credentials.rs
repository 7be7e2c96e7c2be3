//! The credentials that a server has now.

use std::net::SocketAddr;
use std::sync::{Arc, Weak};
use std::time::{Instant, SystemTime};

use disco_client::wire::Dialer;
use parking_lot::RwLock;

use super::SecurityOptions;
use super::certificates::{self, Certificate, Tls};
use super::client_certificate::ClientAuthorities;
use super::policy::Policy;
use super::reload::{Group, POLL, Text};
use disco_catalog::Error;

pub struct Credentials {
    pub(super) policy: RwLock<Policy>,
    certificate: RwLock<Option<Certificate>>,
    /// Reaches the other servers, as a member.
    pub dialer: Dialer,
}

impl Credentials {
    /// Reads the files, and follows them until it is dropped. Others reach this server at `host`.
    pub fn start(options: &SecurityOptions, listen: SocketAddr, host: String) -> Result<Arc<Self>, Error> {
        options.check(listen)?;
        let credentials = Arc::new(Self {
            policy: RwLock::new(Policy::open()),
            certificate: RwLock::default(),
            dialer: Dialer::default(),
        });
        credentials.dialer.set_token(&credentials.policy.read().key);
        let SecurityOptions {
            tls_cert, tls_key, tls_ca, tls_client_ca, access_file, cluster_key_file, ..
        } = options.clone();
        let read = |files: Vec<(&'static str, Option<_>)>| {
            Vec::from_iter(files.into_iter().filter_map(|(flag, path)| Some(Text::read(flag, path?))))
        };
        let tls = read(vec![
            ("--tls-cert", tls_cert),
            ("--tls-key", tls_key),
            ("--tls-ca", tls_ca),
            ("--tls-client-ca", tls_client_ca),
        ]);
        let secrets = read(vec![("--cluster-key-file", cluster_key_file), ("--access-file", access_file)]);
        let groups = [
            credentials.group("the certificates", tls, move |credentials, files| {
                credentials.take_certificates(files, &host)
            }),
            credentials.group("the tokens and the cluster key", secrets, Self::take_secrets),
        ];
        let groups = groups.into_iter().flatten().collect::<Result<Vec<_>, _>>().map_err(Error::Refused)?;
        if !groups.is_empty() {
            let alive = Arc::downgrade(&credentials);
            let thread =
                std::thread::Builder::new().name("disco-reload".into()).spawn(|| follow(groups, alive));
            thread.map_err(|error| Error::Unavailable(format!("cannot start a thread: {error}")))?;
        }
        Ok(credentials)
    }

    /// `None` without TLS.
    pub fn acceptor(&self) -> Option<Tls> {
        self.certificate.read().as_ref().map(|certificate| certificate.tls.clone())
    }

    pub(super) fn client_authorities(&self) -> Option<Arc<ClientAuthorities>> {
        self.certificate.read().as_ref()?.tls.client_authorities.clone()
    }

    /// Without one, everyone may do everything.
    pub fn has_access_file(&self) -> bool {
        !self.policy.read().is_open()
    }

    /// `None` without TLS.
    pub fn certificate_expiry(&self) -> Option<SystemTime> {
        self.certificate.read().as_ref().map(|certificate| certificate.expiry)
    }

    fn warn_of_expiry(&self) {
        let warning = self.certificate.write().as_mut().and_then(|it| it.take_warning(SystemTime::now()));
        if let Some(warning) = warning {
            tracing::warn!("{warning}");
        }
    }

    fn group(
        self: &Arc<Self>,
        what: &'static str,
        files: Vec<Text>,
        take: impl Fn(&Self, &[Text]) -> Result<(), String> + Send + 'static,
    ) -> Option<Result<Group, String>> {
        let credentials = Arc::downgrade(self);
        let apply = move |files: &[Text]| {
            credentials.upgrade().map_or(Ok(()), |credentials| take(&credentials, files))
        };
        (!files.is_empty()).then(|| Group::load(what, files, Box::new(apply)))
    }

    fn take_certificates(&self, files: &[Text], host: &str) -> Result<(), String> {
        let file = |flag| files.iter().find(|file| file.flag == flag);
        let (certificate, trust) =
            certificates::load(&files[0], &files[1], file("--tls-ca"), file("--tls-client-ca"), host)?;
        *self.certificate.write() = Some(certificate);
        self.dialer.set_trust(trust);
        Ok(())
    }

    fn take_secrets(&self, files: &[Text]) -> Result<(), String> {
        let mut policy = files[0].parse(Policy::with_keys)?;
        if let Some(tokens) = files.get(1) {
            policy = tokens.parse(|text| policy.with_tokens(text))?;
            if policy.has_certificates() && self.client_authorities().is_none() {
                tracing::warn!("the cert lines of --access-file have no effect without --tls-client-ca");
            } else if policy.tokens == 0 && !policy.has_certificates() {
                tracing::warn!("--access-file holds no token, so every client is refused");
            }
        }
        self.dialer.set_token(&policy.key);
        *self.policy.write() = policy;
        Ok(())
    }
}

/// Has a thread of its own, since the files may be on a mount that hangs (I12).
fn follow(mut groups: Vec<Group>, credentials: Weak<Credentials>) {
    while let Some(held) = credentials.upgrade() {
        held.warn_of_expiry();
        drop(held);
        std::thread::sleep(POLL);
        groups.iter_mut().for_each(|group| group.poll(Instant::now()));
    }
}
