//! What a shard must decide, given its history, and what it must tell of that.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_proto::Span;
use disco_proto::ids::Version;
use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Change, Condition, DeletePiece, Mutation, PieceDeleted, Reason, Renewal};
use disco_storage::log::{Cause, Entry, Unmet, Write};
use disco_storage::{Record, keys};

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
    let row = |key: &[u8]| history.record(&keys::stored(id, key), version).cloned();
    let decided = match write.clone() {
        Operation::Write(write) => check(&write.conditions, row)
            .and_then(|()| update(id, entry.time, write.mutations.into_iter().map(change).collect(), row)),
        Operation::Update(it) => {
            check(&it.conditions, row).and_then(|()| update(id, entry.time, it.changes, row))
        }
        Operation::Renewal(renewal) => renew(id, entry.time, &renewal, row(&renewal.key)),
        Operation::DeletePiece(piece) => return check_piece(history, id, &piece, version, entry),
        read => return Err(format!("{read:?} is no write")),
    };
    // Which keys need a deadline row is the shard's choice.
    let mut entry = entry.clone();
    entry.writes.retain(|write| !keys::is_internal(&write.key));
    let mut expected = decided.unwrap_or_else(|unmet| Entry { unmet: Some(unmet), ..Entry::default() });
    (expected.request, expected.time) = (entry.request, entry.time);
    if expected.deadlines.iter().all(|&deadline| deadline == 0) {
        expected.deadlines.clear();
    }
    let brief = |Entry { writes, deadlines, results, unmet, .. }: &Entry| {
        format!("{} writes, {deadlines:?}, {results:?} and {unmet:?}", writes.len())
    };
    ensure!(entry == expected, "it has {}, and its history says {}", brief(&entry), brief(&expected));
    Ok(())
}

pub fn check(conditions: &[Condition], row: impl Fn(&[u8]) -> Option<Record>) -> Result<(), Unmet> {
    for (index, condition) in (0..).zip(conditions) {
        let found = row(&condition.key).map(|row| row.version.0);
        if found != condition.version {
            return Err(Unmet {
                condition: index,
                version: found.unwrap_or(0),
                cause: Cause::Condition.into(),
            });
        }
    }
    Ok(())
}

pub fn update(
    id: u32,
    now: u64,
    changes: Vec<Change>,
    row: impl Fn(&[u8]) -> Option<Record>,
) -> Result<Entry, Unmet> {
    let (mut entry, mut written) = (Entry::default(), BTreeMap::<_, (Option<Bytes>, Option<u64>)>::new());
    for (index, Change { key, action, ttl_ms }) in (0..).zip(changes) {
        let (value, deadline) = match action {
            Some(Action::Put(value)) => (Some(value), ttl_ms.map(|ttl| now + ttl + 1)),
            Some(Action::Add(amount)) => {
                let stored = || row(&key).map(|row| (Some(row.value), row.deadline)).unwrap_or_default();
                let (before, deadline) = written.get(&key).cloned().unwrap_or_else(stored);
                let before = before.map_or(Ok(0), |value| String::from_utf8_lossy(&value).parse::<i64>());
                let unmet = |cause: Cause| Unmet { condition: index, version: 0, cause: cause.into() };
                let sum = before.map_err(|_| unmet(Cause::NotACounter))?.checked_add(amount);
                let sum = sum.ok_or(unmet(Cause::Overflow))?;
                entry.results.push(sum);
                (Some(sum.to_string().into()), deadline)
            }
            _ => (None, None),
        };
        written.insert(key.clone(), (value.clone(), deadline));
        entry.writes.push(Write { key: keys::stored(id, &key), value });
        entry.deadlines.push(deadline.unwrap_or(0));
    }
    Ok(entry)
}

fn renew(id: u32, now: u64, renewal: &Renewal, row: Option<Record>) -> Result<Entry, Unmet> {
    let found = row.as_ref().map_or(0, |row| row.version.0);
    let row = row.filter(|_| renewal.if_version.is_none_or(|version| version == found));
    let Record { value, deadline, .. } = row.ok_or(Unmet { version: found, ..Unmet::default() })?;
    let (key, asked) = (keys::stored(id, &renewal.key), now + renewal.ttl_ms + 1);
    let left = deadline.map_or(0, |deadline| deadline.max(asked) - now - 1);
    let mut entry = Entry { results: vec![found as i64, left as i64], ..Entry::default() };
    if deadline.is_some_and(|old| old < asked) {
        entry.writes = vec![Write { key, value: Some(value) }];
        (entry.deadlines, entry.renews) = (vec![asked], Some(found));
    }
    Ok(entry)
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
        (None, Outcome::Renewed(it)) => entry.results == [it.version as i64, it.ttl_ms as i64],
        (None, Outcome::PieceDeleted(piece)) => entry.results == [piece.deleted as i64],
        (Some(unmet), Outcome::Failure(failure)) => {
            (failure.condition, failure.version) == (unmet.condition, unmet.version)
                && (failure.reason() == Reason::ConditionFailed) == (unmet.cause() == Cause::Condition)
        }
        _ => false,
    }
}
