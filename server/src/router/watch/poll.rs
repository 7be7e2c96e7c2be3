//! One poll, from its arrival through its wait to its reply.

use std::sync::Arc;
use std::time::Duration;

use disco_proto::ids::{ShardId, Version};
use disco_proto::timing::{FORWARD_WAIT, MARK};
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Poll, Polled, RangeRequest};
use disco_storage::keys;
use tokio::time::timeout;

use super::read::Reading;
use crate::env::Point;
use crate::router::snapshot::Next;
use crate::router::{Call, Router};
use crate::shard::feed::Page;
use crate::shard::host::{Awaited, CONGESTED, Host, NO_LEASE, Responder};

/// What a poll holds for each of its shards.
const SHARD_BYTES: usize = 32;

impl Router {
    pub(in crate::router) fn start_poll(self: &Arc<Self>, call: Call) {
        if matches!(call.operation, Operation::Etcd(_)) {
            return self.start_etcd_poll(call);
        }
        let Call {
            namespace_id,
            operation: Operation::Poll(poll),
            may_forward,
            responder: Some(mut responder),
            ..
        } = call
        else {
            return;
        };
        let place = match self
            .watches
            .admit(poll.wait_ms == 0, 2 * poll.prefix.len() + SHARD_BYTES * poll.shards.len())
        {
            Ok(place) => place,
            Err(failure) => return responder.refuse(failure),
        };
        responder.park();
        let this = self.clone();
        self.spawner.spawn(Box::pin(async move {
            let (_place, routes) = (place, this.snapshot());
            let first = ShardId(poll.shards[0]);
            let host = (*routes.host)
                .as_ref()
                .ok()
                .filter(|host| poll.shards.iter().any(|&id| host.shard(ShardId(id)).is_some()));
            let host = host.cloned().ok_or_else(|| routes.find(first, &this.cluster.own_address).err());
            // A poll may wait for a minute, and there may be thousands.
            drop(routes);
            match host {
                Ok(host) if poll.in_turn => {
                    Box::pin(this.await_turn(&host, namespace_id, &poll, responder)).await
                }
                Ok(host) => this.answer_poll(&host, namespace_id, &poll, responder).await,
                Err(Some(Next::Forward(_, owner))) if may_forward => {
                    let give_up = timeout(wait_of(&poll) + FORWARD_WAIT, responder.closed());
                    let asked = this.ask_owner(first, &owner, namespace_id, Operation::Poll(poll), give_up);
                    let outcome = Box::pin(asked).await;
                    responder.relay(outcome)
                }
                Err(Some(next)) => responder.refuse(next.into()),
                Err(None) => responder.refuse(Next::wait(first, "it has only just come here").into()),
            }
        }));
    }

    /// All that it tells was applied before the lease is checked, so no later owner can lack any of it (I2, I15).
    async fn answer_poll(&self, host: &Host, namespace_id: u32, poll: &Poll, mut responder: Responder) {
        if poll.positions.is_empty()
            && let Err(failure) = Box::pin(self.await_commits(host, namespace_id, poll)).await
        {
            return responder.refuse(failure);
        }
        let mut reading =
            Reading::new(host, poll, Page::new(namespace_id, &poll.prefix, poll.exact, self.page_bytes));
        let read = match poll.wait_ms {
            0 => self.cluster.routing.get().namespace(namespace_id).map(|namespace| reading.open(namespace)),
            _ => self.await_changes(host, &mut reading, wait_of(poll), &mut responder).await,
        };
        self.hook.reach(Point::PollRead);
        let ahead = reading.first_ahead();
        let Some(leased) = host.lease.check() else {
            return responder.refuse(Next::wait(ShardId(poll.shards[0]), NO_LEASE).into());
        };
        let is_served = self.cluster.routing.get().namespace(namespace_id).map(drop);
        match (read.and(is_served), ahead) {
            (Err(failure), _) => responder.refuse(failure),
            (_, Some((shard, Version(version)))) => responder.refuse(Failure::invalid(format!(
                "the cursor is damaged: shard {shard} has never had version {version}; watch without it"
            ))),
            (Ok(()), None) => {
                host.counts.events.inc_by(reading.page.count);
                let polled =
                    Polled { period_ms: self.watches.period().as_millis() as u32, ..reading.into_reply() };
                host.counts.gaps.inc_by(polled.gap.into());
                responder.answer(Outcome::Polled(Box::new(polled)), leased);
            }
        }
    }

    /// A watch that begins now must begin after the transactions that have been acknowledged, which may not be applied yet.
    async fn await_commits(&self, host: &Host, namespace_id: u32, poll: &Poll) -> Result<(), Failure> {
        let range =
            RangeRequest { prefix: poll.prefix.clone(), exact: poll.exact, ..RangeRequest::default() };
        let span = || keys::stored_span(namespace_id, &range.span());
        for shard in poll.shards.iter().filter_map(|&id| host.shard(ShardId(id))) {
            let mut awaited = Awaited::default();
            let mut passed = || shard.await_intents(host, span, &mut awaited);
            // One that has stopped is left out of the reply.
            let mut attempt = || if shard.is_serving() { passed() } else { Ok(()) };
            self.until_ready(|| attempt().map_err(|refusal| Next::after(refusal, host, &shard))).await?;
        }
        Ok(())
    }

    async fn await_changes(
        &self,
        host: &Host,
        reading: &mut Reading<'_>,
        wait: Duration,
        responder: &mut Responder,
    ) -> Result<(), Failure> {
        // A busy watch never has to wait, and is spared the registering.
        self.read_changes(reading, responder).await?;
        if !reading.is_idle() {
            return Ok(());
        }
        let waiting = host.waiters.register(reading.page.keys.clone(), reading.feeds());
        self.read_changes(reading, responder).await?;
        if !reading.is_idle() {
            return Ok(());
        }
        let until = async { drop(timeout(wait, responder.closed()).await) };
        reading.skip_to(&waiting.wait(until).await);
        self.read_changes(reading, responder).await
    }

    async fn read_changes(&self, reading: &mut Reading<'_>, responder: &Responder) -> Result<(), Failure> {
        if responder.congestion().is_some() {
            let drained = async {
                while let Some(sent) = responder.congestion() {
                    sent.await;
                }
            };
            Box::pin(timeout(FORWARD_WAIT, drained)).await.map_err(|_| Failure::unavailable(CONGESTED))?;
        }
        for index in reading.read_feeds() {
            let _turn = self.history_reads.acquire().await;
            Box::pin(reading.read_history(index, &self.local_disk)).await?;
        }
        Ok(())
    }
}

pub(super) fn wait_of(poll: &Poll) -> Duration {
    Duration::from_millis(poll.wait_ms.into()).min(MARK.1)
}
