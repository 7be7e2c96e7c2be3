//! A namespace as one command sees it, with what that has changed so far.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_proto::Span;
use disco_storage::keys;
use disco_storage::log::{Entry, Write};
use disco_storage::revisions::{Head, Meta, Revised, RevisedKey, rows};
use prost::Message;

use super::check::require;
use super::scan::{self, Keys, overlay};
use super::{Context, Stop};
use crate::limits::{MAX_REVISION_BYTES, MAX_REVISION_KEYS};
use crate::messages::commands::Error;
use crate::messages::*;

/// What a key of an answer takes besides its encoded bytes.
pub(super) const KEY_OVERHEAD_BYTES: usize = 48;

pub(super) struct Keyspace<'a> {
    pub context: Context<'a>,
    /// The revision that the command runs on: the head's, unless it is a repeat.
    pub base: i64,
    pub is_repeat: bool,
    /// As the command leaves it.
    pub head: Head,
    /// The lifetime that it has given a lease.
    pub ttl: i64,
    /// In order, each with the revision of the value that it replaces. A delete has the version 0.
    changes: Vec<(KeyValue, i64)>,
    changed_bytes: usize,
    /// Writes to the rows of leases.
    pub leases: Entry,
}

impl<'a> Keyspace<'a> {
    pub fn new(context: Context<'a>) -> Self {
        Self { is_repeat: false, ..Self::repeating(context, context.head.revision) }
    }

    pub fn repeating(context: Context<'a>, base: i64) -> Self {
        let (head, leases) = (Head { revision: base, ..context.head }, Entry::default());
        Self { context, base, is_repeat: true, head, ttl: 0, changes: Vec::new(), changed_bytes: 0, leases }
    }

    pub fn id(&self) -> u32 {
        self.head.namespace_id
    }

    pub fn revision(&self) -> i64 {
        self.head.revision
    }

    pub fn check_revision(&self, revision: i64) -> Result<(), Error> {
        require(revision <= self.base, Error::FutureRevision)?;
        require(revision <= 0 || revision >= self.head.compacted, Error::Compacted)
    }

