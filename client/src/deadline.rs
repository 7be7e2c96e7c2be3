//! Deadlines, and pauses between attempts.

use std::time::Duration;

pub(crate) use disco_proto::timing::STALL;
use tokio::time::Instant;

use crate::{Error, ErrorKind};

/// The longest pause between attempts. A new owner cuts it short.
pub(crate) const MAX_PAUSE: Duration = Duration::from_millis(25);
/// A longer timeout is cut to this, which an `Instant` can hold.
const MAX_TIMEOUT: Duration = Duration::from_secs(10 * 365 * 24 * 60 * 60);

/// How long one request waits at a server. A longer wait takes several.
const REQUEST_WAIT: Duration = Duration::from_secs(10);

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
        Some(Instant::now() + pause).filter(|&next| self.has_time_for_attempt(next)).unwrap_or(self.end)
    }

    pub fn has_time_for_attempt(self, at: Instant) -> bool {
        at == self.start || at + MAX_PAUSE.min((self.end - self.start) / 10) < self.end
    }

    /// A request that waits at the server, which says how far it has got before the time is up.
    pub fn request<T>(self, message: T) -> tonic::Request<T> {
        let mut request = tonic::Request::new(message);
        request.set_timeout(self.end.saturating_duration_since(Instant::now()).min(REQUEST_WAIT));
        request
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
