//! Takes a call to its shard: at once if it can, and otherwise by waiting or forwarding.

use std::sync::Arc;
use std::time::Duration;

use disco_proto::ids::{ShardId, Version};
use disco_proto::limits::{CLIENT_ID_BYTES, MAX_MESSAGE_BYTES};
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{self, Failure, Mode, Namespace, Reason};
use disco_proto::validate;
use disco_storage::log::Request;
use disco_storage::{Budget, keys};
use prost::Message;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, sleep, timeout};

use super::Responder;
use crate::incarnation::Incarnation;
use crate::points::Point;
use crate::routing::Routing;
use crate::shard::{Chore, NO_LEASE, Refusal, Shard, failure_of};
use crate::{Node, Undelivered};

/// How long a call waits on one server before its caller is told to try again.
pub const PATIENCE: Duration = Duration::from_secs(2);
/// Some things that calls wait for, such as a lease, give no signal.
const POLL: Duration = Duration::from_millis(25);
const FORWARD_PATIENCE: Duration = Duration::from_secs(6);
/// What a waiting call costs besides its message.
const TASK_BYTES: usize = 2 << 10;
/// How far another server's view of the tick may be ahead of this one's.
const TICK_SLACK: u64 = 2;

pub fn waiting_bytes(budget: &Budget) -> usize {
    (budget.queue_limit() as usize).clamp(MAX_MESSAGE_BYTES + TASK_BYTES, 1 << 30)
}

pub struct Call {
    namespace_id: u32,
    operation: Operation,
    may_forward: bool,
    /// `None` once it has been answered or is in the log.
    responder: Option<Responder>,
    awaited: Option<Version>,
}

/// What calls are routed by. One serves for all the calls of a message.
pub struct Scene {
    pub routing: Arc<Routing>,
    pub incarnation: Option<Arc<Incarnation>>,
}

/// Why an attempt did not finish its call. It had no effect.
pub enum Detour {
    /// With what to tell the caller if the wait is too long.
    Wait(Failure),
    Forward(ShardId, String),
    /// It may read from the mount, so it needs a thread of its own.
    Block,
    Refuse(Failure),
}

impl From<Failure> for Detour {
    fn from(failure: Failure) -> Self {
        Self::Refuse(failure)
    }
}

impl Call {
    pub fn new(namespace_id: u32, operation: Operation, may_forward: bool, responder: Responder) -> Self {
        Self { namespace_id, operation, may_forward, responder: Some(responder), awaited: None }
    }

    fn refuse(self, failure: Failure) {
        if let Some(responder) = self.responder {
            responder.refuse(failure);
        }
    }
}

impl Scene {
    /// The shard, if it is served here.
    pub fn find(&self, node: &Node, id: ShardId) -> Result<(&Arc<Incarnation>, Arc<Shard>), Detour> {
        if let Some(incarnation) = &self.incarnation
            && let Some(shard) = incarnation.shard(id).filter(|shard| shard.is_serving())
        {
            return Ok((incarnation, shard));
        }
        let owner = self.routing.owner(id);
        Err(match &self.incarnation {
            _ if owner.is_empty() => waiting(id, "it has no owner yet"),
            _ if owner != node.settings.address => Detour::Forward(id, owner.to_owned()),
            None => waiting(id, &node.not_joined()),
            Some(incarnation) => match incarnation.problems.of(id) {
                Some(damage) if damage.reason() == Reason::Damaged => Detour::Refuse(damage),
                Some(problem) => waiting(id, &problem.message),
                None => waiting(id, "it is being handed over"),
            },
        })
    }
}

fn waiting(id: ShardId, why: &str) -> Detour {
    Detour::Wait(Failure::unavailable(format!("shard {id} is unavailable: {why}")))
}

