//! Runs a server in the real world.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use disco_coordinator::{BootClock, backend};
use disco_storage::Blocking;
use disco_storage::mount::DirectoryMount;
use tokio::runtime::{Builder, Handle};

use crate::net::{self, Addresses, GrpcPeers};
use crate::{Environment, Error, Node, Settings};

pub const DEFAULT_MEMORY: u64 = 256 << 20;
/// Room for a few of the largest requests.
const MIN_MEMORY: u64 = 16 << 20;
const MAX_MEMORY: u64 = 1 << 40;
/// Calls to the mount and the local disk that may be in flight at once.
const BLOCKING_THREADS: usize = 128;
/// Lets the last replies, and the map that says where the shards went, reach the clients.
const LINGER: Duration = Duration::from_millis(50);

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
    let result = control.block_on(run(options, addresses, data.handle().clone(), stop, wrap));
    // A thread may be stuck in a call to the mount for ever.
    data.shutdown_background();
    control.shutdown_background();
    result
}

async fn run(
    options: ServeOptions,
    addresses: Addresses,
    data: Handle,
    stop: impl Future<Output = ()>,
    wrap: impl FnOnce(Environment) -> Environment,
) -> Result<(), Error> {
    let start = async {
        let coordinator = backend::connect(&options.coordinator)?;
        let mount = Arc::new(DirectoryMount::new(&options.shared));
        let config = Node::identify(&*coordinator, &*mount).await?;
        let (listener, address) = addresses.bind().await?;
        let env = wrap(Environment {
            clock: Arc::new(BootClock),
            coordinator,
            mount,
            peers: Arc::new(GrpcPeers::new(&config.cluster_id, Handle::current())),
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
        tokio::spawn(net::listen(node.clone(), listener));
        net::check_advertised(&node).await.map(|()| node)
    };
    let mut stop = std::pin::pin!(stop);
    let node = tokio::select! {
        biased;
        () = &mut stop => return Ok(()),
        node = start => node?,
    };
    node.run(stop).await?;
    tokio::time::sleep(LINGER).await;
    Ok(())
}
