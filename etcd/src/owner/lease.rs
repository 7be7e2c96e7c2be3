//! Leases. Each is a row with a deadline in shard time, so a failover delays it and never restarts it (I14).

use bytes::Bytes;
use disco_storage::Record;
use disco_storage::log::Write;
use disco_storage::revisions::rows;

use super::Stop;
use super::check::require;
use super::keyspace::{KEY_OVERHEAD_BYTES, Keyspace};
use crate::limits::MIN_TTL;
use crate::messages::commands::Error;
use crate::messages::*;

struct Lease {
    /// In seconds.
    granted: i64,
    deadline: u64,
}

impl Keyspace<'_> {
    fn lease(&self, id: i64) -> Result<Option<Lease>, Stop> {
        let parse = |Record { value, deadline, .. }: Record| {
            Some(Lease { granted: i64::from_le_bytes(*value.first_chunk()?), deadline: deadline? })
        };
        let found = self.context.rows.get(rows::lease(self.id(), id))?;
        found.map(|record| parse(record).ok_or(Stop::Damaged)).transpose()
    }

    /// 0 stands for none. A repeat's lease was there at first, and may be gone by now.
    pub(super) fn check_lease(&self, id: i64) -> Result<(), Stop> {
        Ok(require(id == 0 || self.is_repeat || self.lease(id)?.is_some(), Error::LeaseNotFound)?)
    }

    /// `now` is rounded down, which must not shorten a life.
    fn deadline_in(&self, seconds: i64) -> u64 {
        self.context.now + 1_000 * seconds as u64 + 1
    }

    /// Its deadline row stays where it is, and is moved when that time comes.
    fn prolong(&mut self, id: i64, lease: &Lease, seconds: i64) {
        let write = Write { key: rows::lease(self.id(), id), value: Some(value_of(lease.granted)) };
        self.leases.push(write, Some(lease.deadline.max(self.deadline_in(seconds))));
    }

    pub(super) fn add_lease(&mut self, id: i64, granted: i64, left: i64) {
        let (row, deadline) = (rows::lease(self.id(), id), self.deadline_in(left));
        self.leases.put_own(row, value_of(granted), deadline);
    }

    pub(super) fn grant(
        &mut self,
        &LeaseGrantRequest { id, ttl }: &LeaseGrantRequest,
    ) -> Result<LeaseResponse, Stop> {
        require(self.lease(id)?.is_none(), Error::LeaseExists)?;
        self.ttl = ttl.max(MIN_TTL);
        self.add_lease(id, self.ttl, self.ttl);
        Ok(LeaseResponse { header: None, id, ttl: self.ttl })
    }

    /// One that is due counts as gone, since some of its keys may be.
    pub(super) fn keep_alive(&mut self, id: i64) -> Result<LeaseResponse, Stop> {
        if let Some(lease) = self.lease(id)?.filter(|lease| lease.deadline > self.context.now) {
            self.prolong(id, &lease, lease.granted);
            self.ttl = lease.granted;
        }
        Ok(LeaseResponse { header: None, id, ttl: self.ttl })
    }

    pub(super) fn revoke(&mut self, id: i64) -> Result<(), Stop> {
        require(self.lease(id)?.is_some(), Error::LeaseNotFound)?;
        Ok(require(self.remove_lease(id)?, Error::RevisionTooLarge)?)
    }

    /// A lease with more keys than a revision takes stays due, and loses the rest in later ones.
    pub(super) fn expire(&mut self, id: i64) -> Result<(), Stop> {
        match self.lease(id)?.filter(|lease| lease.deadline <= self.context.now) {
            // More of its keys may come.
            Some(lease) if self.head.is_importing => self.prolong(id, &lease, MIN_TTL),
            Some(_) => drop(self.remove_lease(id)?),
            None => {}
        }
        Ok(())
    }

    /// Returns whether all of its keys fitted in the revision.
    fn remove_lease(&mut self, id: i64) -> Result<bool, Stop> {
        for row in self.context.rows.scan(&rows::attachments(self.id(), id))? {
            let (row, _) = row?;
            let key = row.slice_ref(rows::attached_key(&row));
            if !self.has_room_for(key.len()) {
                return Ok(false);
            }
            let found = self.get(&key)?.filter(|found| found.lease == id).ok_or(Stop::Damaged)?;
            self.delete(&found)?;
        }
        self.leases.writes.push(Write::delete(rows::lease(self.id(), id)));
        Ok(true)
    }

    pub(super) fn time_to_live(
        &self,
        asked: &LeaseTimeToLiveRequest,
    ) -> Result<LeaseTimeToLiveResponse, Stop> {
        let mut response = LeaseTimeToLiveResponse { id: asked.id, ttl: -1, ..Default::default() };
        let Some(lease) = self.lease(asked.id)? else { return Ok(response) };
        // etcd rounds down, and some time has always passed there.
        response.ttl = (lease.deadline.saturating_sub(self.context.now + 2) / 1_000) as i64;
        response.granted_ttl = lease.granted;
        if asked.keys {
            for row in self.context.rows.scan(&rows::attachments(self.id(), asked.id))? {
                let key = Bytes::copy_from_slice(rows::attached_key(&row?.0));
                self.context.rows.reserve(key.len() + KEY_OVERHEAD_BYTES)?;
                response.keys.push(key);
            }
        }
        Ok(response)
    }

    pub(super) fn leases(&self) -> Result<LeaseLeasesResponse, Stop> {
        let mut response = LeaseLeasesResponse::default();
        for row in self.context.rows.scan(&rows::leases(self.id()))? {
            self.context.rows.reserve(2 * size_of::<LeaseId>())?;
            response.leases.push(LeaseId { id: rows::parse_lease(&row?.0).ok_or(Stop::Damaged)? });
        }
        Ok(response)
    }
}

fn value_of(granted: i64) -> Bytes {
    Bytes::copy_from_slice(&granted.to_le_bytes())
}
