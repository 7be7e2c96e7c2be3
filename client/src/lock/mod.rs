//! Locks: a key that is put if absent, with a lifetime, renewed on its version and awaited in a line at its owner.

mod hold;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::{boot_time, millis};
use disco_proto::timing::MARK;
use disco_proto::validate;
use disco_proto::watch::await_turn;
use tokio::runtime::Handle;
use tokio::time::{Instant, timeout_at};

use self::hold::Hold;
pub(crate) use self::hold::RENEWALS_A_LIFETIME;
use crate::deadline::Deadline;
use crate::watch::Owners;
use crate::{Batch, Client, Condition, Error, ErrorKind, Trace, Version};

const MIN_TTL: Duration = Duration::from_millis(100);
/// A failover may cause one, and a lifetime that is too short for the cluster causes no end of them.
const MAX_LAPSES: u32 = 5;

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
    Taken,
    /// The key was put, but the answers came too late to count on it.
    Lapsed,
}

impl Client {
    /// Waits for the lock `name`, which is a key of this namespace, for as long as that takes. Once the
    /// cluster has answered within the timeout, it also waits out any outage.
    ///
    /// If its holder dies, the lock is free after `ttl`, which is at least 100 ms. To outlast a failover it should be
    /// several seconds. Waiters take turns, as a rule. Drop the future to stop waiting.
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
            Attempt::Taken => None,
            Attempt::Lapsed => return Err(too_slow()),
        })
    }

    pub(crate) async fn acquire(&self, key: &[u8], value: &[u8], ttl: Duration) -> Result<Lock, Error> {
        check_ttl(ttl).and(validate::key(key).map_err(Error::from_failure))?;
        let deadline = Deadline::after(self.timeout);
        let mut namespace =
            self.cluster.routes_with(&self.namespace, deadline).await?.namespace(&self.namespace)?.clone();
        self.cluster.require_format_2("a lock", deadline).await?;
        let (mut is_in_line, mut lapses) = (false, 0);
        loop {
            let owners = Arc::new(Owners { cluster: self.cluster.clone(), namespace_id: namespace.id });
            let turn = await_turn(owners, &namespace, Bytes::copy_from_slice(key));
            let turn = match is_in_line {
                true => turn.await,
                false => {
                    timeout_at(deadline.end + MARK.0, turn).await.map_err(|_| deadline.missed("no answer"))?
                }
            };
            is_in_line |= turn.is_ok();
            let attempt = match turn.map_err(Error::from_failure) {
                Ok(true) => self.attempt(key, value, ttl).await,
                Ok(false) => continue,
                // The name may have passed to another namespace since the routes were cached.
                Err(error) if error.kind() == ErrorKind::NoNamespace && !is_in_line => {
                    namespace =
                        self.cluster.fresh_routes(deadline).await?.namespace(&self.namespace)?.clone();
                    continue;
                }
                Err(error) if error.is_passing() && !is_in_line && Instant::now() >= deadline.end => {
                    return Err(deadline.missed(&error.to_string()));
                }
                Err(error) => Err(error),
            };
            match attempt {
                Ok(Attempt::Acquired(lock)) => return Ok(lock),
                Ok(Attempt::Lapsed) if lapses == MAX_LAPSES => return Err(too_slow()),
                Ok(Attempt::Lapsed) => lapses += 1,
                // If a put took effect, its key expires, as that of any holder who has gone.
                Err(error) if !error.is_passing() => return Err(error),
                Ok(Attempt::Taken) | Err(_) => {}
            }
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
                Err(error) => return error.conflict().map(|_| Attempt::Taken).ok_or(error),
            };
            let hold = Hold::begin(client, key, fence, ttl, sent).await?;
            Ok(hold.map_or(Attempt::Lapsed, |hold| Attempt::Acquired(Lock::keep(hold))))
        });
        attempt.await.map_err(|error| Error::new(ErrorKind::Unknown, error.to_string()))?
    }
}

fn too_slow() -> Error {
    let why = "the cluster answers too slowly to keep a lock with this lifetime; give a longer one";
    Error::new(ErrorKind::Unavailable, why)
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
