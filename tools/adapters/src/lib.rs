//! Internal to DISCO, with no stable API: DISCO, etcd and Redis behind one small interface.

mod coordination;
mod disco;
mod etcd;
mod redis;
mod url;

use std::time::Duration;

use bytes::Bytes;
use disco_client::{Builder, Client, NamespaceOptions};
use disco_proto::DEFAULT_NAMESPACE;

pub use self::coordination::{ChangeOfTwo, Event, Events, Lifetime, Locking, Retry, Watched};
use self::disco::Disco;
use self::etcd::Etcd;
pub use self::etcd::rpc as etcd_rpc;
use self::redis::Redis;
pub use self::url::{Store, Url};

pub type Pair = (Vec<u8>, Vec<u8>);
pub type Visitor<'a> = &'a mut (dyn FnMut(&[u8], &[u8]) + Send);

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    /// Asking again will not help. It had no effect.
    #[error("{0}")]
    Refused(String),
    /// It certainly had no effect.
    #[error("{0}")]
    Failed(String),
    /// A write may still take effect.
    #[error("{0}")]
    Unknown(String),
}

/// The first `limit` keys that start with `prefix` and sort after `after`, which may be empty.
#[derive(Clone, Copy, Debug)]
pub struct Span<'a> {
    pub prefix: &'a [u8],
    pub after: &'a [u8],
    pub limit: Option<u64>,
}

/// About how many keys a [`Page`] has.
pub const PAGE_KEYS: u64 = 1_000;

/// Some of a store's keys.
pub struct Page {
    pub keys: Vec<Bytes>,
    /// The cursor of the next page. It is empty after the last.
    pub next: Vec<u8>,
}

impl Page {
    pub fn in_order(keys: Vec<Bytes>) -> Self {
        let last = keys.last().filter(|_| keys.len() as u64 >= PAGE_KEYS);
        Self { next: last.map(|key| key.to_vec()).unwrap_or_default(), keys }
    }
}

/// One space of keys in a store. Every call ends by its timeout.
pub trait Target: Send + Sync + 'static {
    fn get(&self, key: &[u8]) -> impl Future<Output = Result<Option<Bytes>, Error>> + Send;

    fn put(&self, key: &[u8], value: &[u8]) -> impl Future<Output = Result<(), Error>> + Send;

    /// Stores up to [`MAX_LOAD_PAIRS`] pairs in the store's fastest way, which need not be atomic.
    fn load(&self, pairs: &[Pair]) -> impl Future<Output = Result<(), Error>> + Send {
        async move {
            let puts = pairs.iter().map(|(key, value)| self.put(key, value));
            // None is abandoned, so none lands after the caller has cleaned up.
            futures::future::join_all(puts).await.into_iter().collect()
        }
    }

    /// Undoes what many writes leave behind that would slow later reads. Only etcd has anything to do.
    fn shrink_buffers(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async { Ok(()) }
    }

    /// Shows each key of the span with its value, in order.
    fn range(&self, _: Span<'_>, _: Visitor<'_>) -> impl Future<Output = Result<(), Error>> + Send {
        async { Err(Error::Refused("this store keeps its keys in no order, so it has no ranges".into())) }
    }
}

/// What etcd allows in a transaction, unless told otherwise.
pub const MAX_LOAD_PAIRS: usize = 128;

/// How to reach one space of keys: a namespace of DISCO, or the prefix `<space>/` of another store.
#[derive(Clone, Debug)]
pub struct Access {
    pub url: Url,
    space: String,
    pub timeout: Duration,
    /// Further settings for DISCO's client.
    pub client: Builder,
    /// Only for DISCO and etcd.
    pub lifetime: Option<Lifetime>,
    pinned: bool,
}

impl Access {
    /// A space under a fresh random name, which is yet to be [created](Connection::create_space).
    pub fn scratch(url: Url) -> Self {
        let (space, timeout) = (fresh_name("bench"), Duration::from_secs(10));
        Self { url, space, timeout, client: Client::builder(), lifetime: None, pinned: false }
    }

