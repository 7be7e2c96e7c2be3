//! The checked load of `disco chaos`, the cluster tests and the run on NFS. It works on one namespace.

mod bank;
mod caller;
mod coordination;
pub mod keys;
mod lifetimes;
mod locks;
mod mixed;
mod plain;
mod steady;
mod transactions;
mod watchers;

use std::collections::{BTreeSet, HashMap};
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

use self::caller::{Caller, Shared};
pub use self::caller::{Counts, Tally};
use self::coordination::Coordination;
use self::keys::{
    ACCOUNT, COLD, COUNTDOWN, COUNTER, DELETED, EXPIRING, HOT, LOCK, Layout, ONCE, PROBE, SKEW, SUM,
};
pub use self::steady::{LARGE_BYTES, seal, unseal};

const CALLERS_A_CLIENT: usize = 3;
const LARGE_VALUE_WRITERS: usize = 3;
const TELLERS: usize = 3;
const PAGE_ENTRIES: usize = 2_000;

/// The version of every key that is present.
pub type Contents = HashMap<String, u64>;

/// What a load does. On a cluster of format 1 it leaves out lifetimes, watches, locks and transactions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Parts {
    /// No key changes unless a call in the trace changes it, but for the large values.
    Calls,
    /// Also lifetimes, watches, locks and transactions.
    All,
    /// Those, and only calls that are traced and keep to a few keys, so that the whole namespace can be watched.
    Watched,
}

pub struct Settings<'a> {
    /// With the credentials, if any are needed.
    pub client: Builder,
    /// The first must be up at the start.
    pub endpoints: Vec<String>,
    pub namespace: &'a str,
    pub seed: u64,
    /// Each makes up to 450 calls a second, beside the probes and the large values.
    pub clients: usize,
    pub parts: Parts,
    /// Of every call. Without it, most timeouts are short, so that faults leave many outcomes unknown,
    /// and a plain gRPC caller, which never retries, joins in.
    pub timeout: Option<Duration>,
    /// The errors that the faults may cause. Any other is a problem.
    pub excused: &'static [ErrorKind],
}

