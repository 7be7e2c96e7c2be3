//! Translates between the protocol and the machine.

use bytes::Bytes;
use disco_proto::ids::Version;
use disco_proto::limits::CLIENT_ID_BYTES;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{
    self, Failure, PieceDeleted, Reason, RenewResponse, RequestId, UpdateResponse, change,
};
use disco_storage::keys;
use disco_storage::log::{Cause, Request, Unmet, Write};
use disco_storage::requests::Decision;
use disco_storage::transactions::Read;

use super::step_wire;
use crate::shard::machine::{Action, Change, Command, Condition};

/// How far another server's view of the tick may be ahead of this one's.
const TICK_SLACK: u64 = 2;

/// A command on its way to a shard.
pub struct Proposal {
    pub command: Command,
    /// The cluster's.
    pub tick: u64,
    pub form: Form,
}

/// How a decision is told to its caller.
pub enum Form {
    Version,
    Sums,
    Renewed,
    /// All but its count.
    Piece(Box<PieceDeleted>),
    /// What a transaction has read, and whether it is a repeat.
    Step(Box<(Vec<Read>, bool)>),
    /// The whole answer.
    Etcd(Box<Bytes>),
}

/// What the scan for a piece of a range's deletion found.
pub struct Piece {
    /// Stored keys.
    pub keys: Vec<Bytes>,
    /// The user's key at which the next piece starts, if there is one.
    pub next: Option<Bytes>,
}

impl Proposal {
    pub fn write(namespace_id: u32, write: &v1::Write, tick: u64) -> Result<Self, Failure> {
        let stored =
            |it: &v1::Mutation| Write { key: keys::stored(namespace_id, &it.key), value: it.value.clone() };
        let action = Action::Write(write.mutations.iter().map(stored).collect());
        let conditions = conditions_of(namespace_id, &write.conditions);
        let command = Command { request: request_of(&write.request_id, tick)?, conditions, action };
        Ok(Self { command, tick, form: Form::Version })
    }

    /// `update` must have been validated.
    pub fn update(namespace_id: u32, update: &v1::Update, tick: u64) -> Result<Self, Failure> {
        let action = Action::Update(changes_of(namespace_id, &update.changes));
        let conditions = conditions_of(namespace_id, &update.conditions);
        let command = Command { request: request_of(&update.request_id, tick)?, conditions, action };
        Ok(Self { command, tick, form: Form::Sums })
    }

    pub fn renewal(namespace_id: u32, renewal: &v1::Renewal, tick: u64) -> Result<Self, Failure> {
        let key = keys::stored(namespace_id, &renewal.key);
        let condition = |version| Condition { key: key.clone(), version: Some(Version(version)) };
        let conditions = Vec::from_iter(renewal.if_version.map(condition));
        let action = Action::Renew(key, renewal.ttl_ms);
        let command = Command { request: request_of(&renewal.request_id, tick)?, conditions, action };
        Ok(Self { command, tick, form: Form::Renewed })
    }

    pub fn delete_piece(asked: &v1::DeletePiece, found: &Piece, tick: u64) -> Result<Self, Failure> {
        let action = Action::DeleteUpTo(found.keys.clone(), Version(asked.up_to));
        let command =
            Command { request: request_of(&asked.request_id, tick)?, conditions: Vec::new(), action };
        let reply = PieceDeleted {
            deleted: 0,
            done: found.next.is_none(),
            next: found.next.clone().unwrap_or_default(),
        };
        Ok(Self { command, tick, form: Form::Piece(Box::new(reply)) })
    }
}

/// They must have been validated.
pub(super) fn changes_of(namespace_id: u32, changes: &[v1::Change]) -> Vec<Change> {
    let stored = |it: &v1::Change| {
        let key = keys::stored(namespace_id, &it.key);
        match &it.action {
            Some(change::Action::Add(amount)) => Change::Add(key, *amount),
            Some(change::Action::Put(value)) => match it.ttl_ms {
                Some(ttl) => Change::Expiring(key, value.clone(), ttl),
                None => Change::Write(Write { key, value: Some(value.clone()) }),
            },
            Some(change::Action::Delete(_)) | None => Change::Write(Write::delete(key)),
        }
    };
    changes.iter().map(stored).collect()
}

