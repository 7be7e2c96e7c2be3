//! One decided request, as the log holds it.

use bytes::{Buf, BufMut, Bytes};
use disco_proto::ids::{ShardId, Version};
use prost::{Enumeration, Message};

use crate::history::History;
use crate::revisions::Revised;
use crate::transactions::{Intent, Logged};
use crate::{Record, keys};

#[derive(Clone, PartialEq, Message)]
pub struct Entry {
    #[prost(message, required, tag = 1)]
    pub request: Request,
    /// Empty when a condition was unmet.
    #[prost(message, repeated, tag = 2)]
    pub writes: Vec<Write>,
    #[prost(message, optional, tag = 3)]
    pub unmet: Option<Unmet>,
    /// What its caller is told besides the version: the sum of each add, how many keys of a range it deleted, or the
    /// version and the time left of a key that it renewed.
    #[prost(sint64, repeated, tag = 4)]
    pub results: Vec<i64>,
    /// Shard time, in milliseconds. 0 until the shard has a use for it.
    #[prost(uint64, tag = 5)]
    pub time: u64,
    /// Those of the first writes, with 0 for none.
    #[prost(uint64, repeated, tag = 6)]
    pub deadlines: Vec<u64>,
    /// In a renewal: the version that its key keeps.
    #[prost(uint64, optional, tag = 7)]
    pub renews: Option<u64>,
    /// No caller asked for it, so it has no request. Its deletes of users' keys are expiries.
    #[prost(bool, tag = 8)]
    pub by_owner: bool,
    /// What a namespace's history is from now on.
    #[prost(message, optional, tag = 9)]
    pub history: Option<History>,
    #[prost(message, optional, boxed, tag = 10)]
    pub transaction: Option<Box<Logged>>,
    #[prost(message, optional, boxed, tag = 11)]
    pub revised: Option<Box<Revised>>,
}

impl Entry {
    pub fn has_request(&self) -> bool {
        !self.by_owner && self.transaction.as_ref().is_none_or(|logged| logged.has_request)
    }

    /// The intent that it makes.
    pub fn intent(&self) -> Option<&Intent> {
        self.transaction.as_ref()?.intent.as_ref()
    }

    /// What the write at `index` leaves, if the entry has this version.
    pub fn record(&self, index: usize, version: Version) -> Option<Record> {
        Some(Record {
            value: self.writes[index].value.clone()?,
            version: self.renews.map_or(version, Version),
            deadline: self.deadlines.get(index).copied().filter(|&deadline| deadline > 0),
            meta: self.revised.as_ref().and_then(|revised| Some(revised.keys.get(index)?.meta)),
        })
    }

    pub fn push(&mut self, write: Write, deadline: Option<u64>) {
        if deadline.is_some() || !self.deadlines.is_empty() {
            self.deadlines.resize(self.writes.len(), 0);
            self.deadlines.push(deadline.unwrap_or(0));
        }
        self.writes.push(write);
    }

    /// Adds a row of the shard's own, which expires as a user's key does.
    pub fn put_own(&mut self, key: Bytes, value: Bytes, deadline: u64) {
        let row = Write::deadline_row(deadline, &key);
        self.push(Write { key, value: Some(value) }, Some(deadline));
        self.writes.push(row);
    }
}

/// Names a request for as long as it may be sent again (I5).
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Request {
    #[prost(fixed64, tag = 1)]
    pub client_high: u64,
    #[prost(fixed64, tag = 2)]
    pub client_low: u64,
    #[prost(uint64, tag = 3)]
    pub sequence: u64,
    #[prost(uint64, tag = 4)]
    pub lowest_unfinished: u64,
    #[prost(uint64, tag = 5)]
    pub tick: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct Write {
    /// A stored key: see [`crate::keys`].
    #[prost(bytes = "bytes", tag = 1)]
    pub key: Bytes,
    /// `None` deletes the key.
    #[prost(bytes = "bytes", optional, tag = 2)]
    pub value: Option<Bytes>,
}

impl Write {
    pub fn delete(key: Bytes) -> Self {
        Self { key, value: None }
    }

    /// A key with a deadline always has a row at that time or an earlier one.
    pub fn deadline_row(deadline: u64, key: &[u8]) -> Self {
        Self { key: keys::deadline(deadline, key), value: Some(Bytes::new()) }
    }

    pub fn copied(key: &[u8], value: Option<&[u8]>) -> Self {
        Self { key: Bytes::copy_from_slice(key), value: value.map(Bytes::copy_from_slice) }
    }

    pub fn size(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, Bytes::len)
    }
}

/// Why a request wrote nothing.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct Unmet {
    /// The index of the first condition that did not hold, or of the first change that could not be made.
    #[prost(uint32, tag = 1)]
    pub condition: u32,
    /// The version that its key had, or 0 if it was absent.
    #[prost(uint64, tag = 2)]
    pub version: u64,
    #[prost(enumeration = "Cause", tag = 3)]
    pub cause: i32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Enumeration)]
pub enum Cause {
    Condition = 0,
    NotACounter = 1,
    Overflow = 2,
}

/// An entry with its address, still encoded, so that a replay can pass over other shards cheaply.
#[derive(Clone, Debug, PartialEq)]
pub struct Frame {
    pub shard: ShardId,
    pub version: Version,
    payload: Bytes,
}

impl Frame {
    pub fn put(out: &mut Vec<u8>, shard: ShardId, version: Version, entry: &Entry) {
        out.put_u32_le(shard.0);
        out.put_u64_le(version.0);
        out.put_u32_le(entry.encoded_len() as u32);
        entry.encode_raw(out);
    }

    /// `None` if `body` does not start with a whole frame.
    pub(super) fn take(body: &mut Bytes) -> Option<Self> {
        let shard = ShardId(body.try_get_u32_le().ok()?);
        let version = Version(body.try_get_u64_le().ok()?);
        let length = body.try_get_u32_le().ok()? as usize;
        (length <= body.len()).then(|| Self { shard, version, payload: body.split_to(length) })
    }

    /// Refuses keys that no server logs, since an engine may panic on them.
    pub fn entry(&self) -> Result<Entry, String> {
        let entry = Entry::decode(self.payload.clone()).map_err(|error| error.to_string())?;
        let promised = entry.intent().map_or(&[][..], |intent| &intent.writes);
        match entry.writes.iter().chain(promised).find(|write| !keys::has_valid_length(&write.key)) {
            Some(write) => Err(format!("an entry has a stored key of {} bytes", write.key.len())),
            None => Ok(entry),
        }
    }
}
