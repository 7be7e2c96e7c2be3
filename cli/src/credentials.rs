//! The options for a cluster that has TLS, tokens or client certificates.

use std::path::PathBuf;

use disco_client::Builder;
use disco_client::wire::{self, Trust};
use disco_proto::secret::{self, Secret};

use crate::failure::Failure;
use crate::secret_file::{self, path_in};

const TOKEN_VARIABLE: &str = "DISCO_TOKEN";

// Variables are read later, so that one never overrides a flag that came before the subcommand.
#[derive(clap::Args, Clone, Debug, Default, PartialEq)]
pub struct Credentials {
    /// Use TLS, and trust this system's certificate authorities
    #[arg(long)]
    tls: bool,
    /// Use TLS, and trust only the authorities in this PEM file [env: DISCO_TLS_CA]
    #[arg(long, value_name = "FILE")]
    tls_ca: Option<PathBuf>,
    /// A file with the token; or put the token itself in DISCO_TOKEN [env: DISCO_TOKEN_FILE]
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// Use TLS, and show the certificate in this PEM file in place of a token [env: DISCO_CLIENT_CERT]
    #[arg(long, value_name = "FILE")]
    client_cert: Option<PathBuf>,
    /// That certificate's private key, in PEM [env: DISCO_CLIENT_KEY]
    #[arg(long, value_name = "FILE")]
    client_key: Option<PathBuf>,
}

impl Credentials {
    /// These options, with `earlier` ones where they are silent.
    pub fn or(self, earlier: Self) -> Self {
        Self {
            tls: self.tls || earlier.tls,
            tls_ca: self.tls_ca.or(earlier.tls_ca),
            token_file: self.token_file.or(earlier.token_file),
            client_cert: self.client_cert.or(earlier.client_cert),
            client_key: self.client_key.or(earlier.client_key),
        }
    }

    pub fn apply(&self, mut builder: Builder) -> Result<Builder, Failure> {
        if let Some(path) = self.tls_ca.clone().or_else(|| path_in("DISCO_TLS_CA")) {
            builder = builder.tls_ca(secret_file::read_pem("--tls-ca", &path, Trust::only)?);
        } else if self.tls {
            builder = builder.tls();
        }
        if let Some((certificate, key)) = self.certificate()? {
            builder = builder.client_cert(certificate, key);
        }
        Ok(self.token()?.iter().fold(builder, |builder, token| builder.token(token.expose())))
    }

    /// With its key.
    fn certificate(&self) -> Result<Option<(String, String)>, Failure> {
        let certificate = self.client_cert.clone().or_else(|| path_in("DISCO_CLIENT_CERT"));
        match (certificate, self.client_key.clone().or_else(|| path_in("DISCO_CLIENT_KEY"))) {
            (None, None) => Ok(None),
            (Some(certificate), Some(key)) => Ok(Some((
                secret_file::read_pem("--client-cert", &certificate, wire::certificates)?,
                secret_file::read_pem("--client-key", &key, wire::private_key)?,
            ))),
            _ => Err(Failure::Refused(
                "--client-cert and --client-key (or DISCO_CLIENT_CERT and DISCO_CLIENT_KEY) go together; give both".into(),
            )),
        }
    }

    fn token(&self) -> Result<Option<Secret>, Failure> {
        if let Some(path) = self.token_file.clone().or_else(|| path_in("DISCO_TOKEN_FILE")) {
            return secret_file::read_line("--token-file", &path, parse_token).map(Some);
        }
        let text = std::env::var_os(TOKEN_VARIABLE).unwrap_or_default();
        let token = Some(text.to_string_lossy().trim()).filter(|text| !text.is_empty()).map(parse_token);
        token.transpose().map_err(|why| Failure::Refused(format!("cannot use {TOKEN_VARIABLE}: {why}")))
    }
}

/// Checked here, where the error can name the file.
fn parse_token(line: &str) -> Result<Secret, String> {
    match secret::words(line).collect::<Vec<_>>()[..] {
        [token] => Secret::token(token).map_err(|why| format!("the token {why}")),
        _ => Err("it must hold the token alone, with no rights or other words".to_owned()),
    }
}
