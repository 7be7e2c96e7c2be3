//! Turns polls and snapshots into one series of updates, through every move and outage.

use std::collections::BTreeSet;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use futures::TryStreamExt;
use tokio::time::{Instant, timeout_at};

use super::polls::{self, End, Polls, Terms};
use super::{Chunks, Cursor, EventRef, Events, Keys, Source, Start, Update};
use crate::timing::{MARK, RETRY};
use crate::v1::{Entry, EventKind, Failure, Namespace, Polled, RangeRequest};
use crate::validate;

pub struct Follower<S> {
    polls: Polls<S>,
    namespace: Namespace,
    /// All of the watched keys.
    range: RangeRequest,
    cursor: Cursor,
    phase: Phase,
    /// All polls end together, once a period, unless changes end them sooner.
    period: Duration,
    period_end: Instant,
    /// The shards that have yet to answer before the next mark.
    unheard: BTreeSet<u32>,
}

enum Phase {
    /// This is the next update.
    Reset,
    /// With the range, once it is open.
    Snapshot(Option<Chunks>),
    Ready,
    Progress,
    Following,
}

impl<S: Source> Follower<S> {
    /// Returns once every shard has answered, so that a write that is called from now on is in the watch (I15).
    pub async fn open(
        source: S,
        namespace: Namespace,
        keys: Keys,
        start: Start,
        deadline: Instant,
    ) -> Result<Self, Failure> {
        validate::prefix(&keys.prefix, keys.exact)?;
        let routes = source.routes();
        let map = (*routes).as_ref();
        let range = RangeRequest {
            prefix: keys.prefix.clone(),
            exact: keys.exact,
            with_positions: true,
            namespace_id: namespace.id,
            cluster_id: map.cluster_id.clone(),
            ..RangeRequest::default()
        };
        let shards = namespace.range_tokens(&range, map).into_iter().filter_map(|token| map.shard(token));
        let mut this = Self {
            polls: Polls::new(Arc::new(source), keys),
            cursor: Cursor::new(&map.cluster_id, namespace.id, shards.map(|shard| shard.id)),
            namespace,
            range,
            phase: if matches!(start, Start::Snapshot) { Phase::Snapshot(None) } else { Phase::Ready },
            period: MARK.0,
            period_end: Instant::now(),
            unheard: BTreeSet::new(),
        };
        if let Start::Cursor(kept) = &start {
            this.cursor.resume(kept)?;
        }
        this.greet(matches!(start, Start::Cursor(_)), deadline).await.map(|()| this)
    }

    async fn greet(&mut self, has_positions: bool, deadline: Instant) -> Result<(), Failure> {
        let from = has_positions.then(|| self.cursor.clone());
        let terms = Terms { from: from.as_ref(), wait: Duration::ZERO, pause: RETRY };
        let mut cause = "a shard's owner does not answer".to_owned();
        self.polls.send(self.cursor.shards(), terms);
        while !self.polls.is_empty() {
            let late = |_| Failure::unavailable(format!("cannot start the watch in time: {cause}"));
            match timeout_at(deadline, self.polls.next()).await.map_err(late)? {
                (_, End::Polled(polled)) if polled.gap => {
                    self.phase = Phase::Reset;
                    break;
                }
                (asked, End::Polled(polled)) => self.advance(asked, &polled),
                (asked, End::Failed(failure)) if failure.is_passing() => {
                    cause = failure.message;
                    self.polls.pause(asked, RETRY);
                }
                (_, End::Failed(failure)) => return Err(failure),
                (asked, End::Paused) => self.polls.send(asked, terms),
            }
        }
        Ok(())
    }

    /// Resumes after the last update, if that is no reset and no part of a snapshot.
    pub fn cursor(&self) -> &Cursor {
        &self.cursor
    }

    /// Waits out any outage. It must not be called again after a failure, or after its future was dropped.
    pub async fn next(&mut self) -> Result<Update, Failure> {
        loop {
            let update = match mem::replace(&mut self.phase, Phase::Following) {
                Phase::Reset => {
                    self.polls.cancel();
                    self.phase = Phase::Snapshot(None);
                    Some(Update::Reset)
                }
                Phase::Snapshot(chunks) => self.read_snapshot(chunks).await?,
                Phase::Ready => {
                    self.period_end = Instant::now() + self.period;
                    self.unheard.clear();
                    self.send(self.cursor.shards());
                    Some(Update::Ready(self.cursor.clone()))
                }
                Phase::Progress => Some(Update::Progress(self.cursor.clone())),
                Phase::Following => self.follow().await?,
            };
            if let Some(update) = update {
                return Ok(update);
            }
        }
    }

