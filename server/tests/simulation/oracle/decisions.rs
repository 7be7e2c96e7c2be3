//! What a shard must decide, given its history, and what it must tell of that.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_proto::Span;
use disco_proto::ids::Version;
use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Change, Condition, DeletePiece, Mutation, PieceDeleted, Reason};
use disco_storage::keys;
use disco_storage::log::{Cause, Entry, Unmet, Write};

use super::Verdict;
use super::history::History;

/// `history` ends just before `version`.
pub fn check_entry(
    history: &History,
    id: u32,
    write: &Operation,
    version: Version,
    entry: &Entry,
) -> Verdict {
    let change = |Mutation { key, value }| Change {
        key,
        action: Some(value.map_or(Action::Delete(true), Action::Put)),
        ttl_ms: None,
    };
    let (conditions, changes): (_, Vec<_>) = match write.clone() {
        Operation::Write(write) => (write.conditions, write.mutations.into_iter().map(change).collect()),
        Operation::Update(update) => (update.conditions, update.changes),
        Operation::DeletePiece(piece) => return check_piece(history, id, &piece, version, entry),
        read => return Err(format!("{read:?} is no write")),
    };
    let expected = match decide(history, id, version, &conditions, changes) {
        Ok((writes, results)) => Entry { writes, results, unmet: None, ..entry.clone() },
        Err(unmet) => Entry { writes: Vec::new(), results: Vec::new(), unmet: Some(unmet), ..entry.clone() },
    };
    let brief =
        |entry: &Entry| format!("{} writes, {:?} and {:?}", entry.writes.len(), entry.results, entry.unmet);
    ensure!(*entry == expected, "it has {}, and its history says {}", brief(entry), brief(&expected));
    Ok(())
}

fn decide(
    history: &History,
    id: u32,
    version: Version,
    conditions: &[Condition],
    changes: Vec<Change>,
) -> Result<(Vec<Write>, Vec<i64>), Unmet> {
    let held = |key: &[u8]| history.held(&keys::stored(id, key), version);
    for (index, condition) in (0..).zip(conditions) {
        let found = held(&condition.key).map(|(version, _)| version.0);
        if found != condition.version {
            return Err(Unmet {
                condition: index,
                version: found.unwrap_or(0),
                cause: Cause::Condition.into(),
            });
        }
    }
    let (mut writes, mut sums, mut written) = (Vec::new(), Vec::new(), BTreeMap::<_, Option<Bytes>>::new());
    for (index, Change { key, action, .. }) in (0..).zip(changes) {
        let value = match action {
            Some(Action::Put(value)) => Some(value),
            Some(Action::Add(amount)) => {
                let before = written.get(&key).cloned().unwrap_or_else(|| held(&key).map(|(_, value)| value));
                let before = before.map_or(Ok(0), |value| String::from_utf8_lossy(&value).parse::<i64>());
                let unmet = |cause: Cause| Unmet { condition: index, version: 0, cause: cause.into() };
                let sum = before.map_err(|_| unmet(Cause::NotACounter))?.checked_add(amount);
                let sum = sum.ok_or(unmet(Cause::Overflow))?;
                sums.push(sum);
                Some(sum.to_string().into())
            }
            _ => None,
        };
        written.insert(key.clone(), value.clone());
        writes.push(Write { key: keys::stored(id, &key), value });
    }
    Ok((writes, sums))
}

fn stored_span(id: u32, start: &Bytes, end: &Bytes) -> Span {
    keys::stored_span(
        id,
        &Span { start: start.clone(), end: Some(end.clone()).filter(|end| !end.is_empty()) },
    )
}

fn is_due(history: &History, piece: &DeletePiece, key: &[u8], at: Version) -> bool {
    history.held(key, at).is_some_and(|(version, _)| version.0 <= piece.up_to)
}

/// Where a piece ends is the shard's choice.
fn check_piece(history: &History, id: u32, piece: &DeletePiece, version: Version, entry: &Entry) -> Verdict {
    let span = stored_span(id, &piece.start, &piece.end);
    for Write { key, value } in &entry.writes {
        ensure!(
            value.is_none() && span.contains(key),
            "it touches {}, outside its range",
            key.escape_ascii()
        );
        ensure!(is_due(history, piece, key, version), "it deletes {}, which is newer", key.escape_ascii());
    }
    ensure!(entry.results == [entry.writes.len() as i64], "it counts {:?}", entry.results);
    Ok(())
}

/// No key is left behind where the piece says that it is through.
pub fn check_progress(
    history: &History,
    id: u32,
    piece: &DeletePiece,
    reply: &PieceDeleted,
    at: Version,
) -> Verdict {
    if !reply.done && reply.next.is_empty() {
        return Ok(());
    }
    let span = stored_span(id, &piece.start, if reply.done { &piece.end } else { &reply.next });
    let left = history.keys().find(|key| span.contains(key) && is_due(history, piece, key, at));
    ensure!(left.is_none(), "the deletion of a range passes over {left:?}");
    Ok(())
}

pub fn is_outcome_of(version: Version, entry: &Entry, outcome: &Outcome) -> bool {
    match (entry.unmet, outcome) {
        (None, Outcome::Written(written)) => *written == version.0,
        (None, Outcome::Updated(updated)) => updated.version == version.0 && updated.sums == entry.results,
        (None, Outcome::PieceDeleted(piece)) => entry.results == [piece.deleted as i64],
        (Some(unmet), Outcome::Failure(failure)) => {
            (failure.condition, failure.version) == (unmet.condition, unmet.version)
                && (failure.reason() == Reason::ConditionFailed) == (unmet.cause() == Cause::Condition)
        }
        _ => false,
    }
}
