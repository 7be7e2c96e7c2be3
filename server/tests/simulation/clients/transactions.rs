//! Transfers, write-skew pairs, long reads and any mix, on the keys that the other calls use too.

use bytes::Bytes;
use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Change, Namespace, Transaction};

use super::{Client, counter_beside, value};

fn change(key: &Bytes, action: Action) -> Change {
    Change { key: key.clone(), action: Some(action), ttl_ms: None }
}

impl Client {
    pub(super) async fn transact_some(&mut self, namespace: &Namespace, key: Bytes) {
        let pair = [key, self.key()];
        match self.rng.u8(..8) {
            0 | 1 => {
                let [from, to] = pair.map(|key| counter_beside(&key));
                let changes = vec![change(&from, Action::Add(-1)), change(&to, Action::Add(1))];
                self.transact(namespace, Transaction { changes, ..Default::default() }).await;
            }
            // It reads both, and writes both or only one. With one, a write to the other would be a write skew.
            2..5 => {
                self.transact(namespace, Transaction { reads: pair.to_vec(), ..Default::default() }).await;
                let written = &pair[self.rng.usize(..2)..];
                let changes = written.iter().map(|key| self.put(key)).collect();
                let conditions = self.unchanged(namespace, &pair);
                self.transact(namespace, Transaction { conditions, changes, ..Default::default() }).await;
            }
            5 => {
                let keys = Vec::from_iter((0..self.world.shape.keys).map(|_| self.key()));
                let reads = keys.into_iter().flat_map(|key| [counter_beside(&key), key]).take(16).collect();
                self.transact(namespace, Transaction { reads, ..Default::default() }).await;
            }
            _ => {
                let mut keys = |most| Vec::from_iter((0..self.rng.usize(..=most)).map(|_| self.key()));
                let (checked, reads, written) = (keys(1), [&pair[..1], &keys(2)].concat(), keys(4));
                let changes = written.iter().map(|key| self.some_change(key)).collect();
                let conditions = self.unchanged(namespace, &checked);
                self.transact(namespace, Transaction { conditions, reads, changes, ..Default::default() })
                    .await;
            }
        }
    }

    fn put(&mut self, key: &Bytes) -> Change {
        let stamp = self.rng.u64(..);
        change(key, Action::Put(value(&mut self.rng, &self.world.shape, stamp)))
    }

    fn some_change(&mut self, key: &Bytes) -> Change {
        match self.rng.u8(..12) {
            0 => change(key, Action::Add(1)),
            1 | 2 => change(key, Action::Delete(true)),
            3..6 => change(&counter_beside(key), Action::Add(self.rng.i64(-9..9))),
            6..9 => Change { ttl_ms: Some(self.some_ttl()), ..self.put(key) },
            _ => self.put(key),
        }
    }

    /// Returns whether it has committed.
    pub async fn delete_together(&mut self, namespace: &Namespace, keys: &[Bytes]) -> bool {
        let changes = keys.iter().map(|key| change(key, Action::Delete(true))).collect();
        self.transact(namespace, Transaction { changes, ..Default::default() }).await
    }

    /// Its stamp is its age, by which the oracle knows its intents.
    async fn transact(&mut self, namespace: &Namespace, transaction: Transaction) -> bool {
        let reads = transaction.reads.clone();
        let stamped = |begun_us| Operation::Transaction(Box::new(Transaction { begun_us, ..transaction }));
        let Some(Outcome::Transacted(found)) = self.send(namespace, |_, stamp| stamped(stamp)).await else {
            return false;
        };
        let seen = reads.into_iter().zip(found.reads).map(|(key, read)| ((namespace.id, key), read.version));
        self.versions.extend(seen);
        true
    }
}
