//! A key that lives as long as its process.

use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;

use crate::lock::{RENEWALS_A_LIFETIME, check_ttl, delete_own};
use crate::{Batch, Client, Condition, Error, ErrorKind, Version};

/// A key that is kept alive in the background. Dropping this deletes the key, without waiting for that.
#[derive(Debug)]
#[must_use = "dropping it deletes the key"]
pub struct Ephemeral {
    /// Dropped to stop the task. It holds the error that has stopped the renewals, if any has.
    stopped: watch::Receiver<Option<Error>>,
    task: JoinHandle<Result<(), Error>>,
}

impl Client {
    /// Stores a value that stays while this process runs, and is gone `ttl` after it dies. That is at least 100 ms.
    ///
    /// If the key expires while the process is paused or cut off, or is deleted, it is put again with a new version.
    /// If somebody overwrites it, it is theirs until it is gone.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// let present = client.put_ephemeral("workers/7", "10.0.0.7", std::time::Duration::from_secs(10)).await?;
    /// assert!(client.get("workers/7").await?.is_some());
    /// present.delete().await?;
    /// assert_eq!(client.get("workers/7").await?, None);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn put_ephemeral(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<Ephemeral, Error> {
        check_ttl(ttl)?;
        let (key, value) = (Bytes::copy_from_slice(key.as_ref()), value.as_ref());
        let version = self.put_with_ttl(&key, value, ttl).await?;
        let put_again = Batch::new().require(&key, Condition::Absent).put_with_ttl(&key, value, ttl);
        let (stop, stopped) = watch::channel(None);
        let task = tokio::spawn(Keeper { client: self.clone(), key, ttl, version, put_again }.run(stop));
        Ok(Ephemeral { stopped, task })
    }
}

impl Ephemeral {
    /// Resolves if the key cannot be kept any more, as when the token is revoked or the namespace dropped.
    pub async fn failed(&self) -> Error {
        let mut stopped = self.stopped.clone();
        let error = stopped.wait_for(Option::is_some).await.ok().and_then(|error| error.clone());
        error.unwrap_or_else(|| Error::new(ErrorKind::Unavailable, "the client's runtime has stopped"))
    }

    /// Deletes the key, unless somebody has overwritten it. After an error it goes once its lifetime is over.
    pub async fn delete(self) -> Result<(), Error> {
        drop(self.stopped);
        self.task.await.map_err(|error| Error::new(ErrorKind::Unknown, error.to_string()))?
    }
}

struct Keeper {
    client: Client,
    key: Bytes,
    ttl: Duration,
    version: Version,
    put_again: Batch,
}

impl Keeper {
    /// A call in flight is never cut off, or the key might have a version that is unknown here.
    async fn run(mut self, stop: watch::Sender<Option<Error>>) -> Result<(), Error> {
        while timeout(self.ttl / RENEWALS_A_LIFETIME, stop.closed()).await.is_err() {
            if let Err(error) = self.renew().await
                && !error.is_passing()
                && !matches!(error.kind(), ErrorKind::ConditionFailed | ErrorKind::NoSpace)
            {
                stop.send_replace(Some(error.clone()));
                return Err(error);
            }
        }
        delete_own(&self.client, &self.key, self.version).await.map(drop)
    }

    async fn renew(&mut self) -> Result<(), Error> {
        match self.client.renew_if(&self.key, self.ttl, self.version).await {
            Err(error) if error.conflict().is_some_and(|conflict| conflict.found_version.is_none()) => {
                self.version = self.client.batch(self.put_again.clone()).await?;
                Ok(())
            }
            renewed => renewed.map(drop),
        }
    }
}
