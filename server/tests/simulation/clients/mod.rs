//! Callers that do every operation, in every mode, on a few keys.

mod admin;
mod etcd;
mod lifetimes;
mod transactions;
mod watcher;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::delete_range;
use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{
    Change, Condition, Failure, GetRouteMapResponse, Mode, Mutation, Namespace, Peek, RangeRequest, Reason,
    RequestId, Update, Write,
};
use disco_server::Undelivered;
use fastrand::Rng;
use futures::TryStreamExt;
use tokio::time::{Instant, timeout};

pub use self::etcd::ETCD;
use crate::oracle::CLIENT_MARK;
use crate::shape::Shape;
use crate::world::World;
use crate::world::network::{Link, server_at};

/// One for each mode and one for the lock, with the first ids. Later ones come and go.
pub const LASTING_NAMESPACES: u32 = 4;
/// Only its contenders write there.
pub const LOCKS: &str = "locks";
const PREFIX_LEN: usize = 2;
const ADMIN_PATIENCE: Duration = Duration::from_secs(3);

pub struct Client {
    world: Arc<World>,
    rng: Rng,
    id: Bytes,
    /// Renewed only now and then, so that it is often wrong.
    routes: GetRouteMapResponse,
    /// The versions that it last saw, for its conditions.
    versions: BTreeMap<(u32, Bytes), u64>,
    /// Writes that it gave up on, and still counts as unfinished.
    abandoned: Option<u64>,
}

impl Client {
    pub fn new(world: &Arc<World>) -> Self {
        let mut rng = world.fork_rng();
        let id = [CLIENT_MARK.to_be_bytes(), rng.u64(..).to_be_bytes()].concat().into();
        Self {
            world: world.clone(),
            rng,
            id,
            routes: Default::default(),
            versions: BTreeMap::new(),
            abandoned: None,
        }
    }

    /// Works in bursts, so that buffers and groups fill.
    pub async fn work(mut self) {
        loop {
            if self.rng.u8(..4) == 0 || self.namespaces().is_empty() {
                self.refresh().await;
            }
            let writable = self.namespaces().into_iter().filter(|it| it.mode() != Mode::Etcd);
            let Some(namespace) = self.rng.choice(Vec::from_iter(writable)).filter(|it| it.name != LOCKS)
            else {
                continue;
            };
            for _ in 0..self.rng.usize(1..=10) {
                self.operate(&namespace).await;
            }
            self.world.wait(0..=400).await;
        }
    }

    pub fn namespaces(&self) -> Vec<Namespace> {
        self.routes.route_map.as_ref().map(|map| map.namespaces.clone()).unwrap_or_default()
    }

    pub fn has_format_2(&self) -> bool {
        self.routes.route_map.as_ref().is_some_and(|map| map.require_format_2("").is_ok())
    }

    pub async fn refresh(&mut self) {
        let link = self.any_server();
        let asked = link.request(|node| async move { node.admin.route_map() });
        if let Ok(Ok(routes)) = timeout(Duration::from_millis(200), asked).await {
            self.routes = routes;
        }
    }

    fn any_server(&mut self) -> Link {
        let live = self.rng.choice(self.world.live_processes()).map(|process| process.server);
        Link { world: self.world.clone(), from: None, to: live.unwrap_or(0) }
    }

    /// Mostly the owner, as far as it knows.
    fn server_for(&mut self, token: u64) -> Link {
        let route = self.routes.route_map.as_ref().and_then(|map| map.shard(token));
        match route.and_then(|route| server_at(&route.server)).filter(|_| self.rng.u8(..4) > 0) {
            Some(to) => Link { world: self.world.clone(), from: None, to },
            None => self.any_server(),
        }
    }

    /// Four keys share each prefix, and low numbers are the hottest.
    fn key(&mut self) -> Bytes {
        let bound = self.rng.usize(1..=self.world.shape.keys);
        let number = self.rng.usize(..bound);
        format!("{:02x}-{}", number / 4, number % 4).into()
    }

    async fn operate(&mut self, namespace: &Namespace) {
        let key = self.key();
        match self.rng.u8(..45) {
            0..6 => _ = self.call(namespace, Operation::Get(key)).await,
            6..8 | 20 => {
                let range = self.some_range(&key);
                self.range(namespace, range).await;
            }
            21 => {
                let range = self.some_range(&key);
                self.count(namespace, range).await;
            }
            22 => {
                let range = self.some_range(&key);
                self.delete_range(namespace, range).await;
            }
            23 => {
                let keys = vec![self.key(), key, self.key()];
                self.call(namespace, Operation::Peek(Peek { keys })).await;
            }
            24..27 => self.add(namespace, key).await,
            27..31 => self.put_with_lifetimes(namespace, key).await,
            31..33 => self.renew_some(namespace, key).await,
            33.. => self.transact_some(namespace, key).await,
            8..10 => self.execute(namespace, key).await,
            10..16 => _ = self.write(namespace, &[], &[key]).await,
            16..18 => {
                let key = [key];
                self.write(namespace, &key, &key).await;
            }
            _ => {
                let neighbour = |last| match namespace.mode() {
                    Mode::Locality | Mode::Delimiter => [&key[..key.len() - 1], &[last]].concat().into(),
                    _ => key.clone(),
                };
                let batch = [neighbour(b'0'), key.clone(), neighbour(b'2')];
                let conditions = self.rng.usize(..=2);
                self.write(namespace, &batch[..conditions], &batch).await;
            }
        }
    }

