//! What the log and checkpoints hold of transactions.

use bytes::Bytes;
use disco_proto::internal;
use prost::Message;

use crate::keys;
use crate::log::Write;

/// One try at a transaction. No two have the same home, epoch and number. The lesser of two is the *older*.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Message)]
pub struct Attempt {
    #[prost(uint64, tag = 1)]
    pub begun_us: u64,
    /// The shard that decides it.
    #[prost(uint32, tag = 2)]
    pub home: u32,
    #[prost(uint32, tag = 3)]
    pub epoch: u32,
    #[prost(uint64, tag = 4)]
    pub number: u64,
}

/// A shard's promise to make these writes if the home commits. It locks their keys until then.
#[derive(Clone, PartialEq, Message)]
pub struct Intent {
    #[prost(message, required, tag = 1)]
    pub attempt: Attempt,
    /// Of the entry that made it.
    #[prost(uint64, tag = 2)]
    pub version: u64,
    /// The stored keys that it has read or checked.
    #[prost(bytes = "bytes", repeated, tag = 3)]
    pub reads: Vec<Bytes>,
    /// These two are as an entry has them.
    #[prost(message, repeated, tag = 4)]
    pub writes: Vec<Write>,
    #[prost(uint64, repeated, tag = 5)]
    pub deadlines: Vec<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct IntentId {
    #[prost(uint32, tag = 1)]
    pub shard: u32,
    #[prost(uint64, tag = 2)]
    pub version: u64,
}

/// A home's record that an attempt has happened, until these intents are all applied.
#[derive(Clone, PartialEq, Message)]
pub struct Commit {
    #[prost(message, required, tag = 1)]
    pub attempt: Attempt,
    #[prost(message, repeated, tag = 2)]
    pub intents: Vec<IntentId>,
}

/// What an entry does for a transaction, besides its writes.
#[derive(Clone, PartialEq, Message)]
pub struct Logged {
    /// The entry decides its request. Otherwise it has none.
    #[prost(bool, tag = 1)]
    pub has_request: bool,
    #[prost(message, optional, tag = 2)]
    pub intent: Option<Intent>,
    /// Ends this attempt's intent. The entry has its writes, or none.
    #[prost(message, optional, tag = 3)]
    pub resolves: Option<Attempt>,
    #[prost(message, optional, tag = 4)]
    pub commit: Option<Commit>,
    /// Earlier commits that are no longer needed.
    #[prost(message, repeated, tag = 5)]
    pub forgets: Vec<Attempt>,
}

/// The transactions that are unfinished at a checkpoint.
#[derive(Clone, PartialEq, Message)]
pub struct Unfinished {
    #[prost(message, repeated, tag = 1)]
    pub intents: Vec<Intent>,
    #[prost(message, repeated, tag = 2)]
    pub commits: Vec<Commit>,
}

/// A key as a transaction found it. The version of an absent one is 0.
#[derive(Clone, PartialEq, Eq, Message)]
pub struct Read {
    #[prost(bytes = "bytes", tag = 1)]
    pub value: Bytes,
    #[prost(uint64, tag = 2)]
    pub version: u64,
    #[prost(uint64, tag = 3)]
    pub ttl_ms: u64,
}

/// The value of a [result row](keys::result).
#[derive(Clone, PartialEq, Message)]
pub struct Reads {
    #[prost(message, repeated, tag = 1)]
    pub reads: Vec<Read>,
}

impl Intent {
    /// Users' keys, each with whether it is written.
    pub fn keys(&self) -> impl Iterator<Item = (&Bytes, bool)> {
        let written = self.writes.iter().map(|write| &write.key).filter(|key| !keys::is_internal(key));
        written.map(|key| (key, true)).chain(self.reads.iter().map(|key| (key, false)))
    }
}

impl Reads {
    pub fn to_value(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    pub fn from_value(value: Bytes) -> Option<Self> {
        Self::decode(value).ok()
    }
}

impl From<internal::Attempt> for Attempt {
    fn from(internal::Attempt { begun_us, home, epoch, number }: internal::Attempt) -> Self {
        Self { begun_us, home, epoch, number }
    }
}

impl From<Attempt> for internal::Attempt {
    fn from(Attempt { begun_us, home, epoch, number }: Attempt) -> Self {
        Self { begun_us, home, epoch, number }
    }
}

impl From<internal::IntentId> for IntentId {
    fn from(internal::IntentId { shard, version }: internal::IntentId) -> Self {
        Self { shard, version }
    }
}

impl From<IntentId> for internal::IntentId {
    fn from(IntentId { shard, version }: IntentId) -> Self {
        Self { shard, version }
    }
}
