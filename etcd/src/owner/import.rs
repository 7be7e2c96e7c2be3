//! Takes in the keys and leases of another etcd, with the revisions that they have there.

use std::collections::BTreeSet;

use disco_proto::{Span, after};
use disco_storage::revisions::MAX_REVISION;

use super::Stop;
use super::check::require;
use super::keyspace::Keyspace;
use crate::limits::MAX_TTL;
use crate::messages::commands::{Error, Load, LoadedLease};

impl Keyspace<'_> {
    pub(super) fn load(&mut self, load: &Load) -> Result<(), Stop> {
        let sound = |holds| require(holds, Error::BadImport);
        if load.is_first {
            require(self.head.revision == 1, Error::NotNew)?;
            sound((1..MAX_REVISION / 2).contains(&load.revision))?;
            // A watch that has had the source's last revision can go on, and one that has not is told so.
            self.head = self.head.skip_to(load.revision + 1);
        }
        sound((load.is_first || self.head.is_importing) && load.revision == self.head.revision - 1)?;
        self.head.is_importing = !load.is_last;
        let mut leases = BTreeSet::from([0]);
        for &LoadedLease { id, granted, left } in &load.leases {
            sound(leases.insert(id) && (1..=MAX_TTL).contains(&granted) && (0..=MAX_TTL).contains(&left))?;
            self.add_lease(id, granted, left);
        }
        if let (Some(first), Some(last)) = (load.kvs.first(), load.kvs.last()) {
            sound(load.kvs.is_sorted_by(|a, b| a.key < b.key))?;
            let span = Span { start: first.key.clone(), end: Some(after(&last.key)) };
            sound(self.at(&span, self.base)?.next().transpose()?.is_none())?;
        }
        for kv in &load.kvs {
            let revisions = [1, kv.create_revision, kv.mod_revision, load.revision];
            sound(kv.version > 0 && revisions.is_sorted())?;
            if leases.insert(kv.lease) {
                self.check_lease(kv.lease)?;
            }
            self.change(kv.clone(), None)?;
        }
        Ok(())
    }
}
