//! One get or write, from its first attempt to its outcome.
//!
//! 1. Every attempt at a write carries the same request id, so it takes effect at most once (I5).
//! 2. Once any attempt may have been applied, only a server's answer to that id settles the call; every other
//!    ending is "unknown" (I11).
//! 3. At most two attempts are in flight. The second goes out only if the first one's server has answered
//!    nobody for a while, so a server that is merely slow gets no extra load.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use disco_proto::v1::{Failure, Reason, call::Operation, reply::Outcome};
use futures::future::BoxFuture;
use tokio::time::{Instant, sleep_until};

use crate::cluster::{Cluster, Peer, Routes};
use crate::deadline::{Backoff, Deadline, MAX_PAUSE, STALL};
use crate::wire::{Link, Pending};
use crate::{Error, ErrorKind};

/// Returns the result of `operation`, which is never `Outcome::Failure`.
pub(crate) async fn run(
    cluster: &Cluster,
    namespace: &str,
    timeout: Duration,
    operation: Operation,
) -> Result<Outcome, Error> {
    let deadline = Deadline::after(timeout);
    let mut call = Call {
        cluster,
        namespace,
        operation,
        deadline,
        namespace_id: 0,
        token: 0,
        attempts: [None, None],
        next_send: deadline.start,
        last_owner: None,
        backoff: Backoff::default(),
        in_doubt: false,
        cause: None,
    };
    call.complete().await.map_err(|error| {
        call.abandon_attempts();
        if call.in_doubt { error.in_doubt() } else { error }
    })
}

struct Call<'a> {
    cluster: &'a Cluster,
    namespace: &'a str,
    operation: Operation,
    deadline: Deadline,
    namespace_id: u32,
    token: u64,
    attempts: [Option<Attempt>; 2],
    /// No attempt goes out before this, unless the shard has a new owner.
    next_send: Instant,
    /// The peer that the route map named as the owner when the last attempt was sent.
    last_owner: Option<usize>,
    backoff: Backoff,
    /// Whether this is a write that some attempt, no longer in flight, may have applied.
    in_doubt: bool,
    /// Why the last attempt failed.
    cause: Option<String>,
}

struct Attempt {
    peer: Arc<Peer>,
    reply: Pending,
}

