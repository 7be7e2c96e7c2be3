//! The part of a range that this server owns.

use std::sync::Arc;
use std::time::Duration;

use disco_proto::ids::{ShardId, Version};
use disco_proto::internal::ScanRequest;
use disco_proto::v1::{Failure, GetRangeRequest, Mode};
use disco_proto::validate;
use disco_storage::Snapshot;
use futures::{StreamExt, stream};
use tokio::time::{Instant, timeout};

use super::cursor::{Broken, Cursor};
use crate::points::Point;
use crate::request::{Detour, PATIENCE};
use crate::shard::{NO_LEASE, Refusal};
use crate::{Chunks, Node};

const POLL: Duration = Duration::from_millis(25);

impl Node {
    /// Serves another server's request for shards that are owned here.
    pub async fn scan(self: &Arc<Self>, request: ScanRequest) -> Result<Chunks, Failure> {
        let range = request.range.unwrap_or_default();
        self.routing.get().check_cluster(&range.cluster_id)?;
        validate::range(&range)?;
        let mut shards: Vec<_> = request.shards.into_iter().map(ShardId).collect();
        shards.sort();
        shards.dedup();
        if shards.last().is_some_and(|last| last.0 >= self.config.shards) {
            return Err(Failure::invalid("the scan names a shard that the cluster does not have"));
        }
        let seat = self.scans.enter().await;
        Ok(seat.pump(&*self.env.data, self.scan_local(shards, range).await?))
    }

    pub(super) async fn scan_local(
        self: &Arc<Self>,
        shards: Vec<ShardId>,
        range: GetRangeRequest,
    ) -> Result<Chunks, Failure> {
        let (deadline, mut awaited) = (Instant::now() + PATIENCE, vec![None; shards.len()]);
        let snapshots = loop {
            let progress = self.progress.notified();
            match self.snapshots(&shards, range.namespace_id, &mut awaited) {
                Ok(snapshots) => break snapshots,
                Err(Detour::Wait(_)) if Instant::now() < deadline => drop(timeout(POLL, progress).await),
                Err(detour) => return Err(failure_of(detour)),
            }
        };
        self.env.reach(Point::RangeSnapshot);
        let start = (self.clone(), shards, Cursor::new(snapshots, &range));
        let chunks = stream::try_unfold(start, |(node, shards, mut cursor)| async move {
            if cursor.is_done() {
                return Ok(None);
            }
            // A mount may hang, and the range must still end when its reader leaves.
            let (chunk, cursor) = match cursor.reads_mount() {
                true => node.env.blocking.run(move || (cursor.next_chunk(), cursor)).await,
                false => (node.env.blocking.in_place(|| cursor.next_chunk()), cursor),
            };
            match chunk {
                Ok(chunk) => {
                    node.env.reach(Point::RangeChunk);
                    Ok(Some((chunk, (node, shards, cursor))))
                }
                Err(Broken::Expired) => {
                    Err(Failure::unavailable("the range was read too slowly to keep its snapshot"))
                }
                Err(Broken::Engine(index, error)) => {
                    Err(failure_of(match node.scene().find(&node, shards[index]) {
                        Ok((incarnation, shard)) => Refusal::Engine(error).detour(incarnation, &shard),
                        Err(detour) => detour,
                    }))
                }
            }
        });
        Ok(chunks.boxed())
    }

    /// The lease is checked after the last snapshot is taken; what they hold never changes after that (I2).
    fn snapshots(
        &self,
        ids: &[ShardId],
        namespace_id: u32,
        awaited: &mut [Option<Version>],
    ) -> Result<Vec<Arc<Snapshot>>, Detour> {
        let scene = self.scene();
        let shards = ids.iter().map(|&id| scene.find(self, id)).collect::<Result<Vec<_>, _>>()?;
        if scene.routing.namespace(namespace_id)?.mode() == Mode::Write {
            // Asks every shard before it waits for any, so that one flush serves them all.
            let flushed: Vec<_> = (shards.iter().zip(awaited))
                .map(|((incarnation, shard), awaited)| {
                    shard
                        .flush_for_read(incarnation, None, awaited)
                        .map_err(|refusal| refusal.detour(incarnation, shard))
                })
                .collect();
            flushed.into_iter().collect::<Result<(), _>>()?;
        }
        let snapshots = shards
            .iter()
            .map(|(incarnation, shard)| {
                shard.snapshot().map_err(|refusal| refusal.detour(incarnation, shard))
            })
            .collect::<Result<_, _>>()?;
        match shards.first() {
            Some((incarnation, shard)) if incarnation.lease().check().is_none() => {
                Err(Refusal::Wait(NO_LEASE).detour(incarnation, shard))
            }
            _ => Ok(snapshots),
        }
    }
}

fn failure_of(detour: Detour) -> Failure {
    match detour {
        Detour::Wait(failure) | Detour::Refuse(failure) => failure,
        Detour::Forward(..) | Detour::Block => Failure::unavailable("a shard of the range has moved"),
    }
}
