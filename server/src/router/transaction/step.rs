//! Carries one step to its shard. It is a call like any other, and so waits, fetches rows and is forwarded as they are.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use disco_proto::ids::ShardId;
use disco_proto::internal::{Step, StepReply, step, step_reply};
use disco_proto::limits::MAX_BATCH_BYTES;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, InternalCall};
use disco_storage::transactions::Attempt;
use disco_storage::{Fetched, keys};
use futures::future::BoxFuture;
use prost::Message;

use crate::router::snapshot::{Next, RouteSnapshot};
use crate::router::{Call, Router};
use crate::shard::host::{Shard, StepProposal, malformed_step, reply};

impl Router {
    /// One attempt. It is boxed because a call may start a transaction, which makes calls.
    pub(super) fn send_step(
        self: &Arc<Self>,
        shard: ShardId,
        attempt: Attempt,
        kind: step::Kind,
    ) -> BoxFuture<'_, Result<step_reply::Kind, Failure>> {
        let may_forward = !matches!(kind, step::Kind::Check(_) | step::Kind::Commit(_));
        let unlocks = kind.part().is_none();
        let step = Step { attempt: Some(attempt.into()), kind: Some(kind) };
        let call = InternalCall { shard: shard.0, request: step.encode_to_vec().into(), unlocks };
        Box::pin(async move {
            match self.call(keys::INTERNAL_NAMESPACE, Operation::Internal(call), may_forward).await {
                Outcome::Failure(failure) => Err(failure),
                Outcome::Internal(reply) => {
                    StepReply::decode(reply).ok().and_then(|it| it.kind).ok_or_else(unexpected)
                }
                _ => Err(unexpected()),
            }
        })
    }

    /// As [`attempt`](Self::attempt) does for a call in a namespace.
    pub(in crate::router) fn attempt_step(
        &self,
        routes: &RouteSnapshot,
        InternalCall { shard, request, .. }: InternalCall,
        call: &mut Call,
    ) -> Result<(), Next> {
        let step = Step::decode(request).ok().filter(|_| shard < self.cluster.config.shards);
        let Some(Step { attempt: Some(attempt), kind: Some(kind) }) = step else {
            return Err(malformed_step().into());
        };
        let attempt = Attempt::from(attempt);
        routes.require_format_2("a transaction").map_err(|refusal| Failure::unavailable(refusal.message))?;
        // An intent is resolved even if its namespace has been dropped.
        kind.part().map(|part| routes.routing.namespace(part.namespace_id)).transpose()?;
        call.shard = ShardId(shard);
        let (host, shard) = routes.find(call.shard, &self.cluster.own_address)?;
        let outcome = match &kind {
            step::Kind::Inquire(intent) => shard.may_need(attempt, (*intent).into()).map(|may| {
                Some(reply(if may { step_reply::Kind::Yes(true) } else { step_reply::Kind::No(true) }))
            }),
            _ => {
                let proposal = StepProposal::new(attempt, &kind, routes.routing.tick)?;
                shard.step(host, proposal, &call.fetched, &mut call.awaited, &mut call.responder)
            }
        };
        let outcome = outcome.map_err(|refusal| Next::after(refusal, host, &shard))?;
        if let Some(part) = kind.part().filter(|_| outcome.is_none()) {
            part.transaction
                .iter()
                .for_each(|asked| self.traffic.count_part(shard.id, part.namespace_id, asked));
        }
        call.answer(host, outcome)
    }
}

pub(super) fn unexpected() -> Failure {
    Failure::unknown("a shard gave an unexpected answer to a step of the transaction")
}

/// Fetches the rows of a step, with whole values only where it reads them. If those do not fit in its room, the error
/// is its reply. Blocks.
pub fn fetch_for_step(
    call: &InternalCall,
    shard: &Shard,
    rows: Vec<Bytes>,
) -> disco_storage::Result<Result<Vec<Fetched>, Outcome>> {
    let kind = Step::decode(call.request.clone()).ok().and_then(|step| step.kind);
    let part = kind.as_ref().and_then(step::Kind::part).cloned().unwrap_or_default();
    let reads = part.transaction.iter().flat_map(|asked| &asked.reads);
    let reads = BTreeSet::from_iter(reads.map(|key| keys::stored(part.namespace_id, key)));
    let (mut fetched, mut bytes) = (Vec::with_capacity(rows.len()), 0);
    for key in rows {
        let (is_result, is_read) = (keys::is_internal(&key), reads.contains(&key));
        let row = shard.instance.fetch_row(key)?;
        bytes += row.record.as_ref().filter(|_| is_read).map_or(0, |record| record.value.len() as u64);
        fetched.push(if is_result || (is_read && bytes <= part.room) { row } else { row.shortened() });
        if bytes > MAX_BATCH_BYTES as u64 {
            break;
        }
    }
    Ok(if bytes > part.room { Err(reply(step_reply::Kind::NeedsRoom(bytes))) } else { Ok(fetched) })
}
