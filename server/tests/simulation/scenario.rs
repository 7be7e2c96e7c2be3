//! One run: start a cluster, load it under faults, heal it, and see that it recovers with nothing lost.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_catalog::init::{InitOptions, init_on};
use disco_coordinator::records::EngineKind;
use disco_proto::clock::less_drift;
use disco_proto::ids::ShardId;
use disco_proto::timing::{BUCKET_STAMP, STAMP};
use disco_proto::v1::{Mode, Namespace, RangeRequest};
use futures::future::join_all;
use tokio::time::{Instant, sleep_until, timeout};

use crate::clients::{Client, ETCD, LASTING_NAMESPACES, LOCKS};
use crate::nemesis;
use crate::oracle::{Verdict, recovery};
use crate::trace::Run;
use crate::world::{Blow, MountClient, Process, World};

/// For each stage of recovery. A server that was evicted again and again waits 16 s for shards.
const PATIENCE: Duration = Duration::from_secs(40);
/// No fault lasts longer.
const LONGEST_FAULT: Duration = Duration::from_secs(8);

pub fn run(seed: u64, servers: Option<usize>, traced: bool) -> Run {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().unwrap();
    let logs =
        tracing_subscriber::fmt().without_time().with_max_level(tracing::Level::DEBUG).with_test_writer();
    let _logs = traced.then(|| tracing::subscriber::set_default(logs.finish()));
    runtime.block_on(async {
        let world = World::new(seed, servers, traced);
        tokio::select! {
            biased;
            () = world.trace.violated() => {}
            verdict = play(&world) => world.trace.require(verdict),
        }
        let run = world.trace.finish();
        world.end();
        run
    })
}

async fn play(world: &Arc<World>) -> Verdict {
    let namespaces =
        timeout(PATIENCE, set_up(world)).await.map_err(|_| "stuck: a new cluster does not start")?;
    let mut watchers = [None, None];
    let storm = async {
        let clients = join_all((0..world.shape.clients).map(|_| Client::new(world).work()));
        let admin = Client::new(world).churn_namespaces();
        futures::join!(
            clients,
            admin,
            join_all(watchers.iter_mut().map(|last| Client::new(world).watch(last))),
            join_all([(); 2].map(|()| Client::new(world).contend(&namespaces[3]))),
            Client::new(world).churn_histories(&namespaces[1]),
            use_etcd(world),
            Client::new(world).upgrade(),
            Client::new(world).back_up(),
            nemesis::rage(world),
            nemesis::revive(world)
        )
    };
    let _ = timeout(world.shape.storm, storm).await;

    world.trace.event(format_args!("healing"));
    world.weather.clear();
    world.traps.lock().clear();
    let healed = Instant::now();
    eventually(world, async || is_settled(world).await).await?;
    read_everything(world, &namespaces).await?;
    let long_lived = LongLived::put(world, &namespaces[3]).await;

    // A deposed owner may add files until its last call returns. They go with the shard's next checkpoint.
    sleep_until(healed + LONGEST_FAULT).await;
    eventually(world, async || is_settled(world).await).await?;
    write_to_every_shard(world, &namespaces[0]).await?;
    eventually(world, async || world.oracle.lock().check_no_intents()).await?;
    // The pins of killed backups expire.
    world.leap_ticks(13);
    let have_expired = async || (world.oracle.lock().keys_to_expire() == 0).then_some(());
    eventually(world, async || have_expired().await.ok_or("keys do not expire".to_owned())).await?;
    for watcher in watchers.iter_mut().flatten().filter(|_| long_lived.is_some()) {
        let behind = || "a watch does not catch up".to_owned();
        eventually(world, async || watcher.catch_up().await.then_some(()).ok_or_else(behind)).await?;
    }
    replay_etcd(world).await?;
    eventually(world, async || has_no_garbage(world)).await?;

    // Long enough for a shard's time to depend on its stamps, and too short for a checkpoint.
    if world.one_in(4) {
        world.wait(4000..=4500).await;
    }

    // The mount alone must hold it all.
    let stopped = Instant::now();
    if world.one_in(2) {
        stop_all(world).await?
    } else {
        world.black_out()
    }
    let shards = world.oracle.lock().records.shards.clone();
    recovery::check((0..).map(ShardId).zip(&shards), &world.files.lock())?;
    Process::start(world, 0, true).await;
    read_everything(world, &namespaces).await?;
    replay_etcd(world).await?;
    match long_lived {
        Some(key) => key.check(world, &namespaces[3], stopped).await,
        None => Ok(()),
    }
}

async fn use_etcd(world: &Arc<World>) {
    if world.shape.has_etcd {
        Client::new(world).create_namespace(ETCD, Mode::Etcd).await;
        let callers = join_all([(); 3].map(|()| Client::new(world).use_etcd()));
        futures::join!(callers, join_all([(); 2].map(|()| Client::new(world).watch_etcd())));
    }
}

async fn replay_etcd(world: &Arc<World>) -> Verdict {
    let (mut client, behind) = (Client::new(world), || "a watch of etcd's API does not catch up".to_owned());
    eventually(world, async || client.replays_etcd().await.then_some(()).ok_or_else(behind)).await
}

/// A key that outlasts the run, on a shard that is idle for much of the rest.
struct LongLived {
    put: Instant,
}

impl LongLived {
    const KEY: Bytes = Bytes::from_static(b"long-lived");
    const TTL: Duration = Duration::from_secs(3_600);

    /// `None` if the cluster has not been upgraded.
    async fn put(world: &Arc<World>, namespace: &Namespace) -> Option<Self> {
        let mut client = Client::new(world);
        client.refresh().await;
        client.put_new(namespace, Self::KEY, Self::TTL).await;
        client.time_left(namespace, Self::KEY).await.filter(|left| !left.is_zero())?;
        Some(Self { put: Instant::now() })
    }

