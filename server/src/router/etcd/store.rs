//! A namespace as the etcd port uses it, from any server.

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use disco_coordinator::records::MemberState;
use disco_etcd::limits::max_answer_bytes;
use disco_etcd::port::{Members, Sharing, Store, id_of};
use disco_proto::delete_range::Unexpected;
use disco_proto::timing::RETRY;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{EtcdCall, Failure, Namespace};
use disco_storage::Budget;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep};

use crate::router::Router;

/// A smaller answer takes none of the memory for answers, as a get does not.
const SMALL_ANSWER_BYTES: usize = 256 << 10;

/// For the large answers that their callers have yet to read (I12).
pub fn answer_memory(budget: &Budget) -> (Arc<Semaphore>, usize) {
    let bytes = 2 * max_answer_bytes(budget.total());
    (Arc::new(Semaphore::new(bytes)), bytes)
}

#[derive(Clone)]
struct EtcdStore {
    router: Arc<Router>,
    namespace: Namespace,
}

/// An answer that keeps its memory until the transport lets go of it.
struct Charged {
    answer: Bytes,
    _memory: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.answer
    }
}

impl Router {
    /// It stays with the namespace that has the name now, and checks no rights.
    pub fn etcd_store(self: &Arc<Self>, name: &str) -> Result<impl Store + use<>, Failure> {
        let no_namespace = |failure: Failure| {
            let message = failure.message.replace("create` makes", "create NAME --mode etcd` makes");
            Failure { message, ..failure }
        };
        let namespace = self.routing().namespace_named(name).map_err(no_namespace)?.clone();
        Ok(EtcdStore { router: self.clone(), namespace })
    }
}

impl EtcdStore {
    async fn send(&self, call: EtcdCall, deadline: Instant) -> Result<Bytes, Failure> {
        let (operation, charge) = (Operation::Etcd(Box::new(call)), |outcome| self.charge(outcome, deadline));
        match self.router.execute_in(&self.namespace, operation, deadline, charge).await? {
            Outcome::Etcd(answer) => Ok(answer),
            _ => Err(Failure::unexpected()),
        }
    }

    /// An answer for which there is no memory is dropped, and asked for again once there is. A write then repeats (I5).
    async fn charge(&self, outcome: Outcome, deadline: Instant) -> Outcome {
        let answer = match outcome {
            Outcome::Etcd(answer) if answer.len() > SMALL_ANSWER_BYTES => answer,
            other => return other,
        };
        let (memory, most) = &self.router.answer_memory;
        let needed = answer.len().min(*most);
        match memory.clone().try_acquire_many_owned(needed as u32) {
            Ok(_memory) => return Outcome::Etcd(Bytes::from_owner(Charged { answer, _memory })),
            Err(_) => drop(answer),
        }
        // It joins no queue, since a caller that stalls there would hold up all behind it.
        while memory.available_permits() < needed && Instant::now() + 2 * RETRY < deadline {
            sleep(RETRY).await;
        }
        Outcome::Failure(Failure::unknown("large answers that others have yet to read fill the memory"))
    }
}

#[async_trait]
impl Store for EtcdStore {
    async fn execute(&self, call: EtcdCall, sharing: Sharing, deadline: Instant) -> Result<Bytes, Failure> {
        if sharing == Sharing::Never {
            return self.send(call, deadline).await;
        }
        let question = (self.namespace.id, call.command.clone());
        let send = || {
            let store = self.clone();
            async move { store.send(call, deadline).await }
        };
        self.router.shared_polls.join(question, sharing == Sharing::AfterPause, send).await
    }

    fn keep_watch(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Failure> {
        self.router.watches.keep(bytes)
    }

    fn namespace(&self) -> &str {
        &self.namespace.name
    }

    fn ids(&self) -> (u64, u64) {
        let cluster = &self.router.cluster;
        (id_of(&cluster.config.cluster_id) ^ u64::from(self.namespace.id), id_of(&cluster.own_address))
    }

    fn members(&self) -> Members {
        let (view, routing) = (self.router.cluster.view.get(), self.router.routing());
        let members =
            view.members.values().map(|seen| &seen.member).filter(|it| it.state != MemberState::Revoked);
        let mut list =
            Vec::from_iter(members.filter_map(|it| Some((it.address.clone(), it.etcd_url.clone()?))));
        list.sort();
        list.dedup();
        Members { list, owner: routing.owner(routing.shard_of(self.namespace.token(b""))).to_owned() }
    }

    fn random(&self) -> u64 {
        self.router.request_ids[0].nonce()
    }

    fn is_guarded(&self) -> bool {
        false
    }
}
