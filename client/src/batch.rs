//! Conditions, and atomic batches of them with writes.

use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::millis;
use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_proto::v1::{self, Change};

use crate::Version;

/// What a key must be for a write to take effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// The key is present, at this version.
    Version(Version),
    /// The key is absent.
    Absent,
}

/// Exactly what a read or a [`Conflict`](crate::Conflict) found: `None` requires the key to be absent.
impl From<Option<Version>> for Condition {
    fn from(version: Option<Version>) -> Self {
        version.map_or(Self::Absent, Self::Version)
    }
}

impl Condition {
    pub(crate) fn on(self, key: Bytes) -> v1::Condition {
        let version = match self {
            Self::Version(version) => Some(version.into()),
            Self::Absent => None,
        };
        v1::Condition { key, version }
    }
}

/// Conditions and writes that [`Client::batch`](crate::Client::batch) applies as one step.
///
/// All keys must share a routing key: in a LOCALITY namespace their first `prefix_len` bytes or all up to the
/// delimiter, and otherwise the whole key. A batch holds at most 1,000 conditions and writes, and 3 MiB. For any
/// keys, see [`Transaction`](crate::Transaction).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Batch {
    pub(crate) conditions: Vec<v1::Condition>,
    pub(crate) changes: Vec<Change>,
}

/// What [`Client::apply`](crate::Client::apply) did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Applied {
    /// The version that every written key now has.
    pub version: Version,
    /// One for each add of the batch, in order.
    pub sums: Vec<i64>,
}

impl Batch {
    /// An empty batch. It needs at least one put, delete or add.
    pub fn new() -> Self {
        Self::default()
    }

    /// Writes nothing unless `key` meets `condition`. Conditions see none of the batch's own writes.
    pub fn require(mut self, key: impl AsRef<[u8]>, condition: Condition) -> Self {
        self.conditions.push(condition.on(Bytes::copy_from_slice(key.as_ref())));
        self
    }

    /// Stores a value. Of two writes to one key, the later wins.
    pub fn put(mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        self.changes.push(change(key.as_ref(), Some(value.as_ref())));
        self
    }

    /// Stores a value with a lifetime, as [`Client::put_with_ttl`](crate::Client::put_with_ttl) does.
    pub fn put_with_ttl(mut self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration) -> Self {
        self.changes.push(Change { ttl_ms: Some(millis(ttl)), ..change(key.as_ref(), Some(value.as_ref())) });
        self
    }

    /// Removes a key.
    pub fn delete(mut self, key: impl AsRef<[u8]>) -> Self {
        self.changes.push(change(key.as_ref(), None));
        self
    }

    /// Adds to a counter, as [`Client::add`](crate::Client::add) does. It sees the batch's earlier writes, and if it
    /// cannot be done, nothing is written.
    pub fn add(mut self, key: impl AsRef<[u8]>, amount: i64) -> Self {
        self.changes.push(addition(key.as_ref(), amount));
        self
    }

    /// One put or delete.
    pub(crate) fn single(key: &[u8], value: Option<&[u8]>, condition: Option<Condition>) -> Self {
        let change = change(key, value);
        let conditions = condition.map(|condition| condition.on(change.key.clone())).into_iter().collect();
        Self { conditions, changes: vec![change] }
    }

    pub(crate) fn single_add(key: &[u8], amount: i64) -> Self {
        Self { conditions: Vec::new(), changes: vec![addition(key, amount)] }
    }

    pub(crate) fn of_pair(v1::Pair { key, value }: v1::Pair) -> Self {
        Self {
            conditions: Vec::new(),
            changes: vec![Change { key, action: Some(Action::Put(value)), ttl_ms: None }],
        }
    }

    pub(crate) fn has_adds(&self) -> bool {
        self.changes.iter().any(|change| matches!(change.action, Some(Action::Add(_))))
    }

    pub(crate) fn needs_format_2(&self) -> bool {
        self.has_adds() || self.changes.iter().any(|change| change.ttl_ms.is_some())
    }

    /// If it can, it goes in the form that every server knows.
    pub(crate) fn into_operation(self) -> Operation {
        let (needs_format_2, Self { conditions, changes }) = (self.needs_format_2(), self);
        if needs_format_2 {
            return Operation::Update(v1::Update { request_id: None, conditions, changes });
        }
        let mutation = |Change { key, action, .. }| v1::Mutation {
            key,
            value: if let Some(Action::Put(value)) = action { Some(value) } else { None },
        };
        let mutations = changes.into_iter().map(mutation).collect();
        Operation::Write(v1::Write { request_id: None, conditions, mutations })
    }
}

pub(crate) fn value_of(change: &Change) -> Option<&Bytes> {
    if let Some(Action::Put(value)) = &change.action { Some(value) } else { None }
}

fn addition(key: &[u8], amount: i64) -> Change {
    Change { key: Bytes::copy_from_slice(key), action: Some(Action::Add(amount)), ttl_ms: None }
}

/// Copies the key and the value into one allocation.
fn change(key: &[u8], value: Option<&[u8]>) -> Change {
    let mut rest = Bytes::from([key, value.unwrap_or_default()].concat());
    let key = rest.split_to(key.len());
    Change { key, action: Some(value.map_or(Action::Delete(true), |_| Action::Put(rest))), ttl_ms: None }
}