    fn some_range(&mut self, key: &Bytes) -> RangeRequest {
        let mut bounds = [self.key(), self.key()];
        bounds.sort();
        let [start, end] = bounds.map(|bound| if self.rng.u8(..3) == 0 { bound } else { Bytes::new() });
        RangeRequest {
            prefix: key.slice(..self.rng.usize(..=PREFIX_LEN + 1)),
            start: if end.is_empty() && self.rng.bool() { disco_proto::after(&start) } else { start },
            end,
            reverse: self.rng.u8(..3) == 0,
            limit: self.rng.u64(..8).saturating_sub(4),
            ..Default::default()
        }
    }

    /// That the keys still have the versions last seen.
    fn unchanged(&self, namespace: &Namespace, keys: &[Bytes]) -> Vec<Condition> {
        let version =
            |key: &Bytes| self.versions.get(&(namespace.id, key.clone())).copied().filter(|&it| it > 0);
        keys.iter().map(|key| Condition { key: key.clone(), version: version(key) }).collect()
    }

    /// Puts or deletes `keys`, if `conditions` are unchanged. Returns whether it had a result.
    pub async fn write(&mut self, namespace: &Namespace, conditions: &[Bytes], keys: &[Bytes]) -> bool {
        let (conditions, world) = (self.unchanged(namespace, conditions), self.world.clone());
        let write = |rng: &mut Rng, stamp| {
            let mutation = |key: &Bytes| Mutation {
                key: key.clone(),
                value: (rng.u8(..6) > 0).then(|| value(rng, &world.shape, stamp)),
            };
            Operation::Write(Write {
                request_id: None,
                conditions,
                mutations: keys.iter().map(mutation).collect(),
            })
        };
        self.send(namespace, write).await.is_some()
    }

    /// Mostly to a counter beside `key`, and sometimes to the key itself, which is seldom one.
    async fn add(&mut self, namespace: &Namespace, key: Bytes) {
        let key = [if self.rng.u8(..8) == 0 { key } else { counter_beside(&key) }];
        let conditions = if self.rng.u8(..6) == 0 { self.unchanged(namespace, &key) } else { Vec::new() };
        let update = |rng: &mut Rng, _| {
            let further = (0..rng.usize(..3)).map(|_| match rng.u8(..8) {
                0 => Action::Delete(true),
                1 => Action::Put(rng.i8(..).to_string().into()),
                2 => Action::Add(i64::MAX),
                _ => Action::Add(rng.i64(-9..9)),
            });
            let actions = further.chain([Action::Add(1)]);
            let changes = actions
                .map(|action| Change { key: key[0].clone(), action: Some(action), ttl_ms: None })
                .collect();
            Operation::Update(Update { request_id: None, conditions, changes })
        };
        self.send(namespace, update).await;
    }

    async fn delete_range(&mut self, namespace: &Namespace, range: RangeRequest) {
        let Some(map) = &self.routes.route_map else { return };
        let (tokens, this) = (namespace.range_tokens(&range, map), &tokio::sync::Mutex::new(self));
        let call = |operation: Operation| async move {
            let mut this = this.lock().await;
            let outcome = match operation.is_write() {
                true => this.send(namespace, |_, _| operation).await,
                false => this.call(namespace, operation).await,
            };
            outcome.ok_or(Failure::default())
        };
        let _ = delete_range::run(tokens, &range.span(), call).await;
    }

    /// Gives a request id to the write that `make` builds around its stamp.
    async fn send(
        &mut self,
        namespace: &Namespace,
        make: impl FnOnce(&mut Rng, u64) -> Operation,
    ) -> Option<Outcome> {
        let mut lowest_unfinished = 0;
        let write = self.world.oracle.lock().issue(namespace.id, |sequence| {
            let (mut write, client, tick) =
                (make(&mut self.rng, sequence), self.id.clone(), self.routes.tick);
            lowest_unfinished = self.abandoned.unwrap_or(sequence);
            if let Some(id) = write.request_id() {
                *id = Some(RequestId { client, sequence, lowest_unfinished, tick });
            }
            write
        });
        let outcome = self.call(namespace, write).await;
        self.abandoned = Some(lowest_unfinished).filter(|_| outcome.is_none() || self.rng.bool());
        outcome
    }

