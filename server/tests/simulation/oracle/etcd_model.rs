//! etcd's rules at their plainest, for the commands that the clients send: every state is a whole copy.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_etcd::messages::commands::command::Kind;
use disco_etcd::messages::commands::{Answer, Error};
use disco_etcd::messages::compare::TargetUnion;
use disco_etcd::messages::event::EventType;
use disco_etcd::messages::request_op::Request;
use disco_etcd::messages::response_op::Response;
use disco_etcd::messages::*;
use disco_proto::ids::Version;
use prost::Message;
use tokio::time::Instant;

/// A namespace after one entry.
#[derive(Clone, Debug)]
pub struct State {
    pub version: Version,
    pub revision: i64,
    pub compacted: i64,
    pub keys: BTreeMap<Bytes, KeyValue>,
    /// With the real time from which each may expire.
    pub leases: BTreeMap<i64, Instant>,
    /// What the entry has changed.
    pub events: Vec<Event>,
}

impl Default for State {
    fn default() -> Self {
        let (keys, leases, events) = Default::default();
        Self { version: Version(0), revision: 1, compacted: -1, keys, leases, events }
    }
}

/// One command, on the last of `states`.
pub struct Run<'a> {
    states: &'a [State],
    pub after: State,
}

impl<'a> Run<'a> {
    pub fn new(states: &'a [State], before: &State) -> Self {
        Self { states, after: State { events: Vec::new(), ..before.clone() } }
    }

    /// A lease that it grants or renews may expire from `lives_until` on. The answer has no epoch.
    pub fn answer(&mut self, command: &Kind, lives_until: Instant) -> Answer {
        let before = self.after.clone();
        match self.run(command, lives_until) {
            Ok(response) => {
                Answer { revision: self.after.revision, response: response.into(), ..Default::default() }
            }
            Err(error) => {
                self.after = before;
                Answer { error: error.into(), ..Default::default() }
            }
        }
    }

    fn run(&mut self, command: &Kind, lives_until: Instant) -> Result<Vec<u8>, Error> {
        let State { leases, revision, compacted, .. } = &mut self.after;
        Ok(match command {
            Kind::Range(range) => self.range(range)?.encode_to_vec(),
            Kind::Put(put) => self.put(put)?.encode_to_vec(),
            Kind::DeleteRange(delete) => self.delete_range(delete).encode_to_vec(),
            Kind::Txn(txn) => self.txn(txn)?.encode_to_vec(),
            Kind::Compact(compact) if compact.revision <= *compacted => return Err(Error::Compacted),
            Kind::Compact(compact) if compact.revision > *revision => return Err(Error::FutureRevision),
            Kind::Compact(compact) => {
                *compacted = compact.revision;
                Vec::new()
            }
            Kind::Grant(grant) if leases.contains_key(&grant.id) => return Err(Error::LeaseExists),
            &Kind::Grant(LeaseGrantRequest { id, ttl }) => {
                leases.insert(id, lives_until);
                LeaseResponse { header: None, id, ttl }.encode_to_vec()
            }
            &Kind::KeepAlive(LeaseId { id }) => {
                let renewed = leases.get_mut(&id).map(|until| *until = lives_until.max(*until));
                LeaseResponse { header: None, id, ttl: renewed.map_or(0, |()| TTL) }.encode_to_vec()
            }
            Kind::Revoke(lease) => self.revoke(lease.id).map(|()| Vec::new())?,
            Kind::Head(_) => Vec::new(),
            other => unreachable!("no client sends {other:?}"),
        })
    }

    fn next_revision(&self) -> i64 {
        self.after.revision + i64::from(self.after.events.is_empty())
    }

