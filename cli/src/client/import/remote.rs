//! `import` from a running etcd or Redis.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use disco_client::wire::{self, Dialer, Trust};
use disco_client::{Client, Mode};
use disco_transfer::{Copied, LeftOut, Login, Remote, Stopped, Store, Url};

use super::{connect, failure_of};
use crate::client::options::Target;
use crate::failure::Failure;
use crate::output::{counted, print_line};
use crate::process::StopSignals;
use crate::progress::{self, Unit};
use crate::secret_file;

const HEADING: &str = "etcd and Redis";
const LOGIN_VARIABLE: &str = "DISCO_SOURCE_AUTH";

/// How to get into the source. The connection options are for DISCO alone.
#[derive(Args, Default, PartialEq)]
pub struct SourceAccess {
    /// A file with the source's user:password; or put that itself in DISCO_SOURCE_AUTH
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    source_auth_file: Option<PathBuf>,
    /// Use TLS to etcd, and trust this system's certificate authorities
    #[arg(long, help_heading = HEADING)]
    source_tls: bool,
    /// Use TLS to etcd, and trust only the authorities in this PEM file
    #[arg(long, value_name = "FILE", help_heading = HEADING)]
    source_tls_ca: Option<PathBuf>,
    /// Use TLS to etcd, and show it the certificate in this PEM file
    #[arg(long, value_name = "FILE", help_heading = HEADING, requires = "source_client_key")]
    source_client_cert: Option<PathBuf>,
    /// That certificate's private key, in PEM
    #[arg(long, value_name = "FILE", help_heading = HEADING, requires = "source_client_cert")]
    source_client_key: Option<PathBuf>,
}

impl SourceAccess {
    /// The file's, or else the URL's, or else the variable's.
    fn login(&self, in_url: Option<Login>) -> Result<Option<Login>, Failure> {
        if let Some(path) = &self.source_auth_file {
            return secret_file::read_line("--source-auth-file", path, Login::parse).map(Some);
        }
        let text = std::env::var_os(LOGIN_VARIABLE).filter(|text| !text.is_empty());
        let login = in_url.map(Ok).or_else(|| Some(Login::parse(text?.to_string_lossy().trim())));
        login.transpose().map_err(|why| Failure::Refused(format!("cannot use {LOGIN_VARIABLE}: {why}")))
    }

    fn dialer(&self, store: Store) -> Result<Dialer, Failure> {
        if !self.source_tls && self.source_tls_ca.is_none() && self.source_client_cert.is_none() {
            return Ok(Dialer::default());
        }
        if store == Store::Redis {
            return Err(Failure::Refused(
                "import speaks TLS only to etcd; reach Redis through a tunnel".into(),
            ));
        }
        let mut builder = Client::builder().tls();
        if let Some(path) = &self.source_tls_ca {
            builder = builder.tls_ca(secret_file::read_pem("--source-tls-ca", path, Trust::only)?);
        }
        if let (Some(certificate), Some(key)) = (&self.source_client_cert, &self.source_client_key) {
            builder = builder.client_cert(
                secret_file::read_pem("--source-client-cert", certificate, wire::certificates)?,
                secret_file::read_pem("--source-client-key", key, wire::private_key)?,
            );
        }
        builder.dialer().map_err(|why| Failure::Refused(why.replace("--tls", "--source-tls")))
    }
}

pub(super) async fn run(import: &super::Import, mut url: Url, target: Target) -> Result<(), Failure> {
    url.login = import.access.login(url.login)?;
    let dialer = import.access.dialer(url.store)?;
    let remote = Remote { url, dialer, timeout: target.timeout, drop_ttl: import.drop_ttl };
    if import.dry_run {
        let bar = progress::bar("checking", Unit::Records, None, true);
        let checked = remote.check(&|keys| bar.set_position(keys)).await;
        drop(bar);
        let checked = checked.map_err(|error| failure(&remote.url, Mode::Default, error.into()))?;
        return report(&remote.url, &checked, "checked", "; nothing was written");
    }
    let (client, mode) = connect(&target).await?;
    let mut signals = StopSignals::catch()?;
    let bar = progress::bar("importing", Unit::Records, None, true);
    let progress = move |keys| bar.set_position(keys);
    let copied = remote.write(client, mode, progress, async move { signals.next().await }).await;
    report(&remote.url, &copied.map_err(|stopped| failure(&remote.url, mode, stopped))?, "imported", "")
}

fn failure(url: &Url, mode: Mode, Stopped { cause, written, in_doubt }: Stopped) -> Failure {
    let extent = match (written, in_doubt) {
        (0, 0) => "Nothing was written".to_owned(),
        _ if mode == Mode::Etcd => {
            "The import was cut off, so drop the namespace, create it and import again".to_owned()
        }
        _ => format!("At least {} went in. Import it again to finish", counted(written, "key")),
    };
    failure_of(&url.to_string(), &cause, &extent)
}

fn report(url: &Url, copied: &Copied, verb: &str, ending: &str) -> Result<(), Failure> {
    let Copied { keys, expiring, leases, revision, left_out, other_databases } = copied;
    for database in other_databases {
        let _ =
            writeln!(io::stderr(), "Database {database} has keys too; end the URL in /{database} for those.");
    }
    let mut line = format!("{verb} {}", counted(*keys, "key"));
    line.extend(leases.map(|leases| format!(" and {}", counted(leases, "lease"))));
    line += if url.store == Store::Etcd { " of etcd" } else { " of Redis" };
    line.extend(revision.map(|revision| format!(" at revision {revision}")));
    line.extend((*expiring > 0).then(|| format!(", {expiring} with a lifetime")));
    let LeftOut { not_strings, too_long, empty_key, gone } = *left_out;
    let reasons = [
        (not_strings, "of another type"),
        (too_long, "too long"),
        (empty_key, "with an empty key"),
        (gone, "gone meanwhile"),
    ];
    let total: u64 = reasons.iter().map(|(count, _)| count).sum();
    if total > 0 {
        let reasons =
            reasons.iter().filter(|(count, _)| *count > 0).map(|(count, why)| format!("{count} {why}"));
        line += &format!("; left out {total}: {}", Vec::from_iter(reasons).join(", "));
    }
    print_line(format_args!("{line}{ending}"))
}
