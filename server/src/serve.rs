//! Runs a server in the real world.

use std::path::PathBuf;
use std::sync::Arc;

use disco_coordinator::{BootClock, backend};
use disco_storage::Blocking;
use disco_storage::mount::DirectoryMount;
use tokio::runtime::{Builder, Handle};

use crate::access::Guard;
use crate::net::{self, Addresses, Door, GrpcPeers};
use crate::observe::Http;
use crate::{Environment, Error, Node, SecurityOptions, Settings, mount_check, systemd};

pub const DEFAULT_MEMORY: u64 = 256 << 20;
/// Room for a few of the largest requests.
const MIN_MEMORY: u64 = 16 << 20;
const MAX_MEMORY: u64 = 1 << 40;
/// Calls to the mount and the local disk that may be in flight at once.
const BLOCKING_THREADS: usize = 128;

#[derive(Clone, Debug)]
pub struct ServeOptions {
    /// A `zk://` or `embedded://` URL.
    pub coordinator: String,
    pub shared: PathBuf,
    pub local: PathBuf,
    pub listen: String,
    pub advertise: Option<String>,
    pub memory: u64,
    pub reserve: Option<u64>,
    /// Where to serve metrics, probes and the status page.
    pub http: Option<String>,
    /// Whether to warn if `shared` is unfit for a cluster of several machines.
    pub check_mount: bool,
    pub security: SecurityOptions,
}

/// Serves until `stop` resolves and the shards are handed over. Call it outside any runtime.
pub fn serve(options: ServeOptions, stop: impl Future<Output = ()> + Send + 'static) -> Result<(), Error> {
    serve_wrapped(options, stop, |real| real)
}

pub(crate) fn serve_wrapped(
    options: ServeOptions,
    stop: impl Future<Output = ()>,
    wrap: impl FnOnce(Environment) -> Environment,
) -> Result<(), Error> {
    if !(MIN_MEMORY..=MAX_MEMORY).contains(&options.memory) {
        return Err(Error::Refused(format!(
            "--memory is {} bytes, and must be from 16MiB to 1TiB",
            options.memory
        )));
    }
    let addresses = Addresses::new(&options.listen, options.advertise.as_deref())?;
    let no_threads = |error| Error::Unavailable(format!("cannot start threads: {error}"));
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

async fn run(
    options: ServeOptions,
    addresses: Addresses,
    http: Option<Http>,
    data: Handle,
    stop: impl Future<Output = ()>,
    wrap: impl FnOnce(Environment) -> Environment,
) -> Result<(), Error> {
    let door =
        Door::new(Guard::start(&options.security, addresses.listen, addresses.host())?, &options.security)?;
    let start = async {
        let coordinator =
            backend::connect_as(&options.coordinator, options.security.coordinator_login.clone())?;
        let mount = Arc::new(DirectoryMount::new(&options.shared));
        let config = Node::identify(&*coordinator, &*mount).await?;
        if options.check_mount {
            let shared = options.shared.clone();
            Blocking::Pool.run(move || mount_check::warn_of(&shared)).await;
        }
        let (listener, address) = addresses.bind().await?;
        let env = wrap(Environment {
            clock: Arc::new(BootClock),
            coordinator,
            mount,
            peers: Arc::new(GrpcPeers::new(
                door.guard().dialer.clone(),
                &config.cluster_id,
                Handle::current(),
            )),
            control: Arc::new(Handle::current()),
            data: Arc::new(data),
            blocking: Blocking::Pool,
            seed: crate::init::random()?,
            hook: None,
            local_wrapper: None,
        });
        let ServeOptions { local, memory, reserve, .. } = options;
        let node =
            Node::open(env, Settings { address, pid: std::process::id(), local, memory, reserve }, config)
                .await?;
        http.iter().for_each(|http| http.show(&node, door.guard()));
        let listening = tokio::spawn(net::listen(node.clone(), listener, door));
        net::check_advertised(&node).await.map(|()| (node, listening))
    };
    let mut stop = std::pin::pin!(stop);
    let (node, listening) = tokio::select! {
        biased;
        () = &mut stop => return Ok(()),
        started = start => started?,
    };
    node.run_then(systemd::report_until(&node, stop), net::close(&node, listening)).await
}
