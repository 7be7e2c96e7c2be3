//! The checked load of `disco chaos`, the cluster tests and the run on NFS. It works on one namespace.

mod caller;
pub mod keys;
mod mixed;
mod plain;
mod steady;

use std::collections::HashMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use disco_client::{Builder, Client, Entry, Error, ErrorKind, Range, Recorder, Trace};
use disco_proto::ids::ShardId;
use disco_proto::v1::GetRouteMapRequest;
use disco_proto::v1::admin_client::AdminClient;
use disco_testbed::wait::{self, MAX_WAIT};
use fastrand::Rng;
use futures::TryStreamExt;
use tokio::task::JoinSet;
use tokio::time::Instant;
use tonic::transport::Endpoint;

pub use self::caller::Tally;
use self::caller::{Caller, Shared};
use self::keys::{COLD, COUNTER, DELETED, HOT, Layout, ONCE, PROBE, SUM};
pub use self::steady::{LARGE_BYTES, seal, unseal};

const CALLERS_A_CLIENT: usize = 3;
const LARGE_VALUE_WRITERS: usize = 3;
const PAGE_ENTRIES: usize = 2_000;

/// The version of every key that is present.
pub type Contents = HashMap<String, u64>;

pub struct Settings<'a> {
    /// With the credentials, if any are needed.
    pub client: Builder,
    /// The first must be up at the start.
    pub endpoints: Vec<String>,
    pub namespace: &'a str,
    pub seed: u64,
    /// Each makes up to 450 calls a second, beside the probes and the large values.
    pub clients: usize,
    /// Of every call. Without it, most timeouts are short, so that faults leave many outcomes unknown,
    /// and a plain gRPC caller, which never retries, joins in.
    pub timeout: Option<Duration>,
    /// The errors that the faults may cause. Any other is a problem.
    pub excused: &'static [ErrorKind],
}

pub struct Workload {
    shared: Arc<Shared>,
    rng: Rng,
    reader: Client,
    untraced: Client,
    trace: Trace,
    trace_file: PathBuf,
    tasks: JoinSet<()>,
}

/// What a load has left to be judged.
#[derive(Default)]
pub struct Recording {
    pub trace_file: PathBuf,
    pub layout: Layout,
    /// `None` if it could not be read back.
    pub contents: Option<Contents>,
    pub tally: Tally,
}

impl Workload {
    pub async fn start(settings: Settings<'_>, trace_file: &Path) -> io::Result<Self> {
        let Settings { client, endpoints, namespace, seed, clients, timeout, excused } = settings;
        let layout = fetch_layout(&client, &endpoints[0], namespace).await.map_err(io::Error::other)?;
        let (trace, client) =
            (Trace::create(trace_file)?, client.endpoints(&endpoints).namespace(namespace).timeout(MAX_WAIT));
        let connect = async |name: &str| {
            client.clone().trace(trace.for_client(name)).connect().await.map_err(io::Error::other)
        };
        let mut load = Self {
            shared: Arc::new(Shared { layout, timeout, excused, ..Shared::default() }),
            rng: Rng::with_seed(seed),
            reader: connect("final read").await?,
            untraced: client.clone().connect().await.map_err(io::Error::other)?,
            trace: trace.clone(),
            trace_file: trace_file.to_owned(),
            tasks: JoinSet::new(),
        };
        for number in 1..=clients {
            let name = format!("client {number}");
            let client = connect(&name).await?;
            for _ in 0..CALLERS_A_CLIENT {
                let (recorder, untraced) = (Recorder::new(trace.clone(), &name), load.untraced.clone());
                load.spawn(client.clone(), |caller| mixed::run(caller, recorder, untraced));
            }
            load.spawn(client, steady::write_once);
        }
        let prober = connect("probes").await?;
        for (shard, key) in load.layout().probe_keys() {
            load.spawn(prober.clone(), |caller| steady::probe(caller, shard, key));
        }
        load.spawn(connect("counter").await?, steady::count_up);
        (0..LARGE_VALUE_WRITERS)
            .for_each(|_| load.spawn(load.untraced.clone(), steady::replace_large_values));
        if timeout.is_none() {
            let (dialer, mut servers) = (client.dialer().map_err(io::Error::other)?, Vec::new());
            for (number, address) in endpoints.iter().enumerate() {
                let endpoint =
                    Endpoint::from_shared(format!("http://{address}")).map_err(io::Error::other)?;
                let recorder = Recorder::new(trace.clone(), &format!("gRPC to server {number}"));
                servers.push((dialer.open(endpoint, None), recorder));
            }
            load.spawn(load.untraced.clone(), |caller| plain::run(caller, servers));
        }
        Ok(load)
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        client: Client,
        task: impl FnOnce(Caller) -> F,
    ) {
        let rounds = &mut self.shared.tally.lock().rounds;
        let caller =
            Caller { shared: self.shared.clone(), rng: self.rng.fork(), client, number: rounds.len() };
        rounds.push(0);
        self.tasks.spawn(task(caller));
    }