    /// Without the command's own changes.
    pub fn at(&self, span: &Span, revision: i64) -> Result<Keys<'a>, Stop> {
        let Context { rows, head, applied, .. } = self.context;
        match revision {
            _ if revision == head.revision => scan::present(rows, self.id(), span),
            _ if revision <= applied => scan::past(rows, self.id(), span, revision),
            _ => Err(Stop::Wait("the revision that it reads is still being synced to the mount")),
        }
    }

    pub fn latest(&self, span: &Span) -> Result<Keys<'a>, Stop> {
        let own = self.changes.iter().map(|(changed, _)| changed).filter(|it| span.contains(&it.key));
        let own = BTreeMap::from_iter(own.map(|it| (it.key.clone(), (it.version > 0).then(|| it.clone()))));
        Ok(overlay(self.at(span, self.base)?, own))
    }

    /// As it was before the command.
    pub fn get(&self, key: &Bytes) -> Result<Option<KeyValue>, Stop> {
        Ok(self.at(&Span::of_key(key.clone()), self.base)?.next().transpose()?.map(|(_, found)| found))
    }

    /// A copy for the answer, which then keeps no block in memory.
    pub fn keep(&self, found: &KeyValue) -> Result<KeyValue, Stop> {
        self.context.rows.reserve(found.encoded_len() + KEY_OVERHEAD_BYTES)?;
        Ok(copy_of(found))
    }

    pub fn has_room_for(&self, bytes: usize) -> bool {
        self.changes.len() < MAX_REVISION_KEYS && self.changed_bytes + bytes <= MAX_REVISION_BYTES
    }

    pub fn change(&mut self, after: KeyValue, before: Option<&KeyValue>) -> Result<(), Stop> {
        let bytes = after.key.len() + after.value.len();
        require(self.has_room_for(bytes), Error::RevisionTooLarge)?;
        let (id, (previous, old_lease)) =
            (self.id(), before.map_or((0, 0), |it| (it.mod_revision, it.lease)));
        if after.lease != old_lease {
            for (lease, value) in [(old_lease, None), (after.lease, Some(Bytes::new()))] {
                let write = || Write { key: rows::attachment(id, lease, &after.key), value };
                self.leases.writes.extend((lease != 0).then(write));
            }
        }
        self.head.revision = self.head.revision.max(after.mod_revision);
        self.changed_bytes += bytes;
        self.changes.push((after, previous));
        Ok(())
    }

    pub fn delete(&mut self, found: &KeyValue) -> Result<(), Stop> {
        let key = Bytes::copy_from_slice(&found.key);
        self.change(KeyValue { key, mod_revision: self.base + 1, ..KeyValue::default() }, Some(found))
    }

    /// No other operation of the command has changed the key: that was checked.
    pub fn put(&mut self, put: &PutRequest) -> Result<PutResponse, Stop> {
        self.check_lease(put.lease)?;
        let before = self.get(&put.key)?;
        let mod_revision = self.base + 1;
        let (key, value, lease) = (put.key.clone(), put.value.clone(), put.lease);
        let mut after =
            KeyValue { key, create_revision: mod_revision, mod_revision, version: 1, value, lease };
        match &before {
            Some(before) => {
                (after.create_revision, after.version) = (before.create_revision, before.version + 1);
                if put.ignore_value {
                    // The request is small, and the entry takes memory as an answer does.
                    after.value = self.keep(before)?.value;
                }
                if put.ignore_lease {
                    after.lease = before.lease;
                }
            }
            None => require(!put.ignore_value && !put.ignore_lease, Error::KeyNotFound)?,
        }
        self.change(after, before.as_ref())?;
        let prev_kv = before.filter(|_| put.prev_kv).map(|before| self.keep(&before)).transpose()?;
        Ok(PutResponse { header: None, prev_kv })
    }

    pub fn delete_range(&mut self, delete: &DeleteRangeRequest) -> Result<DeleteRangeResponse, Stop> {
        let mut response = DeleteRangeResponse::default();
        for found in self.latest(&span_of(&delete.key, &delete.range_end))? {
            let (_, found) = found?;
            self.delete(&found)?;
            response.deleted += 1;
            response.prev_kvs.extend(delete.prev_kv.then(|| self.keep(&found)).transpose()?);
        }
        Ok(response)
    }

    /// The rows go later, in the background.
    pub fn compact(&mut self, revision: i64) -> Result<(), Stop> {
        require(revision > self.head.compacted, Error::Compacted)?;
        require(revision <= self.head.revision, Error::FutureRevision)?;
        self.head.compacted = revision;
        Ok(())
    }

    pub fn into_entry(self) -> Entry {
        let Self { context, head, changes, leases, .. } = self;
        let (mut entry, mut revised) = (Entry::default(), Revised { head, keys: Vec::new() });
        for (KeyValue { key, create_revision, mod_revision, version, value, lease }, previous) in changes {
            let meta = Meta { created: create_revision, modified: mod_revision, puts: version, lease };
            revised.keys.push(RevisedKey { meta, previous });
            let key = keys::stored(head.namespace_id, &key);
            entry.writes.push(Write { key, value: (version > 0).then_some(value) });
        }
        for (index, write) in leases.writes.into_iter().enumerate() {
            entry.push(write, leases.deadlines.get(index).copied().filter(|&deadline| deadline > 0));
        }
        entry.revised = (head != context.head || !revised.keys.is_empty()).then(|| Box::new(revised));
        entry
    }
}

pub(super) fn copy_of(found: &KeyValue) -> KeyValue {
    KeyValue {
        key: Bytes::copy_from_slice(&found.key),
        value: Bytes::copy_from_slice(&found.value),
        ..*found
    }
}