    /// The space of exactly this name, reached in the same way.
    pub fn in_space(&self, space: String) -> Self {
        Self { space, ..self.clone() }
    }

    /// Another space under a fresh name.
    pub fn sibling_named(&self, purpose: &str) -> Self {
        self.in_space(fresh_name(purpose))
    }

    /// A user's own keys, to read: a namespace of DISCO, or all of another store.
    pub fn whole(url: Url, namespace: Option<&str>) -> Self {
        let space = if url.store == Store::Disco { namespace.unwrap_or(DEFAULT_NAMESPACE) } else { "" };
        Self { space: space.to_owned(), ..Self::scratch(url) }
    }

    pub fn space(&self) -> &str {
        &self.space
    }

    /// The same space through one address, with the weakest reads: serializable ones in etcd, and in Redis those
    /// of whatever runs there, such as a replica. DISCO has no weak reads, and only starts from that address.
    pub fn pinned(&self, address: &str) -> Self {
        Self { pinned: true, ..self.through(address) }
    }

    /// The same space through one address, with the usual reads.
    pub fn through(&self, address: &str) -> Self {
        Self { url: Url { store: self.url.store, addresses: vec![address.to_owned()] }, ..self.clone() }
    }

    /// The connection lives on the runtime that runs this.
    pub async fn connect(&self) -> Result<Connection, Error> {
        Ok(match self.url.store {
            Store::Disco => Connection::Disco(Disco::connect(self).await?),
            Store::Etcd => Connection::Etcd(Etcd::connect(self).await?),
            Store::Redis => Connection::Redis(Redis::connect(self).await?),
        })
    }

    fn prefix(&self) -> Vec<u8> {
        if self.space.is_empty() { Vec::new() } else { format!("{}/", self.space).into_bytes() }
    }
}

/// So that no mistake can empty a user's store.
fn refuse_whole(prefix: &[u8]) -> Result<(), Error> {
    if prefix.is_empty() { Err(Error::Refused("only a scratch space may be removed".into())) } else { Ok(()) }
}

fn fresh_name(purpose: &str) -> String {
    format!("{purpose}-").chars().chain(std::iter::repeat_with(|| fastrand::digit(36)).take(10)).collect()
}

/// Any of the stores. It is an enum so that a call needs no boxed future.
pub enum Connection {
    Disco(Disco),
    Etcd(Etcd),
    Redis(Redis),
}

macro_rules! on_any {
    ($connection:expr, $store:ident => $call:expr) => {
        match $connection {
            Connection::Disco($store) => $call.await,
            Connection::Etcd($store) => $call.await,
            Connection::Redis($store) => $call.await,
        }
    };
}

impl Connection {
    /// Only DISCO has anything to create.
    pub async fn create_space(&self, options: NamespaceOptions) -> Result<(), Error> {
        if let Self::Disco(disco) = self { disco.create_space(options).await } else { Ok(()) }
    }

    /// Removes the space with all its keys.
    pub async fn remove_space(&self) -> Result<(), Error> {
        on_any!(self, store => store.remove_space())
    }
}

impl Target for Connection {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        on_any!(self, store => store.get(key))
    }

    async fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        on_any!(self, store => store.put(key, value))
    }

    async fn load(&self, pairs: &[Pair]) -> Result<(), Error> {
        on_any!(self, store => store.load(pairs))
    }

    async fn shrink_buffers(&self) -> Result<(), Error> {
        on_any!(self, store => store.shrink_buffers())
    }

    async fn range(&self, span: Span<'_>, visit: Visitor<'_>) -> Result<(), Error> {
        on_any!(self, store => store.range(span, visit))
    }
}

pub async fn within<T>(timeout: Duration, call: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    let late = |_| Err(Error::Unknown(format!("no answer in {}", humantime::format_duration(timeout))));
    tokio::time::timeout(timeout, call).await.unwrap_or_else(late)
}
