//! One operation of a history: who ran it, what it did, and how it ended.

use super::{KeyId, LabelId, ValueId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Ok,
    ConditionFailed,
    Fail,
    Unknown,
}

/// Something that an operation saw in one key, or required of it.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    pub key: KeyId,
    /// `None` stands for any value but absent.
    pub value: Option<ValueId>,
    pub version: Option<u64>,
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Get(KeyId, ValueId),
    /// A delete puts [`ABSENT`](super::ABSENT).
    Put(KeyId, ValueId),
    Append(KeyId, ValueId),
    /// An index into [`History::batches`](super::History::batches).
    Batch(u32),
    /// An index into [`History::ranges`](super::History::ranges).
    Range(u32),
    /// An index into [`History::watches`](super::History::watches).
    Watch(u32),
    /// A hold of a lock. The operation's version is its fencing token.
    Lock(KeyId),
}

/// Writes under conditions. A `cas`, an `add`, a conditional put or delete and a put with a lifetime are batches of
/// one. A renewal has one condition, one lifetime and no write.
#[derive(Default)]
pub struct Batch {
    pub form: Form,
    pub conditions: Vec<Observation>,
    /// What a transaction read, before its own writes.
    pub reads: Box<[Observation]>,
    /// By key: the writes of a transaction that have versions of their own.
    pub versions: Box<[(KeyId, u64)]>,
    pub writes: Vec<(KeyId, ValueId)>,
    pub adds: Vec<Add>,
    /// The keys that it leaves with a lifetime, in milliseconds.
    pub lifetimes: Vec<(KeyId, u64)>,
}

/// What a batch was in its file.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Form {
    #[default]
    Plain,
    /// Its keys may be in many shards, each with a version of its own.
    Txn,
    /// A transaction on [lists](super::list), whose writes append. It has at most one for each key.
    Lists,
    /// It takes a mutex by writing an absent key, or frees it by deleting the key.
    Mutex,
}

impl Form {
    pub fn is_txn(self) -> bool {
        matches!(self, Self::Txn | Self::Lists)
    }
}

impl Batch {
    /// The version that the record gives to its write of `key`, and to that write alone.
    pub fn version_of(&self, key: KeyId) -> Option<u64> {
        self.versions.binary_search_by_key(&key, |own| own.0).ok().map(|at| self.versions[at].1)
    }

    /// What it found, and its milliseconds, if it is a renewal.
    pub fn renewal(&self) -> Option<(Observation, u64)> {
        Some((*self.conditions.first()?, self.lifetimes.first()?.1)).filter(|_| self.writes.is_empty())
    }
}

/// The adds of a batch to one key, up to its first other write there.
#[derive(Clone, Copy)]
pub struct Add {
    pub key: KeyId,
    /// Their total, in decimal.
    pub amount: ValueId,
    /// What the counter was, if the sum is known. Then the batch's `writes` have what it left.
    pub before: Option<ValueId>,
    /// No other write of the key follows, so the key keeps its lifetime.
    pub is_last: bool,
}

#[derive(Clone, Copy)]
pub struct Operation {
    pub start: i64,
    pub end: i64,
    pub version: Option<u64>,
    pub action: Action,
    pub status: Status,
    pub caller: u32,
    pub line: u32,
}

impl Operation {
    /// A record of a watch or of a lock spans a wait or a hold, and is no call to the store.
    pub fn is_call(&self) -> bool {
        !matches!(self.action, Action::Watch(_) | Action::Lock(_))
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Caller {
    pub client: LabelId,
    pub user: LabelId,
    pub cluster: LabelId,
    pub region: LabelId,
    pub server: LabelId,
}
