//! The caller's side of a watch. A client runs it, and so does a server for a caller of plain gRPC.
//!
//! Owners keep nothing for a watch between two polls. All of its state is a [`Cursor`], so it goes on at any owner, and
//! a reader that stalls costs them nothing (I15).

mod cursor;
mod events;
mod follower;
mod polls;
mod turn;

use std::sync::Arc;

use bytes::Bytes;
use futures::stream::BoxStream;

pub use self::cursor::Cursor;
pub use self::events::{EventRef, Events};
pub use self::follower::Follower;
pub use self::turn::await_turn;
use crate::v1::{Entry, Failure, Poll, Polled, RangeRequest, RouteMap};

/// The entries of a range in its order, a few at a time. It ends after a failure.
pub type Chunks = BoxStream<'static, Result<Vec<Entry>, Failure>>;

/// How a watch reaches one namespace of its cluster. No call has a deadline of its own.
pub trait Source: Send + Sync + 'static {
    type Routes: AsRef<RouteMap> + Send + Sync;

    fn routes(&self) -> Arc<Self::Routes>;

    /// Resolves once the routes have a greater version.
    fn rerouted(&self, version: u64) -> impl Future<Output = ()> + Send;

    /// The routes seem to be out of date.
    fn refresh_soon(&self);

    /// One attempt, at the owner of its first shard.
    fn poll(&self, poll: Poll) -> impl Future<Output = Result<Polled, Failure>> + Send;

    /// One attempt, at any server.
    fn read(&self, range: RangeRequest) -> impl Future<Output = Result<Chunks, Failure>> + Send;
}

/// The keys that are watched.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    pub prefix: Bytes,
    /// Only the key that equals the prefix.
    pub exact: bool,
}

#[derive(Clone, Debug)]
pub enum Start {
    Now,
    Snapshot,
    Cursor(Cursor),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Update {
    Reset,
    /// Some keys of a snapshot, as puts.
    Present(Events),
    Ready(Cursor),
    /// Of whole batches.
    Changes(Events),
    Progress(Cursor),
}

impl Keys {
    #[inline]
    pub fn cover(&self, key: &[u8]) -> bool {
        if self.exact { key == self.prefix } else { key.starts_with(&self.prefix) }
    }
}

impl Entry {
    /// Stands for a shard's position, at the start of a range that asks for those.
    pub fn of_position(shard: u32, version: u64) -> Self {
        Self { value: shard.to_be_bytes().to_vec().into(), version, ..Self::default() }
    }

    fn position(&self) -> Option<(u32, u64)> {
        let shard = self.value[..].try_into().ok().filter(|_| self.key.is_empty())?;
        Some((u32::from_be_bytes(shard), self.version))
    }
}
