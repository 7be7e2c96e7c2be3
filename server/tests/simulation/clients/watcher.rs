//! Callers that watch: as the clients do, and through a server as plain gRPC does.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{
    EventKind, Failure, Namespace, Poll, Polled, RangeRequest, RouteMap, WatchRequest, WatchResponse,
};
use disco_proto::watch::{Chunks, Cursor, EventRef, Follower, Keys, Source, Start, Update, await_turn};
use disco_server::Node;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::Notify;
use tokio::time::{Instant, timeout};

use super::{ADMIN_PATIENCE, Client, LASTING_NAMESPACES, PREFIX_LEN};
use crate::oracle::Watched;
use crate::world::World;
use crate::world::network::{Link, server_at};

/// One watch, which is stopped and resumed many times.
#[derive(Clone)]
pub struct Watcher {
    world: Arc<World>,
    namespace: Namespace,
    keys: Keys,
    /// As of the last cursor, which is all that a caller keeps.
    start: Start,
    watched: Watched,
}

impl Client {
    pub(super) async fn await_turn(&self, namespace: &Namespace, key: Bytes) -> bool {
        let Some(map) = self.routes.route_map.clone() else { return false };
        await_turn(Arc::new(Owners::new(&self.world, namespace.id, map)), namespace, key).await == Ok(true)
    }

    /// Leaves in `last` the watch that it had when it is dropped.
    pub async fn watch(mut self, last: &mut Option<Watcher>) {
        loop {
            self.refresh().await;
            let Some(namespace) = self.rng.choice(self.namespaces()) else { continue };
            let (key, exact) = (self.key(), self.rng.u8(..4) == 0);
            let prefix = if exact { key } else { key.slice(..[0, 0, PREFIX_LEN][self.rng.usize(..3)]) };
            let watcher =
                last.insert(Watcher::new(&self.world, &namespace, Keys { prefix, exact }, self.rng.bool()));
            for _ in 0..self.rng.usize(1..5) {
                let length = self.world.millis(200..=5000);
                // It goes by name, and the name of a passing namespace may have come to mean another.
                match namespace.id <= LASTING_NAMESPACES && self.rng.u8(..3) == 0 {
                    true => watcher.through(self.any_server(), length).await,
                    false => drop(timeout(length, watcher.follow(|_| false)).await),
                }
                self.world.wait(if self.rng.bool() { 1..=50 } else { 50..=1500 }).await;
            }
        }
    }
}

impl Watcher {
    fn new(world: &Arc<World>, namespace: &Namespace, keys: Keys, with_snapshot: bool) -> Self {
        let watched = world.oracle.lock().begin_watch(namespace.id, &keys, with_snapshot);
        let start = if with_snapshot { Start::Snapshot } else { Start::Now };
        Self { world: world.clone(), namespace: namespace.clone(), keys, start, watched }
    }

    /// Returns whether it has had every change, or has a right not to.
    pub async fn catch_up(&mut self) -> bool {
        let world = self.world.clone();
        let is_done = |watched: &Watched| world.oracle.lock().has_caught_up(watched);
        self.namespace.id > LASTING_NAMESPACES
            || timeout(ADMIN_PATIENCE, self.follow(is_done)).await == Ok(true)
    }

    fn note(&mut self, watched: &mut Watched, update: &Update, cursor: Option<&Cursor>) {
        self.world.check(|oracle| oracle.check_update(watched, update, cursor));
        if let Some(cursor) = cursor {
            (self.start, self.watched) = (Start::Cursor(cursor.clone()), watched.clone());
        }
    }

    /// Returns false if the watch fails before `is_done`.
    async fn follow(&mut self, is_done: impl Fn(&Watched) -> bool) -> bool {
        let mut client = Client::new(&self.world);
        client.refresh().await;
        let Some(map) = client.routes.route_map.clone() else { return false };
        let owners = Owners::new(&self.world, self.namespace.id, map);
        let routes = owners.routes.clone();
        let refresh = async {
            loop {
                routes.1.notified().await;
                client.refresh().await;
                let newer =
                    client.routes.route_map.clone().filter(|map| map.version > routes.0.get().0.version);
                newer.into_iter().for_each(|map| routes.0.set(Routes(map)));
            }
        };
        let question = self.world.oracle.lock().ask_range(self.namespace.id);
        let (world, mut watched) = (self.world.clone(), self.watched.clone());
        let follow = async {
            let (namespace, keys, start) = (self.namespace.clone(), self.keys.clone(), self.start.clone());
            let mut follower =
                Follower::open(owners, namespace, keys, start, Instant::now() + ADMIN_PATIENCE).await?;
            loop {
                let update = follower.next().await?;
                let can_resume = !matches!(update, Update::Reset | Update::Present(_));
                self.note(&mut watched, &update, can_resume.then(|| follower.cursor()));
                if is_done(&watched) {
                    return Ok(());
                }
                // A slow reader.
                if self.world.one_in(12) {
                    self.world.wait(1..=1500).await;
                }
            }
        };
        let ended: Result<(), Failure> =
            tokio::select! { biased; ended = follow => ended, () = refresh => Ok(()) };
        ended.inspect_err(|failure| world.check(|oracle| oracle.check_failure(&question, failure))).is_ok()
    }