impl Refusal {
    pub fn detour(self, incarnation: &Incarnation, shard: &Shard) -> Detour {
        let damage = || incarnation.problems.damage(shard.id).map(Detour::Refuse);
        match self {
            Self::Wait(why) => waiting(shard.id, why),
            Self::Stopped => waiting(shard.id, "it is being handed over"),
            Self::Final(failure) => Detour::Refuse(failure),
            Self::Backlogged => damage().unwrap_or_else(|| waiting(shard.id, "its compaction is behind")),
            Self::Engine(error) => {
                shard.request(Chore::Repair);
                damage().unwrap_or_else(|| Detour::Wait(failure_of(&error)))
            }
        }
    }
}

impl Node {
    pub(crate) fn scene(&self) -> Scene {
        Scene { routing: self.routing.get(), incarnation: self.incarnation() }
    }

    /// Starts a call. Waits only when too many others are waiting, which pushes back on the sender (I12).
    pub(crate) async fn submit(self: &Arc<Self>, scene: &Scene, mut call: Call) {
        match self.attempt(scene, &mut call, false) {
            Ok(()) => {}
            Err(Detour::Refuse(failure)) => call.refuse(failure),
            Err(detour) => Box::pin(self.set_aside(call, detour)).await,
        }
    }

    async fn set_aside(self: &Arc<Self>, call: Call, detour: Detour) {
        let bytes = match &call.operation {
            Operation::Get(key) => key.len(),
            Operation::Write(write) => write.encoded_len(),
        };
        let room = self.waiting_room.clone().acquire_many_owned((bytes + TASK_BYTES) as u32);
        match timeout(PATIENCE, room).await {
            Ok(Ok(room)) => self.env.data.spawn(Box::pin(self.clone().persist(call, detour, room))),
            _ => call.refuse(Failure::unavailable("the server has too many calls waiting")),
        }
    }

    async fn persist(self: Arc<Self>, mut call: Call, first: Detour, _room: OwnedSemaphorePermit) {
        // What a call waited for may have happened since, with nobody listening.
        let mut known = Some(first).filter(|detour| !matches!(detour, Detour::Wait(_)));
        let deadline = Instant::now() + PATIENCE;
        loop {
            let progress = self.progress.notified();
            let mut result = known.take().map_or_else(|| self.attempt(&self.scene(), &mut call, false), Err);
            if let Err(Detour::Block) = result {
                let node = self.clone();
                let attempt = move || (node.attempt(&node.scene(), &mut call, true), call);
                (result, call) = self.env.blocking.run(attempt).await;
            }
            match result {
                Ok(()) => return,
                Err(Detour::Forward(shard, owner)) => return self.forward(call, shard, owner).await,
                Err(Detour::Refuse(failure)) => return call.refuse(failure),
                Err(Detour::Wait(failure)) if Instant::now() >= deadline => return call.refuse(failure),
                Err(Detour::Wait(_) | Detour::Block) => drop(timeout(POLL, progress).await),
            }
        }
    }

    async fn forward(&self, call: Call, shard: ShardId, owner: String) {
        if !call.may_forward {
            return call.refuse(Failure::unavailable(format!("shard {shard} belongs to {owner}")));
        }
        let Call { namespace_id, operation, responder: Some(responder), .. } = call else { return };
        let is_write = matches!(operation, Operation::Write(_));
        let moved = async {
            self.routing.wait_for(|routing| routing.owner(shard) != owner).await;
            // An owner that released the shard has answered all that it accepted; the reply is on its way.
            sleep(POLL * 4).await;
        };
        let result = tokio::select! {
            biased;
            result = self.env.peers.forward(&owner, namespace_id, operation) => result,
            _ = timeout(FORWARD_PATIENCE, moved) => Err(Undelivered::Lost("it did not answer".to_owned())),
        };
        let describe = |why| format!("cannot reach {owner}, the owner of shard {shard}: {why}");
        match result {
            Ok(outcome) => responder.relay(outcome),
            Err(Undelivered::Lost(why)) if is_write => responder.refuse(Failure::unknown(describe(why))),
            Err(Undelivered::Lost(why) | Undelivered::NotSent(why)) => {
                responder.refuse(Failure::unavailable(describe(why)))
            }
        }
    }

