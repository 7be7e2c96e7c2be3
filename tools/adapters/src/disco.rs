//! DISCO, through its client.

use std::time::Duration;

use bytes::Bytes;
use disco_client::{Batch, Client, ErrorKind, NamespaceOptions, Range, Watch, Watcher};
use futures::future::try_join;
use futures::{StreamExt, stream};

use super::{Access, ChangeOfTwo, Error, Event, Events, Lifetime, Pair, Span, Target, Visitor, Watched};

const LOCK_TTL: Duration = Duration::from_secs(10);

pub struct Disco {
    client: Client,
    namespace: String,
    lifetime: Option<Lifetime>,
}

impl From<disco_client::Error> for Error {
    fn from(error: disco_client::Error) -> Self {
        match error.kind() {
            ErrorKind::Unknown => Self::Unknown(error.to_string()),
            ErrorKind::Invalid | ErrorKind::Unauthenticated | ErrorKind::Forbidden => {
                Self::Refused(error.to_string())
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl Disco {
    pub(super) async fn connect(access: &Access) -> Result<Self, Error> {
        let builder = access.client.clone().endpoints(&access.url.addresses).timeout(access.timeout);
        Ok(Self {
            client: builder.namespace(&access.space).connect().await?,
            namespace: access.space.clone(),
            lifetime: access.lifetime,
        })
    }

    pub(super) async fn create_space(&self, options: NamespaceOptions) -> Result<(), Error> {
        Ok(self.client.create_namespace(&self.namespace, options).await.map(drop)?)
    }

    pub(super) async fn remove_space(&self) -> Result<(), Error> {
        match self.client.drop_namespace(&self.namespace).await {
            Err(error) if error.kind() != ErrorKind::NoNamespace => Err(error.into()),
            _ => Ok(()),
        }
    }

    pub(super) async fn put_together(&self, pairs: &[Pair]) -> Result<(), Error> {
        let batch = pairs.iter().fold(Batch::new(), |batch, (key, value)| batch.put(key, value));
        Ok(self.client.batch(batch).await.map(drop)?)
    }

    pub(super) async fn change_two(&self, keys: [&[u8]; 2], change: impl ChangeOfTwo) -> Result<(), Error> {
        let transaction = self.client.transact(async |txn| {
            let (first, second) = try_join(txn.get(keys[0]), txn.get(keys[1])).await?;
            let values = change([first, second].map(Option::unwrap_or_default));
            keys.into_iter().zip(values).try_for_each(|(key, value)| txn.put(key, value))
        });
        Ok(transaction.await?)
    }

    pub(super) async fn watch(&self, keys: Watched<'_>, cursor: Option<&str>) -> Result<Events, Error> {
        let watch = match keys {
            Watched::Key(key) => Watch::key(key),
            Watched::Prefix(prefix) => Watch::prefix(prefix),
        };
        let watch = cursor.map(str::parse).transpose()?.into_iter().fold(watch, Watch::resume);
        Ok(stream::try_unfold(Box::new(self.client.watch(watch).await?), next_event).boxed())
    }

    pub(super) async fn with_lock(&self, name: &[u8], work: impl Future<Output = ()>) -> Result<(), Error> {
        let lock = self.client.lock(name, LOCK_TTL).await?;
        work.await;
        Ok(lock.release().await.map(drop)?)
    }
}

async fn next_event(mut watcher: Box<Watcher>) -> Result<Option<(Event, Box<Watcher>)>, Error> {
    use disco_client::Event::{Delete, Expire, Put, Ready, Reset};
    loop {
        let event = match watcher.next_event().await? {
            Put(entry) => Event::Put(entry.key),
            Delete { key, .. } | Expire { key, .. } => Event::Gone(key),
            Ready => Event::Ready(watcher.cursor().map(|cursor| cursor.to_string()).unwrap_or_default()),
            Reset => Event::Reset,
            _ => continue,
        };
        return Ok(Some((event, watcher)));
    }
}

impl Target for Disco {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        Ok(self.client.get(key).await?.map(|entry| entry.value))
    }

    async fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        match self.lifetime {
            None => self.client.put(key, value).await?,
            Some(lifetime) => self.client.put_with_ttl(key, value, lifetime.left()?).await?,
        };
        Ok(())
    }

    async fn range(&self, span: Span<'_>, visit: Visitor<'_>) -> Result<(), Error> {
        let range = Range::prefix(span.prefix).start_after(span.after);
        let mut entries = self.client.get_range(span.limit.into_iter().fold(range, Range::limit));
        while let Some(entry) = entries.next_entry().await? {
            visit(&entry.key, &entry.value);
        }
        Ok(())
    }
}
