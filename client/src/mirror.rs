//! A local map that follows a prefix.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::boot_time;
use disco_proto::v1::EventKind;
use disco_proto::watch::{Events, Update};
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::deadline::Deadline;
use crate::{Client, Entry, Error, ErrorKind, Watch, Watcher};

const MAX_BYTES: usize = 1 << 30;
/// What the map spends on an entry besides its key and value.
const ENTRY_BYTES: usize = 192;

/// The keys of a prefix, in this process's memory. A watch keeps them current until the last clone is dropped.
///
/// It lags the cluster a little, and during an outage by [more](Self::age). It never shows half a batch. Its entries
/// have no `ttl`, since renewals make no events. Once its watch has ended, every read gives that error.
#[derive(Clone)]
pub struct Mirror {
    state: watch::Receiver<State>,
    _task: Arc<AbortOnDropHandle<()>>,
}

struct State {
    keys: Result<Keys, Error>,
    /// By [`boot_time`]: when every shard had last been heard from.
    heard: Duration,
}

#[derive(Default)]
struct Keys {
    entries: BTreeMap<Bytes, Entry>,
    bytes: usize,
}

impl Client {
    /// Reads the keys that start with `prefix`, and keeps them current. They may take up to 1 GiB.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// client.put("config/colour", "green").await?;
    /// let mut config = client.mirror("config/").await?;
    /// assert_eq!(config.get("config/colour")?.expect("just written").value, "green");
    ///
    /// client.delete("config/colour").await?;
    /// config.changed().await?;
    /// assert_eq!(config.entries()?, []);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn mirror(&self, prefix: impl AsRef<[u8]>) -> Result<Mirror, Error> {
        let mut watcher = self.watch(Watch::prefix(prefix).initial()).await?;
        let keys = Ok(read_snapshot(&mut watcher, self.timeout).await?);
        let (sender, state) = watch::channel(State { keys, heard: boot_time() });
        let task = tokio::spawn(async move {
            let Err(error) = follow(watcher, &sender).await;
            sender.send_modify(|state| state.keys = Err(error));
        });
        Ok(Mirror { state, _task: Arc::new(AbortOnDropHandle::new(task)) })
    }
}

impl Mirror {
    /// `key` is whole, with the prefix.
    pub fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>, Error> {
        self.read(|entries| entries.get(key.as_ref()).cloned())
    }

    /// All of them as they are at one moment, in key order.
    pub fn entries(&self) -> Result<Vec<Entry>, Error> {
        self.read(|entries| entries.values().cloned().collect())
    }

    /// How many keys it has.
    pub fn count(&self) -> Result<usize, Error> {
        self.read(BTreeMap::len)
    }

    /// Waits until the keys have changed since this last returned, or since the mirror was made.
    pub async fn changed(&mut self) -> Result<(), Error> {
        let is_running = self.state.changed().await.is_ok();
        self.read(|_| ())?;
        is_running
            .then_some(())
            .ok_or_else(|| Error::new(ErrorKind::Unavailable, "the client's runtime has stopped"))
    }

    /// How long ago every shard was last heard from: as a rule, under two seconds.
    pub fn age(&self) -> Duration {
        boot_time().saturating_sub(self.state.borrow().heard)
    }

    fn read<T>(&self, read: impl FnOnce(&BTreeMap<Bytes, Entry>) -> T) -> Result<T, Error> {
        self.state.borrow().keys.as_ref().map(|keys| read(&keys.entries)).map_err(Error::clone)
    }
}

/// `patience` is for each part of it.
async fn read_snapshot(watcher: &mut Watcher, patience: Duration) -> Result<Keys, Error> {
    let mut keys = Keys::default();
    loop {
        let late = |_| Deadline::after(patience).missed("the keys cannot be read");
        match timeout(patience, watcher.next_update()).await.map_err(late)?? {
            Update::Present(events) => keys.apply(events)?,
            Update::Reset => keys = Keys::default(),
            _ => return Ok(keys),
        }
    }
}

async fn follow(
    mut watcher: Watcher,
    state: &watch::Sender<State>,
) -> Result<std::convert::Infallible, Error> {
    loop {
        match watcher.next_update().await? {
            Update::Changes(events) => {
                let mut applied = Ok(());
                state.send_modify(|state| {
                    applied = state.keys.as_mut().map_or(Ok(()), |keys| keys.apply(events))
                });
                applied?;
            }
            // The old keys are shown until the new ones are whole.
            Update::Reset => {
                let keys = Ok(read_snapshot(&mut watcher, Duration::MAX).await?);
                state.send_replace(State { keys, heard: boot_time() });
            }
            _ => {
                state.send_if_modified(|state| {
                    state.heard = boot_time();
                    false
                });
            }
        }
    }
}

impl Keys {
    fn apply(&mut self, events: Events) -> Result<(), Error> {
        let size = |entry: &Entry| entry.key.len() + entry.value.len() + ENTRY_BYTES;
        for event in events.iter() {
            self.bytes -= self.entries.remove(event.key).as_ref().map_or(0, size);
            if event.kind == EventKind::Put {
                // Copies, since a slice would keep its whole message in memory.
                let (key, value) = (Bytes::copy_from_slice(event.key), Bytes::copy_from_slice(event.value));
                let entry = Entry { key: key.clone(), value, version: event.version.into(), ttl: None };
                self.bytes += size(&entry);
                self.entries.insert(key, entry);
            }
        }
        let too_large =
            || Error::invalid("the keys take more than a mirror's limit of 1 GiB; use a longer prefix");
        (self.bytes <= MAX_BYTES).then_some(()).ok_or_else(too_large)
    }
}

impl fmt::Debug for Mirror {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Mirror").finish_non_exhaustive()
    }
}