pub struct Workload {
    shared: Arc<Shared>,
    rng: Rng,
    builder: Builder,
    /// Of its clients' names in the trace.
    name_prefix: String,
    untraced: Client,
    trace: Trace,
    trace_file: PathBuf,
    tasks: JoinSet<()>,
    /// Of the tasks that have one.
    names: BTreeSet<String>,
    coordination: Option<Coordination>,
    has_transactions: bool,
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
        let Settings { client, endpoints, namespace, seed, clients, parts, timeout, excused } = settings;
        let layout = fetch_layout(&client, &endpoints[0], namespace).await.map_err(io::Error::other)?;
        let builder = client.endpoints(&endpoints).namespace(namespace).timeout(MAX_WAIT);
        let mut load = Self {
            shared: Arc::new(Shared { layout, timeout, excused, ..Shared::default() }),
            rng: Rng::with_seed(seed),
            untraced: builder.clone().connect().await.map_err(io::Error::other)?,
            builder,
            name_prefix: if parts == Parts::Watched { format!("{namespace}: ") } else { String::new() },
            trace: Trace::create(trace_file)?,
            trace_file: trace_file.to_owned(),
            tasks: JoinSet::new(),
            names: BTreeSet::new(),
            coordination: None,
            has_transactions: false,
        };
        load.spawn_callers(clients, parts).await.map_err(io::Error::other)?;
        if timeout.is_none() && parts != Parts::Watched {
            load.spawn_plain_caller(&endpoints)?;
        }
        if parts != Parts::Calls && load.shared.layout.has_format_2() {
            load.coordination = Some(Coordination::start(&mut load, parts).await.map_err(io::Error::other)?);
            load.spawn_transactions().await.map_err(io::Error::other)?;
        }
        Ok(load)
    }

    async fn spawn_callers(&mut self, clients: usize, parts: Parts) -> Result<(), Error> {
        for name in (1..=clients).map(|number| format!("client {number}")) {
            let client = self.connect(&name).await?;
            for _ in 0..CALLERS_A_CLIENT {
                let (recorder, untraced) = (self.recorder(&name), self.untraced.clone());
                self.spawn(client.clone(), |caller| mixed::run(caller, recorder, untraced));
            }
            if parts != Parts::Watched {
                self.spawn(client, steady::write_once);
            }
        }
        if parts == Parts::Watched {
            return Ok(());
        }
        let prober = self.connect("probes").await?;
        for (shard, key) in self.layout().probe_keys() {
            self.spawn(prober.clone(), |caller| steady::probe(caller, shard, key));
        }
        self.spawn(self.connect("counter").await?, steady::count_up);
        (0..LARGE_VALUE_WRITERS)
            .for_each(|_| self.spawn(self.untraced.clone(), steady::replace_large_values));
        Ok(())
    }

    async fn spawn_transactions(&mut self) -> Result<(), Error> {
        let (tellers, client) = (self.connect("bank").await?, self.connect("transactions").await?);
        for number in 1..=TELLERS {
            self.spawn_named(&format!("teller {number}"), &tellers, bank::serve);
        }
        self.spawn_named("the auditor", &tellers, bank::audit);
        self.spawn_named("the caller of mixed transactions", &client, transactions::mix);
        self.spawn_named("the race for write skew", &client, transactions::race);
        self.spawn_named("the pair of counters", &client, transactions::count_up);
        self.has_transactions = true;
        Ok(())
    }

    fn spawn_plain_caller(&mut self, endpoints: &[String]) -> io::Result<()> {
        let (dialer, mut servers) = (self.builder.dialer().map_err(io::Error::other)?, Vec::new());
        for (number, address) in endpoints.iter().enumerate() {
            let endpoint = Endpoint::from_shared(format!("http://{address}")).map_err(io::Error::other)?;
            servers.push((dialer.open(endpoint, None), self.recorder(&format!("gRPC to server {number}"))));
        }
        self.spawn(self.untraced.clone(), |caller| plain::run(caller, servers));
        Ok(())
    }

    async fn connect(&self, name: &str) -> Result<Client, Error> {
        self.builder
            .clone()
            .trace(self.trace.for_client(&format!("{}{name}", self.name_prefix)))
            .connect()
            .await
    }

    fn recorder(&self, name: &str) -> Recorder {
        Recorder::new(self.trace.clone(), &format!("{}{name}", self.name_prefix))
    }

    fn spawn<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        client: Client,
        task: impl FnOnce(Caller) -> F,
    ) {
        let rounds = &mut self.shared.tally.lock().rounds;
        let (shared, number) = (self.shared.clone(), Some(rounds.len()));
        rounds.push(0);
        self.tasks.spawn(task(Caller { shared, rng: self.rng.fork(), client, number, name: String::new() }));
    }

    /// For a task whose rounds say nothing of its progress, so that it reports that itself.
    fn named_caller(&mut self, name: String, client: Client) -> Caller {
        self.names.insert(name.clone());
        self.shared.tally.lock().awaited.insert(name.clone());
        Caller { shared: self.shared.clone(), rng: self.rng.fork(), client, number: None, name }
    }

    fn spawn_named<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        name: &str,
        client: &Client,
        task: impl FnOnce(Caller) -> F,
    ) {
        let caller = self.named_caller(name.to_owned(), client.clone());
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

    /// Progress until now no longer counts for [`finish`](Self::finish).
    pub fn expect_progress(&self) {
        self.shared.tally.lock().awaited = self.names.clone();
    }

    async fn until_progress(&self) -> io::Result<()> {
        self.shared.finishing.store(true, Relaxed);
        let look =
            async || self.tally().awaited.first().map_or(Ok(()), |name| Err(format!("{name} makes none")));
        wait::until("progress", look).await
    }

    /// Lets the calls in flight end, and starts no more.
    pub async fn stop(&mut self) -> io::Result<()> {
        self.shared.stopped.store(true, Relaxed);
        while let Some(ended) = self.tasks.join_next().await {
            ended?;
        }
        Ok(())
    }

    /// Stops once every task has made progress, checks what must hold in the end, and reads the keys back into the trace.
    pub async fn finish(mut self) -> io::Result<Recording> {
        let mut ended = self.until_progress().await;
        self.stop().await?;
        if let Some(coordination) = self.coordination.take() {
            ended = ended.and(coordination.finish(&self.untraced).await);
        }
        let (contents, mut tally) = (self.read_back().await, self.tally());
        tally
            .problems
            .extend(ended.err().map(|error| format!("in {}, {error}", self.shared.layout.namespace.name)));
        if let Err(error) = &contents {
            tally.problems.insert(format!("cannot read everything back: {error}"));
        }
        self.trace.flush().await?;
        Ok(Recording { layout: self.layout(), trace_file: self.trace_file, contents: contents.ok(), tally })
    }

    async fn read_back(&self) -> Result<Contents, Error> {
        steady::check_large_values(&self.shared, &self.untraced).await?;
        let (reader, mut contents) = (self.connect("final read").await?, Contents::new());
        if self.has_transactions {
            self.shared.count(bank::audit_all(&self.shared, &reader).await)?;
        }
        for family in
            [HOT, COLD, ONCE, PROBE, COUNTER, SUM, DELETED, EXPIRING, COUNTDOWN, LOCK, ACCOUNT, SKEW]
        {
            let mut range = Some(Range::prefix(family).limit(PAGE_ENTRIES as u64));
            while let Some(next) = range {
                let page: Vec<Entry> =
                    self.shared.count(reader.get_range(next.clone()).try_collect().await)?;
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
