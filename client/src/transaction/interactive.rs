//! Transactions as closures.
//!
//! One *run* of the closure reads with plain gets and keeps its writes here. It commits them with what it read as
//! conditions, so it holds nothing at the servers until then. If a condition fails, another run follows.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::unix_micros;
use disco_proto::limits::{MAX_BATCH_BYTES, MAX_BATCH_OPERATIONS};
use disco_proto::v1::Change;
use disco_proto::validate;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::time::{Instant, sleep};

use super::Transaction;
use crate::batch::value_of;
use crate::deadline::Deadline;
use crate::{Batch, Client, Condition, Entry, Error, ErrorKind};

/// After a conflict, a run is followed by a pause of up to so many times its length. A commit that is bound to fail
/// still locks keys and is logged, so many contenders get more done if most of them wait. The pause does not grow with
/// the conflicts, which would hold back the caller that has waited longest.
const PAUSE_IN_RUNS: u32 = 16;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

impl Client {
    /// Runs `body` as one transaction, and returns its result. The gets and writes that it makes through its handle
    /// all take effect at one moment.
    ///
    /// If a key that it read has changed by the time it ends, `body` is run again, so it should do nothing else that
    /// lasts. Such a run may see keys as they were at different moments, but nothing comes of it: not even its error is
    /// returned. An error of `body` discards its writes.
    ///
    /// The client's timeout is for all runs together, and conflicts that use it up end as [`ErrorKind::Unavailable`].
    /// A commit whose outcome is unknown is never followed by another run.
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// client.put("drafts/7", "hello").await?;
    ///
    /// let was_published = client.transact(async |txn| {
    ///     let Some(text) = txn.get("drafts/7").await? else { return Ok(false) };
    ///     txn.put("posts/7", text)?;
    ///     txn.delete("drafts/7")?;
    ///     Ok::<_, disco_client::Error>(true)
    /// });
    /// assert!(was_published.await?);
    /// # Ok(())
    /// # }
    /// ```
    pub async fn transact<T, E, F>(&self, mut body: impl FnMut(TransactionHandle) -> F) -> Result<T, E>
    where
        F: Future<Output = Result<T, E>>,
        E: From<Error>,
    {
        let mut run = self.first_run();
        loop {
            let result = body(run.clone()).await;
            match run.end(result.is_ok()).await? {
                Some(next) => run = next,
                None => return result,
            }
        }
    }

    /// For the Python package, which has the loop of `transact` in Python. Not a stable API.
    #[doc(hidden)]
    pub fn first_run(&self) -> TransactionHandle {
        TransactionHandle::new(self.clone(), Deadline::after(self.timeout), unix_micros(), 0)
    }
}

/// What the closure of [`Client::transact`] reads and writes with. It works until that run of the closure ends.
///
/// A run reads and writes at most 1,000 keys, where a key that is both read and written counts twice. Those keys and
/// the values written have at most 3 MiB. The call that would pass a limit is refused, and has no effect.
#[derive(Clone)]
pub struct TransactionHandle(Arc<Run>);

struct Run {
    client: Client,
    deadline: Deadline,
    /// Of the first run, so that the transaction keeps its age at the servers.
    begun_us: u64,
    earlier_runs: u32,
    start: Instant,
    /// `None` once it has ended.
    keys: Mutex<Option<Keys>>,
}

/// What a run has read and written so far.
#[derive(Default)]
struct Keys {
    reads: BTreeMap<Bytes, Option<Entry>>,
    writes: BTreeMap<Bytes, Change>,
    /// What its commit would send.
    bytes: usize,
    /// Why a get failed, if one did.
    failure: Option<Error>,
}

impl TransactionHandle {
    fn new(client: Client, deadline: Deadline, begun_us: u64, earlier_runs: u32) -> Self {
        let (start, keys) = (Instant::now(), Mutex::new(Some(Keys::default())));
        Self(Arc::new(Run { client, deadline, begun_us, earlier_runs, start, keys }))
    }

