//! A revision is refused as compacted, or as future, only if it may be so, and is not served once it is compacted.

use super::order::Earliest;
use super::{Breach, Calls, Located, Request, Response};
use crate::report::Kind;

pub struct Compactions<'a> {
    /// Those that may have taken effect, by their starts.
    called: Earliest<'a>,
    acknowledged: Earliest<'a>,
}

impl<'a> Compactions<'a> {
    pub fn new(records: &[&'a Located]) -> Self {
        let compaction = |&record: &&'a Located| match (&record.request, &record.response) {
            (Request::Compact { revision }, Response::Done | Response::Unknown) => Some((*revision, record)),
            _ => None,
        };
        let mut called: Vec<_> = records.iter().filter_map(compaction).collect();
        let acknowledged = Earliest::new(called.iter().copied().filter(|it| it.1.response == Response::Done));
        called.sort_by_key(|(_, record)| record.start);
        Self { called: Earliest::new(called), acknowledged }
    }
}

impl<'a> Calls<'a> {
    pub(super) fn may_be_compacted(&self, revision: i64, time: i64) -> bool {
        self.compactions.called.above(revision).is_some_and(|call| !self.is_before(time, call.start))
    }

    pub(super) fn check_compaction(&self, record: &'a Located) -> Option<Breach<'a>> {
        let needed = record.operations().into_iter().filter_map(|operation| match operation {
            Request::Range(range) if range.revision > 0 => Some((range.revision, range.revision)),
            Request::Watch(watch) if watch.start_revision > 0 => Some((watch.start_revision, 0)),
            Request::Compact { revision } => Some((revision.saturating_sub(1), *revision)),
            _ => None,
        });
        let (oldest, newest) = needed.fold((i64::MAX, 0), |all, one| (all.0.min(one.0), all.1.max(one.1)));
        let is_earlier = |other: &&Located| self.is_before(other.end, record.start);
        let (detail, other) = match record.response {
            Response::Compacted if !self.may_be_compacted(oldest, record.end) => {
                ("it was refused, though no compaction of that revision had been called", None)
            }
            Response::FutureRevision => (
                "it was refused as a future revision, though that had been seen",
                Some(self.revisions.reaching(newest).filter(is_earlier)?),
            ),
            Response::Done if record.revision != 0 && newest > record.revision => {
                ("a future revision was compacted", None)
            }
            ref served
                if served.is_result()
                    || matches!(served, Response::Done | Response::Events(_) | Response::Progress) =>
            {
                let compaction = self.compactions.acknowledged.above(oldest).filter(is_earlier)?;
                ("it was served, though its revision had been compacted", Some(compaction))
            }
            _ => return None,
        };
        Some(Breach::new(Kind::WrongCompaction, detail.into(), other.into_iter().chain([record])))
    }
}
