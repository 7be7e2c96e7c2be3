//! Drives a transaction from its home: attempt after attempt, until one is decided.
//!
//! It runs in a task of its own, so a caller that goes away leaves no lock behind.

use std::sync::Arc;

use disco_proto::internal::step::Kind as Ask;
use disco_proto::internal::step_reply::Kind as Answer;
use disco_proto::internal::{self, Found, Unmet};
use disco_proto::limits::MAX_MESSAGE_BYTES;
use disco_proto::timing::CALL_WAIT;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Reason, TransactResponse, Transaction};
use disco_storage::transactions::{Attempt, IntentId};
use futures::future::{OptionFuture, join_all};
use prost::Message;
use tokio::time::{Instant, timeout_at};

use super::plan::{Plan, room_for};
use super::settle::Ending;
use super::step::unexpected;
use crate::env::Point;
use crate::router::snapshot::Next;
use crate::router::wait_limit::Permit;
use crate::router::{Call, Router};
use crate::shard::host::InLine;
use crate::shard::host::{Host, LOCKED, Shard};

/// A transaction at its home.
struct Driver {
    router: Arc<Router>,
    host: Arc<Host>,
    home: Arc<Shard>,
    plan: Plan,
    deadline: Instant,
    /// The part that last had to give way. It is prepared alone, so that it holds nothing and may wait for anybody.
    contended: Option<usize>,
    bytes: usize,
    memory: Option<Permit>,
}

/// What the other shards have answered to one attempt.
#[derive(Default)]
struct Votes {
    /// With the index of the part.
    prepared: Vec<(usize, Found)>,
    unmet: Option<Unmet>,
    stop: Option<Stop>,
}

/// Why an attempt has not committed.
enum Stop {
    GaveWay,
    NeedsRoom,
    /// Another attempt has committed the request.
    Repeat(TransactResponse),
    Failed(Failure),
    /// Its commit may be in the log.
    InDoubt(Failure),
}

/// What a transaction may hold while it is driven: itself, a copy of its parts, and what it reads.
pub fn bytes_to_drive(transaction: &Transaction) -> usize {
    (2 * transaction.encoded_len() + room_for(transaction.reads.len())).min(MAX_MESSAGE_BYTES)
}

impl Router {
    pub(in crate::router) async fn drive(
        self: Arc<Self>,
        call: Call,
        (host, home): (Arc<Host>, Arc<Shard>),
        memory: Permit,
    ) {
        let Call {
            namespace_id, operation: Operation::Transaction(whole), responder: Some(responder), ..
        } = call
        else {
            return;
        };
        let name = whole.request_id.as_ref().map(|id| [&id.client[..], &id.sequence.to_be_bytes()].concat());
        let (bytes, routing) = (bytes_to_drive(&whole), self.routing());
        let plan = match routing.namespace(namespace_id) {
            Ok(namespace) => Plan::new(namespace_id, *whole, |key| routing.shard_of(namespace.token(key))),
            Err(failure) => return responder.refuse(failure),
        };
        let (deadline, memory) = (Instant::now() + CALL_WAIT, Some(memory));
        let line = name.filter(|_| plan.parts.len() > 1).map(|name| self.requests.join(name.into()));
        let Ok(_turn) = timeout_at(deadline, OptionFuture::from(line.as_ref().map(InLine::turn))).await
        else {
            return responder
                .refuse(Next::wait(home.id, "an earlier try of the transaction has not finished").into());
        };
        let mut driver =
            Driver { router: self.clone(), host, home, plan, deadline, contended: None, bytes, memory };
        // The home has answered its step under the lease.
        responder.relay(match driver.decide().await {
            Ok(found) => Outcome::Transacted(driver.plan.response(found)),
            Err(failure) => Outcome::Failure(failure),
        });
    }
}

impl Driver {
    async fn decide(&mut self) -> Result<TransactResponse, Failure> {
        loop {
            let (driving, mut votes) = (self.home.begin_attempt(self.plan.begun_us), Votes::default());
            let result = self.attempt(driving.attempt, &mut votes).await;
            if matches!(result, Err(Stop::InDoubt(_))) {
                self.host.tasks.spawn(driving.outlast_doubt(self.host.clone()));
            } else if !votes.prepared.is_empty() {
                let (writes, released) = self.intents(&votes, result.is_ok());
                let ending = Ending { host: self.host.clone(), driving, writes, released };
                self.router.spawner.spawn(Box::pin(self.router.clone().end(ending)));
            }
            match result {
                Ok(found) | Err(Stop::Repeat(found)) => return Ok(found),
                Err(Stop::Failed(failure) | Stop::InDoubt(failure)) => return Err(failure),
                Err(Stop::NeedsRoom) => self.make_room().await?,
                Err(Stop::GaveWay) if self.home.is_serving() => _ = self.host.counts.conflicts.inc(),
                Err(Stop::GaveWay) => return Err(self.unavailable("it is being handed over")),
            }
            if Instant::now() >= self.deadline {
                return Err(self.unavailable(LOCKED));
            }
        }
    }