    /// The value of a key, or `None` if it is absent. It sees this run's own writes, and reads a key only once.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let key = key.as_ref();
        if let Some(known) = self.keys()?.known(key) {
            return Ok(known);
        }
        let read = self.0.client.until(self.0.deadline).get(key).await;
        let mut keys = self.keys()?;
        let entry = read.inspect_err(|error| keys.failure = Some(error.clone()))?;
        keys.read(key, entry)
    }

    /// Stores a value at the commit.
    pub fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(Batch::new().put(key, value))
    }

    /// Stores a value at the commit, with a lifetime, as [`Client::put_with_ttl`] does.
    pub fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<(), Error> {
        self.write(Batch::new().put_with_ttl(key, value, ttl))
    }

    /// Removes a key at the commit.
    pub fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(Batch::new().delete(key))
    }

    fn write(&self, write: Batch) -> Result<(), Error> {
        let alone = Transaction::from(write).into_wire(0);
        validate::transaction(&alone).map_err(Error::from_failure)?;
        alone.changes.into_iter().try_for_each(|change| self.keys()?.write(change))
    }

    fn keys(&self) -> Result<MappedMutexGuard<'_, Keys>, Error> {
        MutexGuard::try_map(self.0.keys.lock(), Option::as_mut).map_err(|_| ended())
    }

    /// Commits this run, or with no `keep_writes` only checks that its reads were consistent. Returns the next run if
    /// they were not. Not a stable API.
    #[doc(hidden)]
    pub async fn end(&self, keep_writes: bool) -> Result<Option<Self>, Error> {
        let Run { client, deadline, begun_us, .. } = &*self.0;
        let mut keys = self.0.keys.lock().take().ok_or_else(ended)?;
        if !keep_writes {
            keys.writes.clear();
        }
        // One get is consistent by itself.
        if keys.writes.is_empty() && keys.reads.len() <= 1 {
            return Ok(None);
        }
        if !deadline.has_time_for_attempt(Instant::now()) {
            return Err(keys.failure.unwrap_or_else(|| self.0.out_of_time(self.0.earlier_runs)));
        }
        match client.until(*deadline).commit_begun_at(keys.into_transaction(), *begun_us).await {
            Ok(_) => Ok(None),
            Err(error) if error.kind() == ErrorKind::ConditionFailed => self.0.next().await.map(Some),
            Err(error) => Err(error),
        }
    }
}

impl Run {
    async fn next(&self) -> Result<TransactionHandle, Error> {
        let (length, conflicts) = (self.start.elapsed(), self.earlier_runs + 1);
        // A commit that the deadline cuts off would turn "not done" into "unknown".
        let needed = length + (self.deadline.end - self.deadline.start) / 10;
        let spare = self.deadline.end.saturating_duration_since(Instant::now() + needed);
        if spare.is_zero() {
            return Err(self.out_of_time(conflicts));
        }
        // At random, or callers that met once would stay in step, and the same one would lose each time.
        sleep((length * PAUSE_IN_RUNS).min(LONGEST_PAUSE).min(spare / 10).mul_f32(fastrand::f32())).await;
        Ok(TransactionHandle::new(self.client.clone(), self.deadline, self.begun_us, conflicts))
    }

    fn out_of_time(&self, conflicts: u32) -> Error {
        self.deadline.missed(&match conflicts {
            0 => "the transaction left no time for its commit; give it a longer timeout".to_owned(),
            _ => format!(
                "contention: others changed keys that the transaction had read, in {conflicts} of its runs"
            ),
        })
    }
}

impl Keys {
    fn known(&self, key: &[u8]) -> Option<Option<Bytes>> {
        let written = self.writes.get(key).map(|change| value_of(change).cloned());
        written.or_else(|| self.reads.get(key).map(|read| read.as_ref().map(|entry| entry.value.clone())))
    }

    /// Of two gets of one key that were in flight together, the first answer stands.
    fn read(&mut self, key: &[u8], entry: Option<Entry>) -> Result<Option<Bytes>, Error> {
        if !self.reads.contains_key(key) {
            self.admit(1, self.bytes + key.len())?;
            self.reads.insert(Bytes::copy_from_slice(key), entry);
        }
        Ok(self.reads[key].as_ref().map(|entry| entry.value.clone()))
    }

    fn write(&mut self, change: Change) -> Result<(), Error> {
        let size = |change: &Change| change.key.len() + value_of(change).map_or(0, Bytes::len);
        let replaced = self.writes.get(&change.key).map(size);
        self.admit(usize::from(replaced.is_none()), self.bytes - replaced.unwrap_or(0) + size(&change))?;
        self.writes.insert(change.key.clone(), change);
        Ok(())
    }

    fn admit(&mut self, more_keys: usize, bytes: usize) -> Result<(), Error> {
        let limit = if self.reads.len() + self.writes.len() + more_keys > MAX_BATCH_OPERATIONS {
            format!("{MAX_BATCH_OPERATIONS} reads and writes")
        } else if bytes > MAX_BATCH_BYTES {
            format!("{MAX_BATCH_BYTES} bytes")
        } else {
            self.bytes = bytes;
            return Ok(());
        };
        Err(Error::invalid(format!("the transaction would be over the limit of {limit}; split it")))
    }

    fn into_transaction(self) -> Transaction {
        let as_read = |(key, read): (_, Option<Entry>)| Condition::from(read.map(|it| it.version)).on(key);
        let conditions = self.reads.into_iter().map(as_read).collect();
        Batch { conditions, changes: self.writes.into_values().collect() }.into()
    }
}

fn ended() -> Error {
    Error::invalid("this run of the transaction has ended; use its handle only inside the function")
}

impl fmt::Debug for TransactionHandle {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("TransactionHandle").field("client", &self.0.client).finish_non_exhaustive()
    }
}