    fn attempt(&self, scene: &Scene, call: &mut Call, may_block: bool) -> Result<(), Detour> {
        let namespace = scene.routing.namespace(call.namespace_id)?;
        let (token, reads) = match &call.operation {
            Operation::Get(key) => (validate::key(key).map(|()| namespace.token(key))?, true),
            Operation::Write(write) => (
                validate::write(namespace, &write.conditions, &write.mutations)?,
                !write.conditions.is_empty(),
            ),
        };
        let (incarnation, shard) = scene.find(self, scene.routing.shard_of(token))?;
        if reads && !may_block && shard.instance.reads_mount() {
            return Err(Detour::Block);
        }
        let outcome = match &call.operation {
            Operation::Get(key) => read(incarnation, &shard, namespace, key, &mut call.awaited).map(Some),
            Operation::Write(write) => {
                let request = request_of(write, scene.routing.tick)?;
                shard.write(incarnation, namespace, request, write, &mut call.responder)
            }
        };
        if let Some(outcome) = outcome.map_err(|refusal| refusal.detour(incarnation, &shard))? {
            let leased = incarnation.lease().check().ok_or_else(|| waiting(shard.id, NO_LEASE))?;
            if let Some(responder) = call.responder.take() {
                responder.answer(outcome, leased);
            }
        }
        Ok(())
    }
}

fn read(
    incarnation: &Incarnation,
    shard: &Shard,
    namespace: &Namespace,
    key: &[u8],
    awaited: &mut Option<Version>,
) -> Result<Outcome, Refusal> {
    let key = keys::stored(namespace.id, key);
    if namespace.mode() == Mode::Write {
        shard.flush_for_read(incarnation, Some(&key), awaited)?;
    }
    let found = shard.get(&key)?;
    incarnation.reach(Point::GetRead);
    Ok(Outcome::Read(found))
}

fn request_of(write: &v1::Write, tick: u64) -> Result<Request, Failure> {
    let id = write.request_id.as_ref().ok_or_else(|| Failure::invalid("the write has no request id"))?;
    let client =
        <[u8; CLIENT_ID_BYTES]>::try_from(&id.client[..]).map(u128::from_be_bytes).map_err(|_| {
            Failure::invalid(format!(
                "the client id has {} bytes, and must have {CLIENT_ID_BYTES}",
                id.client.len()
            ))
        })?;
    if id.lowest_unfinished > id.sequence {
        return Err(Failure::invalid("the request's sequence number is below its own lowest_unfinished"));
    }
    // It would be remembered until the cluster's tick caught up with it.
    if id.tick > tick.saturating_add(TICK_SLACK) {
        return Err(Failure::unavailable(format!(
            "the request has tick {}, and this server is at {tick}",
            id.tick
        )));
    }
    Ok(Request {
        client_high: (client >> 64) as u64,
        client_low: client as u64,
        sequence: id.sequence,
        lowest_unfinished: id.lowest_unfinished,
        tick: id.tick,
    })
}

/// Answers writes that are durable. While the lease has lapsed they wait for it, and in the end are unknown.
pub fn answer_when_leased(incarnation: &Arc<Incarnation>, mut answers: Vec<(Responder, Outcome)>) {
    fn answer(incarnation: &Incarnation, answers: &mut Vec<(Responder, Outcome)>) {
        if let Some(leased) = incarnation.lease().check() {
            answers.drain(..).for_each(|(responder, outcome)| responder.answer(outcome, leased));
        }
    }
    answer(incarnation, &mut answers);
    if !answers.is_empty() {
        incarnation.spawn(|incarnation| async move {
            let deadline = Instant::now() + PATIENCE;
            while !answers.is_empty() && Instant::now() < deadline {
                sleep(POLL).await;
                answer(&incarnation, &mut answers);
            }
        });
    }
}