    /// Tries a few times under one request id, for a result.
    async fn call(&mut self, namespace: &Namespace, operation: Operation) -> Option<Outcome> {
        let (token, mut maybe_done) = (operation.token(namespace).unwrap(), false);
        for _ in 0..self.rng.usize(1..=8) {
            let (link, patience) = (self.server_for(token), self.world.millis(100..=1500));
            maybe_done |= match timeout(patience, link.call(namespace.id, operation.clone())).await {
                Ok(Ok(Outcome::Failure(failure))) if failure.reason() == Reason::Invalid => break,
                Ok(Ok(Outcome::Failure(failure))) if !failure.is_decided() => {
                    failure.reason() == Reason::Unknown
                }
                Ok(Ok(outcome)) => {
                    self.note_version(namespace, &operation, &outcome);
                    return Some(outcome);
                }
                other => !matches!(other, Ok(Err(Undelivered::NotSent(_)))),
            };
            self.world.wait(1..=100).await;
            self.refresh().await;
        }
        if operation.is_write() && !maybe_done {
            self.world.check(|oracle| oracle.refused(&operation));
        }
        None
    }

    fn note_version(&mut self, namespace: &Namespace, operation: &Operation, outcome: &Outcome) {
        let key = match operation {
            Operation::Get(key) => key,
            Operation::Write(write) => {
                write.conditions.first().map_or(&write.mutations[0].key, |first| &first.key)
            }
            Operation::Update(update) => &update.changes[0].key,
            Operation::Renewal(renewal) => &renewal.key,
            _ => return,
        };
        let version = match outcome {
            Outcome::Read(read) => read.version,
            Outcome::Written(version) => *version,
            Outcome::Updated(updated) => updated.version,
            Outcome::Renewed(renewed) => renewed.version,
            Outcome::Failure(failure) => failure.version,
            _ => return,
        };
        self.versions.insert((namespace.id, key.clone()), version);
    }

    /// A get, a put or an add of a plain gRPC caller, for which the server makes up the id and retries.
    async fn execute(&mut self, namespace: &Namespace, key: Bytes) {
        // It goes by name, and the name of a passing namespace may have come to mean another.
        if namespace.id > LASTING_NAMESPACES {
            return;
        }
        let operation = match self.rng.bool() {
            true => Operation::Get(key),
            false => self.world.oracle.lock().issue(namespace.id, |stamp| {
                let value = value(&mut self.rng, &self.world.shape, stamp);
                if self.rng.u8(..3) > 0 {
                    let mutations = vec![Mutation { key, value: Some(value) }];
                    return Operation::Write(Write { mutations, ..Default::default() });
                }
                let actions = [Action::Put(value), Action::Delete(true), Action::Add(1)];
                let changes =
                    actions.map(|action| Change { key: key.clone(), action: Some(action), ttl_ms: None });
                Operation::Update(Update { changes: changes.into(), ..Default::default() })
            }),
        };
        let (link, namespace, patience) =
            (self.any_server(), namespace.clone(), self.world.millis(50..=4000));
        let at_server = link.clone();
        let executed = link.request(move |node| async move {
            if node.admin.route_map().route_map.is_none_or(|map| map.namespace(&namespace.name).is_none()) {
                return;
            }
            let call = async {
                let result =
                    node.router.execute(&namespace.name, operation.clone(), Instant::now() + patience).await;
                result.unwrap_or_else(Outcome::Failure)
            };
            if let Outcome::Failure(failure) = at_server.witness(namespace.id, &operation, call).await
                && operation.is_write()
                && failure.reason() != Reason::Unknown
            {
                at_server.world.check(|oracle| oracle.refused(&operation));
            }
        });
        let _ = timeout(Duration::from_secs(1), executed).await;
    }

    /// Returns whether it was read to its end.
    pub async fn range(&mut self, namespace: &Namespace, range: RangeRequest) -> bool {
        let range = RangeRequest { namespace_id: namespace.id, ..range };
        let (link, world) = (self.any_server(), self.world.clone());
        let read = link.request(move |node| async move {
            let question = world.oracle.lock().ask_range(range.namespace_id);
            let entries = async { node.router.range(range.clone()).await?.try_concat().await }.await;
            world.check(|oracle| match &entries {
                Ok(entries) => oracle.check_range(&question, &range, entries),
                Err(failure) => oracle.check_failure(&question, failure),
            });
            entries.is_ok()
        });
        matches!(timeout(Duration::from_secs(1), read).await, Ok(Ok(true)))
    }

    async fn count(&mut self, namespace: &Namespace, range: RangeRequest) {
        let range = RangeRequest { namespace_id: namespace.id, ..range };
        let (link, world) = (self.any_server(), self.world.clone());
        let counted = link.request(move |node| async move {
            let question = world.oracle.lock().ask_range(range.namespace_id);
            let count = node.router.count(range.clone(), Instant::now() + ADMIN_PATIENCE).await;
            world.check(|oracle| match count {
                Ok(count) => oracle.check_count(&question, &range, count),
                Err(failure) => oracle.check_failure(&question, &failure),
            });
        });
        let _ = timeout(Duration::from_secs(1), counted).await;
    }
}

fn counter_beside(key: &[u8]) -> Bytes {
    [&key[..key.len() - 1], b"n"].concat().into()
}

/// Opens with the stamp, so that no two writes have the same value.
fn value(rng: &mut Rng, shape: &Shape, stamp: u64) -> Bytes {
    let mut value = stamp.to_be_bytes().to_vec();
    let most = if rng.u8(..8) == 0 { shape.largest_value } else { 200 };
    value.resize(rng.usize(8..most), stamp as u8);
    value.into()
}
