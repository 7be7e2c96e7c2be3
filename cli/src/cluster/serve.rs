//! `disco serve`: one server.

use std::ffi::OsString;
use std::path::PathBuf;

use disco_server::{DEFAULT_MEMORY, ServeOptions};
use tokio::sync::oneshot;

use super::config_file::{self, Config};
use super::logging::{self, Format};
use super::security;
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
    /// The directory on the shared mount that `disco init` was given
    #[arg(long, env = "DISCO_SHARED", value_name = "DIR")]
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
    /// How to write the log on stderr: text, or json for one object a line [default: text]
    #[arg(long, env = "DISCO_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<String>,
    /// The budget for caches, write buffers and scans, at least 16MiB [default: 256MiB]
    #[arg(long, env = "DISCO_MEMORY", value_name = "SIZE")]
    memory: Option<String>,
    /// Refuse puts while the mount or the local disk has less than this free, such as 1GiB
    #[arg(long, env = "DISCO_RESERVE", value_name = "SIZE")]
    reserve: Option<String>,
    /// A TOML file with any of the settings above, under the same names
    #[arg(long, env = "DISCO_CONFIG", value_name = "FILE")]
    config: Option<OsString>,
    /// Exit when this process, the parent, does. For `disco dev`.
    #[arg(long, hide = true, value_name = "PID")]
    parent: Option<u32>,
    #[command(flatten)]
    security: security::Args,
}

const _: () = assert!(DEFAULT_MEMORY == 256 << 20, "the help states the default");

pub fn run(args: Args) -> Result<(), Failure> {
    let (options, format, stop) = prepare(args)?;
    disco_server::serve(options, stop).map_err(|error| format.last_words(error.into()))
}

/// Sets this process up as a server. The future resolves when it should stop.
pub fn prepare(
    args: Args,
) -> Result<(ServeOptions, Format, impl Future<Output = ()> + Send + 'static), Failure> {
    args.parent.map(die_with).transpose()?;
    let (options, format) = args.into_options()?;
    logging::start("info", format)?;
    raise_open_file_limit();
    let stop = first_signal(format)?;
    Ok((options, format, async { stop.await.unwrap_or_default() }))
}

impl Args {
    fn into_options(self) -> Result<(ServeOptions, Format), Failure> {
        let path = |path: Option<OsString>| path.filter(|path| !path.is_empty()).map(PathBuf::from);
        let text =
            |text: Option<String>| text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
        let size = |name, value| {
            let bytes = text(value).map(|text| size::parse(&text)).transpose();
            bytes.map_err(|cause| Failure::Refused(format!("--{name} or {}: {cause}", variable(name))))
        };
        let file: Config =
            path(self.config).map(|path| config_file::read(&path)).transpose()?.unwrap_or_default();
        let format = text(self.log_format).map(|text| Format::parse(&text)).transpose();
        let format =
            format.map_err(|cause| Failure::Refused(format!("--log-format or DISCO_LOG_FORMAT: {cause}")))?;
        let options = ServeOptions {
            coordinator: required("coordinator", text(self.coordinator).or(file.coordinator))?,
            shared: required("shared", path(self.shared).or(file.shared))?,
            local: required("local", path(self.local).or(file.local))?,
            listen: required("listen", text(self.listen).or(file.listen))?,
            advertise: text(self.advertise).or(file.advertise),
            memory: size("memory", self.memory)?.or(file.memory).unwrap_or(DEFAULT_MEMORY),
            reserve: size("reserve", self.reserve)?.or(file.reserve),
            security: self.security.over(file.security)?,
            http: text(self.http).or(file.http),
            check_mount: self.parent.is_none(),
        };
        Ok((options, format.or(file.log_format).unwrap_or_default()))
    }
}

fn variable(name: &str) -> String {
    format!("DISCO_{}", name.to_ascii_uppercase())
}

fn required<T>(name: &str, value: Option<T>) -> Result<T, Failure> {
    value.ok_or_else(|| {
        Failure::Refused(format!(
            "--{name} is missing: give it, or {}, or {name} in --config FILE",
            variable(name)
        ))
    })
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
        format
            .last_words(Failure::Unavailable("stopped by a second signal, without handing over".into()))
            .report();
        std::process::exit(3)
    };
    let thread = std::thread::Builder::new().name("signals".into()).spawn::<_, ()>(listen);
    thread.map(|_| stopping).map_err(|error| Failure::Unavailable(format!("cannot start a thread: {error}")))
}