impl Call<'_> {
    async fn complete(&mut self) -> Result<Outcome, Error> {
        let routes = self.cluster.routes_with(self.namespace, self.deadline).await?;
        self.resolve(&routes)?;
        let cluster = self.cluster;
        if let Some(feature) = self.operation.new_feature() {
            cluster.require_format_2(feature, self.deadline).await?;
        }
        let _unfinished = self.operation.request_id().map(|request_id| {
            let (id, unfinished) = cluster.request_ids[disco_proto::lane(self.token)].begin(cluster.tick());
            *request_id = Some(id);
            unfinished
        });
        let mut timer = pin!(sleep_until(self.advance(&routes, self.deadline.start)));
        drop(routes);
        // Only a call that is held up pays for listening.
        let mut rerouted: Option<BoxFuture<'_, ()>> = None;
        loop {
            let event = poll_fn(|context| match self.poll_attempts(context) {
                Poll::Ready(ended) => Poll::Ready(Some(ended)),
                Poll::Pending if rerouted.as_mut().is_some_and(|it| it.as_mut().poll(context).is_ready()) => {
                    Poll::Ready(None)
                }
                Poll::Pending => timer.as_mut().poll(context).map(|()| None),
            });
            match event.await {
                // Boxed, to keep the future of every call small.
                Some((peer, Outcome::Failure(failure))) => Box::pin(self.recover(&peer, failure)).await?,
                Some((_, outcome)) => return Ok(outcome),
                None => {}
            }
            let now = Instant::now();
            if now >= self.deadline.end {
                // A deadline shorter than `STALL` would otherwise never show that the owner has changed.
                self.cluster.refresh_soon();
                let error = self.timed_out();
                self.leave_silent_servers(now);
                return Err(error);
            }
            let routes = cluster.routes();
            timer.as_mut().reset(self.advance(&routes, now));
            rerouted = Some(Box::pin(cluster.rerouted(routes.version())));
        }
    }

    /// Checks the call against its namespace, and finds its token.
    fn resolve(&mut self, routes: &Routes) -> Result<(), Error> {
        let namespace = routes.namespace(self.namespace)?;
        if self.in_doubt && namespace.id != self.namespace_id {
            let message = format!("namespace {:?} was dropped", self.namespace);
            return Err(Error::new(ErrorKind::NoNamespace, message));
        }
        self.namespace_id = namespace.id;
        self.token = self.operation.token(namespace).map_err(Error::from_failure)?;
        Ok(())
    }

    /// Sends an attempt if one is due, and says when to look again.
    fn advance(&mut self, routes: &Routes, now: Instant) -> Instant {
        let owner = routes.owner(self.token).map(|owner| owner.number);
        if owner.is_some() && owner != self.last_owner && self.deadline.has_time_for_attempt(now) {
            self.abandon_attempts();
            self.next_send = now;
        }
        let wake = match &self.attempts {
            [None, None] if now < self.next_send => self.next_send,
            [None, None] => {
                self.send(routes.for_link(self.token), owner, now);
                self.next_send
            }
            // Its replies to other calls carry any newer map.
            _ if self.in_flight().any(|attempt| attempt.peer.link.heard_within(STALL)) && self.has_room() => {
                now + STALL
            }
            _ => {
                self.cluster.look_for_new_owner();
                let silent = self.in_flight().next().filter(|_| self.has_room() && now >= self.next_send);
                if let Some(relay) = silent.and_then(|attempt| routes.relay_around(&attempt.peer)) {
                    self.send(relay, owner, now);
                }
                now + MAX_PAUSE
            }
        };
        wake.min(self.deadline.end)
    }

    fn send(&mut self, peer: Arc<Peer>, owner: Option<usize>, now: Instant) {
        let reply = peer.link.call(self.namespace_id, self.operation.clone());
        self.attempts[usize::from(self.attempts[0].is_some())] = Some(Attempt { peer, reply });
        (self.last_owner, self.next_send) = (owner, now + STALL);
    }

    fn poll_attempts(&mut self, context: &mut Context<'_>) -> Poll<(Arc<Peer>, Outcome)> {
        for slot in &mut self.attempts {
            if let Some(attempt) = slot
                && let Poll::Ready(reply) = Pin::new(&mut attempt.reply).poll(context)
                && let Some(attempt) = slot.take()
            {
                let outcome = reply.unwrap_or_else(|error| Outcome::Failure(error.into()));
                return Poll::Ready((attempt.peer, outcome));
            }
        }
        Poll::Pending
    }

    /// Prepares for the next attempt, or returns the error that ends the call.
    async fn recover(&mut self, peer: &Peer, failure: Failure) -> Result<(), Error> {
        let reason = failure.reason();
        self.in_doubt |= reason == Reason::Unknown && self.operation.is_write();
        let last_in_flight = self.in_flight().next().is_none();
        match reason {
            _ if failure.is_decided() => return Err(Error::from_failure(failure)),
            // The other attempt may still bring the result.
            _ if !last_in_flight => {}
            Reason::Unavailable | Reason::Unknown => self.cluster.look_for_new_owner(),
            Reason::Forgotten if !self.in_doubt => self.restamp(),
            Reason::WrongCluster => self.cluster.check_replaced(peer, self.deadline).await?,
            Reason::NoNamespace => self.resolve(&*self.cluster.fresh_routes(self.deadline).await?)?,
            _ => return Err(Error::from_failure(failure)),
        }
        self.cause = Some(failure.message);
        self.next_send =
            self.deadline.next_attempt(if last_in_flight { self.backoff.pause() } else { STALL });
        Ok(())
    }

    /// Safe only while no attempt can have been applied: a newer tick hides that a result was forgotten.
    fn restamp(&mut self) {
        self.cluster.refresh_soon();
        if let Some(Some(id)) = self.operation.request_id() {
            id.tick = self.cluster.tick();
        }
    }

    fn abandon_attempts(&mut self) {
        for attempt in std::mem::take(&mut self.attempts).into_iter().flatten() {
            self.in_doubt |= attempt.reply.cancel() && self.operation.is_write();
        }
    }

    /// A new stream carries nothing until its server has accepted it, so the next write to a server that is still
    /// silent ends as not done, and not as unknown.
    fn leave_silent_servers(&mut self, now: Instant) {
        let links: Vec<_> = self.in_flight().map(|attempt| attempt.peer.link.clone()).collect();
        self.abandon_attempts();
        if now >= self.deadline.start + STALL {
            links.iter().filter(|link| !link.heard_within(STALL)).for_each(Link::close_if_idle);
        }
    }

    fn timed_out(&self) -> Error {
        let waiting =
            self.in_flight().next().map(|attempt| format!("{} does not answer", attempt.peer.address()));
        self.deadline.missed(self.cause.as_deref().or(waiting.as_deref()).unwrap_or("no answer"))
    }

    fn in_flight(&self) -> impl Iterator<Item = &Attempt> {
        self.attempts.iter().flatten()
    }

    fn has_room(&self) -> bool {
        self.attempts.iter().any(Option::is_none)
    }
}