    fn change(&mut self, kind: EventType, kv: KeyValue) -> Option<KeyValue> {
        let State { keys, events, revision, .. } = &mut self.after;
        *revision = kv.mod_revision;
        let prev_kv = if kind == EventType::Put {
            keys.insert(kv.key.clone(), kv.clone())
        } else {
            keys.remove(&kv.key)
        };
        events.push(Event { r#type: kind.into(), kv: Some(kv), prev_kv: prev_kv.clone() });
        prev_kv
    }

    fn range(&self, range: &RangeRequest) -> Result<RangeResponse, Error> {
        let keys = match range.revision {
            0 => &self.after.keys,
            past if past > self.after.revision => return Err(Error::FutureRevision),
            past if past < self.after.compacted => return Err(Error::Compacted),
            past => &self.states.iter().rfind(|state| state.revision <= past).expect("one is at 1").keys,
        };
        let span = span_of(&range.key, &range.range_end);
        let mut kvs = Vec::from_iter(keys.values().filter(|kv| span.contains(&kv.key)).cloned());
        let count = kvs.len() as i64;
        kvs.truncate(if range.limit > 0 { range.limit as usize } else { usize::MAX });
        Ok(RangeResponse { header: None, more: (kvs.len() as i64) < count, kvs, count })
    }

    fn put(&mut self, put: &PutRequest) -> Result<PutResponse, Error> {
        let (PutRequest { key, value, lease, .. }, mod_revision) = (put.clone(), self.next_revision());
        if lease != 0 && !self.after.leases.contains_key(&lease) {
            return Err(Error::LeaseNotFound);
        }
        let before = self.after.keys.get(&key).map(|before| (before.create_revision, before.version + 1));
        let (create_revision, version) = before.unwrap_or((mod_revision, 1));
        let prev_kv = self
            .change(EventType::Put, KeyValue { key, create_revision, mod_revision, version, value, lease });
        Ok(PutResponse { header: None, prev_kv: prev_kv.filter(|_| put.prev_kv) })
    }

    fn delete_where(&mut self, is_meant: impl Fn(&KeyValue) -> bool) -> Vec<KeyValue> {
        let deleted = Vec::from_iter(self.after.keys.values().filter(|kv| is_meant(kv)).cloned());
        for KeyValue { key, .. } in deleted.clone() {
            self.change(
                EventType::Delete,
                KeyValue { key, mod_revision: self.next_revision(), ..Default::default() },
            );
        }
        deleted
    }

    fn delete_range(&mut self, delete: &DeleteRangeRequest) -> DeleteRangeResponse {
        let deleted = self.delete_where(|kv| span_of(&delete.key, &delete.range_end).contains(&kv.key));
        let count = deleted.len() as i64;
        DeleteRangeResponse {
            header: None,
            deleted: count,
            prev_kvs: if delete.prev_kv { deleted } else { Vec::new() },
        }
    }

    pub fn revoke(&mut self, id: i64) -> Result<(), Error> {
        self.after.leases.remove(&id).ok_or(Error::LeaseNotFound)?;
        self.delete_where(|kv| kv.lease == id);
        Ok(())
    }

    /// Its one compare is of a key's mod_revision, and its ranges read the present.
    fn txn(&mut self, txn: &TxnRequest) -> Result<TxnResponse, Error> {
        let found = self.after.keys.get(&txn.compare[0].key).map_or(0, |kv| kv.mod_revision);
        let succeeded = txn.compare[0].target_union == Some(TargetUnion::ModRevision(found));
        let mut responses = Vec::new();
        for operation in if succeeded { &txn.success } else { &txn.failure } {
            let header =
                |run: &Self| Some(ResponseHeader { revision: run.after.revision, ..Default::default() });
            let response = match operation.request.as_ref() {
                Some(Request::RequestRange(range)) => {
                    Response::ResponseRange(RangeResponse { header: header(self), ..self.range(range)? })
                }
                Some(Request::RequestPut(put)) => {
                    let put = self.put(put)?;
                    Response::ResponsePut(PutResponse { header: header(self), ..put })
                }
                other => unreachable!("no client sends {other:?}"),
            };
            responses.push(ResponseOp { response: Some(response) });
        }
        Ok(TxnResponse { header: None, succeeded, responses })
    }
}

/// Of every lease, in seconds.
pub const TTL: i64 = 2;
