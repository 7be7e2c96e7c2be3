//! `disco serve`: one server.

use std::ffi::OsString;

use disco_server::{
    DEFAULT_MAX_CALLS, DEFAULT_MAX_CONNECTIONS, DEFAULT_MEMORY, SecurityOptions, ServeOptions,
};
use tokio::sync::oneshot;

use super::config_file::{Config, limit, missing, switch};
use super::logging::{self, Format};
use super::{companion, first_process};
use crate::coordinator_auth::CoordinatorAuth;
use crate::failure::Failure;
use crate::process::{StopSignals, die_with, raise_open_file_limit, runtime};
use crate::size;

const NOTES: &str = "\
A flag overrides its variable, and a variable overrides the config file. SIGTERM or SIGINT hands the server's shards \
over and then exits; a second signal exits at once. DISCO_LOG chooses what is logged, as in DISCO_LOG=debug.

Example:
  disco serve --coordinator zk://zk1:2181,zk2:2181,zk3:2181/disco \\
      --shared /mnt/disco --local /var/cache/disco --listen 10.0.0.5:7400 \\
      --tls-cert server.pem --tls-key server.key --tls-ca ca.pem --access-file tokens --cluster-key-file cluster.key";

// Values are parsed after clap, so that an empty variable counts as unset.
#[derive(clap::Args)]
#[command(after_help = NOTES, args_override_self = true)]
pub struct Args {
    /// Where the cluster's records are: zk://host:port,…/path
    #[arg(long, env = "DISCO_COORDINATOR", value_name = "URL")]
    coordinator: Option<String>,
    /// The shared directory, or s3://BUCKET/PREFIX, that `disco init` was given
    #[arg(long, env = "DISCO_SHARED", value_name = "PLACE")]
    shared: Option<OsString>,
    /// This server's own directory on a local disk: a cache, which may be wiped between runs
    #[arg(long, env = "DISCO_LOCAL", value_name = "DIR")]
    local: Option<OsString>,
    /// The address to listen on
    #[arg(long, env = "DISCO_LISTEN", value_name = "HOST:PORT")]
    listen: Option<String>,
    /// The address that clients and other servers use [default: the one listened on]
    #[arg(long, env = "DISCO_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Serve /metrics, /ready, /live and a status page here, in plain HTTP with no tokens [default: off]
    #[arg(long, env = "DISCO_HTTP", value_name = "HOST:PORT")]
    http: Option<String>,
    /// Serve etcd's v3 API here, in gRPC and JSON, with the same TLS and access file [default: off]
    #[arg(long, env = "DISCO_ETCD_LISTEN", value_name = "HOST:PORT")]
    etcd_listen: Option<String>,
    /// How to write the log on stderr: text, or json for one object a line [default: text]
    #[arg(long, env = "DISCO_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<String>,
    /// The budget for caches, write buffers and scans, at least 16MiB [default: 256MiB]
    #[arg(long, env = "DISCO_MEMORY", value_name = "SIZE")]
    memory: Option<String>,
    /// Refuse puts while the mount or the local disk has less than this free, such as 1GiB
    #[arg(long, env = "DISCO_RESERVE", value_name = "SIZE")]
    reserve: Option<String>,
    /// The most that copies of other servers' shards may take, or 0B for none [default: a quarter of the local disk]
    #[arg(long, env = "DISCO_STANDBY_SPACE", value_name = "SIZE")]
    standby_space: Option<String>,
    /// On S3: the most uploads a second for the log. Fewer cost less, and make writes wait longer [default: 200]
    #[arg(long, env = "DISCO_LOG_RATE", value_name = "N")]
    log_rate: Option<String>,
    /// A TOML file with any of the settings above, under the same names
    #[arg(long, env = "DISCO_CONFIG", value_name = "FILE")]
    config: Option<OsString>,
    /// Exit when this process, the parent, does. For `disco dev`.
    #[arg(long, hide = true, value_name = "PID")]
    parent: Option<u32>,
    #[command(flatten)]
    security: Security,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Security (each also a key of the config file)")]
struct Security {
    /// This server's certificate, then its issuers', in PEM. It must name the advertised host
    #[arg(long, env = "DISCO_TLS_CERT", value_name = "FILE")]
    tls_cert: Option<OsString>,
    /// The certificate's private key, in PEM
    #[arg(long, env = "DISCO_TLS_KEY", value_name = "FILE")]
    tls_key: Option<OsString>,
    /// The authorities that sign the servers' certificates, in PEM [default: this system's]
    #[arg(long, env = "DISCO_TLS_CA", value_name = "FILE")]
    tls_ca: Option<OsString>,
    /// The authorities that sign clients' certificates, in PEM [default: clients show only tokens]
    #[arg(long, env = "DISCO_TLS_CLIENT_CA", value_name = "FILE")]
    tls_client_ca: Option<OsString>,
    /// The clients, one a line, with their rights: TOKEN read:* write:orders, or cert NAME read:orders
    #[arg(long, env = "DISCO_ACCESS_FILE", value_name = "FILE")]
    access_file: Option<OsString>,
    /// A secret that all servers share, and no client has. Required with --access-file
    #[arg(long, env = "DISCO_CLUSTER_KEY_FILE", value_name = "FILE")]
    cluster_key_file: Option<OsString>,
    #[command(flatten)]
    coordinator_auth: CoordinatorAuth,
    /// Listen beyond loopback even without TLS and tokens
    #[arg(long, env = "DISCO_INSECURE", value_name = "BOOL")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    insecure: Option<String>,
    /// The most connections from clients [default: 10000]
    #[arg(long, env = "DISCO_MAX_CONNECTIONS", value_name = "N")]
    max_connections: Option<String>,
    /// The most calls and streams of clients at once [default: 20000]
    #[arg(long, env = "DISCO_MAX_CALLS", value_name = "N")]
    max_calls: Option<String>,
    /// The most watches on this server's shards [default: 20000, or one for each 8KiB of --memory if that is fewer]
    #[arg(long, env = "DISCO_MAX_WATCHES", value_name = "N")]
    max_watches: Option<String>,
}

const _: () = assert!(DEFAULT_MEMORY == 256 << 20, "the help states the default");
const _: () = assert!(disco_storage::log::DEFAULT_UPLOAD_RATE == 200, "and this");
const _: () = assert!(DEFAULT_MAX_CONNECTIONS == 10_000 && DEFAULT_MAX_CALLS == 20_000, "and these");

pub fn run(args: Args) -> Result<(), Failure> {
    if std::process::id() == 1 {
        return first_process::run();
    }
    let (options, format, stop) = prepare(args)?;
    disco_server::serve(options, stop).map_err(|error| format.log_failure(error.into()))
}

/// Sets this process up as a server. The future resolves when it should stop.
pub fn prepare(
    args: Args,
) -> Result<(ServeOptions, Format, impl Future<Output = ()> + Send + 'static), Failure> {
    args.parent.map(die_with).transpose()?;
    let (mut options, format) = args.into_options()?;
    logging::start("info", format)?;
    raise_open_file_limit();
    let stop = first_signal(format)?;
    options.companion = companion::start(&options, format);
    Ok((options, format, async { stop.await.unwrap_or_default() }))
}

impl Args {
    fn into_options(self) -> Result<(ServeOptions, Format), Failure> {
        let file = Config::read(self.config.map(Into::into))?;
        let format = file.value("log-format", self.log_format, Format::parse)?.unwrap_or_default();
        let text = |name, given| file.text(name, given).ok_or_else(|| Failure::Refused(missing(name)));
        let path = |name, given| file.path(name, given).ok_or_else(|| Failure::Refused(missing(name)));
        let security = self.security;
        let options = ServeOptions {
            coordinator: text("coordinator", self.coordinator)?,
            shared: path("shared", self.shared)?,
            local: path("local", self.local)?,
            listen: text("listen", self.listen)?,
            advertise: file.text("advertise", self.advertise),
            memory: file.value("memory", self.memory, size::parse)?.unwrap_or(DEFAULT_MEMORY),
            reserve: file.value("reserve", self.reserve, size::parse)?,
            standby_space: file.value("standby-space", self.standby_space, size::parse)?,
            log_rate: file.value("log-rate", self.log_rate, limit)?,
            companion: Default::default(),
            security: SecurityOptions {
                tls_cert: file.path("tls-cert", security.tls_cert),
                tls_key: file.path("tls-key", security.tls_key),
                tls_ca: file.path("tls-ca", security.tls_ca),
                tls_client_ca: file.path("tls-client-ca", security.tls_client_ca),
                access_file: file.path("access-file", security.access_file),
                cluster_key_file: file.path("cluster-key-file", security.cluster_key_file),
                coordinator_login: security.coordinator_auth.over(&file).login()?,
                insecure: file.value("insecure", security.insecure, switch)?.unwrap_or(false),
                max_connections: file.value("max-connections", security.max_connections, limit)?,
                max_calls: file.value("max-calls", security.max_calls, limit)?,
                max_watches: file.value("max-watches", security.max_watches, limit)?,
            },
            http: file.text("http", self.http),
            etcd_listen: file.text("etcd-listen", self.etcd_listen),
            check_mount: self.parent.is_none(),
        };
        Ok((options, format))
    }
}

/// Listens on a thread of its own, so that the second signal works whatever the server is stuck in.
fn first_signal(format: Format) -> Result<oneshot::Receiver<()>, Failure> {
    let runtime = runtime()?;
    let mut signals = runtime.block_on(async { StopSignals::catch() })?;
    let (stop, stopping) = oneshot::channel();
    let listen = move || {
        runtime.block_on(signals.next());
        stop.send(()).ok();
        runtime.block_on(signals.next());
        let failure = Failure::Unavailable("stopped by a second signal, without handing over".into());
        format.log_failure(failure).report();
        std::process::exit(3)
    };
    let thread = std::thread::Builder::new().name("signals".into()).spawn::<_, ()>(listen);
    thread.map(|_| stopping).map_err(|error| Failure::Unavailable(format!("cannot start a thread: {error}")))
}