    async fn through(&mut self, link: Link, length: Duration) {
        let (mut this, server) = (self.clone(), link.to);
        let session = link.request(move |node| async move {
            let _ = timeout(length, this.relay(&node, server)).await;
            this
        });
        if let Ok(Ok(this)) = timeout(2 * length, session).await {
            *self = this;
        }
    }

    /// Runs at the server.
    async fn relay(&mut self, node: &Node, server: usize) -> Option<()> {
        let (process, mut watched) = (self.world.process(server)?, self.watched.clone());
        let request = WatchRequest {
            prefix: self.keys.prefix.clone(),
            exact: self.keys.exact,
            namespace: self.namespace.name.clone(),
            initial: matches!(self.start, Start::Snapshot),
            cursor: if let Start::Cursor(cursor) = &self.start { cursor.to_string() } else { String::new() },
            ..Default::default()
        };
        let mut responses = node.router.watch(request, Instant::now() + ADMIN_PATIENCE).await.ok()?;
        loop {
            let WatchResponse { events, cursor } = responses.try_next().await.ok()??;
            process.running().await;
            let cursor = (!cursor.is_empty()).then(|| cursor.parse::<Cursor>().unwrap());
            let packed = events.iter().map(|it| EventRef {
                kind: it.kind(),
                shard: it.shard,
                version: it.version,
                ttl_ms: it.ttl_ms,
                key: &it.key,
                value: &it.value,
            });
            let update = match (events[0].kind(), cursor.clone()) {
                (EventKind::Reset, _) => Update::Reset,
                (EventKind::Ready, Some(cursor)) => Update::Ready(cursor),
                (EventKind::Progress, Some(cursor)) => Update::Progress(cursor),
                (_, Some(_)) => Update::Changes(packed.collect()),
                (_, None) => Update::Present(packed.collect()),
            };
            self.note(&mut watched, &update, cursor.as_ref());
        }
    }
}

struct Routes(RouteMap);

impl AsRef<RouteMap> for Routes {
    fn as_ref(&self) -> &RouteMap {
        &self.0
    }
}

struct Owners {
    world: Arc<World>,
    namespace_id: u32,
    /// With the request for newer ones.
    routes: Arc<(disco_coordinator::Watched<Routes>, Notify)>,
}

impl Owners {
    fn new(world: &Arc<World>, namespace_id: u32, map: RouteMap) -> Self {
        let routes = Arc::new((disco_coordinator::Watched::new(Routes(map)), Notify::new()));
        Self { world: world.clone(), namespace_id, routes }
    }

    fn link(&self, owner: Option<usize>) -> Link {
        let to = owner.unwrap_or_else(|| self.world.below(self.world.shape.servers));
        Link { world: self.world.clone(), from: None, to }
    }
}

fn lost<E>(_: E) -> Failure {
    Failure::unavailable("the connection broke")
}

impl Source for Owners {
    type Routes = Routes;

    fn routes(&self) -> Arc<Routes> {
        self.routes.0.get()
    }

    async fn rerouted(&self, version: u64) {
        self.routes.0.wait_for(|routes| routes.0.version > version).await;
    }

    fn refresh_soon(&self) {
        self.routes.1.notify_one();
    }

    async fn poll(&self, poll: Poll) -> Result<Polled, Failure> {
        let owner = server_at(self.routes().0.owner(poll.shards[0])).filter(|_| !self.world.one_in(10));
        match self.link(owner).call(self.namespace_id, Operation::Poll(Box::new(poll))).await.map_err(lost)? {
            Outcome::Polled(polled) => Ok(*polled),
            Outcome::Failure(failure) => Err(failure),
            other => panic!("a poll is answered with {other:?}"),
        }
    }

    /// What came before a failure is delivered too.
    async fn read(&self, range: RangeRequest) -> Result<Chunks, Failure> {
        let link = self.link(None);
        let read = link.request(|node| async move {
            Ok::<_, Failure>(node.router.range(range).await?.collect::<Vec<_>>().await)
        });
        Ok(stream::iter(timeout(ADMIN_PATIENCE, read).await.map_err(lost)?.map_err(lost)??).boxed())
    }
}
