//! The changes that a namespace stores for watches, and what a shard knows of them.

use bytes::Bytes;
use disco_proto::ids::Version;
use prost::Message;

use crate::Record;
use crate::log::Write;
use crate::revisions::Head;

/// The value of one row of history: what one entry did to one namespace.
#[derive(Clone, PartialEq, Message)]
pub struct Changes {
    /// Shard time.
    #[prost(uint64, tag = 1)]
    pub time: u64,
    /// The deletes are expiries.
    #[prost(bool, tag = 2)]
    pub expired: bool,
    /// As the engine got them: stored keys and stored values.
    #[prost(message, repeated, tag = 3)]
    pub writes: Vec<Write>,
}

impl Changes {
    /// Its values are known to decode afterwards.
    pub(crate) fn parse(value: Bytes) -> Result<Self, &'static str> {
        let changes = Self::decode(value).map_err(|_| "a row of history is unreadable")?;
        changes
            .writes
            .iter()
            .filter_map(|write| write.value.as_deref())
            .try_for_each(|it| Record::parse(it).map(drop))?;
        Ok(changes)
    }

    pub fn to_stored(&self, version: Version) -> Bytes {
        Record::plain(version, self.encode_to_vec().into()).encode()
    }
}

/// A namespace's history in one shard.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct History {
    #[prost(uint32, tag = 1)]
    pub namespace_id: u32,
    #[prost(enumeration = "Phase", tag = 2)]
    pub phase: i32,
    /// While it is on, every change after this version is stored (I15).
    #[prost(uint64, tag = 3)]
    pub whole_after: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub enum Phase {
    /// The shard has no row of it.
    Gone = 0,
    On = 1,
    /// Its rows are being deleted.
    Off = 2,
}

/// What a checkpoint of format 2 holds for lifetimes, watches and revisions.
#[derive(Clone, PartialEq, Message)]
pub struct Timeline {
    /// Shard time, in milliseconds. 0 if the shard has had no use for it.
    #[prost(uint64, tag = 1)]
    pub time: u64,
    #[prost(message, repeated, tag = 2)]
    pub histories: Vec<History>,
    /// A watch whose position is at or after its namespace's last change has missed nothing, however old that is.
    #[prost(btree_map = "uint32, uint64", tag = 3)]
    pub last_changes: std::collections::BTreeMap<u32, u64>,
    /// No other namespace has changed after this version.
    #[prost(uint64, tag = 4)]
    pub others_unchanged_after: u64,
    /// Of the namespaces in mode etcd that have been written to.
    #[prost(message, repeated, tag = 5)]
    pub heads: Vec<Head>,
}
