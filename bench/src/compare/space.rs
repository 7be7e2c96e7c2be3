//! A space of keys in a running store, and one timed run on it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsStr;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use disco_adapters::{Access, Error, Lifetime, Store, Target, Url};
use disco_client::{Client, Mode, NamespaceOptions};
use disco_load::{Control, Options, Report, Shape, Workload};
use disco_proto::v1::admin_client::AdminClient;
use disco_proto::v1::{GetRouteMapRequest, RouteMap};
use disco_testbed::Process;
use disco_testbed::cluster::Cluster;
use disco_testbed::peers::EtcdCluster;

use super::Result;
use super::results::{Figures, figures};
use crate::machine;

/// Longer than any outage that is worth a figure.
const TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_WARMUP: Duration = Duration::from_secs(1);

/// Puts each range of a [`Shape`] in one shard.
pub fn by_prefix() -> NamespaceOptions {
    NamespaceOptions::new(Mode::Locality).prefix_len(disco_load::PREFIX_BYTES as u32)
}

/// The servers of one store.
#[derive(Clone)]
pub struct Servers {
    pub name: String,
    pub access: Access,
    pub pids: Vec<u32>,
    /// Only DISCO has one, unless it is on a bucket.
    pub mount: Option<PathBuf>,
    /// How long after writes to wait for work that begins late, so that it cannot fall into another store's run.
    pub idle_checkpoint: Duration,
}

impl Servers {
    pub fn new(name: &str, url: Url, pids: Vec<u32>) -> Self {
        let mut access = Access::scratch(url);
        access.timeout = TIMEOUT;
        Self { name: name.to_owned(), access, pids, mount: None, idle_checkpoint: Duration::ZERO }
    }

    pub fn of(name: &str, cluster: &Cluster) -> Self {
        let pids = cluster.running().into_iter().filter_map(|server| cluster.pid(server)).collect();
        let mut servers = Self::new(name, Url { store: Store::Disco, addresses: cluster.endpoints() }, pids);
        servers.access.client = cluster.client();
        Self { mount: cluster.bucket().is_none().then(|| cluster.shared_dir()), ..servers }
    }

    pub fn of_etcd(name: &str, etcd: &EtcdCluster) -> Self {
        Self::new(name, etcd.url(), etcd.members.iter().map(Process::pid).collect())
    }

    /// The same, with puts that have a lifetime.
    pub fn with_lifetime(&self, lifetime: Lifetime) -> Self {
        let mut servers = self.clone();
        servers.access.lifetime = Some(lifetime);
        servers
    }

    /// The same servers, with a new space that has no keys.
    pub async fn new_space(&self, namespace: NamespaceOptions) -> Result<Self> {
        // The name is short, since etcd and Redis carry it in every key.
        static SPACES: AtomicU32 = AtomicU32::new(0);
        let access = self.access.in_space(format!("s{}", SPACES.fetch_add(1, Relaxed)));
        access.connect().await?.create_space(namespace).await?;
        Ok(Self { access, ..self.clone() })
    }

    /// Makes a new space in the default mode, and writes every key.
    pub async fn fill(&self, shape: Shape) -> Result<Space> {
        self.fill_in(NamespaceOptions::new(Mode::Default), shape).await
    }

    pub async fn fill_in(&self, namespace: NamespaceOptions, shape: Shape) -> Result<Space> {
        let space = Space { servers: self.new_space(namespace).await?, shape };
        space.preload().await?;
        machine::until_idle(&self.pids, Duration::ZERO).await?;
        Ok(space)
    }

    /// A client of DISCO, in the space's namespace.
    pub async fn client(&self) -> Result<Client> {
        let builder = self.access.client.clone().endpoints(&self.access.url.addresses);
        Ok(builder.namespace(self.access.space()).timeout(TIMEOUT).connect().await?)
    }

    /// A client of DISCO, in a new and empty namespace.
    pub async fn namespace(&self, name: &str) -> Result<Client> {
        Ok(self.client().await?.create_namespace(name, NamespaceOptions::default()).await?)
    }

    /// As DISCO's first server has it.
    pub async fn route_map(&self) -> Result<RouteMap> {
        let mut admin = AdminClient::connect(format!("http://{}", self.access.url.addresses[0])).await?;
        let reply = admin.get_route_map(GetRouteMapRequest::default()).await?.into_inner();
        Ok(reply.route_map.ok_or("no route map")?)
    }

    /// Of the servers, and of this process.
    pub fn cpu_seconds(&self) -> Result<[f64; 2]> {
        Ok([machine::cpu_seconds(&self.pids)?, machine::cpu_seconds(&[std::process::id()])?])
    }

    /// What each of so many calls has cost, since [`cpu_seconds`](Self::cpu_seconds) gave `before`.
    pub fn cpu_for_each(&self, calls: f64, before: [f64; 2]) -> Result<Figures> {
        let after = self.cpu_seconds()?;
        let [servers, client] = [0, 1].map(|at| (after[at] - before[at]) * 1e6 / calls.max(1.0));
        Ok(figures([("server_cpu_us", servers), ("client_cpu_us", client)]))
    }

    /// The size of each table on the mount.
    pub fn tables(&self) -> BTreeMap<PathBuf, u64> {
        let files = self.shard_files().into_iter().flatten();
        let tables = files.filter(|file| file.extension() == Some(OsStr::new("table")));
        tables.filter_map(|table| Some((table.clone(), table.metadata().ok()?.len()))).collect()
    }

