//! Watches: what to watch, and what comes of it.

mod source;
mod watcher;

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use disco_proto::v1::{self, EventKind};
use disco_proto::watch::{self, Follower, Keys, Start};

pub(crate) use self::source::Owners;
pub use self::watcher::Watcher;
use crate::deadline::Deadline;
use crate::entry::ttl_of;
use crate::{Client, Entry, Error, ErrorKind, Version};

/// Which keys [`Client::watch`] follows, and from when. By default it begins now.
#[derive(Clone, Debug)]
#[must_use]
pub struct Watch {
    pub(crate) keys: Keys,
    pub(crate) start: Start,
}

impl Watch {
    /// The keys that start with `prefix`. An empty one stands for the whole namespace.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self {
            keys: Keys { prefix: Bytes::copy_from_slice(prefix.as_ref()), exact: false },
            start: Start::Now,
        }
    }

    /// One key.
    pub fn key(key: impl AsRef<[u8]>) -> Self {
        let mut watch = Self::prefix(key);
        watch.keys.exact = true;
        watch
    }

    /// Begins with the present keys, as puts in key order, in place of any cursor. No change is missed after them.
    pub fn initial(self) -> Self {
        Self { start: Start::Snapshot, ..self }
    }

    /// Goes on where an earlier watch on these keys stood, in place of the present keys.
    pub fn resume(self, cursor: Cursor) -> Self {
        Self { start: Start::Cursor(cursor.0), ..self }
    }
}

/// What a watch tells.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A key was written. Before [`Ready`](Self::Ready): the key is present.
    Put(Entry),
    /// A key was deleted, whether or not it was present.
    #[non_exhaustive]
    Delete {
        /// The key.
        key: Bytes,
        /// The version of the deletion.
        version: Version,
    },
    /// A key's lifetime ran out.
    #[non_exhaustive]
    Expire {
        /// The key.
        key: Bytes,
        /// The version of the deletion.
        version: Version,
    },
    /// Changes are missing, since the watch was further behind than they are kept. Forget what it has told: the
    /// present keys follow, and then [`Ready`](Self::Ready).
    Reset,
    /// Every write that is called from now on is in the watch.
    Ready,
    /// Every shard has been heard from, and the cursor has moved on. It comes about once a second.
    Progress,
}

impl Event {
    pub(crate) fn of_change(event: v1::Event) -> Self {
        let (kind, v1::Event { key, value, version, ttl_ms, .. }) = (event.kind(), event);
        let version = version.into();
        match kind {
            EventKind::Put => Self::Put(Entry { key, value, version, ttl: ttl_of(ttl_ms) }),
            EventKind::Expire => Self::Expire { key, version },
            _ => Self::Delete { key, version },
        }
    }
}

/// Where a watch stood. Keep it as text: `to_string` and `parse` convert it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cursor(watch::Cursor);

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl FromStr for Cursor {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        text.parse().map(Self).map_err(Error::from_failure)
    }
}

impl Client {
    /// Starts a watch. Every write that is called after this returns is in it.
    ///
    /// It delivers each durable change once, in its shard's order, with the changes of a batch together. It waits out
    /// any outage, and ends only with an error: when the token is revoked, or the namespace dropped.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// use disco_client::{Event, Watch};
    ///
    /// let mut watcher = client.watch(Watch::prefix("config/")).await?;
    /// client.put("config/colour", "green").await?;
    /// loop {
    ///     if let Event::Put(entry) = watcher.next_event().await? {
    ///         assert_eq!(entry.value, "green");
    ///         break;
    ///     }
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn watch(&self, watch: Watch) -> Result<Watcher, Error> {
        let recording = self.recorder.as_ref().and_then(|recorder| recorder.watch(&self.namespace, &watch));
        let deadline = Deadline::after(self.timeout);
        let routes = self.cluster.routes_with(&self.namespace, deadline).await?;
        self.cluster.require_format_2("a watch", deadline).await?;
        let open = async |namespace: &v1::Namespace| {
            let owners = Owners { cluster: self.cluster.clone(), namespace_id: namespace.id };
            let Watch { keys, start } = watch.clone();
            Follower::open(owners, namespace.clone(), keys, start, deadline.end)
                .await
                .map_err(Error::from_failure)
        };
        let follower = match open(routes.namespace(&self.namespace)?).await {
            // The name may have passed to another namespace since the routes were cached.
            Err(error) if matches!(error.kind(), ErrorKind::NoNamespace | ErrorKind::Invalid) => {
                open(self.cluster.fresh_routes(deadline).await?.namespace(&self.namespace)?).await?
            }
            opened => opened?,
        };
        Ok(Watcher::start(follower, recording))
    }
}
