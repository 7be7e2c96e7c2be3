//! The part of a range that this server owns.

use std::sync::Arc;

use disco_proto::ids::ShardId;
use disco_proto::internal::ReadRequest;
use disco_proto::timing::BULK_ALLOWANCE;
use disco_proto::v1::{Failure, Mode, RangeRequest};
use disco_proto::validate;
use disco_storage::{Snapshot, keys};
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};

use super::cursor::{Broken, Cursor};
use crate::env::{Chunks, Point};
use crate::router::Router;
use crate::router::snapshot::Next;
use crate::shard::host::{Awaited, Host, NO_LEASE, Refusal, Shard};

type Steps<T> = BoxStream<'static, Result<T, Failure>>;

impl Router {
    /// Serves another server's request for shards that are owned here.
    pub async fn scan(self: &Arc<Self>, request: ReadRequest) -> Result<Chunks, Failure> {
        let (is_trial, (shards, range)) = (request.trial, self.check_read(request)?);
        let permit = match self.scans.try_acquire().filter(|_| !is_trial) {
            Some(permit) => permit,
            None => match self.scans.trial(self.read_local(shards.clone(), &range, Cursor::next_chunk)).await
            {
                Some(short) => return Ok(short),
                None if is_trial => return Err(Failure::unavailable("the range is not short")),
                None => self.scans.acquire().await,
            },
        };
        Ok(permit.spawn_reader(&*self.spawner, self.read_local(shards, &range, Cursor::next_chunk).await?))
    }

    /// Counts what [`scan`](Self::scan) would give. It holds no rows, and so needs no part of the budget.
    pub async fn count_owned(self: &Arc<Self>, request: ReadRequest) -> Result<u64, Failure> {
        let (shards, range) = self.check_read(request)?;
        let snapshots = self.await_snapshots(&shards, &range).await?;
        let (mut snapshots, mut sum) = (self.local_disk.hold(snapshots.into_iter()), 0);
        for (shard, snapshot) in shards.into_iter().zip(&mut *snapshots) {
            let rest =
                RangeRequest { reverse: false, limit: range.limit.saturating_sub(sum), ..range.clone() };
            sum += match self.sum(self.read(vec![shard], vec![snapshot], &rest, Cursor::count_more)).await {
                Ok(count) => count,
                // Under writes, a snapshot may expire while it waits for its turn. What is counted stays.
                Err(_) => self.sum(self.read_local(vec![shard], &rest, Cursor::count_more).await?).await?,
            };
            if range.limit != 0 && sum >= range.limit {
                break;
            }
        }
        Ok(sum)
    }

    async fn sum(&self, mut counts: Steps<u64>) -> Result<u64, Failure> {
        let mut sum = 0;
        loop {
            let _turn = self.counting.acquire().await;
            let Some(count) = counts.try_next().await? else { return Ok(sum) };
            sum += count;
        }
    }

    fn check_read(&self, request: ReadRequest) -> Result<(Vec<ShardId>, RangeRequest), Failure> {
        let range = request.range.unwrap_or_default();
        self.cluster.routing.get().check_cluster(&range.cluster_id)?;
        validate::range(&range)?;
        let mut shards: Vec<_> = request.shards.into_iter().map(ShardId).collect();
        shards.sort();
        shards.dedup();
        if shards.last().is_some_and(|last| last.0 >= self.cluster.config.shards) {
            return Err(Failure::invalid("the scan names a shard that the cluster does not have"));
        }
        Ok((shards, range))
    }

