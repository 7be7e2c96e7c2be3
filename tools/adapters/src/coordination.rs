//! Lifetimes, watches, locks and transactions, which DISCO and etcd have.

use std::time::{Duration, Instant};

use bytes::Bytes;
use futures::stream::BoxStream;

use super::{Connection, Error, Pair, Target};

/// Of the keys that a connection puts.
#[derive(Clone, Copy, Debug)]
pub enum Lifetime {
    /// From each put. etcd takes whole seconds, and a lease for each call.
    Each(Duration),
    /// All are due at this moment. In etcd they share leases, and are due at the next whole second since connecting.
    Until(Instant),
}

impl Lifetime {
    pub(super) fn left(self) -> Result<Duration, Error> {
        let late = || Error::Refused("the keys were due before all of them were put".into());
        match self {
            Self::Each(ttl) => Ok(ttl),
            Self::Until(due) => due.checked_duration_since(Instant::now()).ok_or_else(late),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Watched<'a> {
    Key(&'a [u8]),
    Prefix(&'a [u8]),
}

#[derive(Debug)]
pub enum Event {
    /// Changes follow. A watch that is given this cursor gets the same.
    Ready(String),
    Put(Bytes),
    /// It was deleted, or has expired.
    Gone(Bytes),
    /// Changes were missed. The present keys follow as puts, and then `Ready`.
    Reset,
}

/// Dropping it ends the watch.
pub type Events = BoxStream<'static, Result<Event, Error>>;

/// Where a lock's steps are taken. In DISCO it is always the client.
#[derive(Clone, Copy, Debug)]
pub enum Locking {
    InClient,
    InServer,
}

/// What follows a transaction's conflict. In DISCO it is always a pause.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Retry {
    /// With the fresh values that the failed compare has returned.
    AtOnce,
    AfterPause,
}

/// Gives two keys their new values, from their old ones. An absent key has an empty value.
pub trait ChangeOfTwo: Fn([Bytes; 2]) -> [Vec<u8>; 2] {}

impl<F: Fn([Bytes; 2]) -> [Vec<u8>; 2]> ChangeOfTwo for F {}

impl Connection {
    /// Reads two keys and writes both, as one transaction. `change` is called again after each conflict.
    pub async fn change_two(
        &self,
        keys: [&[u8]; 2],
        retry: Retry,
        change: impl ChangeOfTwo,
    ) -> Result<(), Error> {
        match self {
            Self::Disco(disco) => disco.change_two(keys, change).await,
            Self::Etcd(etcd) => etcd.change_two(keys, retry, change).await,
            Self::Redis(_) => Err(not_in_redis()),
        }
    }

    /// Without a cursor it begins now: every write that is called after this returns is in it.
    pub async fn watch(&self, keys: Watched<'_>, cursor: Option<&str>) -> Result<Events, Error> {
        match self {
            Self::Disco(disco) => disco.watch(keys, cursor).await,
            Self::Etcd(etcd) => etcd.watch(keys, cursor).await,
            Self::Redis(_) => Err(not_in_redis()),
        }
    }

    /// Stores up to [`MAX_LOAD_PAIRS`](super::MAX_LOAD_PAIRS) pairs atomically. In DISCO they must share a shard.
    pub async fn put_together(&self, pairs: &[Pair]) -> Result<(), Error> {
        match self {
            Self::Disco(disco) => disco.put_together(pairs).await,
            Self::Etcd(etcd) => etcd.load(pairs).await,
            Self::Redis(_) => Err(not_in_redis()),
        }
    }

    /// Waits for the lock, runs `work`, and releases it. A connection is one contender.
    pub async fn with_lock(
        &self,
        name: &[u8],
        way: Locking,
        work: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        match self {
            Self::Disco(disco) => disco.with_lock(name, work).await,
            Self::Etcd(etcd) => etcd.with_lock(name, way, work).await,
            Self::Redis(_) => Err(not_in_redis()),
        }
    }
}

fn not_in_redis() -> Error {
    Error::Refused("only DISCO and etcd are compared in this".into())
}
