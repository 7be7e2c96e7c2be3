//! A lease lives until it is revoked or its time is over, and its keys go with it.

use hashbrown::HashMap;

use super::store::Store;
use super::{Breach, Calls, Located, Request, Response};
use crate::limits::NANOS_PER_LIFETIME_MS;
use crate::report::Kind;

pub struct Leases<'a>(HashMap<i64, Lease<'a>>);

#[derive(Default)]
struct Lease<'a> {
    /// The first answer that shows it alive.
    granted: Option<&'a Located>,
    /// The time before which it cannot expire, and the call that says so.
    promised: Option<(i64, &'a Located)>,
    /// Those that may have taken effect.
    revocations: Vec<&'a Located>,
    /// The first revocation that was acknowledged.
    revoked: Option<&'a Located>,
}

impl<'a> Leases<'a> {
    pub fn new(records: &[&'a Located]) -> Self {
        let mut leases = HashMap::<_, Lease>::new();
        for &record in records {
            let (Request::Grant { lease } | Request::KeepAlive { lease } | Request::Revoke { lease }) =
                record.request
            else {
                continue;
            };
            let lease = leases.entry(lease).or_default();
            match (&record.request, &record.response) {
                (_, Response::Lease { ttl }) => {
                    let end = record.start.saturating_add(i64::from(*ttl) * 1_000 * NANOS_PER_LIFETIME_MS);
                    lease.granted.get_or_insert(record);
                    lease.promised = lease.promised.filter(|known| known.0 > end).or(Some((end, record)));
                }
                (Request::Revoke { .. }, Response::Done | Response::Unknown) => {
                    lease.revocations.push(record);
                    lease.revoked = lease.revoked.or((record.response == Response::Done).then_some(record));
                }
                _ => {}
            }
        }
        Self(leases)
    }
}

impl<'a> Calls<'a> {
    /// The call that has promised the lease to live at `time`, unless it may have been revoked by then.
    pub(super) fn promise(&self, lease: i64, time: i64) -> Option<&'a Located> {
        let lease = self.leases.0.get(&lease)?;
        let may_be_revoked = lease.revocations.iter().any(|call| !self.is_before(time, call.start));
        lease.promised.filter(|&(end, _)| !may_be_revoked && self.is_before(time, end)).map(|it| it.1)
    }

    pub(super) fn check_lease(&self, store: &Store, record: &'a Located) -> Option<Breach<'a>> {
        let named = record.operations().into_iter().filter_map(|operation| match operation {
            Request::Put(put) if put.lease != 0 => Some(put.lease),
            Request::KeepAlive { lease } | Request::Revoke { lease } => Some(*lease),
            _ => None,
        });
        let mut named = named.peekable();
        let id = *named.peek()?;
        let is_earlier = |other: &&Located| self.is_before(other.end, record.start);
        match record.response {
            Response::Unknown | Response::Failed => None,
            Response::LeaseNotFound => {
                let promise =
                    |id| self.leases.0.get(&id)?.granted.filter(is_earlier).and(self.promise(id, record.end));
                let promises: Vec<_> = named.map(promise).collect::<Option<_>>()?;
                let detail = format!("lease {id} was not found before its time was over");
                Some(Breach::new(Kind::ExpiredEarly, detail, [promises[0], record]))
            }
            Response::Done
                if record.revision <= store.revision()
                    && !store.end_lease(id, record.revision).is_empty() =>
            {
                Some(Breach::new(
                    Kind::WrongAnswer,
                    format!("lease {id} was revoked, and has keys left"),
                    [record],
                ))
            }
            Response::Compacted | Response::FutureRevision => None,
            _ => {
                let revoked = named.find_map(|id| self.leases.0.get(&id)?.revoked.filter(is_earlier))?;
                Some(Breach::new(
                    Kind::CameBack,
                    "a lease was used after it was revoked".into(),
                    [revoked, record],
                ))
            }
        }
    }
}