    /// Takes a snapshot of each shard, and gives what `step` makes of them until the range is done.
    pub(super) async fn read_local<T: Send + 'static>(
        self: &Arc<Self>,
        shards: Vec<ShardId>,
        range: &RangeRequest,
        step: fn(&mut Cursor) -> Result<T, Broken>,
    ) -> Result<Steps<T>, Failure> {
        let snapshots = self.await_snapshots(&shards, range).await?;
        Ok(self.read(shards, snapshots, range, step))
    }

    async fn await_snapshots(
        &self,
        shards: &[ShardId],
        range: &RangeRequest,
    ) -> Result<Vec<Arc<Snapshot>>, Failure> {
        let mut awaited = Vec::from_iter(shards.iter().map(|_| Awaited::default()));
        let snapshots = self.until_ready(|| self.snapshots(shards, range, &mut awaited)).await?;
        self.hook.reach(Point::RangeSnapshot);
        Ok(snapshots)
    }

    fn read<T: Send + 'static>(
        self: &Arc<Self>,
        shards: Vec<ShardId>,
        snapshots: Vec<Arc<Snapshot>>,
        range: &RangeRequest,
        step: fn(&mut Cursor) -> Result<T, Broken>,
    ) -> Steps<T> {
        let start = (self.clone(), shards, self.local_disk.hold(Cursor::new(snapshots, range)));
        let chunks = stream::try_unfold(start, move |(router, shards, mut cursor)| async move {
            if cursor.is_done() {
                return Ok(None);
            }
            let timer = cursor.disk().map(|disk| disk.time(BULK_ALLOWANCE));
            // A mount may hang, and the range must still end when its reader leaves.
            let (chunk, cursor) = match cursor.reads_mount() {
                true => router.local_disk.blocking.run(move || ((step(&mut cursor), cursor), timer).0).await,
                false => (router.local_disk.blocking.in_place(|| step(&mut cursor)), cursor),
            };
            match chunk {
                Ok(chunk) => {
                    router.hook.reach(Point::RangeChunk);
                    Ok(Some((chunk, (router, shards, cursor))))
                }
                Err(Broken::Expired) => {
                    Err(Failure::unavailable("the range was read too slowly to keep its snapshot"))
                }
                Err(Broken::Engine(index, error)) => Err(Failure::from(
                    match router.snapshot().find(shards[index], &router.cluster.own_address) {
                        Ok((host, shard)) => Next::after(Refusal::Engine(error), host, &shard),
                        Err(next) => next,
                    },
                )),
            }
        });
        chunks.boxed()
    }

    /// The lease is checked after the last snapshot is taken; what they hold never changes after that (I2).
    fn snapshots(
        &self,
        ids: &[ShardId],
        range: &RangeRequest,
        awaited: &mut [Awaited],
    ) -> Result<Vec<Arc<Snapshot>>, Next> {
        let routes = self.snapshot();
        let shards = ids
            .iter()
            .map(|&id| routes.find(id, &self.cluster.own_address))
            .collect::<Result<Vec<_>, _>>()?;
        let namespace = routes.routing.namespace(range.namespace_id)?;
        let span = || keys::stored_span(namespace.id, &range.span());
        let ready = |(host, shard): &(&Arc<Host>, Arc<Shard>), awaited: &mut Awaited| {
            if namespace.mode() == Mode::Write {
                shard.flush_for_read(host, None, &mut awaited.buffered)?;
            }
            shard.await_intents(host, span, awaited)
        };
        // Asks every shard before it waits for any, so that one flush serves them all.
        let asked = shards.iter().zip(&mut *awaited);
        let asked = asked
            .map(|(it, awaited)| ready(it, awaited).map_err(|refusal| Next::after(refusal, it.0, &it.1)));
        Vec::from_iter(asked).into_iter().collect::<Result<(), _>>()?;
        let is_atomic = namespace.range_token(range).is_some();
        let snapshot = |((host, shard), awaited): (&(&Arc<Host>, Arc<Shard>), &mut Awaited)| {
            let taken = if is_atomic {
                shard.snapshot_between_transactions(host, span, awaited)
            } else {
                shard.snapshot()
            };
            taken.map_err(|refusal| Next::after(refusal, host, shard))
        };
        let snapshots = shards.iter().zip(awaited).map(snapshot).collect::<Result<_, _>>()?;
        match shards.first() {
            Some((host, shard)) if host.lease.check().is_none() => Err(Next::wait(shard.id, NO_LEASE)),
            _ => Ok(snapshots),
        }
    }
}
