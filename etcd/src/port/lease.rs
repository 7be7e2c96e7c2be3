//! What the port adds to the commands for leases: new ids, and the stream of keepalives.

use futures::{StreamExt, TryStreamExt};
use tonic::Status;

use super::client::decode;
use super::{Client, Replies, Reply, Requests};
use crate::messages::commands::command::Kind;
use crate::messages::{LeaseGrantRequest, LeaseResponse};

/// Of one stream, so that they share a sync.
const KEEPALIVES_AT_ONCE: usize = 64;

impl Client {
    /// The id is chosen here, so that every attempt has the same.
    pub(super) fn grant(&self, mut grant: LeaseGrantRequest) -> Kind {
        if grant.id == 0 {
            grant.id = (self.store.random() >> 1).max(1) as i64;
        }
        Kind::Grant(grant)
    }

    pub(super) fn keep_alive(self, requests: Requests) -> Replies {
        // Each has a task: a write that waited for a stalled reader would keep its shard remembering all later ones.
        let renew = move |request| {
            let client = self.clone();
            let renewing = tokio::spawn(async move {
                let (renewed, header) = client.ask_for(Kind::KeepAlive(decode(request)?)).await?;
                Ok(Reply::of(&LeaseResponse { header: Some(header), ..renewed }))
            });
            async { renewing.await.map_err(|_| Status::unavailable("etcdserver: server stopped"))? }
        };
        requests.map_ok(renew).try_buffered(KEEPALIVES_AT_ONCE).boxed()
    }
}
