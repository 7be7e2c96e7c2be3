//! Takes a call to its shard: at once if it can, and otherwise after a wait, a fetch or a forward.

use std::sync::Arc;

use bytes::Bytes;
use disco_proto::ids::ShardId;
use disco_proto::limits::MAX_MESSAGE_BYTES;
use disco_proto::timing::{CALL_WAIT, FORWARD_WAIT, LOCK_RECHECK, REPLY_IN_FLIGHT, RETRY};
use disco_proto::v1::Failure;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_storage::{Fetched, Snapshot};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::Router;
use super::piece::{self, PIECE_BYTES};
use super::snapshot::{Next, RouteSnapshot};
use super::transaction::{bytes_to_drive, fetch_for_step};
use super::wait_limit::Permit;
use crate::env::Undelivered;
use crate::shard::host::{Awaited, CONGESTED, Piece, Refusal, Responder, Shard};

const SLOW_READS: &str = "the rows that it needs cannot be read from the disk in time";

pub struct Call {
    pub(super) namespace_id: u32,
    pub(super) operation: Operation,
    pub(super) may_forward: bool,
    /// Known from its first attempt on.
    pub(super) shard: ShardId,
    /// `None` once it has been answered or is in the log.
    pub(super) responder: Option<Responder>,
    pub(super) awaited: Awaited,
    pub(super) fetched: Vec<Fetched>,
    pub(super) piece: Option<Box<Piece>>,
}

/// A call whose first attempt did not finish it.
struct Deferred {
    call: Call,
    deadline: Instant,
    memory: Permit,
}

impl Call {
    pub fn new(namespace_id: u32, operation: Operation, may_forward: bool, responder: Responder) -> Self {
        Self {
            namespace_id,
            operation,
            may_forward,
            shard: ShardId(0),
            responder: Some(responder),
            awaited: Awaited::default(),
            fetched: Vec::new(),
            piece: None,
        }
    }

    pub(super) fn refuse(self, failure: Failure) {
        if let Some(responder) = self.responder {
            responder.refuse(failure);
        }
    }
}

impl Router {
    /// Starts a call. Waits only when too many others are waiting, which pushes back on the sender (I12).
    /// It then renews `routes`.
    pub(crate) async fn submit(self: &Arc<Self>, routes: &mut RouteSnapshot, mut call: Call) {
        let next = match self.attempt(routes, &mut call) {
            Ok(()) => return,
            Err(Next::Refuse(failure)) => return call.refuse(failure),
            Err(Next::Poll) => return self.start_poll(call),
            Err(next) => next,
        };
        // A piece holds its keys, and then a row for each.
        let found = if matches!(call.operation, Operation::DeletePiece(_)) { 2 * PIECE_BYTES } else { 0 };
        // The commit of a transaction also has what the other shards have read.
        let bytes = (call.operation.encoded_len() + found).min(MAX_MESSAGE_BYTES);
        let (limit, bytes) = match (&next, &call.operation) {
            (Next::Drive(..), Operation::Transaction(transaction)) => {
                (&self.driving, bytes_to_drive(transaction))
            }
            (_, Operation::Internal(step)) if step.unlocks => (&self.unlocking, bytes),
            (Next::Fetch(..), _) => (&self.fetching, bytes),
            _ => (&self.waiting, bytes),
        };
        let memory = match limit.try_acquire(call.shard, bytes) {
            Some(memory) => memory,
            None => {
                call.awaited.drop_claims();
                let waited = Box::pin(timeout(CALL_WAIT, limit.acquire(call.shard, bytes))).await;
                *routes = self.snapshot();
                let Ok(Some(memory)) = waited else {
                    return call.refuse(Failure::unavailable("the server has too many calls waiting"));
                };
                memory
            }
        };
        self.go_on(Deferred { call, deadline: Instant::now() + CALL_WAIT, memory }, next);
    }

