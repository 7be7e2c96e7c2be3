//! Revisions and terms agree with real time.

use super::store::FIRST;
use super::{Breach, Calls, Located, Request, Response};
use crate::report::Kind;

/// Finds the earliest record that has a number, such as a revision, or a higher one.
pub struct Earliest<'a>(Vec<(i64, &'a Located)>);

impl<'a> Earliest<'a> {
    /// Takes the earliest first.
    pub fn new(numbered: impl IntoIterator<Item = (i64, &'a Located)>) -> Self {
        let mut highs: Vec<(i64, _)> = Vec::new();
        for (number, record) in numbered {
            if highs.last().is_none_or(|high| high.0 < number) {
                highs.push((number, record));
            }
        }
        Self(highs)
    }

    pub fn reaching(&self, number: i64) -> Option<&'a Located> {
        self.0.get(self.0.partition_point(|high| high.0 < number)).map(|high| high.1)
    }

    pub fn above(&self, number: i64) -> Option<&'a Located> {
        self.reaching(number.checked_add(1)?)
    }
}

pub fn revisions<'a>(records: &[&'a Located]) -> Earliest<'a> {
    Earliest::new(records.iter().map(|&record| match &record.response {
        Response::Events(events) => {
            (events.iter().map(|event| event.kv.mod_revision).fold(record.revision, i64::max), record)
        }
        _ => (record.revision, record),
    }))
}

/// A watch may lag, so its headers are only compared with each other.
pub fn check<'a>(calls: &Calls<'a>) -> Vec<Breach<'a>> {
    let unary = calls.records.iter().copied().filter(|record| !matches!(record.request, Request::Watch(_)));
    let terms = Earliest::new(unary.clone().map(|record| (record.raft_term, record)));
    let mut breaches = Vec::new();
    for record in unary {
        let (revision, term) = (record.revision, record.raft_term);
        let is_earlier = |other: &&Located| calls.is_before(other.end, record.start);
        let met = revision.saturating_sub(record.response.took_a_revision().into());
        if let Some(other) = calls.revisions.above(met).filter(is_earlier).filter(|_| revision != 0) {
            let detail = format!("a call met revision {met}, though a later one was seen before it began");
            breaches.push(Breach::new(Kind::RealTime, detail, [other, record]));
        } else if (record.response.is_result() || revision != 0) && met < FIRST {
            let detail = format!("no such answer has revision {revision}");
            breaches.push(Breach::new(Kind::WrongAnswer, detail, [record]));
        }
        if let Some(other) = terms.above(term).filter(is_earlier).filter(|_| term != 0) {
            let detail = format!("raft_term {term} came after {}", other.raft_term);
            breaches.push(Breach::new(Kind::TermFell, detail, [other, record]));
        }
    }
    breaches
}