    async fn attempt(&mut self, attempt: Attempt, votes: &mut Votes) -> Result<TransactResponse, Stop> {
        if self.plan.parts.len() == 1 {
            return self.commit(attempt, self.plan.home(false)).await;
        }
        self.ask_home(attempt, Ask::Check(self.plan.home(false))).await?;
        self.router.hook.reach(Point::TransactionChecked);
        let alone = self.contended.or((self.plan.parts.len() == 2).then_some(1));
        self.prepare(attempt, alone, false, votes).await;
        if votes.unmet.is_none() && votes.stop.is_none() {
            let rest = (1..self.plan.parts.len()).filter(|&index| Some(index) != alone);
            self.prepare(attempt, rest, true, votes).await;
        }
        self.router.hook.reach(Point::TransactionPrepared);
        let mut home = self.plan.home(true);
        match (votes.unmet, votes.stop.take()) {
            (Some(unmet), _) => home.unmet = Some(unmet),
            (None, Some(stop)) => return Err(stop),
            (None, None) => {
                self.plan.check_bytes_read().map_err(Stop::Failed)?;
                home.intents = self.intents(votes, true).0.into_iter().map(Into::into).collect();
                home.found = Some(votes.take_results());
            }
        }
        let found = self.commit(attempt, home).await?;
        self.host.counts.commits.inc();
        self.router.hook.reach(Point::TransactionCommitted);
        Ok(found)
    }

    async fn prepare(
        &mut self,
        attempt: Attempt,
        parts: impl IntoIterator<Item = usize>,
        has_locks: bool,
        votes: &mut Votes,
    ) {
        let parts = Vec::from_iter(parts);
        let answers = join_all(parts.iter().map(|&index| {
            let ask = Ask::Prepare(self.plan.message(index, has_locks));
            self.router.send_step(self.plan.parts[index].shard, attempt, ask)
        }));
        for (answer, index) in answers.await.into_iter().zip(parts) {
            match answer {
                Ok(Answer::Found(found)) => {
                    let reads = found.results.iter().flat_map(|results| &results.reads);
                    self.plan.parts[index].bytes_read = reads.map(|read| read.value.len()).sum();
                    votes.prepared.push((index, found));
                }
                Ok(Answer::Unmet(unmet)) => _ = votes.unmet.get_or_insert(self.plan.at_home(index, unmet)),
                Ok(Answer::No(_)) => {
                    self.contended = Some(index);
                    votes.stop.get_or_insert(Stop::GaveWay);
                }
                Ok(Answer::NeedsRoom(bytes)) => {
                    self.plan.parts[index].bytes_read = bytes as usize;
                    votes.stop.get_or_insert(Stop::NeedsRoom);
                }
                Ok(Answer::Yes(_)) => votes.stop = Some(Stop::Failed(without_effect(unexpected()))),
                Err(failure) => votes.stop = Some(Stop::Failed(without_effect(failure))),
            }
        }
    }

    /// It is never cancelled: the other shards' locks must last until the commit is durable, or lost.
    async fn commit(&mut self, attempt: Attempt, home: internal::Home) -> Result<TransactResponse, Stop> {
        self.ask_home(attempt, Ask::Commit(home)).await?.ok_or_else(|| Stop::InDoubt(unexpected()))
    }

    /// The results, if this step has committed.
    async fn ask_home(&mut self, attempt: Attempt, ask: Ask) -> Result<Option<TransactResponse>, Stop> {
        match self.router.send_step(self.home.id, attempt, ask).await {
            Ok(Answer::Yes(_)) => Ok(None),
            Ok(Answer::Found(Found { results, is_repeat: false, .. })) => Ok(results),
            Ok(Answer::Found(first)) => Err(Stop::Repeat(first.results.unwrap_or_default())),
            Ok(Answer::Unmet(unmet)) => Err(Stop::Failed(self.plan.failure(unmet))),
            Ok(Answer::No(_)) => Err(Stop::GaveWay),
            Ok(Answer::NeedsRoom(bytes)) => {
                self.plan.parts[0].bytes_read = bytes as usize;
                Err(Stop::NeedsRoom)
            }
            Err(failure) if failure.reason() == Reason::Unknown => Err(Stop::InDoubt(failure)),
            Err(failure) => Err(Stop::Failed(failure)),
        }
    }

    /// Those to apply, and those only to release.
    fn intents(&self, votes: &Votes, commits: bool) -> (Vec<IntentId>, Vec<IntentId>) {
        let (mut applied, mut released) = (Vec::new(), Vec::new());
        for (index, found) in &votes.prepared {
            let part = &self.plan.parts[*index];
            let list = if commits && part.writes() { &mut applied } else { &mut released };
            list.push(IntentId { shard: part.shard.0, version: found.version });
        }
        (applied, released)
    }

    /// It gives up its memory before it waits for more, since those who have the rest may be waiting too.
    async fn make_room(&mut self) -> Result<(), Failure> {
        self.plan.check_bytes_read()?;
        (self.bytes, self.memory) = ((self.bytes + self.plan.make_room()).min(MAX_MESSAGE_BYTES), None);
        let memory = timeout_at(self.deadline, self.router.driving.acquire(self.home.id, self.bytes)).await;
        self.memory =
            Some(memory.ok().flatten().ok_or_else(|| self.unavailable("it drives too many transactions"))?);
        Ok(())
    }

    fn unavailable(&self, why: &str) -> Failure {
        Next::wait(self.home.id, why).into()
    }
}

impl Votes {
    /// Of one part after another.
    fn take_results(&mut self) -> TransactResponse {
        self.prepared.sort_by_key(|(index, _)| *index);
        let mut all = TransactResponse::default();
        for TransactResponse { reads, sums } in
            self.prepared.iter_mut().filter_map(|(_, it)| it.results.take())
        {
            all.reads.extend(reads);
            all.sums.extend(sums);
        }
        all
    }
}

/// A prepare that is lost may leave an intent, which no commit will list.
fn without_effect(failure: Failure) -> Failure {
    if failure.reason() == Reason::Unknown { Failure::unavailable(failure.message) } else { failure }
}