    /// It has aged by the time for which it was served, but for the last stamp and any late failover.
    async fn check(self, world: &Arc<World>, namespace: &Namespace, stopped: Instant) -> Verdict {
        let stamps = if world.shape.has_bucket { BUCKET_STAMP } else { STAMP.0 };
        let served = less_drift(stopped - self.put).saturating_sub(stamps + 2 * world.shape.lease);
        let left = Client::new(world).time_left(namespace, Self::KEY).await.unwrap_or_default();
        let is_right = left <= Self::TTL - served;
        is_right
            .then_some(())
            .ok_or_else(|| format!("I14: a lifetime restarts: {left:?} are left after {served:?}"))
    }
}

async fn set_up(world: &Arc<World>) -> Vec<Namespace> {
    let (shape, coordinator) = (&world.shape, &world.store.memory);
    let is_leveldb = std::env::var("TEST_ENGINE").is_ok_and(|name| name == "leveldb");
    let engine = if is_leveldb { EngineKind::Leveldb } else { EngineKind::Lsm };
    let options = InitOptions {
        shards: shape.shards,
        lease: shape.lease,
        engine,
        format: shape.format,
        ..Default::default()
    };
    init_on(
        coordinator,
        &MountClient::for_init(world).mount().objects,
        &options,
        recovery::CLUSTER_ID.to_owned(),
    )
    .await
    .unwrap();
    for server in (0..shape.servers).filter(|&server| server == 0 || !world.one_in(4)) {
        Process::start(world, server, false).await;
    }
    let mut admin = Client::new(world);
    admin.create_namespace("locality", Mode::Locality).await;
    admin.create_namespace("write", Mode::Write).await;
    admin.create_namespace(LOCKS, Mode::Default).await;
    while admin.namespaces().len() < LASTING_NAMESPACES as usize {
        admin.refresh().await;
    }
    world.oracle.lock().learn_namespace(admin.namespaces().remove(0));
    admin.namespaces()
}

async fn eventually(world: &World, mut holds: impl AsyncFnMut() -> Verdict) -> Verdict {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match holds().await {
            Err(_) if Instant::now() < deadline => world.wait(200..=300).await,
            verdict => return verdict.map_err(|why| format!("stuck: {why}")),
        }
    }
}

/// Every address has a server, every shard is served, and loads are even. Restarts the servers that have exited.
async fn is_settled(world: &Arc<World>) -> Verdict {
    for server in (0..world.shape.servers).filter(|&server| world.process(server).is_none()) {
        Process::start(world, server, false).await;
    }
    let processes = world.live_processes();
    let node = processes.first().and_then(|process| process.node()).ok_or("a server does not start")?;
    let status = node.observer.status(|_| true).await;
    let loads = || status.servers.iter().map(|server| server.shards);
    let mut pids: Vec<_> =
        status.servers.iter().filter(|server| server.reachable).map(|server| server.pid).collect();
    pids.retain(|&pid| processes.iter().any(|process| process.pid == pid && !process.is_stopping()));
    let is_settled = status.healthy
        && status.shards_moving == 0
        && status.problems.is_empty()
        && (pids.len(), status.servers.len()) == (world.shape.servers, world.shape.servers)
        && status.servers.iter().any(|server| server.master)
        && loads().max() <= loads().min().map(|least| least + 1);
    is_settled.then_some(()).ok_or_else(|| format!("the cluster does not settle: {status:?}"))
}

async fn read_everything(world: &Arc<World>, namespaces: &[Namespace]) -> Verdict {
    let mut client = Client::new(world);
    for namespace in namespaces {
        let unread = || format!("the namespace {} cannot be read", namespace.name);
        let read =
            async || client.range(namespace, RangeRequest::default()).await.then_some(()).ok_or_else(unread);
        eventually(world, read).await?;
    }
    Ok(())
}

async fn write_to_every_shard(world: &Arc<World>, namespace: &Namespace) -> Verdict {
    let mut client = Client::new(world);
    client.refresh().await;
    let mut probes = Vec::new();
    for shard in (0..world.shape.shards).map(ShardId) {
        let mut keys = (0..).map(|number| Bytes::from(format!("probe-{number}")));
        let key = [keys.find(|key| world.oracle.lock().shard_of(namespace.id, key) == shard).unwrap()];
        let refused = || format!("shard {shard} takes no write");
        eventually(world, async || {
            client.write(namespace, &[], &key).await.then_some(()).ok_or_else(refused)
        })
        .await?;
        probes.extend(key);
    }
    if client.has_format_2() {
        let refused = || "no transaction commits".to_owned();
        eventually(world, async || {
            client.delete_together(namespace, &probes).await.then_some(()).ok_or_else(refused)
        })
        .await?;
    }
    Ok(())
}

fn has_no_garbage(world: &World) -> Verdict {
    let (oracle, files) = (world.oracle.lock(), world.files.lock());
    let garbage: Vec<_> = files.paths().filter(|path| oracle.records.is_garbage(path)).collect();
    garbage.is_empty().then_some(()).ok_or_else(|| format!("garbage stays: {garbage:?}"))
}

async fn stop_all(world: &World) -> Verdict {
    let processes = world.live_processes();
    processes.iter().for_each(|process| process.strike(Blow::Stop));
    for process in processes {
        let exited = || process.exit().ok_or_else(|| format!("p{} does not stop", process.pid));
        eventually(world, async || exited().map(drop)).await?;
        exited()?.map_err(|error| format!("p{} does not stop cleanly: {error}", process.pid))?;
    }
    Ok(())
}