    pub fn layout(&self) -> Layout {
        self.shared.layout.clone()
    }

    pub fn tally(&self) -> Tally {
        self.shared.tally.lock().clone()
    }

    pub fn trace(&self) -> &Trace {
        &self.trace
    }

    /// Waits until every shard has taken a write and a read since this call.
    pub async fn until_every_shard_serves(&self) -> io::Result<()> {
        let since = Instant::now();
        let look = async || {
            let last_served = self.tally().last_served;
            let shards = self.shared.layout.map.shards.iter().map(|shard| shard.id);
            let stuck: Vec<_> =
                shards.filter(|&id| last_served.get(&ShardId(id)).is_none_or(|&at| at < since)).collect();
            if stuck.is_empty() { Ok(()) } else { Err(format!("the shards {stuck:?} are stuck")) }
        };
        wait::until("every shard to serve again", look).await
    }

    /// Lets the calls in flight end, and starts no more.
    pub async fn stop(&mut self) -> io::Result<()> {
        self.shared.stopped.store(true, Relaxed);
        while let Some(ended) = self.tasks.join_next().await {
            ended?;
        }
        Ok(())
    }

    /// Stops, checks the large values, and reads every other key back into the trace.
    pub async fn finish(mut self) -> io::Result<Recording> {
        self.stop().await?;
        let (contents, mut tally) = (self.read_back().await, self.tally());
        if let Err(error) = &contents {
            tally.problems.insert(format!("cannot read everything back: {error}"));
        }
        self.trace.flush().await?;
        Ok(Recording { layout: self.layout(), trace_file: self.trace_file, contents: contents.ok(), tally })
    }

    async fn read_back(&self) -> Result<Contents, Error> {
        steady::check_large_values(&self.shared, &self.untraced).await?;
        let mut contents = Contents::new();
        for family in [HOT, COLD, ONCE, PROBE, COUNTER, SUM, DELETED] {
            let mut range = Some(Range::prefix(family).limit(PAGE_ENTRIES as u64));
            while let Some(next) = range {
                let page: Vec<Entry> =
                    self.shared.count(self.reader.get_range(next.clone()).try_collect().await)?;
                range = page.get(PAGE_ENTRIES - 1).map(|last| next.start_after(&last.key));
                let named =
                    |entry: Entry| (String::from_utf8_lossy(&entry.key).into_owned(), entry.version.into());
                contents.extend(page.into_iter().map(named));
            }
        }
        Ok(contents)
    }
}

async fn fetch_layout(client: &Builder, address: &str, namespace: &str) -> Result<Layout, String> {
    let mut admin = AdminClient::new(client.dialer()?.channel(address)?);
    let answer = admin.get_route_map(GetRouteMapRequest {}).await.map_err(|status| status.to_string())?;
    let map = answer.into_inner().route_map.unwrap_or_default();
    let namespace = map.namespace(namespace).ok_or("the load's namespace does not exist")?.clone();
    Ok(Layout { namespace, map })
}
