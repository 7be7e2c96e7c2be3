//! etcd's lock: each contender puts a key under the lock's name, and waits until those before it are gone.

use std::time::Duration;

use bytes::Bytes;
use disco_etcd::messages::range_request::{SortOrder, SortTarget};
use disco_etcd::messages::*;
use futures::TryStreamExt;

use super::Etcd;
use super::rpc::*;
use crate::{Error, Event, Locking, Span, Watched};

/// Longer than any run, so that it needs no renewal.
const SESSION: Duration = Duration::from_secs(3_600);

impl Etcd {
    pub(crate) async fn with_lock(
        &self,
        name: &[u8],
        way: Locking,
        work: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let lease = *self.session.get_or_try_init(|| self.grant(SESSION)).await?;
        let (key, release) = match way {
            Locking::InClient => (self.wait_in_line(name, lease).await?, DELETE_RANGE),
            Locking::InServer => {
                let request = LockRequest { name: self.full_key(name), lease };
                (self.call::<_, LockResponse>(LOCK, request).await?.key, UNLOCK)
            }
        };
        work.await;
        // Both requests have the key as their first field, and so are encoded as `Bytes` are.
        self.call(release, key).await
    }

    /// The recipe of etcd's Go client, but for one thing. That watches from a past revision, which etcd serves only
    /// every 100 ms. This watches from now, and then looks again.
    async fn wait_in_line(&self, name: &[u8], lease: i64) -> Result<Bytes, Error> {
        let prefix = &[name, b"/"].concat();
        let put = self.put_request(&[prefix, format!("{lease:x}").as_bytes()].concat(), b"", lease);
        let key = put.key.clone();
        let revision = self.call::<_, PutResponse>(PUT, put).await?.header.unwrap_or_default().revision;
        let last_before = async || {
            let request = RangeRequest {
                sort_order: SortOrder::Descend.into(),
                sort_target: SortTarget::Create.into(),
                max_create_revision: revision - 1,
                ..self.span(Span { prefix, after: b"", limit: Some(1) })
            };
            Ok::<_, Error>(self.call::<_, RangeResponse>(RANGE, request).await?.kvs.pop())
        };
        while let Some(before) = last_before().await? {
            let mut events = self.watch(Watched::Key(&before.key[self.prefix.len()..]), None).await?;
            if last_before().await?.is_some_and(|still| still.key == before.key) {
                while !matches!(events.try_next().await?, Some(Event::Gone(_))) {}
            }
        }
        Ok(key)
    }
}
