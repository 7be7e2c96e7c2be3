//! The polls that one watch has in flight: as a rule, one for each owner.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task;
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::time::{Instant, sleep, timeout};

use super::{Cursor, Keys, Source};
use crate::timing::{CALL_WAIT, REPLY_IN_FLIGHT, STALL};
use crate::v1::{Failure, Poll, Polled};

pub(super) struct Polls<S> {
    pub source: Arc<S>,
    pub keys: Keys,
    in_flight: Vec<InFlight>,
}

struct InFlight {
    shards: Vec<u32>,
    /// To whom, and when. `None` for a pause.
    sent: Option<(String, Instant)>,
    end: BoxFuture<'static, End>,
}

pub(super) enum End {
    Polled(Polled),
    Failed(Failure),
    Paused,
}

/// What the next polls ask for.
#[derive(Clone, Copy)]
pub(super) struct Terms<'a> {
    /// `None` asks for the present positions.
    pub from: Option<&'a Cursor>,
    pub wait: Duration,
    /// Between two attempts.
    pub pause: Duration,
}

impl<S: Source> Polls<S> {
    pub fn new(source: Arc<S>, keys: Keys) -> Self {
        Self { source, keys, in_flight: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.in_flight.is_empty()
    }

    pub fn cancel(&mut self) {
        self.in_flight.clear();
    }

    /// Asks the shards' owners.
    pub fn send(&mut self, shards: Vec<u32>, terms: Terms<'_>) {
        let (routes, mut by_owner) = (self.source.routes(), BTreeMap::<_, Vec<_>>::new());
        let map = (*routes).as_ref();
        shards.into_iter().for_each(|shard| by_owner.entry(map.owner(shard)).or_default().push(shard));
        for (owner, shards) in by_owner {
            let positions = |cursor: &Cursor| shards.iter().filter_map(|&id| cursor.position(id)).collect();
            let poll = Poll {
                prefix: self.keys.prefix.clone(),
                exact: self.keys.exact,
                token: map.shards[shards[0] as usize].first_token,
                shards: shards.clone(),
                positions: terms.from.map(positions).unwrap_or_default(),
                wait_ms: crate::clock::millis(terms.wait) as u32,
                in_turn: false,
            };
            let end = attempt(self.source.clone(), owner.to_owned(), poll, terms.pause);
            let end = end.map(|polled| polled.map_or_else(End::Failed, End::Polled)).boxed();
            self.in_flight.push(InFlight { shards, sent: Some((owner.to_owned(), Instant::now())), end });
        }
    }

    /// After a move, a watch has two polls at one owner. This cancels those that can join the next poll for `shard`,
    /// and returns their shards. An older one is left to end, since its positions may no longer be kept.
    pub fn cancel_beside(&mut self, shard: u32) -> Vec<u32> {
        let routes = self.source.routes();
        let owner = (*routes).as_ref().owner(shard);
        let can_join = |other: &mut InFlight| {
            other.sent.as_ref().is_some_and(|(to, at)| to == owner && at.elapsed() < REPLY_IN_FLIGHT)
        };
        self.in_flight.extract_if(.., can_join).flat_map(|other| other.shards).collect()
    }

    /// Gives the shards back after `length`, or sooner if the routes change.
    pub fn pause(&mut self, shards: Vec<u32>, length: Duration) {
        let source = self.source.clone();
        let end = async move { pause(&*source, length).await };
        self.in_flight.push(InFlight { shards, sent: None, end: end.map(|()| End::Paused).boxed() });
    }

    /// Of those that have ended, the oldest comes first, so that a busy owner starves no other.
    pub async fn next(&mut self) -> (Vec<u32>, End) {
        poll_fn(|context| {
            for index in 0..self.in_flight.len() {
                if let task::Poll::Ready(end) = self.in_flight[index].end.poll_unpin(context) {
                    return task::Poll::Ready((self.in_flight.remove(index).shards, end));
                }
            }
            task::Poll::Pending
        })
        .await
    }
}

pub(super) async fn pause(source: &impl Source, length: Duration) {
    let version = (*source.routes()).as_ref().version;
    source.refresh_soon();
    let _ = timeout(length, source.rerouted(version)).await;
}

/// An owner may be frozen, so this also ends when the shards have another, or the answer is long overdue.
pub(super) async fn attempt(
    source: Arc<impl Source>,
    owner: String,
    poll: Poll,
    pause: Duration,
) -> Result<Polled, Failure> {
    let (shard, wait) = (poll.shards[0], Duration::from_millis(poll.wait_ms.into()));
    if owner.is_empty() {
        return Err(Failure::unavailable(format!("shard {shard} is unavailable: it has no owner yet")));
    }
    let moved = async {
        while let routes = source.routes()
            && (*routes).as_ref().owner(shard) == owner
        {
            source.rerouted((*routes).as_ref().version).await;
        }
        sleep(REPLY_IN_FLIGHT).await;
    };
    let overdue = async {
        sleep(wait + STALL).await;
        let end = Instant::now() + CALL_WAIT;
        while Instant::now() < end {
            source.refresh_soon();
            sleep(pause).await;
        }
    };
    tokio::select! {
        biased;
        polled = source.poll(poll) => polled,
        () = moved => Err(Failure::unavailable(format!("shard {shard} has moved"))),
        () = overdue => Err(Failure::unavailable(format!("{owner} does not answer"))),
    }
}
