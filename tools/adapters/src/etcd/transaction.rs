//! A read and a write of two keys, in the fewest calls that etcd's Txn allows.

use super::Etcd;
use super::messages::*;
use crate::{ChangeOfTwo, Error};

impl Etcd {
    pub(crate) async fn change_two(&self, keys: [&[u8]; 2], change: impl ChangeOfTwo) -> Result<(), Error> {
        // The compare refuses a stale read, so the reads need no round to a quorum.
        let read = |key| {
            let range = RangeRequest { key: self.full_key(key), serializable: true, ..Default::default() };
            RequestOp { range: Some(range), put: None }
        };
        let first = TxnRequest { success: keys.map(read).into(), ..Default::default() };
        let mut answer: TxnResponse = self.call(TXN, first).await?;
        loop {
            let mut found = answer.responses.into_iter().map(|response| response.range?.kvs.pop());
            let found = keys.map(|_| found.next().flatten().unwrap_or_default());
            let compare = keys.iter().zip(&found).map(|(key, found)| Compare {
                target: MOD_REVISION,
                key: self.full_key(key),
                mod_revision: Some(found.mod_revision),
            });
            let (compare, values) = (compare.collect(), change(found.map(|found| found.value)));
            let success = keys.iter().zip(values).map(|(key, value)| self.put_op(key, &value, 0)).collect();
            answer = self.call(TXN, TxnRequest { compare, success, failure: keys.map(read).into() }).await?;
            if answer.succeeded {
                return Ok(());
            }
        }
    }
}
