//! Files each record that is read under its keys.

use std::sync::{Arc, OnceLock};

use disco_text::quote;
use itertools::Itertools;

use super::Follower;
use super::ranges::WaitingRange;
use crate::follow::key::{Entry, Record, Slot};
use crate::follow::keys;
use crate::follow::outcome::Cause;
use crate::follow::state::Value;
use crate::follow::tail::Piece;
use crate::history::access::{Access, Role, is_ignored, widen};
use crate::history::splitter::Splitter;
use crate::history::{ABSENT, EARLIEST, History, NEVER, Range, RangeKind, Source, Status};
use crate::report::{UNMARKED_BOUNDS, Violation};

impl Follower {
    pub(super) fn admit(&mut self, Piece { file, mut history, .. }: Piece) {
        history.sources.push(Source { name: file.to_string(), first_operation: 0, clocked: true });
        for &(number, flaw) in &history.flaws {
            self.summary.alarm(&Violation::of_flaw(&history, number, flaw));
        }
        if history.has_unmarked_bounds && !std::mem::replace(&mut self.warned_of_bounds, true) {
            self.summary.warn(UNMARKED_BOUNDS.into());
        }
        let dropped = history.losses.records;
        self.summary.skip(Cause::Dropped, dropped, || {
            format!("{}: the recorder dropped records", quote::path(&file))
        });
        if let Some(from) = history.losses.writes_from {
            self.lose_writes_from(from.saturating_sub(self.settings.skew.max(0)));
        }
        self.keys.has_lifetimes |= history.has_lifetimes;
        let splitter = Splitter::new(&history, 0);
        let clients: Vec<Arc<[u8]>> =
            history.callers.iter().map(|caller| history.label(caller.client).into()).collect();
        let (mut slots, mut accesses) = (vec![None; history.key_count()], Vec::new());
        let (mut latest, mut bytes) = (EARLIEST, 0);
        for (number, operation) in (0..).zip(&history.operations) {
            self.summary.operations += 1;
            if is_ignored(&history, operation) {
                self.summary.ignored += 1;
                continue;
            }
            if !operation.is_call() {
                self.watchers.add(&history, number, &mut self.summary);
                continue;
            }
            let range = history.range_of(operation);
            accesses.clear();
            if range.is_none_or(|range| range.kind == RangeKind::List) {
                splitter.accesses(number, self.settings.skew, &mut |access: Access| {
                    if range.is_none() || access.value != ABSENT {
                        accesses.push(ending(access));
                    }
                });
            }
            let record = Arc::new(Record {
                id: self.summary.operations,
                file: file.clone(),
                client: clients[operation.caller as usize].clone(),
                operation: *operation,
                range: range.map(|range| Arc::new(Range { entries: Vec::new(), ..range.clone() })),
                accesses: accesses.len(),
                is_txn: history.is_txn(number),
                tied: OnceLock::new(),
            });
            for access in &accesses {
                let slot = *slots[access.key as usize].get_or_insert_with(|| self.slot_of(&history, access));
                let entry = Entry::new(*access, Value::of(access, &history), &record);
                (latest, bytes) = (latest.max(entry.due()), bytes + entry.bytes());
                self.file(slot, entry);
            }
            let named = accesses.iter().filter_map(|access| slots[access.key as usize]);
            let (start, end) = widen(operation.start, operation.end, self.settings.skew);
            if let Some(range) = record.range.clone() {
                let read = Access::new(0, 0, Role::Equals, ABSENT);
                let absence = ending(Access { start, end, tied: range.snapshot, ..read });
                let listed = named.map(|slot| self.keys[slot].name.clone()).sorted_unstable().collect();
                let (namespace, kind) = (history.label(range.namespace).into(), range.kind);
                let bounds = 3 * range.prefix.len() + range.start_key.len() + range.end_key.len();
                let due = if operation.status == Status::Unknown { start } else { absence.end };
                (latest, bytes) = (latest.max(due), bytes + 2 * Entry::BYTES + bounds);
                let waiting =
                    WaitingRange { record: record.clone(), access: absence, namespace, range, listed };
                if kind == RangeKind::Delete {
                    let access = ending(Access::clear(number, operation, self.settings.skew));
                    self.begin_delete(WaitingRange { access, ..waiting.clone() });
                }
                if kind == RangeKind::List || waiting.range.count.is_some() {
                    self.ranges.push(waiting);
                }
            } else if accesses.first().is_some_and(|access| access.tied) {
                record.tied.get_or_init(|| named.collect());
            }
            let start = accesses.first().map_or(start, |access| access.start);
            self.summary.skip(Cause::Late, u64::from(start < self.reached.judged), || {
                let place = quote::place(&file, operation.line);
                format!("{place}: its time had been judged; raise --lateness or --memory-limit")
            });
        }
        if bytes > 0 {
            self.backlog.push((latest, bytes));
        }
    }

    fn slot_of(&mut self, history: &History, access: &Access) -> Slot {
        let (namespace, key) = history.key(access.key);
        let name = keys::name(history.label(namespace), key);
        if let Some(slot) = self.keys.find(&name) {
            return slot;
        }
        let (slot, is_back) = self.keys.insert(&name);
        self.catch_up(slot);
        self.summary.skip(Cause::Memory, is_back.into(), || {
            format!("key {} may be forgotten; raise --memory-limit, or record a sample", quote::quote(key))
        });
        slot
    }

    pub(super) fn file(&mut self, slot: Slot, entry: Entry) {
        if self.keys[slot].violated {
            return self.summary.skip(Cause::AfterViolation, 1, String::new);
        }
        let start = entry.access.start;
        if entry.access.writes() && start < self.reached.judged {
            let key = &mut self.keys[slot];
            self.unconfirmed
                .discard(|finding| start < finding.time && finding.rests_on(&key.name), &mut self.summary);
            if start < self.reached.trusted {
                // Trimming may have relied on there being no such write.
                key.lost_from = if key.whole { key.lost_from } else { key.lost_from.min(start) };
                if !std::mem::replace(&mut self.overdue, true) {
                    let warning = "a write came later than allowed, so alarms now need versions, marks or the end of the files";
                    self.summary.warn(warning.into());
                }
            }
            // A count or a range delete that the key missed would have had to cover it.
            if start < self.reached.proved || start <= key.missed_until {
                self.lose_writes_from(start);
            }
        }
        self.keys.add(slot, entry);
    }

    pub(super) fn lose_writes_from(&mut self, time: i64) {
        self.lost_from = self.lost_from.min(time);
        self.unconfirmed.discard(|finding| time < finding.time, &mut self.summary);
    }
}

/// Keeps an access that is certain due before the last horizon, which is [`NEVER`].
fn ending(access: Access) -> Access {
    let end = if access.optional { NEVER } else { access.end.min(NEVER - 1) };
    Access { start: access.start.min(NEVER - 1), end, ..access }
}
