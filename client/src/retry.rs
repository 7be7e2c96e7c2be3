//! Retries of the calls that do not travel on a link.

use std::time::Duration;

use disco_proto::v1::{Failure, Reason};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::Error;
use crate::cluster::{Cluster, Peer};
use crate::deadline::{Backoff, Deadline, STALL};

/// The attempts at one unary call, or at one wait for more of a range.
pub(crate) struct Retry<'a> {
    cluster: &'a Cluster,
    pub deadline: Deadline,
    backoff: Backoff,
    /// How long a server may take to show that it is alive. It grows, in case all are merely slow.
    silence_limit: Duration,
    /// Whether a server may have acted on an attempt without saying so.
    pub in_doubt: bool,
}

impl<'a> Retry<'a> {
    pub fn new(cluster: &'a Cluster, timeout: Duration) -> Self {
        let deadline = Deadline::after(timeout);
        Self { cluster, deadline, backoff: Backoff::default(), silence_limit: STALL, in_doubt: false }
    }

    /// Waits for an answer of `peer` while it answers other requests, and not past the deadline.
    pub async fn attempt<T>(
        &mut self,
        peer: &Peer,
        answer: impl Future<Output = Result<T, tonic::Status>>,
    ) -> Result<T, Failure> {
        let failure = tokio::select! {
            biased;
            answer = answer => match answer {
                Ok(answer) => return Ok(answer),
                Err(status) => peer.failure(&status),
            },
            _ = timeout_at(self.deadline.end, peer.until_silent(self.silence_limit)) => {
                self.silence_limit *= 2;
                Failure::unknown(format!("{} does not answer", peer.address()))
            }
        };
        self.in_doubt |= failure.reason() == Reason::Unknown;
        Err(failure)
    }

    /// Returns when it is time for another attempt, or with the error that ends the call.
    pub async fn recover(&mut self, peer: &Peer, failure: Failure) -> Result<(), Error> {
        match failure.reason() {
            Reason::Unavailable | Reason::Unknown | Reason::Forgotten => self.cluster.refresh_soon(),
            Reason::WrongCluster => self.cluster.check_replaced(peer, self.deadline).await?,
            _ => return Err(Error::from_failure(failure)),
        }
        self.pause(&failure.message).await
    }

    pub async fn pause(&mut self, cause: &str) -> Result<(), Error> {
        sleep_until(self.deadline.next_attempt(self.backoff.pause())).await;
        if Instant::now() >= self.deadline.end { Err(self.deadline.missed(cause)) } else { Ok(()) }
    }
}
