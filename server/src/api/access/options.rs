//! A server's security settings, and which of them go together.

use std::net::SocketAddr;
use std::path::PathBuf;

use disco_proto::secret::Secret;

use disco_catalog::Error;

pub const DEFAULT_MAX_CONNECTIONS: u32 = 10_000;
pub const DEFAULT_MAX_CALLS: u32 = 20_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SecurityOptions {
    pub tls_cert: Option<PathBuf>,
    pub tls_key: Option<PathBuf>,
    /// Vouches for the other servers. By default the system's authorities do.
    pub tls_ca: Option<PathBuf>,
    /// Vouches for the certificates of clients. Without it, none is asked for.
    pub tls_client_ca: Option<PathBuf>,
    pub access_file: Option<PathBuf>,
    pub cluster_key_file: Option<PathBuf>,
    /// ZooKeeper's `user:password`.
    pub coordinator_login: Option<Secret>,
    pub insecure: bool,
    pub max_connections: Option<u32>,
    pub max_calls: Option<u32>,
    pub max_watches: Option<u32>,
}

impl SecurityOptions {
    pub(crate) fn check(&self, listen: SocketAddr) -> Result<(), Error> {
        let (has_tls, has_tokens) = (self.tls_cert.is_some(), self.access_file.is_some());
        let refuse = |why: &str| Err(Error::Refused(why.to_owned()));
        if has_tls != self.tls_key.is_some() {
            return refuse("--tls-cert and --tls-key go together; give both");
        }
        if self.tls_ca.is_some() && !has_tls {
            return refuse("--tls-ca (or DISCO_TLS_CA) needs --tls-cert and --tls-key");
        }
        if self.tls_client_ca.is_some() && !has_tls {
            return refuse("--tls-client-ca (or DISCO_TLS_CLIENT_CA) needs --tls-cert and --tls-key");
        }
        if self.tls_client_ca.is_some() && !has_tokens {
            return refuse(
                "--tls-client-ca needs --access-file, with a line such as `cert NAME write:orders` for each client; \
                 without that file, anyone may do everything",
            );
        }
        if has_tokens && self.cluster_key_file.is_none() {
            return refuse(
                "--access-file needs --cluster-key-file, a secret by which the servers know each other; \
                 `openssl rand -hex 24` makes one",
            );
        }
        let lacks = match (has_tls, has_tokens) {
            _ if listen.ip().to_canonical().is_loopback() => return Ok(()),
            (true, true) => return Ok(()),
            (true, false) => "tokens (--access-file, --cluster-key-file)",
            (false, true) => "TLS (--tls-cert, --tls-key)",
            (false, false) => "TLS (--tls-cert, --tls-key) or tokens (--access-file, --cluster-key-file)",
        };
        let exposure = format!("other machines can reach {listen}, and this server has no {lacks}");
        if !self.insecure {
            return refuse(&format!(
                "{exposure}; add what is missing, or --insecure if you trust the network"
            ));
        }
        tracing::warn!("--insecure: {exposure}");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_goes_without_tls_and_tokens_unasked() {
        let file = || Some(PathBuf::from("f"));
        let open = SecurityOptions::default();
        let tls = SecurityOptions { tls_cert: file(), tls_key: file(), ..open.clone() };
        let tokens = SecurityOptions { access_file: file(), cluster_key_file: file(), ..open.clone() };
        let both = SecurityOptions { tls_cert: file(), tls_key: file(), ..tokens.clone() };
        for options in [open, tls, tokens] {
            for local in ["127.0.0.1:1", "127.9.9.9:1", "[::1]:1", "[::ffff:127.0.0.1]:1"] {
                options.check(local.parse().unwrap()).unwrap();
            }
            for exposed in ["0.0.0.0:1", "[::]:1", "192.0.2.1:1"].map(|address| address.parse().unwrap()) {
                assert!(options.check(exposed).unwrap_err().to_string().contains("--insecure"));
                SecurityOptions { insecure: true, ..options.clone() }.check(exposed).unwrap();
                both.check(exposed).unwrap();
            }
        }
    }
}
