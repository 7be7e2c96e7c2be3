//! The time for which the holder of a key may count on it.

use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::{boot_time, less_drift};
use disco_proto::timing::{RETRY, STALL};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use crate::{Client, Error, ErrorKind, Event, Version, Watch};

/// So that one may fail, and the next wait out a failover.
pub(crate) const RENEWALS_A_LIFETIME: u32 = 4;

/// 1. It runs from the moment that a successful put or renewal was first sent, so it ends before the key does (I14).
/// 2. Once it has ended it never resumes.
pub(super) struct Hold {
    pub client: Client,
    pub key: Bytes,
    pub fence: Version,
    ttl: Duration,
    /// By [`boot_time`].
    until: Mutex<Duration>,
    cut_short: Notify,
}

impl Hold {
    /// For a key that was put at `sent`. If that took long it is renewed first, and if that does too, this is `None`.
    pub async fn begin(
        client: Client,
        key: Bytes,
        fence: Version,
        ttl: Duration,
        mut sent: Duration,
    ) -> Result<Option<Self>, Error> {
        if boot_time() > sent + ttl / 2 {
            sent = boot_time();
            match client.renew_if(&key, ttl, fence).await {
                Err(error) if error.kind() == ErrorKind::ConditionFailed => return Ok(None),
                renewed => drop(renewed?),
            }
        }
        if boot_time() > sent + ttl / 2 {
            return Ok(None);
        }
        let until = Mutex::new(sent + less_drift(ttl));
        Ok(Some(Self { client, key, fence, ttl, until, cut_short: Notify::new() }))
    }

    /// Zero once it has ended.
    pub fn left(&self) -> Duration {
        self.until.lock().saturating_sub(boot_time())
    }

    /// Ends it now. Returns how long ago it had ended, if it had.
    pub fn end(&self) -> Option<Duration> {
        let mut until = self.until.lock();
        let now = boot_time();
        let ago = now.checked_sub(*until);
        *until = now.min(*until);
        self.cut_short.notify_waiters();
        ago
    }

    pub async fn ended(&self) {
        loop {
            let (cut_short, left) = (self.cut_short.notified(), self.left());
            if left.is_zero() {
                return;
            }
            // Timers stand still while the machine is suspended.
            let _ = timeout(left.min(STALL), cut_short).await;
        }
    }

    /// Renews the key until the hold ends.
    pub async fn keep(&self) {
        tokio::select! {
            () = self.ended() => {}
            () = self.renew() => {}
            Ok(()) = self.replaced() => {}
        }
        self.end();
    }

    /// Returns when a renewal is refused.
    async fn renew(&self) {
        let due_with = less_drift(self.ttl) - self.ttl / RENEWALS_A_LIFETIME;
        loop {
            sleep(self.left().saturating_sub(due_with)).await;
            let sent = boot_time();
            match self.client.renew_if(&self.key, self.ttl, self.fence).await {
                Ok(_) => {
                    let mut until = self.until.lock();
                    if boot_time() < *until {
                        *until = sent + less_drift(self.ttl);
                    }
                }
                Err(error) if error.is_passing() || error.kind() == ErrorKind::NoSpace => sleep(RETRY).await,
                Err(_) => return,
            }
        }
    }

    /// Notices sooner than a renewal would that somebody has deleted or overwritten the key. A short hold is spared it.
    async fn replaced(&self) -> Result<(), Error> {
        sleep(STALL).await;
        let mut watcher = self.client.watch(Watch::key(&self.key)).await?;
        loop {
            let is_ours = match watcher.next_event().await? {
                Event::Ready => self.client.get(&self.key).await?.is_some_and(|it| it.version == self.fence),
                Event::Put(entry) => entry.version == self.fence,
                Event::Delete { .. } | Event::Expire { .. } => false,
                Event::Reset | Event::Progress => true,
            };
            if !is_ours {
                return Ok(());
            }
        }
    }
}
