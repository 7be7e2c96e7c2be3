//! Puts with lifetimes, renewals, and a lock as the clients build it on those.

use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::less_drift;
use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Change, Condition, Mutation, Namespace, Renewal, Update, Write};
use fastrand::Rng;
use tokio::time::{Instant, sleep};

use super::{Client, counter_beside, value};

const LOCK: Bytes = Bytes::from_static(b"lock");

impl Client {
    pub(super) fn some_ttl(&mut self) -> u64 {
        if self.rng.bool() { self.rng.u64(1..500) } else { self.rng.u64(500..5_000) }
    }

    pub(super) async fn put_with_lifetimes(&mut self, namespace: &Namespace, key: Bytes) {
        let is_counter = self.rng.u8(..5) == 0;
        let key = [if is_counter { counter_beside(&key) } else { key }];
        let conditions = if self.rng.u8(..4) == 0 { self.unchanged(namespace, &key) } else { Vec::new() };
        let ttls: Vec<_> = (0..self.rng.usize(1..3)).map(|_| self.some_ttl()).collect();
        let world = self.world.clone();
        let update = |rng: &mut Rng, stamp| {
            let put = |ttl_ms| {
                let value = if is_counter { "0".into() } else { value(rng, &world.shape, stamp) };
                Change { key: key[0].clone(), action: Some(Action::Put(value)), ttl_ms: Some(ttl_ms) }
            };
            Operation::Update(Update {
                request_id: None,
                conditions,
                changes: ttls.into_iter().map(put).collect(),
            })
        };
        self.send(namespace, update).await;
    }

    pub(super) async fn renew_some(&mut self, namespace: &Namespace, key: Bytes) {
        let seen = self.versions.get(&(namespace.id, key.clone())).copied().filter(|_| self.rng.bool());
        let ttl_ms = self.some_ttl();
        self.renew(namespace, key, ttl_ms, seen).await;
    }

    async fn renew(
        &mut self,
        namespace: &Namespace,
        key: Bytes,
        ttl_ms: u64,
        if_version: Option<u64>,
    ) -> bool {
        let renewal = Operation::Renewal(Box::new(Renewal { request_id: None, key, ttl_ms, if_version }));
        matches!(self.send(namespace, |_, _| renewal).await, Some(Outcome::Renewed(_)))
    }

    /// Returns the version, if the key was absent.
    pub async fn put_new(&mut self, namespace: &Namespace, key: Bytes, ttl: Duration) -> Option<u64> {
        let conditions = vec![Condition { key: key.clone(), version: None }];
        let changes = vec![Change {
            key,
            action: Some(Action::Put(Bytes::new())),
            ttl_ms: Some(ttl.as_millis() as u64),
        }];
        match self
            .send(namespace, |_, _| Operation::Update(Update { request_id: None, conditions, changes }))
            .await?
        {
            Outcome::Updated(updated) => Some(updated.version),
            _ => None,
        }
    }

    pub async fn time_left(&mut self, namespace: &Namespace, key: Bytes) -> Option<Duration> {
        let Outcome::Read(read) = self.call(namespace, Operation::Get(key)).await? else { return None };
        Some(Duration::from_millis(read.ttl_ms))
    }

    pub async fn contend(mut self, namespace: &Namespace) {
        loop {
            self.refresh().await;
            let is_turn = self.rng.u8(..4) == 0 || self.await_turn(namespace, LOCK).await;
            let (ttl, sent) = (self.world.millis(300..=3000), Instant::now());
            if is_turn && let Some(fence) = self.put_new(namespace, LOCK, ttl).await {
                self.hold(namespace, fence, ttl, sent).await;
            }
            self.world.wait(0..=400).await;
        }
    }

    /// Renews it a few times, and then releases it, or dies.
    async fn hold(&mut self, namespace: &Namespace, fence: u64, ttl: Duration, sent: Instant) {
        // The holder's clock is as slow as any, and the owner's may be as fast.
        let lasts = less_drift(ttl) * 1000 / 975;
        let mut until = sent + lasts;
        self.world.check(|oracle| oracle.hold(fence, until));
        while self.rng.u8(..3) > 0 {
            sleep(ttl / 4).await;
            let sent = Instant::now();
            if !self.renew(namespace, LOCK, ttl.as_millis() as u64, Some(fence)).await
                || Instant::now() >= until
            {
                return;
            }
            until = sent + lasts;
            self.world.check(|oracle| oracle.hold(fence, until));
        }
        if self.rng.bool() {
            self.world.check(|oracle| oracle.hold(fence, Instant::now()));
            let conditions = vec![Condition { key: LOCK, version: Some(fence) }];
            let mutations = vec![Mutation { key: LOCK, value: None }];
            self.send(namespace, |_, _| Operation::Write(Write { request_id: None, conditions, mutations }))
                .await;
        }
    }
}
