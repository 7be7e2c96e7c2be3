//! Runs a server in the real world.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use disco_catalog::{Error, identify};
use disco_coordinator::{BootClock, backend};
use disco_storage::mount::Mount;
use disco_storage::{Blocking, MIN_BUDGET};
use futures::future::{BoxFuture, OptionFuture};
use tokio::runtime::{Builder, Handle};

use crate::api::{
    Acceptor, Addresses, Credentials, GrpcPeers, Http, Listener, SecurityOptions, bind, check_advertised,
    resolve,
};
use crate::env::{Companion, Environment, Hook, Settings};
use crate::member::warn_of_mount;
use crate::node::Node;
use crate::observe::systemd;

pub const DEFAULT_MEMORY: u64 = 256 << 20;
const MAX_MEMORY: u64 = 1 << 40;
/// Calls to the mount and the local disk that may be in flight at once.
const BLOCKING_THREADS: usize = 128;

#[derive(Clone, Debug)]
pub struct ServeOptions {
    /// A `zk://` or `embedded://` URL.
    pub coordinator: String,
    /// A directory, or an `s3://` URL.
    pub shared: PathBuf,
    pub local: PathBuf,
    pub listen: String,
    pub advertise: Option<String>,
    pub memory: u64,
    pub reserve: Option<u64>,
    pub standby_space: Option<u64>,
    pub log_rate: Option<u32>,
    pub companion: Companion,
    /// Where to serve metrics, probes and the status page.
    pub http: Option<String>,
    /// Where to serve etcd's API.
    pub etcd_listen: Option<String>,
    /// Whether to warn if `shared` is unfit for a cluster of several machines.
    pub check_mount: bool,
    pub security: SecurityOptions,
}

/// Serves until `stop` resolves and the shards are handed over. Call it outside any runtime.
pub fn serve(options: ServeOptions, stop: impl Future<Output = ()> + Send + 'static) -> Result<(), Error> {
    serve_wrapped(options, Box::pin(stop), Box::new(|real| real))
}

/// The same, in an environment that `wrap` may add faults to. It is not generic, so the server is compiled once.
pub fn serve_wrapped(
    options: ServeOptions,
    stop: BoxFuture<'static, ()>,
    wrap: Box<dyn FnOnce(Environment) -> Environment>,
) -> Result<(), Error> {
    if !(MIN_BUDGET..=MAX_MEMORY).contains(&options.memory) {
        return Err(Error::Refused(format!(
            "--memory is {} bytes, and must be from 16MiB to 1TiB",
            options.memory
        )));
    }
    let addresses = Addresses::new(&options.listen, options.advertise.as_deref())?;
    let no_threads = |error| Error::Unavailable(format!("cannot start threads: {error}"));
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    crate::env::allocator::keep_near(options.memory).map_err(no_threads)?;
    let control = Builder::new_current_thread().enable_all().build().map_err(no_threads)?;
    let mut data = Builder::new_multi_thread();
    let data = data
        .thread_name("disco-data")
        .max_blocking_threads(BLOCKING_THREADS)
        .enable_all()
        .build()
        .map_err(no_threads)?;
    let http = options.http.as_deref().map(|at| Http::start(at, control.handle().clone())).transpose()?;
    let result = control.block_on(run(options, addresses, http, data.handle().clone(), stop, wrap));
    // A thread may be stuck in a call to the mount for ever.
    data.shutdown_background();
    control.shutdown_background();
    result
}

/// With the advertised host, which the certificate names, unless the port is for this machine alone.
fn url_of(bound: SocketAddr, advertised: &str, has_tls: bool) -> String {
    let scheme = if has_tls { "https" } else { "http" };
    match advertised.rsplit_once(':') {
        Some((host, _)) if has_tls || !bound.ip().is_loopback() => {
            format!("{scheme}://{host}:{}", bound.port())
        }
        _ => format!("{scheme}://{bound}"),
    }
}

async fn run(
    options: ServeOptions,
    addresses: Addresses,
    http: Option<Http>,
    data: Handle,
    mut stop: BoxFuture<'static, ()>,
    wrap: Box<dyn FnOnce(Environment) -> Environment>,
) -> Result<(), Error> {
    let credentials = Credentials::start(&options.security, addresses.listen, addresses.host())?;
    let etcd_listen = options.etcd_listen.as_deref().map(|at| resolve("--etcd-listen", at)).transpose()?;
    etcd_listen.map_or(Ok(()), |at| options.security.check(at))?;
    let acceptor = Acceptor::new(credentials.clone(), &options.security)?;
    let start = async {
        let ServeOptions {
            coordinator: url,
            shared,
            local,
            memory,
            reserve,
            standby_space,
            log_rate,
            security,
            companion,
            ..
        } = options;
        let (login, mount) = (security.coordinator_login, Mount::open(&shared)?);
        let config = identify(&*backend::connect_as(&url, login.clone())?, &mount.objects).await?;
        if options.check_mount && !mount.is_bucket() {
            Blocking::Pool.run(move || warn_of_mount(&shared)).await;
        }
        let ((socket, address), timing) = (addresses.bind().await?, config.timing());
        let env = wrap(Environment {
            clock: Arc::new(BootClock),
            coordinator: backend::connect_with(&url, login, timing)?,
            mount,
            peers: Arc::new(GrpcPeers::new(
                credentials.dialer.clone(),
                &config.cluster_id,
                timing,
                Handle::current(),
            )),
            control: Arc::new(Handle::current()),
            data: Arc::new(data),
            seed: disco_catalog::init::random()?,
            hook: Hook::default(),
            companion,
            local_wrapper: None,
        });
        let (pid, max_watches) = (std::process::id(), security.max_watches);
        let (etcd_socket, etcd_bound) = OptionFuture::from(etcd_listen.map(bind)).await.transpose()?.unzip();
        let etcd_url = etcd_bound.map(|bound| url_of(bound, &address, security.tls_cert.is_some()));
        etcd_url.iter().for_each(|url| tracing::info!("etcd's API is at {url}"));
        let settings = Settings {
            address: address.clone(),
            pid,
            local,
            memory,
            reserve,
            standby_space,
            log_rate,
            max_watches,
            etcd_url,
        };
        let (node, runner) = Node::open(env.clone(), settings, config).await?;
        http.iter().for_each(|http| http.show(&node.observer, &credentials));
        let listener = Listener::start(&node, &env, socket, etcd_socket, acceptor);
        check_advertised(&*env.peers, &address, node.observer.process)
            .await
            .map(|()| (node, runner, listener))
    };
    let (node, runner, listener) = tokio::select! {
        biased;
        () = &mut stop => return Ok(()),
        started = start => started?,
    };
    runner.run(systemd::report_until(&node.observer.member, stop), listener.close()).await
}
