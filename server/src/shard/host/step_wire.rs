//! Translates between the steps of a transaction as servers send them, and the machine.

use disco_proto::ids::Version;
use disco_proto::internal::{self, Found, StepReply, step, step_reply};
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, GetResponse, TransactResponse};
use disco_proto::validate;
use disco_storage::keys;
use disco_storage::log::Unmet;
use disco_storage::requests::Decision;
use disco_storage::transactions::{Attempt, Commit, Read};
use prost::Message;

use super::wire::{changes_of, conditions_of, request_of};
use crate::shard::machine::{Home, Part, Prepared, Step};

/// A step on its way to a shard.
pub struct StepProposal {
    pub step: Step,
    pub attempt: Attempt,
    /// The cluster's.
    pub tick: u64,
    /// The attempt may have intents elsewhere.
    pub has_locks: bool,
    pub writes_elsewhere: bool,
}

impl StepProposal {
    pub fn new(attempt: Attempt, kind: &step::Kind, tick: u64) -> Result<Self, Failure> {
        let (step, writes_elsewhere) = match kind {
            step::Kind::Check(home) => (Step::Check(home_of(home, tick)?), home.writes_elsewhere),
            step::Kind::Prepare(part) => (Step::Prepare(attempt, part_of(part)?), false),
            step::Kind::Commit(home) => {
                (Step::Commit(home_of(home, tick)?, others_of(attempt, home)), home.writes_elsewhere)
            }
            step::Kind::Apply(version) => (Step::Apply(attempt, Version(*version)), false),
            step::Kind::Release(version) => (Step::Release(attempt, Version(*version)), false),
            step::Kind::Inquire(_) => return Err(malformed_step()),
        };
        let has_locks = kind.part().is_some_and(|part| part.has_locks);
        Ok(Self { step, attempt, tick, has_locks, writes_elsewhere })
    }
}

pub fn malformed_step() -> Failure {
    Failure::invalid("the internal call is malformed")
}

fn part_of(part: &internal::Part) -> Result<Part, Failure> {
    let (id, asked) = (part.namespace_id, part.transaction.as_ref().ok_or_else(malformed_step)?);
    validate::transaction(asked)?;
    Ok(Part {
        conditions: conditions_of(id, &asked.conditions),
        reads: asked.reads.iter().map(|key| keys::stored(id, key)).collect(),
        changes: changes_of(id, &asked.changes),
        room: part.room as usize,
    })
}

fn home_of(home: &internal::Home, tick: u64) -> Result<Home, Failure> {
    let part = home.part.as_ref().ok_or_else(malformed_step)?;
    let writing = part.transaction.as_ref().filter(|asked| !asked.changes.is_empty());
    let request = writing.map(|asked| request_of(&asked.request_id, tick)).transpose()?.flatten();
    Ok(Home { request, part: part_of(part)?, has_reads: home.has_reads })
}

fn others_of(attempt: Attempt, home: &internal::Home) -> Result<Prepared, Unmet> {
    if let Some(internal::Unmet { index, version, cause }) = home.unmet {
        return Err(Unmet { condition: index, version, cause });
    }
    let TransactResponse { reads, sums } = home.found.clone().unwrap_or_default();
    let read = |GetResponse { value, version, ttl_ms, .. }| Read { value, version, ttl_ms };
    let intents = home.intents.iter().map(|&intent| intent.into()).collect();
    Ok(Prepared { commit: Commit { attempt, intents }, reads: reads.into_iter().map(read).collect(), sums })
}

pub fn reply(kind: step_reply::Kind) -> Outcome {
    Outcome::Internal(StepReply { kind: Some(kind) }.encode_to_vec().into())
}

pub(super) fn reply_of(decision: Decision, reads: Vec<Read>, is_repeat: bool) -> Outcome {
    if let Some(Unmet { condition, version, cause }) = decision.unmet {
        return reply(step_reply::Kind::Unmet(internal::Unmet { index: condition, version, cause }));
    }
    let read = |Read { value, version, ttl_ms }| GetResponse { found: version != 0, value, version, ttl_ms };
    let results =
        TransactResponse { reads: reads.into_iter().map(read).collect(), sums: decision.results.into_vec() };
    reply(step_reply::Kind::Found(Found { results: Some(results), version: decision.version.0, is_repeat }))
}