    fn shard_files(&self) -> Option<BTreeSet<PathBuf>> {
        let list =
            |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
        Some(list(self.mount.as_ref()?.join("shards")).flat_map(list).collect())
    }
}

/// Makes a client on the thread of a load.
pub trait Connect<T>: AsyncFn() -> Result<T, Error> + Clone + Send + 'static {}

impl<T, F: AsyncFn() -> Result<T, Error> + Clone + Send + 'static> Connect<T> for F {}

#[derive(Clone)]
pub struct Space {
    pub servers: Servers,
    pub shape: Shape,
}

impl Space {
    pub fn name(&self) -> &str {
        &self.servers.name
    }

    pub async fn preload(&self) -> Result<()> {
        let connection = self.servers.access.connect().await?;
        Ok(disco_load::preload(&connection, self.shape, &Control::default(), None).await?)
    }

    /// The same keys under another name, read at one server in the store's weakest way.
    pub fn with_weak_reads(&self, name: &str) -> Self {
        let access = self.servers.access.pinned(&self.servers.access.url.addresses[0]);
        Self { servers: Servers { name: name.to_owned(), access, ..self.servers.clone() }, shape: self.shape }
    }

    pub fn options(&self, workload: Workload, concurrency: u64, duration: Duration) -> Options {
        let warmup = LONGEST_WARMUP.min(duration / 5);
        Options { concurrency, duration, warmup, ..Options::new(workload, self.shape) }
    }

    pub async fn run(&self, workload: Workload, concurrency: u64, duration: Duration) -> Result<Figures> {
        self.run_with(self.options(workload, concurrency, duration)).await
    }

    /// Returns once the servers have finished the work that it caused, so that none of that slows the next run.
    pub async fn run_with(&self, options: Options) -> Result<Figures> {
        let figures = self.measure(self.load(options, &Arc::default()), self.settle(options)).await?;
        if options.mix.writes > 0 {
            self.servers.access.connect().await?.shrink_buffers().await?;
        }
        Ok(figures)
    }

    /// The same, through other clients than the store's usual one.
    pub async fn run_through<T: Target>(
        &self,
        connect: impl Connect<T>,
        options: Options,
    ) -> Result<Figures> {
        self.measure(self.load_through(connect, options, &Arc::default()), self.settle(options)).await
    }

    async fn settle(&self, options: Options) -> Result<Duration> {
        let Servers { pids, idle_checkpoint, .. } = &self.servers;
        machine::until_idle(pids, *idle_checkpoint * u32::from(options.mix.writes > 0)).await
    }

    /// For servers that other work keeps from being idle.
    pub async fn run_unsettled(&self, options: Options) -> Result<Figures> {
        self.measure(self.load(options, &Arc::default()), async { Ok(Duration::ZERO) }).await
    }

    /// `settle` follows the load, and says for how long the servers were still busy.
    async fn measure(
        &self,
        load: impl Future<Output = Result<Report>>,
        settle: impl Future<Output = Result<Duration>>,
    ) -> Result<Figures> {
        let pids = &self.servers.pids;
        let (files, before) = (self.servers.shard_files(), self.servers.cpu_seconds()?);
        let report = load.await?;
        let (files_left, busy_after) = (self.servers.shard_files(), settle.await?);
        let mut figures = self.servers.cpu_for_each(report.calls as f64, before)?;
        figures.extend(figures_of(&report));
        figures.insert("busy_after_s".into(), busy_after.as_secs_f64());
        figures.insert("peak_rss_mib".into(), machine::peak_rss_mib(pids)?);
        if let Some((files, left)) = files.zip(files_left) {
            let gone = |kind| {
                files.difference(&left).filter(|file| file.extension() == Some(OsStr::new(kind))).count()
            };
            figures.insert("shards_checkpointed".into(), gone("checkpoint") as f64);
            figures.insert("tables_compacted_away".into(), gone("table") as f64);
        }
        Ok(figures)
    }

    pub async fn load(&self, options: Options, control: &Arc<Control>) -> Result<Report> {
        self.checked(disco_load::measure_store(self.servers.access.clone(), options, control, None).await?)
    }

    pub async fn load_through<T: Target>(
        &self,
        connect: impl Connect<T>,
        options: Options,
        control: &Arc<Control>,
    ) -> Result<Report> {
        self.checked(disco_load::measure(connect, options, control, None).await?)
    }

    fn checked(&self, report: Report) -> Result<Report> {
        match &report.first_error {
            Some(error) if report.wrong_reads > 0 || report.operations == 0 => {
                Err(format!("{}: {error}", self.name()).into())
            }
            _ => Ok(report),
        }
    }
}

pub fn figures_of(report: &Report) -> Figures {
    let mut figures = figures([
        ("ops_per_sec", report.ops_per_sec),
        ("calls", report.calls as f64),
        ("max_us", report.max_us),
        ("errors", report.errors as f64),
        ("unsent", report.unsent as f64),
    ]);
    let by_operation = report.by_operation.iter().map(|(name, share)| (format!("{name}_"), share.latency));
    for (prefix, latency) in by_operation.chain([(String::new(), report.latency)]) {
        let disco_load::Latency { mean_us, p50_us, p99_us, p999_us } = latency;
        for (name, value) in [("mean", mean_us), ("p50", p50_us), ("p99", p99_us), ("p999", p999_us)] {
            figures.insert(format!("{prefix}{name}_us"), value);
        }
    }
    figures
}
