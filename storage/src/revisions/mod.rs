//! What a namespace in mode etcd stores besides its keys and values.
//!
//! Each entry that changes its keys is one *revision*, and those are counted from 1. [`rows`] has the stored keys.

pub mod rows;

use bytes::Bytes;
use disco_proto::ids::Version;
use prost::Message;

use crate::log::Write;
use crate::{Record, keys};

/// Some clients hold revisions in floats.
pub const MAX_REVISION: i64 = 1 << 53;

/// Where a namespace stands.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Head {
    #[prost(uint32, tag = 1)]
    pub namespace_id: u32,
    #[prost(int64, tag = 2)]
    pub revision: i64,
    /// Earlier revisions can no longer be read or watched.
    #[prost(sint64, tag = 3)]
    pub compacted: i64,
    #[prost(bool, tag = 4)]
    pub is_importing: bool,
}

impl Head {
    /// Before its first write.
    pub fn first(namespace_id: u32) -> Self {
        Self { namespace_id, revision: 1, compacted: -1, is_importing: false }
    }

    /// At a later revision, before which nothing can be read.
    pub fn skip_to(self, revision: i64) -> Self {
        Self { revision, compacted: revision, ..self }
    }
}

/// What a key has besides its value.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Meta {
    #[prost(int64, tag = 1)]
    pub created: i64,
    #[prost(int64, tag = 2)]
    pub modified: i64,
    /// Since it was created. 0 stands for a delete.
    #[prost(int64, tag = 3)]
    pub puts: i64,
    #[prost(int64, tag = 4)]
    pub lease: i64,
}

/// What a log entry does to such a namespace.
#[derive(Clone, PartialEq, Message)]
pub struct Revised {
    /// Afterwards.
    #[prost(message, required, tag = 1)]
    pub head: Head,
    /// One for each of the entry's first writes, which are to different keys of the namespace.
    #[prost(message, repeated, tag = 2)]
    pub keys: Vec<RevisedKey>,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct RevisedKey {
    #[prost(message, required, tag = 1)]
    pub meta: Meta,
    /// The revision of the value that it replaces, or 0.
    #[prost(int64, tag = 2)]
    pub previous: i64,
}

/// The value of a [change row](rows::change).
#[derive(Clone, PartialEq, Message)]
pub struct Change {
    /// The user's.
    #[prost(bytes = "bytes", tag = 1)]
    pub key: Bytes,
    #[prost(bool, tag = 2)]
    pub is_delete: bool,
    /// As in a [`RevisedKey`].
    #[prost(int64, tag = 3)]
    pub previous: i64,
    /// Shard time.
    #[prost(uint64, tag = 4)]
    pub time: u64,
}

impl Revised {
    /// Whether the key changes in this revision. One that is imported has an earlier one, and makes no event.
    pub fn is_event(&self, key: &RevisedKey) -> bool {
        key.meta.modified == self.head.revision
    }

    /// The rows that follow from the entry's writes, which have stored values by now. They are not logged.
    pub fn rows(&self, writes: &[Write], version: Version, time: u64) -> Vec<Write> {
        let (id, mut rows) = (self.head.namespace_id, Vec::with_capacity(2 * self.keys.len()));
        for (index, (revised, write)) in (0..).zip(self.keys.iter().zip(writes)) {
            let (RevisedKey { meta, previous }, key) = (*revised, write.key.slice(keys::NAMESPACE_BYTES..));
            let tombstone = || Record { meta: Some(meta), ..Record::plain(version, Bytes::new()) }.encode();
            let value = write.value.clone().unwrap_or_else(tombstone);
            rows.push(Write { key: rows::value(id, &key, meta.modified), value: Some(value) });
            if self.is_event(revised) {
                let change = Change { key, is_delete: write.value.is_none(), previous, time };
                let value = Record::plain(version, change.encode_to_vec().into()).encode();
                rows.push(Write { key: rows::change(id, meta.modified, index), value: Some(value) });
            }
        }
        rows
    }
}

impl Change {
    /// From a change row. Also gives its revision.
    pub fn parse(row: &[u8], record: Record) -> Option<(i64, Self)> {
        Some((rows::parse_change(row)?, Self::decode(record.value).ok()?))
    }

    /// The value rows that nothing can read once every revision up to this one is compacted.
    pub fn obsolete_rows(&self, namespace_id: u32, revision: i64) -> impl Iterator<Item = Bytes> {
        let revisions = [(self.previous > 0).then_some(self.previous), self.is_delete.then_some(revision)];
        revisions.into_iter().flatten().map(move |revision| rows::value(namespace_id, &self.key, revision))
    }
}
