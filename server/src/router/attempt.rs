//! One attempt at a call. It waits for nothing.

use bytes::Bytes;
use disco_proto::Span;
use disco_proto::ids::Version;
use disco_proto::limits::MESSAGE_TARGET_BYTES;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{EtcdCall, Failure, GetResponse, Mode, Namespace, Peeked, etcd_call};
use disco_storage::{Fetched, keys};

use super::snapshot::{Next, RouteSnapshot};
use super::{Call, Router, Traffic};
use crate::env::Point;
use crate::shard::host::{Awaited, Host, NO_LEASE, Proposal, Refusal, Shard};

impl Router {
    /// `Ok` means that the call was answered, or is in the log.
    pub(super) fn attempt(&self, routes: &RouteSnapshot, call: &mut Call) -> Result<(), Next> {
        if let Operation::Internal(step) = &call.operation {
            return self.attempt_step(routes, step.clone(), call);
        }
        let (namespace, tick) = (routes.routing.namespace(call.namespace_id)?, routes.routing.tick);
        let token = call.operation.token(namespace)?;
        if let Some(feature) = call.operation.new_feature() {
            routes.require_format_2(feature)?;
        }
        let id = routes.routing.shard_of(token);
        call.shard = id;
        let find = || routes.find(id, &self.cluster.own_address);
        let mut propose = |proposal| {
            let (host, shard) = find()?;
            let outcome =
                shard.write(host, namespace, proposal, &call.fetched, &mut call.awaited, &mut call.responder);
            Ok::<_, Next>((host, outcome.map_err(|refusal| Next::after(refusal, host, &shard))?))
        };
        let (host, outcome) = match (&call.operation, &call.piece) {
            (Operation::Write(write), _) => propose(Proposal::write(namespace.id, write, tick)?)?,
            (Operation::Update(update), _) => propose(Proposal::update(namespace.id, update, tick)?)?,
            (Operation::Renewal(renewal), _) => propose(Proposal::renewal(namespace.id, renewal, tick)?)?,
            (Operation::Poll(_), _) => return Err(Next::Poll),
            (Operation::Etcd(asked), _) if asked.kind() == etcd_call::Kind::Poll => return Err(Next::Poll),
            (Operation::Etcd(asked), _) => return self.attempt_etcd(routes, &EtcdCall::clone(asked), call),
            (Operation::Transaction(_) | Operation::Internal(_), _) => {
                return find().and_then(|(host, home)| Err(Next::Drive(host.clone(), home)));
            }
            (Operation::DeletePiece(asked), Some(found)) => {
                propose(Proposal::delete_piece(asked, found, tick)?)?
            }
            (Operation::DeletePiece(asked), None) => {
                let (host, shard) = find()?;
                let snapshot = shard.snapshot_with(host, Version(asked.up_to));
                let snapshot = snapshot.map_err(|refusal| Next::after(refusal, host, &shard))?;
                return Err(Next::Scan(shard, self.local_disk.hold(snapshot)));
            }
            (Operation::Get(key), _) => {
                let (host, shard) = find()?;
                let read = get(host, &shard, namespace, key, &mut call.awaited, &call.fetched);
                (host, Some(Outcome::Read(read.map_err(|refusal| Next::after(refusal, host, &shard))?)))
            }
            (Operation::ShardVersion(_), _) => {
                let (host, shard) = find()?;
                let all = || keys::stored_span(namespace.id, &Span { start: Bytes::new(), end: None });
                let version =
                    shard.await_intents(host, all, &mut call.awaited).and_then(|()| shard.newest_version());
                let version = version.map_err(|refusal| Next::after(refusal, host, &shard))?;
                (host, Some(Outcome::ShardVersion(version.0)))
            }
            (Operation::Peek(peek), _) => {
                let host = (*routes.host).as_ref().map_err(Failure::unavailable)?;
                (host, Some(Outcome::Peeked(peek_at(host, routes, &self.traffic, namespace, &peek.keys))))
            }
        };
        call.answer(host, outcome)?;
        self.traffic.count(id, namespace.id, &call.operation);
        Ok(())
    }
}

impl Call {
    /// `None` is a write whose responder has gone to the log.
    #[inline]
    pub(super) fn answer(&mut self, host: &Host, outcome: Option<Outcome>) -> Result<(), Next> {
        if let Some(outcome) = outcome {
            let leased = host.lease.check().ok_or_else(|| Next::wait(self.shard, NO_LEASE))?;
            if let Some(responder) = self.responder.take() {
                responder.answer(outcome, leased);
            }
        }
        Ok(())
    }
}

/// Reads the keys that are owned here and in memory, until they fill a message.
fn peek_at(
    host: &Host,
    routes: &RouteSnapshot,
    traffic: &Traffic,
    namespace: &Namespace,
    keys: &[Bytes],
) -> Peeked {
    let (mut peeked, mut bytes) = (Peeked::default(), 0);
    for (index, key) in (0..).zip(keys) {
        if bytes < MESSAGE_TARGET_BYTES
            && let Some(shard) = host.shard(routes.routing.shard_of(namespace.token(key)))
            && let Ok(read) = get(host, &shard, namespace, key, &mut Awaited::default(), &[])
        {
            traffic.count_read(shard.id, namespace.id, key);
            bytes += read.value.len();
            peeked.indexes.push(index);
            peeked.reads.push(read);
        }
    }
    peeked
}

fn get(
    host: &Host,
    shard: &Shard,
    namespace: &Namespace,
    key: &[u8],
    awaited: &mut Awaited,
    fetched: &[Fetched],
) -> Result<GetResponse, Refusal> {
    let key = keys::stored(namespace.id, key);
    if namespace.mode() == Mode::Write {
        shard.flush_for_read(host, Some(&key), &mut awaited.buffered)?;
    }
    shard.await_intents(host, || Span::of_key(key.clone()), awaited)?;
    let found = shard.get(key, fetched)?;
    host.hook.reach(Point::GetRead);
    Ok(found)
}