    fn go_on(self: &Arc<Self>, mut deferred: Deferred, next: Next) {
        let this = self.clone();
        match next {
            Next::Refuse(failure) => deferred.call.refuse(failure),
            Next::Fetch(shard, keys) => self.reads.submit(move || this.fetch(deferred, &shard, keys)),
            Next::Scan(shard, snapshot) => {
                self.reads.submit(move || this.scan_piece(deferred, &shard, &snapshot))
            }
            Next::ScanEtcd(scanned) => self.spawner.spawn(Box::pin(async move {
                match this.scan_etcd(&scanned, &mut deferred.call).await {
                    Ok(()) => {}
                    Err(Next::Wait(failure)) => this.retry_after(deferred, sleep(RETRY), failure),
                    Err(next) => this.go_on(deferred, next),
                }
            })),
            Next::Forward(shard, owner) => self.spawner.spawn(Box::pin(async move {
                let Deferred { call, memory: _memory, .. } = deferred;
                this.relay(call, shard, owner).await
            })),
            Next::Drive(host, home) => {
                self.spawner.spawn(Box::pin(this.drive(deferred.call, (host, home), deferred.memory)))
            }
            Next::Poll => self.start_poll(deferred.call),
            Next::Wait(_) => self.spawner.spawn(Box::pin(this.retry(deferred))),
        }
    }

    /// Attempts the call whenever something has changed, for as long as that ends in a wait.
    async fn retry(self: Arc<Self>, mut deferred: Deferred) {
        loop {
            let progress = self.cluster.progress.notified();
            let is_late = Instant::now() >= deferred.deadline;
            deferred.call.awaited.turn();
            match self.attempt(&self.snapshot(), &mut deferred.call) {
                Ok(()) => return,
                Err(Next::Wait(failure)) if is_late => return deferred.call.refuse(failure),
                Err(Next::Fetch(..) | Next::Scan(..)) if is_late => {
                    return deferred.call.refuse(Failure::unavailable(SLOW_READS));
                }
                Err(Next::Wait(_)) => match deferred.call.awaited.turn() {
                    Some(turn) => drop(
                        timeout_at(deferred.deadline.min(Instant::now() + LOCK_RECHECK), turn.notified())
                            .await,
                    ),
                    None => drop(timeout(RETRY, progress).await),
                },
                // It needs room of another kind now.
                Err(Next::Drive(..)) => {
                    return Box::pin(self.submit(&mut self.snapshot(), deferred.call)).await;
                }
                Err(next) => return self.go_on(deferred, next),
            }
        }
    }

    /// The same for a read that is no call.
    pub(super) async fn until_ready<T>(
        &self,
        mut attempt: impl FnMut() -> Result<T, Next>,
    ) -> Result<T, Failure> {
        let deadline = Instant::now() + CALL_WAIT;
        loop {
            let progress = self.cluster.progress.notified();
            match attempt() {
                Err(Next::Wait(_)) if Instant::now() < deadline => drop(timeout(RETRY, progress).await),
                result => return result.map_err(Failure::from),
            }
        }
    }

    /// Blocks, on a thread of the read pool.
    fn fetch(self: Arc<Self>, mut deferred: Deferred, shard: &Arc<Shard>, keys: Vec<Bytes>) {
        let call = &mut deferred.call;
        let is_get = matches!(call.operation, Operation::Get(_));
        if is_get && let Some(sent) = call.responder.as_ref().and_then(Responder::congestion) {
            return self.retry_after(deferred, sent, Failure::unavailable(CONGESTED));
        }
        // One write may have hundreds of conditions on large values.
        let needs_value = is_get || matches!(call.operation, Operation::Renewal(_) | Operation::Etcd(_));
        let fetch =
            |key| shard.instance.fetch_row(key).map(|row| if needs_value { row } else { row.shortened() });
        let fetched = match &call.operation {
            Operation::Internal(step) => fetch_for_step(step, shard, keys),
            _ => keys.into_iter().map(fetch).collect::<Result<_, _>>().map(Ok),
        };
        call.fetched = match fetched {
            Ok(Ok(rows)) => rows,
            Ok(Err(too_large)) => {
                return call.responder.take().map_or((), |responder| responder.relay(too_large));
            }
            Err(error) => return self.after_failed_read(deferred, shard, error),
        };
        // A write goes back to a task, so that no thread of the pool waits for a shard's lock.
        if !is_get {
            return self.spawner.spawn(Box::pin(self.clone().retry(deferred)));
        }
        if let Err(next) = self.attempt(&self.snapshot(), call) {
            self.go_on(deferred, next);
        }
    }

