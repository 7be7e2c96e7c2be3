//! An owner's writes to its shard's record.

use std::time::Duration;

use disco_coordinator::backend::{Error, Op};
use disco_coordinator::records::{self, Record, Versioned};
use disco_proto::ids::{Epoch, FileId, LogPosition, ShardId};
use tokio::time::sleep;

use super::pins::Pins;
use crate::incarnation::Incarnation;

const RETRY_DELAY: Duration = Duration::from_millis(25);

/// The shard has another owner, so this incarnation must have been evicted.
pub struct Deposed;

/// Makes the record name `checkpoint` and `log`; with no log, releases the shard.
///
/// Returns only after a versioned write has succeeded, so an ambiguous reply is never built on (I8).
pub async fn publish(
    incarnation: &Incarnation,
    id: ShardId,
    epoch: Epoch,
    checkpoint: FileId,
    log: Option<LogPosition>,
    pins: &mut Pins,
) -> Result<(), Deposed> {
    let (coordinator, key) = (&*incarnation.node.env.coordinator, records::Shard::key(id));
    let mut known = incarnation.node.view.get().shards[id.0 as usize].clone();
    let mut failures = 0;
    loop {
        let Versioned { revision, record } = &known;
        let mut ops = vec![incarnation.membership.still_member()];
        if record.epoch == epoch && record.owner_id() == Some(incarnation.id()) {
            let owner = record.owner.clone().filter(|_| log.is_some());
            let pins = pins.carry_over(record, checkpoint, incarnation.node.view.get().ledger.record.tick);
            let published =
                records::Shard { owner, checkpoint: Some(checkpoint), log, pins, ..record.clone() };
            ops.push(Op::Set(key.clone(), *revision, published.encode()));
        } else if record.epoch >= epoch && log.is_some() {
            return Err(Deposed);
        }
        // With no `Set`: only our own release can have ended the epoch while we are still a member.
        let result = if record.epoch < epoch { Err(Error::Conflict) } else { coordinator.commit(ops).await };
        match result {
            Ok(()) => return Ok(()),
            Err(Error::Conflict) if failures == 0 => {}
            Err(error) => {
                tracing::debug!(shard = %id, "cannot publish: {error}");
                sleep(RETRY_DELAY).await;
            }
        }
        failures += 1;
        if let Ok(Some(current)) = records::read(coordinator, &key).await {
            known = current;
        }
    }
}
