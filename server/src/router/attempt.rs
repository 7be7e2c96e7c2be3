//! One attempt at a call. It waits for nothing.

use bytes::Bytes;
use disco_proto::ids::Version;
use disco_proto::limits::MESSAGE_TARGET_BYTES;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, GetResponse, Mode, Namespace, Peeked};
use disco_storage::{Fetched, keys};

use super::snapshot::{Next, RouteSnapshot};
use super::{Call, Router, Traffic};
use crate::env::Point;
use crate::shard::host::{Host, NO_LEASE, Proposal, Refusal, Shard};

impl Router {
    /// `Ok` means that the call was answered, or is in the log.
    pub(super) fn attempt(&self, routes: &RouteSnapshot, call: &mut Call) -> Result<(), Next> {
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
            let outcome = shard.write(host, namespace, proposal, &call.fetched, &mut call.responder);
            Ok::<_, Next>((host, outcome.map_err(|refusal| Next::after(refusal, host, &shard))?))
        };
        let (host, outcome) = match (&call.operation, &call.piece) {
            (Operation::Write(write), _) => propose(Proposal::write(namespace.id, write, tick)?)?,
            (Operation::Update(update), _) => propose(Proposal::update(namespace.id, update, tick)?)?,
            (Operation::Renewal(renewal), _) => propose(Proposal::renewal(namespace.id, renewal, tick)?)?,
            (Operation::Poll(_), _) => return Err(Next::Poll),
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
                let version = shard.newest_version().map_err(|refusal| Next::after(refusal, host, &shard))?;
                (host, Some(Outcome::ShardVersion(version.0)))
            }
            (Operation::Peek(peek), _) => {
                let host = (*routes.host).as_deref().map_err(Failure::unavailable)?;
                (host, Some(Outcome::Peeked(peek_at(host, routes, &self.traffic, namespace, &peek.keys))))
            }
        };
        if let Some(outcome) = outcome {
            let leased = host.lease.check().ok_or_else(|| Next::wait(id, NO_LEASE))?;
            if let Some(responder) = call.responder.take() {
                responder.answer(outcome, leased);
            }
        }
        self.traffic.count(id, namespace.id, &call.operation);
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
            && let Ok(read) = get(host, &shard, namespace, key, &mut None, &[])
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
    awaited: &mut Option<Version>,
    fetched: &[Fetched],
) -> Result<GetResponse, Refusal> {
    let key = keys::stored(namespace.id, key);
    if namespace.mode() == Mode::Write {
        shard.flush_for_read(host, Some(&key), awaited)?;
    }
    let found = shard.get(key, fetched)?;
    host.hook.reach(Point::GetRead);
    Ok(found)
}
