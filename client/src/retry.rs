//! Deadlines, pauses between attempts, and retries of the calls that do not travel on a link.

use std::time::Duration;

use disco_proto::v1::{Failure, Reason};
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::cluster::{Cluster, Peer};
use crate::{Error, ErrorKind};

/// After this long without a word, a server may be frozen or cut off, and the client looks for another.
pub(crate) const STALL: Duration = Duration::from_millis(300);
/// The longest pause between attempts, and so the most that the client adds to a failover.
pub(crate) const MAX_PAUSE: Duration = Duration::from_millis(25);
/// A longer timeout is cut to this, which an `Instant` can hold.
const MAX_TIMEOUT: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    pub start: Instant,
    pub end: Instant,
}

impl Deadline {
    pub fn after(timeout: Duration) -> Self {
        let start = Instant::now();
        Self { start, end: start + timeout.min(MAX_TIMEOUT) }
    }

    /// When to try again after `pause`: at the deadline, which means never, if that is too close. An attempt
    /// that the deadline cuts off would turn "not done" into "unknown".
    pub fn next_attempt(self, pause: Duration) -> Instant {
        let (next, margin) = (Instant::now() + pause, MAX_PAUSE.min((self.end - self.start) / 10));
        if next + margin < self.end { next } else { self.end }
    }

    pub fn missed(self, cause: &str) -> Error {
        let timeout = Duration::from_millis((self.end - self.start).as_millis() as u64);
        Error::new(ErrorKind::Unavailable, format!("timed out after {timeout:?}: {cause}"))
    }
}

/// Pauses that double from a millisecond up to `MAX_PAUSE`, with jitter.
#[derive(Default)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub fn pause(&mut self) -> Duration {
        self.0 = (self.0 * 2).clamp(Duration::from_millis(1), MAX_PAUSE);
        self.0.mul_f32(0.5 + fastrand::f32() / 2.0)
    }
}

/// The attempts at one unary call, or at one wait for more of a range.
pub(crate) struct Retry<'a> {
    cluster: &'a Cluster,
    pub deadline: Deadline,
    backoff: Backoff,
    /// How long a server may take to show that it is alive. It grows, in case all are merely slow.
    patience: Duration,
    /// Whether a server may have acted on an attempt without saying so.
    pub in_doubt: bool,
}

impl<'a> Retry<'a> {
    pub fn new(cluster: &'a Cluster, timeout: Duration) -> Self {
        let deadline = Deadline::after(timeout);
        Self { cluster, deadline, backoff: Backoff::default(), patience: STALL, in_doubt: false }
    }

    /// Waits for an answer of `peer` while it shows signs of life, and not past the deadline.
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
            _ = timeout_at(self.deadline.end, peer.falls_silent(self.patience)) => {
                self.patience *= 2;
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
            Reason::WrongCluster => self.cluster.met_stranger(peer, self.deadline).await?,
            _ => return Err(Error::from_failure(failure)),
        }
        self.pause(&failure.message).await
    }

    pub async fn pause(&mut self, cause: &str) -> Result<(), Error> {
        sleep_until(self.deadline.next_attempt(self.backoff.pause())).await;
        if Instant::now() >= self.deadline.end { Err(self.deadline.missed(cause)) } else { Ok(()) }
    }
}
