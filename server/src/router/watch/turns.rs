//! Lines up the polls that wait for one key to be free, so that a lock's release wakes only the first.

use std::future::pending;
use std::sync::Arc;

use disco_proto::ids::ShardId;
use disco_proto::timing::LOCK_TURN;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Poll, Polled};
use disco_proto::watch::Keys;
use disco_storage::keys;
use tokio::time::{sleep, timeout};

use super::poll::wait_of;
use crate::router::Router;
use crate::shard::host::{Host, Responder};

impl Router {
    /// The answer is only a hint, and so needs no lease.
    pub(super) async fn await_turn(
        self: &Arc<Self>,
        host: &Host,
        namespace_id: u32,
        poll: &Poll,
        mut responder: Responder,
    ) {
        let keys = Keys { prefix: keys::stored(namespace_id, &poll.prefix), exact: true };
        let in_line = self.lines.join(keys.prefix.clone());
        // So that it is woken when the shard is released.
        let feeds = Vec::from_iter(host.shard(ShardId(poll.shards[0])).map(|shard| shard.feed.clone()));
        let free = async {
            let turn = in_line.turn().await;
            loop {
                let change = host.waiters.register(keys.clone(), feeds.clone());
                match self.call(namespace_id, Operation::Get(poll.prefix.clone()), false).await {
                    Outcome::Read(read) if read.found => drop(change.wait(pending()).await),
                    Outcome::Failure(failure) => return Err::<_, Failure>(failure),
                    _ => return Ok((turn, change)),
                }
            }
        };
        let answer =
            |is_free| Outcome::Polled(Box::new(Polled { namespace_id, is_free, ..Polled::default() }));
        let free = tokio::select! {
            biased;
            free = free => Some(free),
            _ = timeout(wait_of(poll), responder.closed()) => None,
        };
        match free {
            None => responder.relay(answer(false)),
            Some(Err(failure)) => responder.refuse(failure),
            // Its caller may have gone, so the turn ends soon even if nobody puts the key.
            Some(Ok((_turn, change))) => {
                responder.relay(answer(true));
                change.wait(sleep(LOCK_TURN)).await;
            }
        }
    }
}
