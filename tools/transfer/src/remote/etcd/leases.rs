//! The leases of an etcd. It keeps no history of them, so they are as they are now.

use std::collections::BTreeMap;

use disco_etcd::limits::MAX_TTL;
use disco_etcd::messages::commands::LoadedLease;
use disco_etcd::messages::{Empty, LeaseLeasesResponse, LeaseTimeToLiveRequest, LeaseTimeToLiveResponse};
use futures::stream::{self, StreamExt, TryStreamExt};

use super::connection::{Connection, failure};
use crate::Error;
use crate::limits::LEASES_IN_FLIGHT;

const LEASES: &str = "/etcdserverpb.Lease/LeaseLeases";
const TIME_TO_LIVE: &str = "/etcdserverpb.Lease/LeaseTimeToLive";

pub async fn list(etcd: &Connection<'_>) -> Result<Vec<i64>, Error> {
    let listed: LeaseLeasesResponse = etcd.call(LEASES, &Empty {}).await.map_err(failure)?;
    Ok(listed.leases.iter().map(|lease| lease.id).collect())
}

/// One that is gone has no time left.
pub async fn look_up(
    etcd: &Connection<'_>,
    ids: impl IntoIterator<Item = i64>,
) -> Result<BTreeMap<i64, LoadedLease>, Error> {
    let ask = async |id| {
        let found = etcd.call(TIME_TO_LIVE, &LeaseTimeToLiveRequest { id, keys: false }).await;
        found.map(|found| (id, lease(id, &found))).map_err(failure)
    };
    stream::iter(ids).map(ask).buffer_unordered(LEASES_IN_FLIGHT).try_collect().await
}

fn lease(id: i64, found: &LeaseTimeToLiveResponse) -> LoadedLease {
    let granted = found.granted_ttl.clamp(1, MAX_TTL);
    let left = match found.ttl {
        ..0 => 0,
        // etcd rounds down, which must not shorten a life (I14).
        seconds @ 0..MAX_TTL => seconds + 1,
        // A member that has just stopped leading says that its leases last for ever.
        _ => granted,
    };
    LoadedLease { id, granted, left }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn time_left_is_rounded_up_unless_the_lease_is_gone() {
        for (ttl, granted_ttl, wanted) in
            [(0, 5, (1, 5)), (4, 5, (5, 5)), (-1, 0, (0, 1)), (-3, 5, (0, 5)), (9_223_372_036, 5, (5, 5))]
        {
            let found = lease(7, &LeaseTimeToLiveResponse { ttl, granted_ttl, ..Default::default() });
            assert_eq!((found.left, found.granted), wanted);
        }
    }
}
