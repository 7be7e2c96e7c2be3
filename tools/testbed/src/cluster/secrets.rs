//! The certificates, token and cluster key of a scratch cluster.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::SystemTime;

use disco_client::Builder;
use disco_client::wire::Dialer;
use disco_proto::secret::Secret;
use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa, KeyPair,
};

/// A certificate authority of its own.
pub struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    pub fn new() -> io::Result<Self> {
        let issuer = KeyPair::generate().and_then(|key| CertifiedIssuer::self_signed(Self::params(), key));
        issuer.map(Self).map_err(io::Error::other)
    }

    /// An intermediate authority below this one.
    pub fn delegate(&self, expiry: SystemTime) -> io::Result<Self> {
        let mut params = Self::params();
        params.not_after = expiry.into();
        let issuer = KeyPair::generate().and_then(|key| CertifiedIssuer::signed_by(params, key, &self.0));
        issuer.map(Self).map_err(io::Error::other)
    }

    fn params() -> CertificateParams {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, format!("scratch CA {:x}", fastrand::u64(..)));
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    /// A certificate for `host` and its key, in PEM.
    pub fn issue(&self, host: &str) -> io::Result<(String, String)> {
        let issue = |key: KeyPair| {
            let certificate = CertificateParams::new([host.to_owned()])?.signed_by(&key, &self.0)?;
            Ok((certificate.pem(), key.serialize_pem()))
        };
        KeyPair::generate().and_then(issue).map_err(io::Error::other)
    }

    /// A client's certificate with this common name, and its key, in PEM.
    pub fn issue_client(&self, name: &str) -> io::Result<(String, String)> {
        self.issue_client_with(name, |_| {})
    }

    pub fn issue_client_until(&self, name: &str, expiry: SystemTime) -> io::Result<(String, String)> {
        self.issue_client_with(name, |params| params.not_after = expiry.into())
    }

    fn issue_client_with(
        &self,
        name: &str,
        adjust: impl FnOnce(&mut CertificateParams),
    ) -> io::Result<(String, String)> {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.extended_key_usages.push(ExtendedKeyUsagePurpose::ClientAuth);
        adjust(&mut params);
        let issue = |key: KeyPair| Ok((params.signed_by(&key, &self.0)?.pem(), key.serialize_pem()));
        KeyPair::generate().and_then(issue).map_err(io::Error::other)
    }
}

/// The files are those of servers, each named as its flag, and `token-file`.
pub struct Secrets {
    dir: PathBuf,
    pub ca: String,
    /// The one in `tls-client-ca`. It is not the servers' authority.
    pub client_authority: Authority,
    /// It has `admin:*`.
    pub token: Secret,
    pub cluster_key: Secret,
}

/// From the operating system's generator, by way of a key.
pub fn random_secret() -> io::Result<String> {
    let key = KeyPair::generate().map_err(io::Error::other)?;
    Ok(format!("{:032x}", xxhash_rust::xxh3::xxh3_128(key.serialized_der())))
}

impl Secrets {
    pub(super) fn create(dir: PathBuf) -> io::Result<Self> {
        fs::DirBuilder::new().mode(0o700).create(&dir)?;
        let (authority, client_authority) = (Authority::new()?, Authority::new()?);
        let (ca, (certificate, key)) = (authority.pem(), authority.issue("127.0.0.1")?);
        let (token, cluster_key) = (random_secret()?, random_secret()?);
        for (flag, content) in [
            ("tls-cert", &certificate),
            ("tls-key", &key),
            ("tls-ca", &ca),
            ("tls-client-ca", &client_authority.pem()),
            ("access-file", &format!("{token} admin:*\n")),
            ("cluster-key-file", &cluster_key),
            ("token-file", &token),
        ] {
            fs::write(dir.join(flag), content)?;
        }
        Ok(Self {
            dir,
            ca,
            client_authority,
            token: Secret::new(token),
            cluster_key: Secret::new(cluster_key),
        })
    }

    /// The file that is given with `--<flag>`.
    pub fn file(&self, flag: &str) -> PathBuf {
        self.dir.join(flag)
    }

    pub(super) fn add_to_serve(&self, serve: &mut Command) {
        for flag in ["tls-cert", "tls-key", "tls-ca", "access-file", "cluster-key-file"] {
            serve.arg(format!("--{flag}")).arg(self.file(flag));
        }
        // An older release would refuse the flag, and ignores the variable.
        serve.env("DISCO_TLS_CLIENT_CA", self.file("tls-client-ca"));
    }
}

pub(super) fn write_login(path: &Path, login: &Secret) -> io::Result<()> {
    let mut file = fs::File::options().mode(0o600).create_new(true).write(true).open(path)?;
    file.write_all(login.expose().as_bytes())
}

impl super::Cluster {
    /// `None` unless the plan is [`secure`](super::Plan::secure).
    pub fn secrets(&self) -> Option<&Secrets> {
        self.secrets.as_ref()
    }

    /// A client of this cluster, with every right.
    pub fn client(&self) -> Builder {
        let builder = disco_client::Client::builder().endpoints(self.endpoints());
        self.secrets
            .iter()
            .fold(builder, |builder, secrets| builder.tls_ca(&secrets.ca).token(secrets.token.expose()))
    }

    /// For plain gRPC calls, with every right.
    pub fn dialer(&self) -> Dialer {
        self.client().dialer().expect("the cluster made its own secrets")
    }

    pub fn coordinator_login(&self) -> Option<Secret> {
        self.plan.coordinator_login.clone()
    }

    pub fn login_file(&self) -> PathBuf {
        self.dir().join("coordinator-auth-file")
    }
}
