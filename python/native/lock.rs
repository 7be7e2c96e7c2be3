//! Locks, and waiting for one.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use disco_client::{Client, Error};
use pyo3::prelude::*;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::call::{Call, Effect};
use crate::convert::Seconds;
use crate::fork::LeakedInChild;
use crate::kept::Kept;
use crate::runtime::{Duty, Runtime, within};

#[pyclass(frozen, module = "disco_kv._native")]
pub struct Lock {
    #[pyo3(get)]
    fence: u64,
    kept: LeakedInChild<Kept<disco_client::Lock>>,
}

/// How a lock is asked for.
pub enum Bid {
    Lock { wait: Option<Seconds> },
    Campaign { value: Vec<u8> },
}

/// A call that gives the lock, or `None` if it is taken. If the call is abandoned, a lock that it wins is released.
pub fn acquire(runtime: &Arc<Runtime>, client: &Client, name: Vec<u8>, ttl: Duration, bid: Bid) -> Call {
    let (client, owner) = (client.with_namespace(client.namespace_name()), runtime.clone());
    Call::new(runtime, Effect::Reads, async move {
        let (mut duty, (mut sender, result)) = (owner.duty(), oneshot::channel());
        tokio::spawn(async move {
            let won = tokio::select! {
                won = bid.place(&client, &name, ttl) => Some(won),
                () = sender.closed() => None,
                () = duty.dismissed() => None,
            };
            match won {
                Some(won) => drop(sender.send(won.map(|lock| lock.map(|lock| Lock::new(duty, lock, ttl))))),
                // The duty lasts until an attempt in flight has been undone.
                None => drop(timeout(ttl, client.alone()).await),
            }
        });
        match result.await {
            Ok(result) => result,
            // Closing the client ends the call. At exit, a daemon thread is spared an error.
            Err(_) => pending().await,
        }
    })
}

impl Bid {
    async fn place(
        self,
        client: &Client,
        name: &[u8],
        ttl: Duration,
    ) -> Result<Option<disco_client::Lock>, Error> {
        let wait = match self {
            Self::Campaign { value } => return client.election(name).campaign(value, ttl).await.map(Some),
            Self::Lock { wait } => wait,
        };
        if wait.is_none_or(|wait| !wait.0.is_zero())
            && let Some(won) = within(wait, client.lock(name, ttl)).await
        {
            return won.map(Some);
        }
        // Only a last try tells a lock that is taken from an outage. It must not run into an attempt of our own.
        client.alone().await;
        client.try_lock(name, ttl).await
    }
}

impl Lock {
    fn new(duty: Duty, lock: disco_client::Lock, ttl: Duration) -> Self {
        Self { fence: lock.fence().into(), kept: Kept::start(duty, lock, ttl, disco_client::Lock::release) }
    }
}

#[pymethods]
impl Lock {
    fn is_held(&self) -> bool {
        self.kept.read(disco_client::Lock::is_held).unwrap_or(false)
    }

    /// False if the time ran out first.
    fn lost(&self, wait: Option<Seconds>) -> Call {
        let lost = self.kept.read(disco_client::Lock::lost);
        Call::new(&self.kept.runtime, Effect::Reads, async move {
            let Some(lost) = lost else { return Ok(true) };
            Ok(within(wait, lost).await.is_some())
        })
    }

    fn release(&self) -> Call {
        self.kept.give_up()
    }
}
