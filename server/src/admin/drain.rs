//! Orders a server to drain or to take shards again, and waits until it has obeyed.

use disco_coordinator::records::{MemberState, Shard};
use disco_proto::ids::IncarnationId;
use disco_proto::internal::HeartbeatRequest;
use disco_proto::timing::RETRY;
use disco_proto::v1::{DrainRequest, Failure, UndrainRequest};
use tokio::time::{Instant, sleep, timeout_at};

use super::Admin;
use crate::member::has_successor;
use crate::observe::ask;
use crate::router::RouteSnapshot;

const SHOWN_ADDRESS_CHARS: usize = 260;

impl Admin {
    /// Returns once the server at that address is drained, and others own all that it did.
    pub async fn drain(&self, request: DrainRequest, deadline: Instant) -> Result<(), Failure> {
        let (address, mut obeyed) = (&request.address, None);
        self.check_server(&request.cluster_id, address)?;
        let mut state = "has not answered".to_owned();
        let drained = timeout_at(deadline, async {
            while let Some(now) = self.order_drain(address, &mut obeyed).await? {
                state = now;
                sleep(RETRY).await;
            }
            Ok(())
        });
        drained.await.unwrap_or_else(|_| Err(Failure::unknown(format!("{address} {state}"))))
    }

    /// Returns once the records let the master give shards to the server at that address.
    pub async fn undrain(&self, request: UndrainRequest, deadline: Instant) -> Result<(), Failure> {
        let address = &request.address;
        self.check_server(&request.cluster_id, address)?;
        RouteSnapshot::of(&self.member).require_format_2("`undrain`")?;
        let mut state = "has not answered".to_owned();
        let undrained = timeout_at(deadline, async {
            while let Err(now) = self.order_undrain(address).await {
                state = now;
                sleep(RETRY).await;
            }
        });
        undrained.await.map_err(|_| Failure::unknown(format!("{address} {state}")))
    }

    fn check_server(&self, cluster_id: &str, address: &String) -> Result<(), Failure> {
        let routing = self.cluster.routing.get();
        routing.check_cluster(cluster_id)?;
        if !routing.map.servers.contains(address) {
            let shown: String = address.chars().take(SHOWN_ADDRESS_CHARS).collect();
            let servers = routing.map.servers.join(", ");
            return Err(Failure::invalid(format!("there is no server {shown:?}; the servers are {servers}")));
        }
        Ok(())
    }

    /// Always gives the order, since the records may not show an order to drain yet. Fails with what is left to wait for.
    async fn order_undrain(&self, address: &str) -> Result<(), String> {
        let answer =
            ask(&*self.peers, address, HeartbeatRequest { undrain: true, ..Default::default() }).await;
        let id = IncarnationId(answer.map_err(|why| format!("cannot be reached: {why}"))?.incarnation);
        match self.cluster.view.get().members.get(&id).map(|seen| seen.member.state) {
            Some(MemberState::Active) => Ok(()),
            Some(MemberState::Leaving) => Err("is stopping".to_owned()),
            _ => Err("has the order to take shards, but the coordinator does not show it yet".to_owned()),
        }
    }

    /// Gives the order unless the records show it, and says what is left to wait for.
    ///
    /// `obeyed` keeps the incarnation that was seen draining, so that this does not overrule a later undrain.
    async fn order_drain(
        &self,
        address: &str,
        obeyed: &mut Option<IncarnationId>,
    ) -> Result<Option<String>, Failure> {
        let view = self.cluster.view.get();
        let is_there = |record: &Shard| record.owner.as_ref().is_some_and(|owner| owner.address == address);
        let owned = view.shards.iter().filter(|shard| is_there(&shard.record)).count();
        // The record of an earlier process at that address may linger beside the present one.
        let members = || view.members.iter().filter(|(_, seen)| seen.member.address == address);
        let with = |state| members().find(|(_, seen)| seen.member.state == state).map(|(&id, _)| id);
        let (draining, active) = (with(MemberState::Draining), with(MemberState::Active));
        let is_draining = draining.is_some() && active.is_none();
        if is_draining && owned == 0 && view.shards.iter().all(|shard| shard.record.owner.is_some()) {
            return Ok(None);
        }
        if !has_successor(&view, address) {
            return Err(Failure::invalid(format!(
                "{address} is the last server that takes shards; start or undrain another first"
            )));
        }
        if active.is_some() && active == *obeyed {
            return Err(Failure::invalid(format!("the drain of {address} was called off; its log says why")));
        }
        if is_draining {
            *obeyed = draining;
            return Ok(Some(format!("is draining, and still owns {owned} shards")));
        }
        Ok(Some(
            match ask(&*self.peers, address, HeartbeatRequest { drain: true, ..Default::default() }).await {
                Ok(_) => "has the order to drain, but the coordinator does not show it yet".to_owned(),
                Err(why) => format!("cannot be reached: {why}"),
            },
        ))
    }
}
