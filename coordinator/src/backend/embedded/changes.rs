//! Changed records as Protocol Buffers, for the journal and the wire.

use bytes::Bytes;

use crate::backend::records::Changes;
use crate::backend::{Folder, Key, Revision, Stored};

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct EncodedChanges {
    #[prost(message, repeated, tag = "1")]
    records: Vec<EncodedRecord>,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(super) struct EncodedRecord {
    #[prost(string, tag = "1")]
    pub folder: String,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(int32, tag = "3")]
    pub revision: i32,
    /// Unset: there is no such record.
    #[prost(bytes = "vec", optional, tag = "4")]
    pub data: Option<Vec<u8>>,
}

impl EncodedRecord {
    pub fn new(key: &Key, revision: Revision, data: Option<&Bytes>) -> Self {
        let (folder, name) = (key.folder.name().to_owned(), key.name.clone());
        Self { folder, name, revision: revision.0, data: data.map(|data| data.to_vec()) }
    }

    pub fn into_parts(self) -> Option<(Key, Revision, Option<Bytes>)> {
        let key = Key { folder: folder_named(&self.folder)?, name: self.name };
        Some((key, Revision(self.revision), self.data.map(Bytes::from)))
    }
}

pub(super) fn folder_named(name: &str) -> Option<Folder> {
    Folder::ALL.into_iter().find(|folder| folder.name() == name)
}

impl EncodedChanges {
    pub fn new(changes: &Changes) -> Self {
        let records = changes.iter().map(|(key, change)| match change {
            Some(stored) => EncodedRecord::new(key, stored.revision, Some(&stored.data)),
            None => EncodedRecord::new(key, Revision::FIRST, None),
        });
        Self { records: records.collect() }
    }

    pub fn into_changes(self) -> Option<Changes> {
        let change = |record: EncodedRecord| {
            let (key, revision, data) = record.into_parts()?;
            Some((key, data.map(|data| Stored { data, revision })))
        };
        self.records.into_iter().map(change).collect()
    }
}
