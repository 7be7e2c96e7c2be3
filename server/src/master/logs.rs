//! Deletes the logs of incarnations that are gone, once no shard needs them (I8).

use std::time::Duration;

use disco_coordinator::backend::{Op, Revision};
use disco_coordinator::records::{Member, Shard};
use tokio::time::sleep;

use super::enact;
use crate::incarnation::Incarnation;
use crate::points::Point;

const PERIOD: Duration = Duration::from_secs(2);
const LOGS_AT_ONCE: usize = 256;

pub async fn collect(incarnation: &Incarnation, reign: Revision) {
    loop {
        sleep(PERIOD).await;
        if let Err(error) = collect_once(incarnation, reign).await {
            tracing::warn!("old logs stay for now: {error}");
        }
    }
}

async fn collect_once(incarnation: &Incarnation, reign: Revision) -> disco_storage::Result<()> {
    let mut logs = incarnation.node.storage.logs().await?;
    let view = incarnation.node.view.get();
    logs.retain(|id| !view.members.contains_key(id));
    for shard in view.shards.iter() {
        for named in [shard.record.owner_id(), shard.record.log.map(|at| at.log)].into_iter().flatten() {
            logs.remove(&named);
        }
    }
    let logs: std::collections::BTreeSet<_> = logs.into_iter().take(LOGS_AT_ONCE).collect();
    if logs.is_empty() {
        return Ok(());
    }
    // With its member record gone, an incarnation can neither publish nor be given a shard, ever again.
    let gone = logs.iter().map(|&id| Op::Absent(Member::key(id)));
    let unchanged = view.shard_records().map(|(id, shard)| Op::Check(Shard::key(id), shard.revision));
    if enact(incarnation, reign, gone.chain(unchanged).collect()).await {
        incarnation.reach(Point::MasterProvedLogsDead);
        incarnation.node.storage.remove_logs(&logs).await?;
        incarnation.reach(Point::MasterRemovedLogs);
    }
    Ok(())
}