    async fn read_snapshot(&mut self, chunks: Option<Chunks>) -> Result<Option<Update>, Failure> {
        let (source, has_begun) = (self.polls.source.clone(), chunks.is_some());
        let range = self.range.clone();
        let read = async {
            let mut chunks = match chunks {
                Some(chunks) => chunks,
                None => source.read(range).await?,
            };
            Ok::<_, Failure>(chunks.try_next().await?.map(|entries| (entries, chunks)))
        };
        match read.await {
            Ok(Some((entries, chunks))) => {
                self.phase = Phase::Snapshot(Some(chunks));
                let events = self.present(&entries);
                return Ok((!events.is_empty()).then_some(Update::Present(events)));
            }
            Ok(None) => self.phase = Phase::Ready,
            Err(failure) if failure.is_passing() => {
                self.phase = if has_begun { Phase::Reset } else { Phase::Snapshot(None) };
                polls::pause(&*source, self.pause()).await;
            }
            Err(failure) => return Err(failure),
        }
        Ok(None)
    }

    /// Takes the positions out of a snapshot's entries.
    fn present(&mut self, entries: &[Entry]) -> Events {
        entries
            .iter()
            .filter_map(Entry::position)
            .for_each(|(shard, version)| self.cursor.advance(shard, version));
        let routes = self.polls.source.routes();
        let shard_of = |key| (*routes).as_ref().shard(self.namespace.token(key)).map_or(0, |shard| shard.id);
        let keys = entries.iter().filter(|entry| entry.position().is_none());
        keys.map(|&Entry { ref key, ref value, version, ttl_ms }| EventRef {
            kind: EventKind::Put,
            shard: shard_of(key),
            version,
            ttl_ms,
            key,
            value,
        })
        .collect()
    }

    async fn follow(&mut self) -> Result<Option<Update>, Failure> {
        match self.polls.next().await {
            (_, End::Polled(polled)) if polled.gap => self.phase = Phase::Reset,
            (asked, End::Polled(polled)) => {
                self.advance(asked, &polled);
                self.note_heard(&polled);
                let (mut shards, events) = (polled.shards, Events::parse(polled.events)?);
                if let Some(&first) = shards.first() {
                    // A full reply has the changes of its first shards, so each gets its turn at the front.
                    shards.rotate_left(1);
                    shards.extend(self.polls.cancel_beside(first));
                    self.send(shards);
                }
                return Ok((!events.is_empty()).then_some(Update::Changes(events)));
            }
            (asked, End::Failed(failure)) if failure.is_passing() => self.polls.pause(asked, self.pause()),
            (_, End::Failed(failure)) => return Err(failure),
            (asked, End::Paused) => self.send(asked),
        }
        Ok(None)
    }

    /// The shards that the owner did not answer for are tried again after a pause.
    fn advance(&mut self, mut asked: Vec<u32>, polled: &Polled) {
        let positions = polled.shards.iter().zip(&polled.positions);
        positions.for_each(|(&shard, &version)| self.cursor.advance(shard, version));
        self.period = Duration::from_millis(polled.period_ms.into()).clamp(MARK.0, MARK.1);
        if polled.shards.len() < asked.len() {
            asked.retain(|shard| !polled.shards.contains(shard));
            self.polls.pause(asked, self.pause());
        }
    }

    fn note_heard(&mut self, polled: &Polled) {
        let now = Instant::now();
        if now >= self.period_end {
            self.period_end = now + self.period;
            if self.unheard.is_empty() {
                self.unheard.extend(self.cursor.shards());
            }
        }
        if !self.unheard.is_empty() {
            polled.shards.iter().for_each(|shard| _ = self.unheard.remove(shard));
            if self.unheard.is_empty() {
                self.phase = Phase::Progress;
            }
        }
    }

    fn send(&mut self, shards: Vec<u32>) {
        let wait = self.period_end.saturating_duration_since(Instant::now()).max(Duration::from_millis(1));
        let terms = Terms { from: Some(&self.cursor), wait, pause: self.pause() };
        self.polls.send(shards, terms);
    }

    /// Longer where watches are many, so that their retries do not swamp the servers during an outage.
    fn pause(&self) -> Duration {
        RETRY * self.period.as_secs() as u32
    }
}
