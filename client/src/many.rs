//! Many keys in one call.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use disco_proto::limits::{MAX_BATCH_OPERATIONS, MAX_MANY_KEYS, MESSAGE_TARGET_BYTES};
use disco_proto::v1::{Pair, Peek, call::Operation, reply::Outcome};
use disco_proto::validate;
use futures::future::join_all;
use tokio::time::{Instant, timeout_at};

use crate::cluster::{Peer, Routes};
use crate::deadline::{Deadline, STALL};
use crate::wire::Pending;
use crate::{Batch, Client, Entry, Error, Version};

impl Client {
    /// Reads up to 10,000 keys, and gives the outcome of each, in order. Each is read at a moment of its own.
    ///
    /// The call as a whole fails only before it has begun, as when a key is empty or the namespace is missing.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// for outcome in client.put_many([("a", "1"), ("b", "2")]).await? {
    ///     outcome?;
    /// }
    /// let entries: Vec<_> = client.get_many(["b", "c"]).await?.into_iter().collect::<Result<_, _>>()?;
    /// assert_eq!(entries[0].as_ref().expect("just written").value, "2");
    /// assert_eq!(entries[1], None);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
    ) -> Result<Vec<Result<Option<Entry>, Error>>, Error> {
        let keys: Vec<_> =
            at_most_many(keys)?.iter().map(|key| Bytes::copy_from_slice(key.as_ref())).collect();
        validate::keys(&keys).map_err(Error::from_failure)?;
        let deadline = Deadline::after(self.timeout);
        let routes = self.cluster.routes_with(&self.namespace, deadline).await?;
        let mut outcomes = self.peek(&routes, &keys, deadline).await?;
        let client = &self.until(deadline);
        let open = outcomes.iter_mut().zip(keys).filter(|(outcome, _)| outcome.is_none());
        let gets: Vec<_> =
            open.map(|(outcome, key)| async move { *outcome = Some(client.get(key).await) }).collect();
        join_all(gets).await;
        Ok(outcomes.into_iter().flatten().collect())
    }

    /// Stores up to 10,000 values under different keys, and gives the outcome of each, in order. It is not atomic:
    /// some may be stored and others not. For that, see [`commit`](Self::commit).
    ///
    /// The call as a whole fails only before it has begun, and then nothing was stored.
    pub async fn put_many(
        &self,
        pairs: impl IntoIterator<Item = (impl AsRef<[u8]>, impl AsRef<[u8]>)>,
    ) -> Result<Vec<Result<Version, Error>>, Error> {
        let copy = Bytes::copy_from_slice;
        let pairs = at_most_many(pairs)?.into_iter();
        let pairs: Vec<_> =
            pairs.map(|(key, value)| Pair { key: copy(key.as_ref()), value: copy(value.as_ref()) }).collect();
        validate::pairs(&pairs).map_err(Error::from_failure)?;
        let deadline = Deadline::after(self.timeout);
        self.cluster.routes_with(&self.namespace, deadline).await?.namespace(&self.namespace)?;
        let client = &self.until(deadline);
        let puts: Vec<_> = pairs.into_iter().map(|pair| client.batch(Batch::of_pair(pair))).collect();
        Ok(join_all(puts).await)
    }

    pub(crate) fn until(&self, deadline: Deadline) -> Self {
        self.with_timeout(deadline.end.saturating_duration_since(Instant::now()))
    }

    /// Asks each owner once for all that it can answer at once, which costs far less than a get for each key.
    async fn peek(
        &self,
        routes: &Routes,
        keys: &[Bytes],
        deadline: Deadline,
    ) -> Result<Vec<Option<Result<Option<Entry>, Error>>>, Error> {
        let (namespace, mut outcomes) = (routes.namespace(&self.namespace)?, vec![None; keys.len()]);
        // A trace needs a record for each key, which the gets make.
        if self.recorder.is_some() || routes.map().require_format_2("").is_err() {
            return Ok(outcomes);
        }
        let mut by_owner = BTreeMap::<usize, (&Arc<Peer>, Vec<usize>)>::new();
        for (index, key) in keys.iter().enumerate() {
            if let Some(owner) = routes.owner(namespace.token(key)).filter(|owner| !owner.link.is_down()) {
                by_owner.entry(owner.number).or_insert((owner, Vec::new())).1.push(index);
            }
        }
        let longest = keys.iter().map(Bytes::len).max().unwrap_or(1);
        let keys_a_peek = (MESSAGE_TARGET_BYTES / longest).min(MAX_BATCH_OPERATIONS);
        let mut peeks: Vec<(&[usize], Pending)> = Vec::new();
        for (owner, indexes) in by_owner.values() {
            for indexes in indexes.chunks(keys_a_peek) {
                let peek = Peek { keys: indexes.iter().map(|&index| keys[index].clone()).collect() };
                peeks.push((indexes, owner.link.call(namespace.id, Operation::Peek(peek))));
            }
        }
        let give_up = Instant::now() + STALL.min((deadline.end - deadline.start) / 2);
        for (indexes, reply) in peeks {
            let Ok(Ok(Outcome::Peeked(peeked))) = timeout_at(give_up, reply).await else { continue };
            for (place, read) in peeked.indexes.into_iter().zip(peeked.reads) {
                if let Some(&index) = indexes.get(place as usize) {
                    outcomes[index] = Some(Ok(Entry::read(keys[index].clone(), read)));
                }
            }
        }
        Ok(outcomes)
    }
}

/// Stops at the limit, so that an endless iterator is refused at once.
fn at_most_many<T>(items: impl IntoIterator<Item = T>) -> Result<Vec<T>, Error> {
    let items: Vec<_> = items.into_iter().take(MAX_MANY_KEYS + 1).collect();
    match items.len() > MAX_MANY_KEYS {
        true => {
            Err(Error::invalid(format!("the call has more keys than the limit of {MAX_MANY_KEYS}; split it")))
        }
        false => Ok(items),
    }
}
