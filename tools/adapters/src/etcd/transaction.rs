//! A read and a write of two keys, in the fewest calls that etcd's Txn allows.

use std::time::{Duration, Instant};

use disco_etcd::messages::compare::{CompareTarget, TargetUnion};
use disco_etcd::messages::*;
use tokio::time::sleep;

use super::Etcd;
use super::rpc::TXN;
use crate::{ChangeOfTwo, Error, Retry};

/// As in DISCO's client.
const PAUSE_IN_TRIES: u32 = 16;
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

impl Etcd {
    pub(crate) async fn change_two(
        &self,
        keys: [&[u8]; 2],
        retry: Retry,
        change: impl ChangeOfTwo,
    ) -> Result<(), Error> {
        // The compare refuses a stale read, so the reads need no round to a quorum.
        let read = |key| {
            let range = RangeRequest { key: self.full_key(key), serializable: true, ..Default::default() };
            RequestOp { request: Some(request_op::Request::RequestRange(range)) }
        };
        let mut fresh = Vec::new();
        loop {
            let start = Instant::now();
            if fresh.is_empty() {
                let reads = TxnRequest { success: keys.map(read).into(), ..Default::default() };
                fresh = self.call::<_, TxnResponse>(TXN, reads).await?.responses;
            }
            let mut found = fresh.into_iter().map(|op| match op.response? {
                response_op::Response::ResponseRange(mut range) => range.kvs.pop(),
                _ => None,
            });
            let found = keys.map(|_| found.next().flatten().unwrap_or_default());
            let compare = keys.iter().zip(&found).map(|(key, found)| Compare {
                target: CompareTarget::Mod.into(),
                key: self.full_key(key),
                target_union: Some(TargetUnion::ModRevision(found.mod_revision)),
                ..Default::default()
            });
            let (compare, values) = (compare.collect(), change(found.map(|found| found.value)));
            let success = keys.iter().zip(values).map(|(key, value)| self.put_op(key, &value, 0)).collect();
            let failure = if retry == Retry::AtOnce { keys.map(read).into() } else { Vec::new() };
            let answer: TxnResponse = self.call(TXN, TxnRequest { compare, success, failure }).await?;
            if answer.succeeded {
                return Ok(());
            }
            if retry == Retry::AfterPause {
                sleep((start.elapsed() * PAUSE_IN_TRIES).min(LONGEST_PAUSE).mul_f32(fastrand::f32())).await;
            }
            fresh = answer.responses;
        }
    }
}
