//! Violations that have been found, until they are certain or a record comes that could explain them.

use std::sync::Arc;

use itertools::Itertools;

use super::horizons::Horizons;
use super::keys::Keys;
use super::outcome::{Cause, Summary};
use super::view::View;
use super::witness;
use crate::limits::UNCONFIRMED_VIOLATIONS;
use crate::report::Violation;

/// What must show that no unread write began in time to explain a finding.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    /// It is in the versions.
    Nothing,
    /// Only a second write of some value could explain it.
    Lateness,
    /// A write that is merely late could.
    Marks,
}

pub struct Finding {
    pub violation: Violation,
    /// None for a count that is out of bounds, which any key's write might mend.
    pub keys: Vec<Arc<[u8]>>,
    /// A write that begins at this time or later cannot explain it.
    pub time: i64,
    needs: Needs,
}

impl Finding {
    pub fn in_view(view: View, keys: &Keys, needs: Needs) -> Option<Self> {
        let part = view.refute()?;
        let time =
            part.iter().filter(|access| !access.writes() && !access.optional).map(|test| test.end).max();
        let names = part.iter().map(|access| keys[view.slots[access.key as usize]].name.clone());
        let names = names.sorted_unstable().dedup().collect();
        let time = time.unwrap_or(part.first()?.start).saturating_add(1);
        Some(Self { violation: witness::describe(view, part, keys), keys: names, time, needs })
    }

    pub fn of_count(violation: Violation, end: i64, too_high: bool) -> Self {
        let needs = if too_high { Needs::Marks } else { Needs::Lateness };
        Self { violation, keys: Vec::new(), time: end.saturating_add(1), needs }
    }

    pub fn rests_on(&self, key: &Arc<[u8]>) -> bool {
        self.keys.is_empty() || self.keys.contains(key)
    }
}

/// Each finding, with the reads that went unchecked along with it.
#[derive(Default)]
pub struct Unconfirmed(Vec<(Finding, u64)>);

impl Unconfirmed {
    pub fn add(&mut self, finding: Finding, reads: u64, summary: &mut Summary) {
        let is_alike =
            |(other, _): &(Finding, u64)| other.needs == finding.needs && other.keys == finding.keys;
        if finding.needs != Needs::Nothing
            && (self.0.len() >= UNCONFIRMED_VIOLATIONS || self.0.iter().any(is_alike))
        {
            summary.skip(Cause::Unconfirmed, reads, || finding.violation.to_string());
        } else {
            self.0.push((finding, reads));
        }
    }

    pub fn confirmed(&mut self, horizons: Horizons, summary: &mut Summary) -> Vec<Finding> {
        let is_certain = |(finding, _): &mut (Finding, u64)| match finding.needs {
            Needs::Nothing => true,
            Needs::Lateness => finding.time <= horizons.trusted,
            Needs::Marks => finding.time <= horizons.proved,
        };
        let mut certain = Vec::new();
        for (finding, reads) in self.0.extract_if(.., is_certain) {
            summary.skip(Cause::AfterViolation, reads - 1, String::new);
            certain.push(finding);
        }
        certain.sort_by_key(|finding| finding.time);
        certain
    }

    pub fn discard(&mut self, may_be_explained: impl Fn(&Finding) -> bool, summary: &mut Summary) {
        for (finding, reads) in self.0.extract_if(.., |(finding, _)| may_be_explained(finding)) {
            summary.skip(Cause::Unconfirmed, reads, || finding.violation.to_string());
        }
    }
}
