//! Locks: a key that is put if absent, with a lifetime, renewed on its version and awaited by a watch.

mod hold;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::{boot_time, millis};
use disco_proto::timing::RETRY;
use disco_proto::validate;
use tokio::runtime::Handle;
use tokio::time::sleep;

use self::hold::Hold;
pub(crate) use self::hold::RENEWALS_A_LIFETIME;
use crate::{Batch, Client, Condition, Error, ErrorKind, Event, Trace, Version, Watch};

const MIN_TTL: Duration = Duration::from_millis(100);

/// A lock that is held, and renewed in the background. Dropping it releases it, without waiting for that.
///
/// A holder can be paused at any moment, and go on after the lock has passed to another. So give
/// [`fence`](Self::fence) to whatever the lock protects, and have that refuse a lower one than it has seen.
#[must_use = "dropping it releases the lock"]
pub struct Lock {
    hold: Arc<Hold>,
    /// By the clock of traces. `None` once it has been given up.
    since: Option<u64>,
    runtime: Handle,
}

enum Attempt {
    Acquired(Lock),
    /// The key was present at this version.
    Taken(Option<Version>),
}

impl Client {
    /// Waits for the lock `name`, which is a key of this namespace, for as long as that takes.
    ///
    /// If its holder dies, the lock is free after `ttl`, which is at least 100 ms. To outlast a failover it should be
    /// several seconds. Waiters get it in no set order. Drop the future to stop waiting.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// use std::time::Duration;
    ///
    /// let ttl = Duration::from_secs(10);
    /// let lock = client.lock("locks/report", ttl).await?;
    /// assert!(client.try_lock("locks/report", ttl).await?.is_none());
    /// let fence = lock.fence();
    /// lock.release().await?;
    /// assert!(client.lock("locks/report", ttl).await?.fence() > fence);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn lock(&self, name: impl AsRef<[u8]>, ttl: Duration) -> Result<Lock, Error> {
        self.acquire(name.as_ref(), b"", ttl).await
    }

    /// The same as [`lock`](Self::lock), but `None` at once if the lock is held.
    pub async fn try_lock(&self, name: impl AsRef<[u8]>, ttl: Duration) -> Result<Option<Lock>, Error> {
        check_ttl(ttl)?;
        Ok(match self.attempt(name.as_ref(), b"", ttl).await? {
            Attempt::Acquired(lock) => Some(lock),
            Attempt::Taken(_) => None,
        })
    }

    /// It looks before it puts, which lets those who wait go before a holder who has just released the lock.
    pub(crate) async fn acquire(&self, key: &[u8], value: &[u8], ttl: Duration) -> Result<Lock, Error> {
        check_ttl(ttl)?;
        let mut watcher = self.watch(Watch::key(key)).await?;
        let mut taken = None;
        loop {
            match watcher.next_event().await? {
                Event::Delete { version, .. } | Event::Expire { version, .. } if Some(version) > taken => {}
                Event::Ready if !matches!(self.get(key).await, Ok(Some(_))) => {}
                _ => continue,
            }
            taken = loop {
                match self.attempt(key, value, ttl).await {
                    Ok(Attempt::Acquired(lock)) => return Ok(lock),
                    Ok(Attempt::Taken(version)) => break version,
                    // If the put took effect, its key expires, as that of any holder who has gone.
                    Err(error) if error.is_passing() => sleep(RETRY).await,
                    Err(error) => return Err(error),
                }
            };
        }
    }

    /// In a task, so that a lock whose caller has stopped waiting is released, and not left to expire.
    async fn attempt(&self, key: &[u8], value: &[u8], ttl: Duration) -> Result<Attempt, Error> {
        let put = Batch::new().require(key, Condition::Absent).put_with_ttl(key, value, ttl);
        let (client, key) = (self.clone(), Bytes::copy_from_slice(key));
        let attempt = tokio::spawn(async move {
            let sent = boot_time();
            let fence = match client.batch(put).await {
                Ok(fence) => fence,
                Err(error) => {
                    return error.conflict().map(|it| Attempt::Taken(it.found_version)).ok_or(error);
                }
            };
            Ok(match Hold::begin(client, key, fence, ttl, sent).await? {
                Some(hold) => Attempt::Acquired(Lock::keep(hold)),
                None => Attempt::Taken(Some(fence)),
            })
        });
        attempt.await.map_err(|error| Error::new(ErrorKind::Unknown, error.to_string()))?
    }
}

/// For a key that is renewed in the background.
pub(crate) fn check_ttl(ttl: Duration) -> Result<(), Error> {
    if ttl < MIN_TTL {
        return Err(Error::invalid(format!(
            "the lifetime is too short to be renewed; give at least {MIN_TTL:?}"
        )));
    }
    validate::ttl(millis(ttl)).map_err(Error::from_failure)
}

/// Deletes the key unless it has changed. Returns whether it did.
pub(crate) async fn delete_own(client: &Client, key: &[u8], version: Version) -> Result<bool, Error> {
    match client.delete_if(key, Condition::Version(version)).await {
        Err(error) if error.kind() == ErrorKind::ConditionFailed => Ok(false),
        deleted => deleted.map(|_| true),
    }
}

impl Lock {
    fn keep(hold: Hold) -> Self {
        let (hold, runtime) = (Arc::new(hold), Handle::current());
        let kept = hold.clone();
        runtime.spawn(async move { kept.keep().await });
        Self { hold, since: Some(Trace::now()), runtime }
    }

    /// The fencing token: the version of the lock's key. Each later holder has a greater one.
    pub fn fence(&self) -> Version {
        self.hold.fence
    }

    /// Whether nobody else can have the lock just now. Once it is false it stays so.
    ///
    /// It turns false one lifetime, less 5%, after the last successful renewal was sent, or soon after somebody
    /// deletes the key.
    pub fn is_held(&self) -> bool {
        !self.hold.left().is_zero()
    }

    /// Resolves once [`is_held`](Self::is_held) is false. The future does not borrow the lock.
    pub fn lost(&self) -> impl Future<Output = ()> + Send + use<> {
        let hold = self.hold.clone();
        async move { hold.ended().await }
    }

    /// Frees the lock, and returns whether it was held until now. After an error it is free once its lifetime is over.
    pub async fn release(mut self) -> Result<bool, Error> {
        let was_held = self.give_up();
        match delete_own(&self.hold.client, &self.hold.key, self.hold.fence).await {
            Err(_) if !was_held => Ok(false),
            deleted => Ok(deleted? && was_held),
        }
    }

    /// Ends the hold, and returns whether it had lasted.
    fn give_up(&mut self) -> bool {
        let Hold { client, key, fence, .. } = &*self.hold;
        let (now, ended_ago) = (Trace::now(), self.hold.end());
        if let Some((since, recorder)) = self.since.take().zip(client.recorder.as_ref()) {
            let end = now.saturating_sub(ended_ago.unwrap_or_default().as_nanos() as u64);
            recorder.lock(&client.namespace, key, *fence, since..end);
        }
        ended_ago.is_none()
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if self.since.is_some() {
            self.give_up();
            let hold = self.hold.clone();
            self.runtime.spawn(async move { delete_own(&hold.client, &hold.key, hold.fence).await });
        }
    }
}

impl fmt::Debug for Lock {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Hold { key, fence, .. } = &*self.hold;
        formatter.debug_struct("Lock").field("key", key).field("fence", fence).finish_non_exhaustive()
    }
}
