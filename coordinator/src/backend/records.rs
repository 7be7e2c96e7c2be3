//! The embedded store's state machine: all records, and what a transaction does to them.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::{Error, Folder, Key, Listing, Op, Revision, Stored};

/// What becomes of each record that is touched. `None` removes it.
pub(super) type Changes = BTreeMap<Key, Option<Stored>>;

/// Cheap to clone: copies share a folder until one of them changes it.
#[derive(Clone, Debug, Default)]
pub(super) struct Records([Edition; Folder::ALL.len()]);

/// A folder at one moment.
#[derive(Clone, Debug, Default)]
pub(super) struct Edition {
    /// Rises with every change to the folder.
    pub number: u64,
    pub listing: Arc<Listing>,
}

impl Records {
    pub fn folder(&self, folder: Folder) -> &Edition {
        &self.0[folder as usize]
    }

    pub fn get(&self, key: &Key) -> Option<&Stored> {
        self.folder(key.folder).listing.get(&key.name)
    }

    /// Applies all steps or none. Each step sees those before it.
    pub fn commit(&mut self, ops: Vec<Op>) -> Result<Changes, Error> {
        let mut changes = Changes::new();
        for op in ops {
            let revision = |key: &Key| {
                changes.get(key).map_or(self.get(key), Option::as_ref).map(|stored| stored.revision)
            };
            let (key, change) = match op {
                Op::Create(key, data) if revision(&key).is_none() => {
                    (key, Some(Stored { data, revision: Revision::FIRST }))
                }
                Op::Set(key, at, data) if revision(&key) == Some(at) => {
                    (key, Some(Stored { data, revision: at.next() }))
                }
                Op::Delete(key, at) if revision(&key) == Some(at) => (key, None),
                Op::Check(key, at) if revision(&key) == Some(at) => continue,
                Op::Exists(key) if revision(&key).is_some() => continue,
                Op::Absent(key) if revision(&key).is_none() => continue,
                _ => return Err(Error::Conflict),
            };
            changes.insert(key, change);
        }
        self.apply(&changes);
        Ok(changes)
    }

    pub fn apply(&mut self, changes: &Changes) {
        for (key, change) in changes {
            let edition = &mut self.0[key.folder as usize];
            edition.number += 1;
            let listing = Arc::make_mut(&mut edition.listing);
            match change {
                Some(stored) => listing.insert(key.name.clone(), stored.clone()),
                None => listing.remove(&key.name),
            };
        }
    }

    /// The changes that make these records from none.
    pub fn snapshot(&self) -> Changes {
        Folder::ALL
            .into_iter()
            .flat_map(|folder| changes_making(folder, &self.folder(folder).listing))
            .collect()
    }
}

pub(super) fn changes_making(folder: Folder, listing: &Listing) -> Changes {
    listing.iter().map(|(name, stored)| (Key { folder, name: name.clone() }, Some(stored.clone()))).collect()
}
