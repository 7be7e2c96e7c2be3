//! Empties a server that keeps running. It says so in its member record, and the master does the rest.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use disco_coordinator::View;
use disco_coordinator::records::{MemberState, Shard};
use disco_proto::v1::{DrainRequest, Failure};
use tokio::time::{Instant, sleep, timeout_at};

use crate::Node;
use crate::incarnation::Incarnation;

const POLL: Duration = Duration::from_millis(50);
const SHOWN_ADDRESS_CHARS: usize = 260;

/// Outlives incarnations and not the process, so an eviction does not end a drain and a restart does.
#[derive(Default)]
pub struct DrainOrder(AtomicBool);

impl DrainOrder {
    pub fn stands(&self) -> bool {
        self.0.load(SeqCst)
    }

    pub fn give(&self) {
        if !self.0.swap(true, SeqCst) {
            tracing::info!("draining: this server gives its shards away, and takes none until it restarts");
        }
    }

    /// The state of a member that is not stopping.
    pub fn member_state(&self) -> MemberState {
        if self.stands() { MemberState::Draining } else { MemberState::Active }
    }
}

fn has_successor(view: &View, address: &str) -> bool {
    view.members
        .values()
        .any(|seen| seen.member.state == MemberState::Active && seen.member.address != address)
}

/// Keeps the member record in step with the order, at every change of the view. Renewals make those frequent.
///
/// The order is dropped if no server is left to take the shards, as when the last two were drained at once.
pub async fn obey(incarnation: Arc<Incarnation>) {
    let node = &incarnation.node;
    loop {
        let (view, changed) = node.view.observe();
        let order = &node.drain_order;
        if order.stands()
            && view.shards_of(incarnation.id()) > 0
            && !has_successor(&view, &node.settings.address)
        {
            order.0.store(false, SeqCst);
            tracing::warn!("the drain is called off: no other server can take this one's shards");
        }
        incarnation.membership.update(|member| {
            if member.state != MemberState::Leaving {
                member.state = order.member_state();
            }
        });
        changed.await;
    }
}

impl Node {
    /// Returns once the server at that address is drained, and others own all that it did.
    pub async fn drain(&self, request: DrainRequest, deadline: Instant) -> Result<(), Failure> {
        let (routing, address) = (self.routing.get(), &request.address);
        routing.check_cluster(&request.cluster_id)?;
        if !routing.map.servers.contains(address) {
            let shown: String = address.chars().take(SHOWN_ADDRESS_CHARS).collect();
            let servers = routing.map.servers.join(", ");
            return Err(Failure::invalid(format!("there is no server {shown:?}; the servers are {servers}")));
        }
        let mut state = "has not answered".to_owned();
        let drained = timeout_at(deadline, async {
            while let Some(now) = self.urge(address).await? {
                state = now;
                sleep(POLL).await;
            }
            Ok(())
        });
        drained.await.unwrap_or_else(|_| Err(Failure::unknown(format!("{address} {state}"))))
    }

    /// Gives the order unless the records show it, and says what is left to wait for.
    async fn urge(&self, address: &str) -> Result<Option<String>, Failure> {
        let view = self.view.get();
        let is_there = |record: &Shard| record.owner.as_ref().is_some_and(|owner| owner.address == address);
        let owned = view.shards.iter().filter(|shard| is_there(&shard.record)).count();
        // The record of an earlier process at that address may linger beside the present one.
        let members =
            || view.members.values().map(|seen| &seen.member).filter(|member| member.address == address);
        let has = |state| members().any(|member| member.state == state);
        let is_draining = has(MemberState::Draining) && !has(MemberState::Active);
        if is_draining && owned == 0 && view.shards.iter().all(|shard| shard.record.owner.is_some()) {
            return Ok(None);
        }
        if !has_successor(&view, address) {
            return Err(Failure::invalid(format!(
                "{address} is the last server that takes shards; start or restart another first"
            )));
        }
        if is_draining {
            return Ok(Some(format!("is draining, and still owns {owned} shards")));
        }
        Ok(Some(match self.ask(address, true).await {
            Ok(_) => "has the order to drain, but the coordinator does not show it yet".to_owned(),
            Err(why) => format!("cannot be reached: {why}"),
        }))
    }
}
