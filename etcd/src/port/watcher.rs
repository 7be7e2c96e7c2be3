//! One watch, as a series of polls. The owner keeps nothing for it, so it goes on at any owner (I15).

use std::time::Duration;

use disco_proto::timing::{ETCD_NO_OWNER, MARK};
use tokio::time::{Instant, sleep};
use tonic::{Code, Status};

use super::client::decode;
use super::{Client, Sharing};
use crate::messages::commands::command::Kind;
use crate::messages::commands::{Poll, Polled};
use crate::messages::{Empty, Event, ResponseHeader, WatchResponse};

pub(super) const NO_LEADER: &str = "etcdserver: no leader";

impl Poll {
    /// Makes it the next poll, after a reply from an owner at `revision`.
    pub(super) fn advance(&mut self, polled: &Polled, revision: i64) {
        (self.after, self.position, self.opens) = (polled.through, polled.position, false);
        let is_behind = polled.through < revision;
        self.wait_ms = if is_behind { 0 } else { polled.period_ms.max(MARK.0.as_millis() as u32) };
    }

    /// A shared answer may have been read before the poll was sent, which is right for events, since they never change.
    pub(super) fn sharing(&self) -> Sharing {
        match self {
            // It may be its watch's first, which must learn of every compaction until then.
            Self { position: 0, .. } => Sharing::Never,
            Self { wait_ms: 1.., until: 0, .. } => Sharing::AfterPause,
            _ => Sharing::AtOnce,
        }
    }
}

impl Client {
    /// Tries for as long as it takes, unless it `needs_owner`.
    pub(super) async fn poll(
        &self,
        poll: Poll,
        needs_owner: bool,
    ) -> Result<(Polled, ResponseHeader), Status> {
        let is_passing = |status: &Status| status.code() == Code::Unavailable;
        loop {
            let deadline = Instant::now() + Duration::from_millis(poll.wait_ms.into()) + ETCD_NO_OWNER;
            match self.execute(Kind::Poll(poll.clone()), deadline).await {
                Ok(answer) => return Ok((decode(answer.response.clone())?, self.header(&answer))),
                Err(status) if is_passing(&status) => sleep(disco_proto::timing::RETRY).await,
                Err(status) => return Err(status),
            }
            // The poll may have timed out only because its reader has stalled.
            let head = async { self.execute(Kind::Head(Empty {}), Instant::now() + ETCD_NO_OWNER).await };
            if needs_owner && head.await.is_err_and(|status| is_passing(&status)) {
                return Err(Status::unavailable(NO_LEADER));
            }
        }
    }

    /// Waits for the next events, and moves the poll on. `None` if they are compacted.
    pub(super) async fn next_events(
        &self,
        poll: &mut Poll,
    ) -> Result<Option<(Vec<Event>, ResponseHeader)>, Status> {
        loop {
            let (polled, header) = self.poll(poll.clone(), false).await?;
            if polled.compacted > 0 {
                return Ok(None);
            }
            poll.advance(&polled, header.revision);
            if !polled.events.is_empty() {
                return Ok(Some((decode::<WatchResponse>(polled.events)?.events, header)));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_watch_that_has_caught_up_lets_events_gather() {
        let mut poll = Poll::default();
        assert_eq!(poll.sharing(), Sharing::Never);
        for (revision, sharing) in [(8, Sharing::AtOnce), (7, Sharing::AfterPause)] {
            poll.advance(&Polled { through: 7, position: 1, ..Polled::default() }, revision);
            assert_eq!(poll.sharing(), sharing);
        }
        assert_eq!(Poll { until: 9, ..poll }.sharing(), Sharing::AtOnce);
    }
}
