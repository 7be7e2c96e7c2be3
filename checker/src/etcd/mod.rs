//! Checks histories of etcd's API, whose revisions give the order of the writes, so that it needs no search.
//!
//! `docs/check/etcd.md` has the rules. Traces and [`check`] are two ways to the same check.

mod compactions;
mod describe;
mod leases;
mod order;
mod record;
mod replay;
mod store;
mod watches;

use std::collections::BTreeMap;

use self::compactions::Compactions;
use self::leases::Leases;
use self::order::Earliest;
pub use self::record::*;
use crate::budget::{Budget, Spent};
use crate::limits::WITNESSES;
use crate::report::{Findings, Kind};
use crate::{Checker, History, Initial, Report};

const STARTS_LATE: &str = "a history of etcd's API must begin with an empty store";
const UNSEEN_REVISION: &str = "no answer and no watch of all keys tells what one of etcd's revisions changed";

/// A witness names a record as `records:N`, from 1.
pub fn check(records: impl IntoIterator<Item = Record>) -> Report {
    let mut history = History::new();
    history.add_source("records");
    history.etcd.extend((1..).zip(records).map(|(line, record)| Located { record, source: 0, line }));
    Checker::new().check(&history)
}

/// A record, and where it was read.
pub(crate) struct Located {
    pub record: Record,
    pub source: usize,
    pub line: u32,
}

impl std::ops::Deref for Located {
    type Target = Record;

    fn deref(&self) -> &Record {
        &self.record
    }
}

/// A violation, with its witness.
struct Breach<'a> {
    kind: Kind,
    detail: String,
    records: Vec<&'a Located>,
}

impl<'a> Breach<'a> {
    fn new(kind: Kind, detail: String, records: impl IntoIterator<Item = &'a Located>) -> Self {
        Self { kind, detail, records: records.into_iter().collect() }
    }
}

/// The records of one namespace, and what they show before any replay.
struct Calls<'a> {
    /// In the order of their ends.
    records: Vec<&'a Located>,
    skew: i64,
    /// By when each revision had been made.
    revisions: Earliest<'a>,
    leases: Leases<'a>,
    compactions: Compactions<'a>,
}

impl<'a> Calls<'a> {
    fn new(mut records: Vec<&'a Located>, skew: i64) -> Self {
        records.sort_by_key(|record| record.end);
        let (leases, compactions) = (Leases::new(&records), Compactions::new(&records));
        Self { revisions: order::revisions(&records), leases, compactions, records, skew }
    }

    /// Whether one time is certainly before another, though the clocks may differ.
    fn is_before(&self, earlier: i64, later: i64) -> bool {
        earlier.saturating_add(self.skew) < later.saturating_sub(self.skew)
    }
}

pub(crate) fn add_findings(
    history: &History,
    skew: i64,
    initial: Initial,
    budget: &Budget,
    findings: &mut Findings,
) -> Result<(), Spent> {
    let mut namespaces = BTreeMap::<_, Vec<_>>::new();
    history.etcd.iter().for_each(|record| namespaces.entry(&record.namespace).or_default().push(record));
    for records in namespaces.into_values() {
        if initial != Initial::Absent {
            findings.undecided = Some(STARTS_LATE);
            break;
        }
        let calls = Calls::new(records, skew);
        let (store, stopped) = replay::build(&calls, budget)?;
        let mut breaches = Vec::from_iter(stopped);
        breaches.extend(order::check(&calls));
        for record in calls.records.iter().filter(|record| !matches!(record.request, Request::Watch(_))) {
            budget.check()?;
            breaches.extend(replay::check_read(&store, record));
            breaches.extend(calls.check_compaction(record));
            breaches.extend(calls.check_lease(&store, record));
        }
        breaches.extend(watches::check(&calls, &store));
        if calls.revisions.reaching(store.revision() + 1).is_some() {
            findings.undecided.get_or_insert(UNSEEN_REVISION);
        }
        breaches.sort_by_key(|breach| breach.records.iter().map(|record| record.end).max());
        findings.violation_count += breaches.len();
        breaches.truncate(WITNESSES.saturating_sub(findings.violations.len()));
        findings.violations.extend(breaches.into_iter().map(|breach| describe::violation(history, breach)));
    }
    Ok(())
}