pub(super) fn conditions_of(namespace_id: u32, conditions: &[v1::Condition]) -> Vec<Condition> {
    let stored = |it: &v1::Condition| Condition {
        key: keys::stored(namespace_id, &it.key),
        version: it.version.map(Version),
    };
    conditions.iter().map(stored).collect()
}

pub(super) fn request_of(id: &Option<RequestId>, tick: u64) -> Result<Option<Request>, Failure> {
    let id = id.as_ref().ok_or_else(|| Failure::invalid("the write has no request id"))?;
    let client =
        <[u8; CLIENT_ID_BYTES]>::try_from(&id.client[..]).map(u128::from_be_bytes).map_err(|_| {
            Failure::invalid(format!(
                "the client id has {} bytes, and must have {CLIENT_ID_BYTES}",
                id.client.len()
            ))
        })?;
    if id.lowest_unfinished > id.sequence {
        return Err(Failure::invalid("the request's sequence number is below its own lowest_unfinished"));
    }
    // It would be remembered until the cluster's tick caught up with it.
    if id.tick > tick.saturating_add(TICK_SLACK) {
        return Err(Failure::unavailable(format!(
            "the request has tick {}, and this server is at {tick}",
            id.tick
        )));
    }
    Ok(Some(Request {
        client_high: (client >> 64) as u64,
        client_low: client as u64,
        sequence: id.sequence,
        lowest_unfinished: id.lowest_unfinished,
        tick: id.tick,
    }))
}

impl Form {
    pub fn step(reads: Vec<Read>) -> Self {
        Self::Step(Box::new((reads, false)))
    }

    pub fn outcome(self, Decision { version, unmet, results }: Decision) -> Outcome {
        let result = |index: usize| results.get(index).map_or(0, |&number| number as u64);
        match (unmet, self) {
            (_, Self::Step(step)) => {
                step_wire::reply_of(Decision { version, unmet, results }, step.0, step.1)
            }
            (_, Self::Etcd(answer)) => Outcome::Etcd(*answer),
            (Some(unmet), _) => Outcome::Failure(refusal_of(unmet)),
            (None, Self::Version) => Outcome::Written(version.0),
            (None, Self::Sums) => {
                Outcome::Updated(UpdateResponse { version: version.0, sums: results.into_vec() })
            }
            (None, Self::Renewed) => {
                Outcome::Renewed(RenewResponse { version: result(0), ttl_ms: result(1) })
            }
            (None, Self::Piece(piece)) => {
                Outcome::PieceDeleted(PieceDeleted { deleted: result(0), ..*piece })
            }
        }
    }

    /// For a request that was decided before. A piece may then have ended earlier than this attempt's scan did.
    pub fn repeated(self) -> Self {
        match self {
            Self::Piece(_) => Self::Piece(Box::default()),
            Self::Step(step) => Self::Step(Box::new((step.0, true))),
            other => other,
        }
    }
}

pub fn refusal_of(unmet: Unmet) -> Failure {
    let Unmet { condition, version, .. } = unmet;
    let which = if condition == 0 { String::new() } else { format!(" at index {condition} of the writes") };
    let (reason, message) = match (unmet.cause(), version) {
        (Cause::Condition, 0) => {
            (Reason::ConditionFailed, "the condition failed: the key is absent".to_owned())
        }
        (Cause::Condition, _) => {
            (Reason::ConditionFailed, format!("the condition failed: the key has version {version}"))
        }
        (Cause::NotACounter, _) => (
            Reason::CannotAdd,
            format!(
                "cannot add{which}: the key's value is not a signed 64-bit decimal, with no space or newline"
            ),
        ),
        (Cause::Overflow, _) => {
            (Reason::CannotAdd, format!("cannot add{which}: the sum would overflow 64 bits"))
        }
    };
    Failure { condition, version, ..Failure::new(reason, message) }
}

/// What a caller is told of a storage error. The attempt that met it had no effect.
pub fn failure_of(error: &disco_storage::Error) -> Failure {
    match error {
        disco_storage::Error::Damaged { .. } | disco_storage::Error::Refused(_) => {
            Failure::new(Reason::Damaged, error.to_string())
        }
        _ => Failure::unavailable(error.to_string()),
    }
}
