//! Transactions that are sent whole. The interactive form is built on them.

mod interactive;

use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::unix_micros;
use disco_proto::delete_range::Unexpected;
use disco_proto::v1::{self, call::Operation, reply::Outcome};

pub use self::interactive::TransactionHandle;
use crate::{Batch, Client, Condition, Entry, Error};

/// Conditions, reads and writes on any keys of a namespace, which [`Client::commit`] does as one step.
///
/// It holds from 1 to 1,000 of them, with at most 3 MiB of keys and values, and reads at most 3 MiB of values.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Transaction {
    pub(crate) batch: Batch,
    pub(crate) reads: Vec<Bytes>,
}

/// What [`Client::commit`] found. It has no version, since each shard gives one of its own to the keys written there.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Committed {
    /// One for each read, in order. `None` means that the key was absent.
    pub reads: Vec<Option<Entry>>,
    /// One for each add, in order.
    pub sums: Vec<i64>,
}

impl Transaction {
    /// An empty transaction.
    pub fn new() -> Self {
        Self::default()
    }

    /// Does nothing unless `key` meets `condition`. Conditions see none of the transaction's own writes.
    pub fn require(self, key: impl AsRef<[u8]>, condition: Condition) -> Self {
        Self { batch: self.batch.require(key, condition), ..self }
    }

    /// Reads a key, as it was before any of the transaction's own writes.
    pub fn read(mut self, key: impl AsRef<[u8]>) -> Self {
        self.reads.push(Bytes::copy_from_slice(key.as_ref()));
        self
    }

    /// Stores a value. Of two writes to one key, the later wins.
    pub fn put(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Self {
        Self { batch: self.batch.put(key, value), ..self }
    }

    /// Stores a value with a lifetime, as [`Client::put_with_ttl`] does.
    pub fn put_with_ttl(self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>, ttl: Duration) -> Self {
        Self { batch: self.batch.put_with_ttl(key, value, ttl), ..self }
    }

    /// Removes a key.
    pub fn delete(self, key: impl AsRef<[u8]>) -> Self {
        Self { batch: self.batch.delete(key), ..self }
    }

    /// Adds to a counter, as [`Client::add`] does. It sees the transaction's earlier writes, and if it cannot be done,
    /// nothing is written.
    pub fn add(self, key: impl AsRef<[u8]>, amount: i64) -> Self {
        Self { batch: self.batch.add(key, amount), ..self }
    }

    /// For the command line. Not a stable API.
    #[doc(hidden)]
    pub fn from_wire(v1::Transaction { conditions, reads, changes, .. }: v1::Transaction) -> Self {
        Self { batch: Batch { conditions, changes }, reads }
    }

    fn into_wire(self, begun_us: u64) -> v1::Transaction {
        let Self { batch: Batch { conditions, changes }, reads } = self;
        v1::Transaction { request_id: None, conditions, reads, changes, begun_us }
    }
}

/// The same conditions and writes, whose keys then need not share a routing key.
impl From<Batch> for Transaction {
    fn from(batch: Batch) -> Self {
        Self { batch, reads: Vec::new() }
    }
}

impl Client {
    /// Does all reads and writes of a transaction at one moment if all its conditions hold, and otherwise none.
    ///
    /// A transaction with no writes is a consistent view of its keys. It needs only the right to read, and its outcome
    /// is never unknown. To decide on the writes from what is read, see [`transact`](Self::transact).
    ///
    /// ```
    /// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
    /// # #[tokio::main]
    /// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
    /// # let cluster = OneServer::start().await?;
    /// # let client = disco_client::Client::connect(&cluster.address).await?;
    /// use disco_client::{Condition, Transaction};
    ///
    /// let sign_up = Transaction::new()
    ///     .require("emails/ann@example.org", Condition::Absent)
    ///     .put("emails/ann@example.org", "ann")
    ///     .put("users/ann", "ann@example.org")
    ///     .add("user-count", 1);
    /// assert_eq!(client.commit(sign_up).await?.sums, [1]);
    ///
    /// let view = client.commit(Transaction::new().read("users/bob").read("user-count")).await?;
    /// assert_eq!(view.reads[0], None);
    /// assert_eq!(view.reads[1].as_ref().expect("just written").value, "1");
    /// # Ok(())
    /// # }
    /// ```
    pub async fn commit(&self, transaction: Transaction) -> Result<Committed, Error> {
        self.commit_begun_at(transaction, unix_micros()).await
    }

    async fn commit_begun_at(&self, transaction: Transaction, begun_us: u64) -> Result<Committed, Error> {
        let recording = self.recorder.as_ref().and_then(|it| it.transaction(&self.namespace, &transaction));
        let keys = transaction.reads.clone();
        let operation = Operation::Transaction(Box::new(transaction.into_wire(begun_us)));
        let result = self.call(operation).await.and_then(|outcome| match outcome {
            Outcome::Transacted(done) if done.reads.len() == keys.len() => {
                let reads = keys.into_iter().zip(done.reads).map(|(key, read)| Entry::read(key, read));
                Ok(Committed { reads: reads.collect(), sums: done.sums })
            }
            _ => Err(Error::unexpected()),
        });
        if let Some(recording) = recording {
            recording.committed(&result);
        }
        result
    }
}
