//! A whole range: asks each owner for its shards, merges the answers, and resumes after a failure.

use std::collections::VecDeque;
use std::sync::Arc;

use disco_proto::ids::ShardId;
use disco_proto::internal::ReadRequest;
use disco_proto::timing::{RANGE_WAIT, RETRY};
use disco_proto::v1::{Entry, Failure, RangeRequest, Reason};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep};

use super::cursor::Cursor;
use super::owners::request;
use super::{CHUNK_BYTES, size_of_entry};
use crate::env::Chunks;
use crate::router::Router;

struct Gather {
    router: Arc<Router>,
    /// What is still to be read.
    range: RangeRequest,
    /// The one shard that holds all of it, if there is one.
    only: Option<ShardId>,
    /// It fails where another would wait.
    is_trial: bool,
    sources: Option<Vec<Source>>,
    started: bool,
    done: bool,
}

struct Source {
    chunks: Chunks,
    entries: VecDeque<Entry>,
}

impl Router {
    pub async fn range(self: &Arc<Self>, mut range: RangeRequest) -> Result<Chunks, Failure> {
        let only = self.resolve(&mut range)?;
        let permit = match self.ranges.try_acquire() {
            Some(permit) => permit,
            None => match self.ranges.trial(async { Ok(self.gather(range.clone(), only, true)) }).await {
                Some(short) => return Ok(short),
                None => self.ranges.acquire().await,
            },
        };
        Ok(permit.spawn_reader(&*self.spawner, self.gather(range, only, false)))
    }

    fn gather(self: &Arc<Self>, range: RangeRequest, only: Option<ShardId>, is_trial: bool) -> Chunks {
        let gather = Gather {
            router: self.clone(),
            range,
            only,
            is_trial,
            sources: None,
            started: false,
            done: false,
        };
        let chunks = stream::try_unfold(gather, |mut gather| async move {
            Ok(gather.next_chunk().await?.map(|chunk| (chunk, gather)))
        });
        chunks.boxed()
    }
}

impl Gather {
    async fn next_chunk(&mut self) -> Result<Option<Vec<Entry>>, Failure> {
        let deadline = Instant::now() + RANGE_WAIT;
        let chunk = loop {
            if self.done {
                return Ok(None);
            }
            // A range that is promised as one snapshot cannot go on from another.
            let is_one_snapshot = self.only.is_some() || self.range.with_positions;
            let may_resume = !self.is_trial && (!self.started || !is_one_snapshot);
            match self.merge().await {
                Ok(chunk) => break chunk,
                Err(failure)
                    if failure.reason() == Reason::Unavailable && may_resume && Instant::now() < deadline =>
                {
                    sleep(RETRY).await;
                }
                Err(failure) => return Err(failure),
            }
        };
        let Some(last) = chunk.last() else { return Ok(None) };
        self.started = true;
        self.range.skip_through(&last.key);
        if self.range.limit > 0 {
            self.range.limit -= chunk.len() as u64;
            self.done = self.range.limit == 0;
        }
        Ok(Some(chunk))
    }

    /// The next entries, or none at the end. After a failure the sources are opened again.
    async fn merge(&mut self) -> Result<Vec<Entry>, Failure> {
        let mut sources = match self.sources.take() {
            Some(sources) => sources,
            None => open(&self.router, &self.range, self.only, self.is_trial).await?,
        };
        let limit = if self.range.limit == 0 { u64::MAX } else { self.range.limit };
        let (mut chunk, mut bytes) = (Vec::new(), 0);
        while bytes < CHUNK_BYTES && (chunk.len() as u64) < limit {
            while let Some(index) = sources.iter_mut().position(|source| source.entries.is_empty()) {
                match sources[index].chunks.try_next().await? {
                    Some(entries) => sources[index].entries = entries.into(),
                    None => drop(sources.swap_remove(index)),
                }
            }
            if let ([only], []) = (&mut sources[..], &chunk[..])
                && only.entries.len() as u64 <= limit
            {
                chunk = std::mem::take(&mut only.entries).into();
                break;
            }
            let (heads, by_key) = (sources.iter_mut(), |a: &&mut Source, b: &&mut Source| {
                a.entries[0].key.cmp(&b.entries[0].key)
            });
            let first = if self.range.reverse { heads.max_by(by_key) } else { heads.min_by(by_key) };
            let Some(entry) = first.and_then(|source| source.entries.pop_front()) else { break };
            bytes += size_of_entry(&entry);
            chunk.push(entry);
        }
        self.sources = Some(sources);
        Ok(chunk)
    }
}

async fn open(
    router: &Arc<Router>,
    range: &RangeRequest,
    only: Option<ShardId>,
    trial: bool,
) -> Result<Vec<Source>, Failure> {
    let open = |(owner, shards): (String, Vec<ShardId>)| async move {
        let chunks = match owner == router.cluster.own_address {
            true => router.read_local(shards, range, Cursor::next_chunk).await?,
            false => {
                router
                    .while_owner(
                        &owner,
                        shards[0],
                        router.peers.scan(&owner, ReadRequest { trial, ..request(range, &shards) }),
                    )
                    .await?
            }
        };
        Ok(Source { chunks, entries: VecDeque::new() })
    };
    try_join_all(router.owners(only)?.into_iter().map(open)).await
}