    /// Blocks, on a thread of the read pool.
    fn scan_piece(self: Arc<Self>, mut deferred: Deferred, shard: &Arc<Shard>, snapshot: &Snapshot) {
        if let Operation::DeletePiece(asked) = &deferred.call.operation {
            match piece::scan(snapshot, deferred.call.namespace_id, asked) {
                Ok(found) => deferred.call.piece = found.map(Box::new),
                Err(error) => return self.after_failed_read(deferred, shard, error),
            }
        }
        self.spawner.spawn(Box::pin(self.clone().retry(deferred)));
    }

    fn after_failed_read(
        self: Arc<Self>,
        deferred: Deferred,
        shard: &Arc<Shard>,
        error: disco_storage::Error,
    ) {
        let next = match &*self.snapshot().host {
            Ok(host) => Next::after(Refusal::Engine(error), host, shard),
            Err(not_joined) => Next::wait(shard.id, not_joined),
        };
        match next {
            Next::Wait(failure) => self.retry_after(deferred, sleep(RETRY), failure),
            next => self.go_on(deferred, next),
        }
    }

    fn retry_after(self: Arc<Self>, deferred: Deferred, event: impl Future + Send + 'static, late: Failure) {
        self.spawner.clone().spawn(Box::pin(async move {
            let _ = timeout_at(deferred.deadline, event).await.map(drop);
            if Instant::now() < deferred.deadline {
                self.retry(deferred).await
            } else {
                deferred.call.refuse(late)
            }
        }));
    }

    pub(super) async fn relay(&self, call: Call, shard: ShardId, owner: String) {
        if !call.may_forward {
            return call.refuse(Failure::unavailable(format!("shard {shard} belongs to {owner}")));
        }
        let Call { namespace_id, operation, responder: Some(mut responder), .. } = call else { return };
        let moved = async {
            self.cluster.routing.wait_for(|routing| routing.owner(shard) != owner).await;
            sleep(REPLY_IN_FLIGHT).await;
        };
        // A read of etcd's API may be a long scan or a poll, and so is awaited for as long as its caller does.
        let is_long = matches!(operation, Operation::Etcd(_)) && !operation.is_write();
        let late = async {
            if is_long {
                responder.park();
                responder.closed().await
            } else {
                sleep(FORWARD_WAIT).await
            }
        };
        let give_up = async {
            tokio::select! {
                biased;
                () = moved => {}
                () = late => {}
            }
        };
        let outcome = self.ask_owner(shard, &owner, namespace_id, operation, give_up).await;
        responder.relay(outcome);
    }

    /// The owner's answer, unless `give_up` resolves first.
    pub(super) async fn ask_owner(
        &self,
        shard: ShardId,
        owner: &str,
        namespace_id: u32,
        operation: Operation,
        give_up: impl Future,
    ) -> Outcome {
        let is_write = operation.is_write();
        let result = tokio::select! {
            biased;
            result = self.peers.forward(owner, namespace_id, operation) => result,
            _ = give_up => Err(Undelivered::Lost("it did not answer".to_owned())),
        };
        let describe = |why| format!("cannot reach {owner}, the owner of shard {shard}: {why}");
        result.unwrap_or_else(|undelivered| {
            Outcome::Failure(match undelivered {
                Undelivered::Lost(why) if is_write => Failure::unknown(describe(why)),
                Undelivered::Lost(why) | Undelivered::NotSent(why) => Failure::unavailable(describe(why)),
            })
        })
    }
}
