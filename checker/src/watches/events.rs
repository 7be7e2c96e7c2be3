//! Matches each event to the write that made it.

use super::changes::{Changes, Known};
use super::reads::Reads;
use super::removals::may_delete;
use super::{Record, Trust};
use crate::history::access::{Access, Register, Role};
use crate::history::watch::Change;
use crate::history::{ABSENT, History, UNNAMED};
use crate::report::{Breach, Kind, describe};

/// An event that no acknowledged write made, and when it was received.
struct Unmatched {
    change: Change,
    record: u32,
    received: i64,
}

pub struct Matcher<'a> {
    history: &'a History,
    changes: Changes,
    unmatched: Vec<Unmatched>,
    /// By key: whether a record with no version may delete it.
    may_be_deleted: Vec<bool>,
}

impl<'a> Matcher<'a> {
    pub fn new(history: &'a History, registers: &[Register], changes: Changes, trust: Trust) -> Self {
        let may_be_deleted =
            |register: &Register| !trust.has_all_writes() || register.accesses.iter().any(may_delete);
        Self {
            history,
            changes,
            unmatched: Vec::new(),
            may_be_deleted: registers.iter().map(may_be_deleted).collect(),
        }
    }

    pub fn add(&mut self, record: &Record) -> Result<(), Breach<u32>> {
        for change in record.watch.changes() {
            let changes = &mut self.changes.0[change.key as usize];
            let shard = *changes.shard.get_or_insert(change.shard);
            let write = changes.write_of(change.version);
            let differs = |write: &Known| {
                change.expired
                    || write.value != change.value && (write.value != UNNAMED || change.value == ABSENT)
            };
            let flaw = match write {
                _ if !record.watch.asks_for(self.history.key(change.key).1) => {
                    "is of a key that is not watched"
                }
                _ if shard != change.shard => "names another shard than other events of its key",
                Some(write) if differs(write) => "is not what the write of that version did",
                Some(write) if record.end < write.start() => "came before its write was called",
                Some(_) => continue,
                None if change.value == ABSENT
                    && !change.expired
                    && !self.may_be_deleted[change.key as usize] =>
                {
                    "is of no delete that can have taken effect"
                }
                None => {
                    self.unmatched.push(Unmatched {
                        change: *change,
                        record: record.number,
                        received: record.end,
                    });
                    continue;
                }
            };
            return Err(Breach {
                kind: Kind::InventedEvent,
                detail: format!("{} {flaw}", describe::event(self.history, change)),
                key: change.key,
                records: write.map(|write| write.record).into_iter().chain([record.number]).collect(),
            });
        }
        Ok(())
    }

    /// Leaves it to the search to find a cause for each unmatched event, which counts as a change from now on.
    pub fn finish(mut self, trust: Trust, reads: &mut Reads) -> Changes {
        let name =
            |Unmatched { change, .. }: &Unmatched| (change.key, change.version, change.value, change.expired);
        self.unmatched.sort_unstable_by_key(|event| (name(event), event.received));
        self.unmatched.dedup_by_key(|event| name(event));
        for &Unmatched { change, record, received } in &self.unmatched {
            let changes = &mut self.changes.0[change.key as usize];
            changes.add_event(&change, record);
            let (before, after) = changes.writes_around(change.version);
            // A cursor can reach back to changes from before the trace.
            if before.is_none() && !trust.starts_absent {
                continue;
            }
            // The writes on both sides of its version narrow the search.
            let overwritten = after
                .and_then(|write| Some((write.written?.1, write.record)))
                .filter(|&(end, _)| end < received);
            let end = overwritten.map_or(received, |(end, _)| end);
            let start = changes.written_from(change.version).max(reads.origin).min(end);
            let read = Access { start, end, ..Access::new(record, change.key, Role::Equals, change.value) };
            reads.add_event(
                read.with_version(Some(change.version)),
                change.expired,
                overwritten.map(|(_, write)| write),
            );
        }
        for events in self.unmatched.chunk_by(|a, b| a.change.key == b.change.key) {
            self.changes.0[events[0].change.key as usize].sort();
        }
        self.changes
    }
}
