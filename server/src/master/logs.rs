//! Deletes the logs of incarnations that are gone, once no shard needs them (I8).

use std::collections::BTreeSet;

use disco_coordinator::View;
use disco_coordinator::backend::{Op, Revision};
use disco_coordinator::records::{Member, Shard};
use disco_proto::ids::IncarnationId;
use disco_proto::timing::{BUCKET_LOGS_PASS, LONG_RETRY};
use tokio::time::{Instant, sleep};

use super::{Candidate, commit};
use crate::env::Point;

const LOGS_AT_ONCE: usize = 256;

pub async fn collect(candidate: &Candidate, term: Revision) {
    // When a bucket, whose listings are paid for, last had none to delete, and which logs were in use before that look.
    let mut clean: Option<(Instant, BTreeSet<_>)> = None;
    loop {
        sleep(LONG_RETRY).await;
        let in_use = logs_in_use(&candidate.cluster.view.get());
        if clean.as_ref().is_some_and(|(at, then)| at.elapsed() < BUCKET_LOGS_PASS && *then == in_use) {
            continue;
        }
        let found = collect_once(candidate, term).await;
        let found = found.inspect_err(|error| tracing::warn!("old logs stay for now: {error}"));
        clean =
            (matches!(found, Ok(0)) && candidate.storage.mount.is_bucket()).then(|| (Instant::now(), in_use));
    }
}

fn logs_in_use(view: &View) -> BTreeSet<IncarnationId> {
    let named =
        view.shards.iter().flat_map(|shard| [shard.record.owner_id(), shard.record.log.map(|at| at.log)]);
    named.flatten().chain(view.members.keys().copied()).collect()
}

/// Returns how many logs it found to delete.
async fn collect_once(candidate: &Candidate, term: Revision) -> disco_storage::Result<usize> {
    let stored = candidate.storage.logs().await?;
    let view = candidate.cluster.view.get();
    let logs: BTreeSet<_> = stored.difference(&logs_in_use(&view)).copied().take(LOGS_AT_ONCE).collect();
    if logs.is_empty() {
        return Ok(0);
    }
    // With its member record gone, an incarnation can neither publish nor be given a shard, ever again.
    let gone = logs.iter().map(|&id| Op::Absent(Member::key(id)));
    let unchanged = view.shard_records().map(|(id, shard)| Op::Check(Shard::key(id), shard.revision));
    if commit(candidate, term, gone.chain(unchanged).collect()).await {
        candidate.hook.reach(Point::MasterProvedLogsDead);
        candidate.storage.remove_logs(&logs).await?;
        candidate.hook.reach(Point::MasterRemovedLogs);
    }
    Ok(logs.len())
}
