//! Holds expiry and locks to the simulation's own clock, which no server has (I14).

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::less_drift;
use disco_proto::ids::Version;
use disco_proto::v1::GetResponse;
use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_storage::keys;
use disco_storage::log::{Entry, Write};
use tokio::time::Instant;

use super::history::History;
use super::writes::Issued;
use super::{Oracle, Verdict};

/// The last holder of the lock.
#[derive(Clone, Copy)]
pub struct Hold {
    fence: u64,
    until: Instant,
}

fn may_expire(history: &History, key: &[u8]) -> Option<Instant> {
    history.may_expire.get(key)?.last()?.1
}

/// What a caller's entry promises of the lives of its keys.
pub fn note(history: &mut History, version: Version, issued: &Issued, entry: &Entry) {
    let after = |ttl_ms| issued.began + less_drift(Duration::from_millis(ttl_ms));
    let mut set = |key: Bytes, time: &dyn Fn(Option<Instant>) -> Option<Instant>| {
        let time = time(may_expire(history, &key));
        history.may_expire.entry(key).or_default().push((version, time));
    };
    match &issued.write {
        _ if entry.unmet.is_some() => {}
        Operation::Renewal(renewal) => {
            let key = keys::stored(issued.namespace_id, &renewal.key);
            set(key, &|before| before.map(|before| before.max(after(renewal.ttl_ms))));
        }
        Operation::Update(update) => {
            for change in update.changes.iter().filter(|it| !matches!(it.action, Some(Action::Add(_)))) {
                set(keys::stored(issued.namespace_id, &change.key), &|_| change.ttl_ms.map(after));
            }
        }
        Operation::Transaction(transaction) => {
            for change in transaction.changes.iter().filter(|it| !matches!(it.action, Some(Action::Add(_)))) {
                let key = keys::stored(issued.namespace_id, &change.key);
                if entry.writes.iter().any(|write| write.key == key) {
                    set(key, &|_| change.ttl_ms.map(after));
                }
            }
        }
        _ => entry.writes.iter().for_each(|write| set(write.key.clone(), &|_| None)),
    }
}

/// An entry that nobody asked for may only delete keys that are due. Returns how many it does.
pub fn check_own(history: &mut History, version: Version, entry: &Entry) -> Result<usize, String> {
    let users = entry.writes.iter().filter(|write| !keys::is_internal(&write.key));
    let expired: BTreeMap<_, _> = users.map(|Write { key, value }| (key, value)).collect();
    for (&key, value) in &expired {
        let (name, due) = (key[keys::NAMESPACE_BYTES..].escape_ascii(), may_expire(history, key));
        ensure!(value.is_none() && due.is_some(), "expires {name}, which has no lifetime");
        let early = due.map_or(Duration::ZERO, |due| due.saturating_duration_since(Instant::now()));
        ensure!(early.is_zero(), "expires {name} {early:?} early");
        history.may_expire.entry(key.clone()).or_default().push((version, None));
    }
    Ok(expired.len())
}

/// A renewal may have come between, so only a key that was never renewed has one right answer.
pub fn check_time_left(history: &History, key: &[u8], read: &GetResponse, shown: Version) -> Verdict {
    let Some(record) = history.record(key, Version(read.version)).filter(|_| read.found) else {
        return Ok(());
    };
    ensure!(
        record.deadline.is_some() == (read.ttl_ms > 0),
        "I14: a read gives a lifetime of {} ms",
        read.ttl_ms
    );
    let time = history.entries.range(..=shown).next_back().map_or(0, |(_, (_, entry))| entry.time);
    let is_renewed =
        history.entries.range(record.version..).any(|(_, (_, it))| it.renews == Some(read.version));
    let most = record.ttl_ms(time);
    ensure!(
        is_renewed || read.ttl_ms <= most,
        "I14: a key has {} ms left, and had {most} before",
        read.ttl_ms
    );
    Ok(())
}

impl Oracle {
    /// A holder counts on the lock from now until then. With the same fence, it has renewed or released it.
    pub fn hold(&mut self, fence: u64, until: Instant) -> Verdict {
        match self.hold {
            Some(last) if last.fence == fence => {}
            Some(_) if until <= Instant::now() => return Ok(()),
            last => {
                self.trace.count("locks taken", 1);
                ensure!(last.is_none_or(|last| last.until <= Instant::now()), "I14: a lock has two holders");
                ensure!(last.is_none_or(|last| last.fence < fence), "I6: a lock's fencing token goes back");
            }
        }
        self.hold = Some(Hold { fence, until });
        Ok(())
    }

    /// Those that are due within a minute, of the namespaces that are not dropped.
    pub fn keys_to_expire(&self) -> usize {
        let is_waiting = |history: &History, key: &[u8]| {
            keys::namespace_of(key).is_some_and(|id| id <= crate::clients::LASTING_NAMESPACES)
                && history
                    .record(key, history.safe)
                    .is_some_and(|record| record.deadline.is_some_and(|it| it < history.time() + 60_000))
        };
        self.histories.iter().map(|it| it.keys().filter(|key| is_waiting(it, key)).count()).sum()
    }
}
