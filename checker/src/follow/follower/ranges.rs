//! Applies ranges to keys that they do not name: those that a list missed, a count counted or a delete removed.

use std::sync::Arc;

use disco_text::quote;

use super::Follower;
use crate::check::Initial;
use crate::check::counts::{self, Presence};
use crate::follow::key::{Entry, Record, Slot};
use crate::follow::outcome::Cause;
use crate::follow::state::Value;
use crate::follow::unconfirmed::Finding;
use crate::follow::{keys, witness};
use crate::history::access::Access;
use crate::history::{ABSENT, Range, RangeKind};
use crate::limits::ENDLESS_DELETES;

/// A range whose keys cannot all be named until every write that began before its end has been read.
#[derive(Clone)]
pub struct WaitingRange {
    pub record: Arc<Record>,
    pub range: Arc<Range>,
    pub namespace: Vec<u8>,
    /// The read of a key that it missed, or what a delete does to each.
    pub access: Access,
    /// Sorted.
    pub listed: Vec<Arc<[u8]>>,
}

impl WaitingRange {
    fn place(&self) -> String {
        quote::place(&self.record.file, self.record.operation.line)
    }
}

impl Follower {
    /// Files a range delete under the keys that are known. Those that appear while it waits get it too.
    pub(super) fn begin_delete(&mut self, delete: WaitingRange) {
        if self.keys.is_overfull() {
            return self.lose_delete(&delete);
        }
        for slot in self.covered_by(&delete) {
            self.file(slot, Entry::new(delete.access, Value::Absent, &delete.record));
        }
        self.deletes.push(delete);
    }

    pub(super) fn catch_up(&mut self, new: Slot) {
        self.keys[new].missed_until = self.expanded_until;
        let name = self.keys[new].name.clone();
        let (namespace, key) = keys::split_name(&name);
        for delete in self.deletes.iter().filter(|d| d.namespace == namespace && d.range.covers(key)) {
            self.keys.add(new, Entry::new(delete.access, Value::Absent, &delete.record));
        }
    }

    fn lose_delete(&mut self, delete: &WaitingRange) {
        self.summary.skip(Cause::Memory, 1, || delete.place() + ": the range delete could not be held");
        self.lose_writes_from(delete.access.start);
    }

    /// Applies each range that is due to the known keys. A key that is not known had no write that began in time.
    pub(super) fn expand_ranges(&mut self) {
        let horizon = self.reached.judged;
        for delete in self.deletes.extract_if(.., |delete| delete.access.operand() < horizon) {
            self.expanded_until = self.expanded_until.max(delete.access.operand());
        }
        let endless = self.deletes.iter().filter(|delete| delete.access.start < horizon).count();
        let mut excess = 0..endless.saturating_sub(ENDLESS_DELETES);
        let lost =
            self.deletes.extract_if(.., |delete| delete.access.start < horizon && excess.next().is_some());
        lost.collect::<Vec<_>>().iter().for_each(|delete| self.lose_delete(delete));

        let due: Vec<_> = self.ranges.extract_if(.., |waiting| waiting.access.end < horizon).collect();
        for waiting in due {
            let is_full = self.keys.is_overfull();
            let has_forgotten = is_full || self.keys.has_evicted;
            self.summary.skip(Cause::Memory, has_forgotten.into(), || {
                waiting.place() + ": the range may cover forgotten keys"
            });
            let unlisted = if is_full { Vec::new() } else { self.covered_by(&waiting) };
            match waiting.range.kind {
                RangeKind::List => self.read_each(&waiting, waiting.access, unlisted),
                _ if has_forgotten => {}
                _ => self.check_count(&waiting, unlisted),
            }
        }
    }

    /// The known keys that a range covers and does not list.
    fn covered_by(&self, WaitingRange { range, namespace, listed, .. }: &WaitingRange) -> Vec<Slot> {
        let (prefix, from) = (keys::name(namespace, &range.prefix), keys::name(namespace, range.lowest()));
        (self.keys.with_prefix(&prefix, &from))
            .take_while(|(name, _)| !range.ends_before(keys::split_name(name).1))
            .filter(|(name, _)| range.covers(keys::split_name(name).1))
            .filter(|(name, _)| listed.binary_search_by(|other| other[..].cmp(name)).is_err())
            .map(|(_, slot)| slot)
            .collect()
    }

    fn read_each(&mut self, waiting: &WaitingRange, read: Access, slots: Vec<Slot>) {
        for &slot in &slots {
            let value = if read.value == ABSENT { Value::Absent } else { Value::Unnamed };
            self.file(slot, Entry::new(read, value, &waiting.record));
        }
        if read.tied {
            let listed = waiting.listed.iter().filter_map(|name| self.keys.find(name));
            waiting.record.tied.get_or_init(|| listed.chain(slots).collect());
        }
    }

    fn check_count(&mut self, waiting: &WaitingRange, slots: Vec<Slot>) {
        let (range, Access { start, end, .. }) = (&waiting.range, waiting.access);
        let keys = || slots.iter().map(|&slot| &self.keys[slot]);
        let obstacle = match self.settings.initial {
            Initial::Unknown => Some(Cause::MissingWrite),
            _ if self.lost_from <= end => Some(Cause::LostWrite),
            _ if keys().any(|key| key.violated) => Some(Cause::AfterViolation),
            _ => keys().any(|key| key.lost_from <= end || key.cut >= start).then_some(Cause::Memory),
        };
        if let Some(cause) = obstacle {
            return self
                .summary
                .skip(cause, 1, || waiting.place() + ": the keys that it counted are not all known");
        }
        self.expanded_until = self.expanded_until.max(end);
        let presences = slots.iter().map(|&slot| {
            let accesses = self.keys[slot].entries.iter().map(|entry| &entry.access);
            Presence::new(accesses.filter(|access| access.start <= end), self.keys.first_expiry(slot))
        });
        let shares: Vec<_> = presences.map(|presence| presence.share(range.kind, start, end)).collect();
        if let Some(miscount) = counts::judge(range, shares.iter()) {
            let violation =
                witness::of_range(&waiting.record, range, &waiting.namespace).because(miscount.reason);
            self.unconfirmed.add(Finding::of_count(violation, end, miscount.too_high), 1, &mut self.summary);
        } else if range.kind == RangeKind::Count
            && let Some(read) = waiting.access.count(range, slots.len())
        {
            self.read_each(waiting, read, slots);
        }
    }
}
