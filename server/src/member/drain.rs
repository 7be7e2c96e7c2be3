//! Empties a server that keeps running. It says so in its member record, and the master does the rest.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use disco_coordinator::records::MemberState;
use disco_coordinator::{Membership, View};

use crate::cluster::Cluster;

/// Outlives incarnations and not the process, so an eviction does not end a drain, and a restart does.
#[derive(Default)]
pub struct DrainOrder(AtomicBool);

impl DrainOrder {
    pub fn stands(&self) -> bool {
        self.0.load(SeqCst)
    }

    pub fn give(&self) {
        if !self.0.swap(true, SeqCst) {
            tracing::info!(
                "draining: this server gives its shards away, and takes none until it is undrained"
            );
        }
    }

    pub fn withdraw(&self) {
        if self.0.swap(false, SeqCst) {
            tracing::info!("undrained: this server takes shards again");
        }
    }

    /// The state of a member that is not stopping.
    pub fn member_state(&self) -> MemberState {
        if self.stands() { MemberState::Draining } else { MemberState::Active }
    }
}

pub fn has_successor(view: &View, address: &str) -> bool {
    view.members
        .values()
        .any(|seen| seen.member.state == MemberState::Active && seen.member.address != address)
}

/// Keeps the member record in step with the order, at every change of the view. Renewals make those frequent.
///
/// The order is dropped if no server is left to take the shards, as when the last two were drained at once.
pub async fn obey(order: Arc<DrainOrder>, membership: Arc<Membership>, cluster: Arc<Cluster>) {
    loop {
        let (view, changed) = cluster.view.observe();
        if order.stands() && view.shards_of(membership.id) > 0 && !has_successor(&view, &cluster.own_address)
        {
            order.0.store(false, SeqCst);
            tracing::warn!("the drain is called off: no other server can take this one's shards");
        }
        membership.update(|member| {
            if member.state != MemberState::Leaving {
                member.state = order.member_state();
            }
        });
        changed.await;
    }
}
