//! Conditions, and atomic batches of them with writes.

use bytes::Bytes;
use disco_proto::v1;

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
/// All keys must share a routing key: in a LOCALITY namespace their first `prefix_len` bytes, and otherwise
/// the whole key. A batch holds at most 1,000 conditions and writes, and 3 MiB.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Batch {
    pub(crate) conditions: Vec<v1::Condition>,
    pub(crate) mutations: Vec<v1::Mutation>,
}

impl Batch {
    /// An empty batch. It needs at least one put or delete.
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
        self.mutations.push(mutation(key.as_ref(), Some(value.as_ref())));
        self
    }

    /// Removes a key.
    pub fn delete(mut self, key: impl AsRef<[u8]>) -> Self {
        self.mutations.push(mutation(key.as_ref(), None));
        self
    }

    /// One put or delete.
    pub(crate) fn single(key: &[u8], value: Option<&[u8]>, condition: Option<Condition>) -> Self {
        let mutation = mutation(key, value);
        let conditions = condition.map(|condition| condition.on(mutation.key.clone())).into_iter().collect();
        Self { conditions, mutations: vec![mutation] }
    }
}

/// Copies the key and the value into one allocation.
fn mutation(key: &[u8], value: Option<&[u8]>) -> v1::Mutation {
    let mut rest = Bytes::from([key, value.unwrap_or_default()].concat());
    v1::Mutation { key: rest.split_to(key.len()), value: value.map(|_| rest) }
}
