//! The leases that give etcd's keys a lifetime.

use std::time::Duration;

use disco_etcd::messages::{LeaseGrantRequest, LeaseResponse};
use futures::future::try_join_all;

use super::Etcd;
use super::rpc::GRANT;
use crate::{Error, Lifetime};

/// etcd revokes at most 500 leases at a time, and other writes wait while it deletes the keys of one.
const SHARED_LEASES: usize = 400;

impl Etcd {
    pub(super) async fn grant(&self, ttl: Duration) -> Result<i64, Error> {
        let request = LeaseGrantRequest { ttl: ttl.as_secs_f64().ceil() as i64, id: 0 };
        Ok(self.call::<_, LeaseResponse>(GRANT, request).await?.id)
    }

    pub(super) async fn grant_shared_leases(&self) -> Result<Vec<i64>, Error> {
        let Some(lifetime @ Lifetime::Until(_)) = self.lifetime else { return Ok(Vec::new()) };
        let ttl = lifetime.left()?;
        try_join_all((0..SHARED_LEASES).map(|_| self.grant(ttl))).await
    }

    /// For the next write. Zero stands for none.
    pub(super) async fn lease(&self) -> Result<i64, Error> {
        match self.lifetime {
            Some(Lifetime::Each(ttl)) => self.grant(ttl).await,
            _ => Ok(fastrand::choice(&self.shared_leases).copied().unwrap_or(0)),
        }
    }
}
