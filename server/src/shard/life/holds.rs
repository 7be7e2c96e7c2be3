//! An owner's part in a backup's hold: it confirms one, and lets one lapse that is no longer renewed (I16).
//!
//! A shard obeys the holds in its owner's view, so a confirmation only has to say that the view has it.

use std::sync::Arc;

use disco_coordinator::backend::Op;
use disco_coordinator::records::{self, HoldStage, Record};
use disco_proto::timing::RETRY;
use futures::future::join_all;
use tokio::time::timeout;

use super::Owner;

pub async fn follow(owner: Arc<Owner>) {
    loop {
        let (view, changed) = owner.view().observe();
        let owned = view.shard_records().filter(|(_, shard)| shard.record.owner_id() == Some(owner.id()));
        let writes: Vec<_> = owned
            .filter_map(|(id, shard)| {
                let record = next_record(&shard.record, view.ledger.record.tick)?;
                Some(owner.membership.commit([Op::Set(
                    records::Shard::key(id),
                    shard.revision,
                    record.encode(),
                )]))
            })
            .collect();
        if writes.is_empty() {
            changed.await;
        } else {
            // Whatever came of them, a later view shows it.
            join_all(writes).await;
            let _ = timeout(RETRY, changed).await;
        }
    }
}

/// `None` if its holds are as they should be.
fn next_record(record: &records::Shard, tick: u64) -> Option<records::Shard> {
    let mut next = record.holds().next().map(|_| record.clone())?;
    for hold in next.pins.iter_mut().filter_map(|pin| pin.hold.as_mut()) {
        hold.stage = match hold.stage {
            _ if hold.until <= tick => HoldStage::Lapsed,
            HoldStage::Asked => HoldStage::Confirmed,
            stage => stage,
        };
    }
    (next != *record).then_some(next)
}
