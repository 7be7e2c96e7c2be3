//! Judges the keys that are due: by their certificates if it can, and else by their evidence.

use disco_text::quote;
use hashbrown::HashSet;

use super::Follower;
use crate::check::Initial;
use crate::follow::key::{Entry, Slot};
use crate::follow::outcome::Cause;
use crate::follow::unconfirmed::{Finding, Needs};
use crate::follow::view::{Order, View, is_before_horizon};
use crate::follow::{certificate, keys};
use crate::history::EARLIEST;
use crate::history::access::{Access, Role};

impl Follower {
    pub(super) fn judge_due_keys(&mut self, trusted: i64) {
        let horizon = self.reached.judged;
        let limit = self.ranges.iter().map(|range| range.access.start).fold(horizon, i64::min);
        for first in self.keys.waiting.clone() {
            if self.keys[first].due >= horizon {
                continue;
            }
            let mut group =
                self.keys.group(first, |entry| !entry.committed && is_before_horizon(entry, horizon));
            let view = View::uncommitted(&self.keys, &group, horizon);
            if let Some(order) = view.linearize() {
                let limit = self.commit_limit(&group, limit);
                certificate::commit(&mut self.keys, &view, &order, limit);
            } else {
                group = self.keys.group(first, |entry| is_before_horizon(entry, horizon));
                self.judge_by_evidence(&group, limit);
            }
            for slot in group {
                self.keys.trim(slot, horizon, trusted.min(self.lost_from));
            }
        }
    }

    /// A test or a range delete that has not ended yet may have to come before whatever it overlaps.
    fn commit_limit(&self, group: &[Slot], limit: i64) -> i64 {
        let entries = group.iter().flat_map(|&slot| &self.keys[slot].entries);
        let looks = |entry: &Entry| entry.is_certain_test() || entry.access.role == Role::Clear;
        let open = entries.filter(|entry| looks(entry) && entry.access.end >= self.reached.judged);
        open.map(|test| test.access.start).fold(limit, i64::min)
    }

    /// For a group whose certificate leads nowhere.
    fn judge_by_evidence(&mut self, group: &[Slot], limit: i64) {
        let horizon = self.reached.judged;
        let new_tests = |&slot: &Slot| {
            let is_new = |entry: &&Entry| {
                entry.is_certain_test() && (self.keys[slot].due..horizon).contains(&entry.due())
            };
            self.keys[slot].entries.iter().filter(is_new).count() as u64
        };
        let tests = group.iter().map(new_tests).sum::<u64>().max(1);
        let key = quote::quote(keys::split_name(&self.keys[group[0]].name).1);
        let example = || format!("on key {key}{}", if group.len() > 1 { ", or one tied to it" } else { "" });

        let (view, missing) = View::evidence(&self.keys, group, horizon, self.settings.initial);
        let order = view.linearize();
        let is_exact = order.is_some() && missing == 0 && group.iter().all(|&slot| self.keys[slot].whole);
        let findings = if is_exact { Vec::new() } else { self.find(group) };
        if let Some(order) = order.as_ref().filter(|_| findings.is_empty()) {
            match missing {
                0 => self.summary.skip(Cause::Memory, if is_exact { 0 } else { tests }, example),
                _ => self.summary.skip(Cause::MissingWrite, missing.min(tests), example),
            }
            return self.adopt(&view, order, limit);
        }
        certificate::restart(&mut self.keys, group, horizon);
        if findings.is_empty() {
            let cause = match self.settings.initial {
                _ if self.lost_from < horizon => Cause::LostWrite,
                _ if group.iter().any(|&slot| self.keys[slot].lost_from < horizon) => Cause::Memory,
                Initial::Unknown => Cause::MissingWrite,
                Initial::Absent => Cause::TooHard,
            };
            self.summary.skip(cause, tests, example);
        }
        let each = tests.div_ceil(findings.len().max(1) as u64);
        findings.into_iter().for_each(|finding| self.unconfirmed.add(finding, each, &mut self.summary));
    }

    /// Replaces the group's certificate by one from a linearization of its evidence.
    fn adopt(&mut self, view: &View, order: &Order, limit: i64) {
        let record = |access: &Access| view.records.get(access.operation as usize);
        let shown_tests: HashSet<_> = (view.accesses.iter().filter(|access| !access.writes()))
            .filter_map(|test| Some((view.slots[test.key as usize], record(test)?.id)))
            .collect();
        for &slot in &view.slots {
            let key = &mut self.keys[slot];
            let count = key.entries.len();
            key.entries.retain_mut(|entry| {
                entry.committed = false;
                let is_judged = entry.is_certain_test() && is_before_horizon(entry, self.reached.judged);
                !is_judged || shown_tests.contains(&(slot, entry.record.id))
            });
            key.whole &= key.entries.len() == count;
        }
        let limit = self.commit_limit(&view.slots, limit);
        certificate::commit(&mut self.keys, view, order, limit);
    }

    /// A violation in one key is quicker to find, and plainer to read, than the same one in its group.
    fn find(&self, group: &[Slot]) -> Vec<Finding> {
        let alone: Vec<_> = group.iter().filter_map(|&slot| self.refute(&[slot])).collect();
        if alone.is_empty() && group.len() > 1 { self.refute(group).into_iter().collect() } else { alone }
    }

    /// Tries first the views whose violations need least to be certain.
    fn refute(&self, slots: &[Slot]) -> Option<Finding> {
        let (keys, initial) = (&self.keys, self.settings.initial);
        let lost_from = slots.iter().map(|&slot| keys[slot].lost_from).fold(self.lost_from, i64::min);
        let horizon = self.reached.judged.min(lost_from);
        let by_versions = Finding::in_view(View::versions(keys, slots), keys, Needs::Nothing);
        if by_versions.is_some() || horizon == EARLIEST {
            return by_versions;
        }
        let by_values = Finding::in_view(View::written(keys, slots, horizon, initial), keys, Needs::Lateness);
        if by_values.is_some() || initial != Initial::Absent {
            return by_values;
        }
        Finding::in_view(View::evidence(keys, slots, horizon, initial).0, keys, Needs::Marks)
    }

    /// Checks the versions of the keys that have waited since `time` for the horizon.
    pub(super) fn check_versions_before(&mut self, time: i64) {
        for slot in self.keys.waiting.clone() {
            let key = &mut self.keys[slot];
            if key.due <= time
                && std::mem::take(&mut key.unpeeked)
                && let Some(finding) =
                    Finding::in_view(View::versions(&self.keys, &[slot]), &self.keys, Needs::Nothing)
            {
                self.raise_alarm(finding);
            }
        }
    }

    pub(super) fn raise_alarm(&mut self, finding: Finding) {
        let slots: Vec<_> = finding.keys.iter().filter_map(|name| self.keys.find(name)).collect();
        if slots.iter().all(|&slot| !self.keys[slot].violated) {
            self.summary.alarm(&finding.violation);
        }
        slots.into_iter().for_each(|slot| self.keys.mark_violated(slot));
    }
}
