//! Elections: a lock whose key holds its leader's value.

use std::time::Duration;

use bytes::Bytes;

use crate::{Client, Entry, Error, Event, Lock, Version, Watch, Watcher};

/// One election, to stand in or to observe.
#[derive(Clone, Debug)]
pub struct Election {
    client: Client,
    key: Bytes,
}

/// Tells who leads, whenever that changes.
#[derive(Debug)]
pub struct Leaders {
    watcher: Watcher,
    leader: Option<Entry>,
    is_ready: bool,
    /// The term that was told last. The outer `None` is before the first.
    told: Option<Option<Version>>,
}

impl Client {
    /// The election `name`, which is a key of this namespace.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// use std::time::Duration;
    ///
    /// let election = client.election("leaders/indexer");
    /// let mut leaders = election.observe().await?;
    /// assert_eq!(leaders.next_leader().await?, None);
    ///
    /// let term = election.campaign("10.0.0.7:9000", Duration::from_secs(10)).await?;
    /// let leader = leaders.next_leader().await?.expect("just elected");
    /// assert_eq!((leader.value, leader.version), ("10.0.0.7:9000".into(), term.fence()));
    /// # Ok(())
    /// # }
    /// ```
    pub fn election(&self, name: impl AsRef<[u8]>) -> Election {
        Election { client: self.clone(), key: Bytes::copy_from_slice(name.as_ref()) }
    }
}

impl Election {
    /// Waits to become the leader, as [`Client::lock`] does. Observers see `value`. Release the lock to resign.
    pub async fn campaign(&self, value: impl AsRef<[u8]>, ttl: Duration) -> Result<Lock, Error> {
        self.client.acquire(&self.key, value.as_ref(), ttl).await
    }

    /// The leader's value, with its fencing token as the version. `None` while nobody leads.
    pub async fn leader(&self) -> Result<Option<Entry>, Error> {
        self.client.get(&self.key).await
    }

    /// Follows the election without standing in it.
    pub async fn observe(&self) -> Result<Leaders, Error> {
        let watcher = self.client.watch(Watch::key(&self.key).initial()).await?;
        Ok(Leaders { watcher, leader: None, is_ready: false, told: None })
    }
}

impl Leaders {
    /// At first the present [leader](Election::leader), and then each change. Dropping the future loses none.
    pub async fn next_leader(&mut self) -> Result<Option<Entry>, Error> {
        loop {
            match self.watcher.next_event().await? {
                Event::Put(entry) => self.leader = Some(entry),
                Event::Delete { .. } | Event::Expire { .. } => self.leader = None,
                Event::Reset => (self.leader, self.is_ready) = (None, false),
                Event::Ready => self.is_ready = true,
                Event::Progress => {}
            }
            let term = self.leader.as_ref().map(|leader| leader.version);
            if self.is_ready && self.told.replace(term) != Some(term) {
                return Ok(self.leader.clone());
            }
        }
    }
}
