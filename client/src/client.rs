//! The client, and its calls on keys.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::delete_range::Unexpected;
use disco_proto::v1::{call::Operation, reply::Outcome};
use disco_proto::{DEFAULT_NAMESPACE, validate};

use crate::cluster::Cluster;
use crate::entries::Reader;
use crate::trace::Recorder;
use crate::{Applied, Batch, Condition, Entries, Entry, Error, ErrorKind, Range, Version, call};

/// A handle on one namespace of a cluster.
///
/// Clones are cheap and share their connections, so make one client for a process. It sends each call to the
/// key's owner, batches concurrent calls, and retries through a failover; a write takes effect at most once.
/// Dropping the future of a write leaves its outcome unknown.
#[derive(Clone)]
pub struct Client {
    pub(crate) cluster: Arc<Cluster>,
    pub(crate) namespace: Arc<str>,
    pub(crate) timeout: Duration,
    pub(crate) recorder: Option<Recorder>,
}

impl Client {
    /// A handle on another namespace. The name is looked up at each call, so it need not exist yet.
    #[must_use]
    pub fn with_namespace(&self, name: &str) -> Self {
        Self { namespace: if name.is_empty() { DEFAULT_NAMESPACE } else { name }.into(), ..self.clone() }
    }

    /// A handle with another [timeout](crate::Builder::timeout).
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { timeout, ..self.clone() }
    }

    /// Reads a key. `None` means that it is absent.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Entry>, Error> {
        validate::key(key.as_ref()).map_err(Error::from_failure)?;
        let key = Bytes::copy_from_slice(key.as_ref());
        let recording = self.recorder.as_ref().and_then(|recorder| recorder.get(&self.namespace, &key));
        let result = self.call(Operation::Get(key.clone())).await.and_then(|outcome| match outcome {
            Outcome::Read(read) => Ok(Entry::read(key, read)),
            _ => Err(Error::new(ErrorKind::Unavailable, "the server answered a read with no value")),
        });
        if let Some(recording) = recording {
            recording.read(&result);
        }
        result
    }

    /// Stores a value, and returns its version. Any lifetime that the key had is gone.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<Version, Error> {
        self.batch(Batch::single(key.as_ref(), Some(value.as_ref()), None)).await
    }

    /// Stores a value if the key meets `condition`, and fails with [`ErrorKind::ConditionFailed`] if not.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// use disco_client::{Condition, ErrorKind};
    ///
    /// let first = client.put_if("leader", "ann", Condition::Absent).await?;
    /// client.put_if("leader", "bob", Condition::Version(first)).await?;
    ///
    /// let stale = client.put_if("leader", "eve", Condition::Version(first)).await;
    /// assert_eq!(stale.unwrap_err().kind(), ErrorKind::ConditionFailed);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn put_if(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        condition: Condition,
    ) -> Result<Version, Error> {
        self.batch(Batch::single(key.as_ref(), Some(value.as_ref()), Some(condition))).await
    }

    /// Removes a key, present or not, and returns the version of the deletion.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<Version, Error> {
        self.batch(Batch::single(key.as_ref(), None, None)).await
    }

    /// Removes a key if it meets `condition`, and fails with [`ErrorKind::ConditionFailed`] if not.
    pub async fn delete_if(&self, key: impl AsRef<[u8]>, condition: Condition) -> Result<Version, Error> {
        self.batch(Batch::single(key.as_ref(), None, Some(condition))).await
    }

    /// Applies all writes of a batch at one moment if all its conditions hold, and otherwise none. Returns the
    /// version that every written key now has.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// use disco_client::{Batch, Condition, Mode, NamespaceOptions};
    ///
    /// let by_user = NamespaceOptions::new(Mode::Locality).prefix_len(4);
    /// let mail = client.create_namespace("mail", by_user).await?;
    /// let seen = mail.put("ann/inbox/1", "hello").await?;
    ///
    /// let archive = Batch::new()
    ///     .require("ann/inbox/1", Condition::Version(seen))
    ///     .delete("ann/inbox/1")
    ///     .put("ann/archive/1", "hello");
    /// mail.batch(archive).await?;
    /// assert_eq!(mail.get("ann/inbox/1").await?, None);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn batch(&self, batch: Batch) -> Result<Version, Error> {
        self.apply(batch).await.map(|applied| applied.version)
    }

    /// The same as [`batch`](Self::batch), and it also returns the sums of the batch's adds.
    pub async fn apply(&self, batch: Batch) -> Result<Applied, Error> {
        let recording = self.recorder.as_ref().and_then(|recorder| recorder.write(&self.namespace, &batch));
        let result = self.call(batch.into_operation()).await.and_then(|outcome| match outcome {
            Outcome::Written(version) => Ok(Applied { version: version.into(), sums: Vec::new() }),
            Outcome::Updated(updated) => Ok(Applied { version: updated.version.into(), sums: updated.sums }),
            _ => Err(Error::unexpected()),
        });
        if let Some(recording) = recording {
            recording.applied(&result);
        }
        result
    }

    /// Adds to a counter, exactly once, and returns the sum.
    ///
    /// A counter is a value that holds a signed 64-bit decimal, such as `-12`. An absent key counts as 0. Any other
    /// value, or an overflow, is [`ErrorKind::Invalid`] and changes nothing. A counter keeps its lifetime.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// assert_eq!(client.add("visits", 5).await?, 5);
    /// assert_eq!(client.add("visits", -2).await?, 3);
    /// assert_eq!(client.get("visits").await?.expect("just written").value, "3");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn add(&self, key: impl AsRef<[u8]>, amount: i64) -> Result<i64, Error> {
        self.apply(Batch::single_add(key.as_ref(), amount)).await?.sums.pop().ok_or_else(Error::unexpected)
    }

    /// Streams the keys of a range in order, each once, through any failover. Nothing is read until the stream
    /// is polled.
    ///
    /// In a LOCALITY namespace, a range whose prefix, or whose start and end, hold one whole routing key is read as
    /// one snapshot. Any other range is linearizable for each key, but not as a whole.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// use disco_client::Range;
    /// use futures::TryStreamExt;
    ///
    /// for day in 1..=9 {
    ///     client.put(format!("log/{day}"), "").await?;
    /// }
    /// let page = Range::prefix("log/").start_after("log/3").limit(2).keys_only();
    /// let keys: Vec<_> = client.get_range(page).map_ok(|entry| entry.key).try_collect().await?;
    /// assert_eq!(keys, ["log/4", "log/5"]);
    ///
    /// let latest = Range::prefix("log/").end("log/8").reverse().limit(2);
    /// let keys: Vec<_> = client.get_range(latest).map_ok(|entry| entry.key).try_collect().await?;
    /// assert_eq!(keys, ["log/7", "log/6"]);
    /// # Ok(())
    /// # }
    /// ```
    pub fn get_range(&self, range: Range) -> Entries {
        let Self { cluster, namespace, timeout, recorder } = self.clone();
        Entries::new(Reader::new(cluster, namespace, timeout, recorder, range))
    }

    pub(crate) fn call(&self, operation: Operation) -> impl Future<Output = Result<Outcome, Error>> {
        call::run(&self.cluster, &self.namespace, self.timeout, operation)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("Client")
            .field("cluster", &self.cluster.id)
            .field("namespace", &self.namespace)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
