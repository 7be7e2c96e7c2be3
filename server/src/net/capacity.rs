//! Limits on connections and calls, which never keep another server out (I12).
//!
//! A new connection waits in the lobby until a call on it shows a valid credential. A client's then needs a seat,
//! and a member's does not. A full lobby closes its oldest connection, so a newcomer always gets its turn.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::task::{Context, Poll};

use disco_proto::v1::Failure;
use futures::task::AtomicWaker;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::SecurityOptions;
use crate::access::{DEFAULT_MAX_CALLS, DEFAULT_MAX_CONNECTIONS};

/// Between these, the lobby is as large as the number of seats.
const MIN_LOBBY: usize = 64;
const MAX_LOBBY: usize = 1_024;
/// Of checks and of watches each. They need no token.
const MAX_HEALTH_CALLS: usize = 1_024;

pub struct Capacity {
    lobby: Mutex<Lobby>,
    lobby_size: usize,
    seats: Quota,
    pub calls: Quota,
    pub health_checks: Quota,
    /// Apart from the checks, since they last, and a probe that is refused gets its server restarted.
    pub health_watches: Quota,
}

#[derive(Default)]
struct Lobby {
    arrivals: u64,
    waiting: BTreeMap<u64, Arc<Dismissal>>,
}

#[derive(Default)]
struct Dismissal {
    given: AtomicBool,
    waker: AtomicWaker,
}

pub struct Quota {
    free: Arc<Semaphore>,
    refusal: String,
}

impl Quota {
    fn new(limit: usize, what: &str) -> Self {
        let refusal = format!("the server is at its limit of {limit} {what}");
        Self { free: Arc::new(Semaphore::new(limit)), refusal }
    }

    pub fn take(&self) -> Result<OwnedSemaphorePermit, Failure> {
        self.free.clone().try_acquire_owned().map_err(|_| Failure::unavailable(&self.refusal))
    }
}

impl Capacity {
    pub fn new(options: &SecurityOptions) -> Arc<Self> {
        // The rest is for tables, logs and other servers.
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let wanted = u64::from(options.max_connections.unwrap_or(DEFAULT_MAX_CONNECTIONS));
        let seats = wanted.min(files / 3) as usize;
        if (seats as u64) < wanted && options.max_connections.is_some() {
            tracing::warn!("--max-connections is cut to {seats}, a third of the limit on open files");
        }
        let calls = options.max_calls.unwrap_or(DEFAULT_MAX_CALLS) as usize;
        Arc::new(Self {
            lobby: Mutex::default(),
            lobby_size: seats.clamp(MIN_LOBBY, MAX_LOBBY),
            seats: Quota::new(seats, "connections (--max-connections)"),
            calls: Quota::new(calls, "calls and streams (--max-calls)"),
            health_checks: Quota::new(MAX_HEALTH_CALLS, "health checks"),
            health_watches: Quota::new(MAX_HEALTH_CALLS, "health watches"),
        })
    }

    pub fn arrive(self: &Arc<Self>) -> Ticket {
        let (dismissal, mut lobby) = (Arc::<Dismissal>::default(), self.lobby.lock());
        if lobby.waiting.len() >= self.lobby_size
            && let Some((_, oldest)) = lobby.waiting.pop_first()
        {
            oldest.given.store(true, SeqCst);
            oldest.waker.wake();
        }
        lobby.arrivals += 1;
        let number = lobby.arrivals;
        lobby.waiting.insert(number, dismissal.clone());
        Ticket {
            capacity: self.clone(),
            number,
            dismissal,
            admitted: AtomicBool::new(false),
            seat: Mutex::default(),
        }
    }
}

/// One connection's place, until it is dropped.
pub struct Ticket {
    capacity: Arc<Capacity>,
    number: u64,
    dismissal: Arc<Dismissal>,
    admitted: AtomicBool,
    seat: Mutex<Option<OwnedSemaphorePermit>>,
}

impl Ticket {
    /// Takes the connection out of the lobby, if it is still there.
    pub fn admit(&self, is_member: bool) -> Result<(), Failure> {
        if self.admitted.load(Relaxed) {
            return Ok(());
        }
        let mut seat = self.seat.lock();
        if !is_member && seat.is_none() {
            *seat = Some(self.capacity.seats.take()?);
        }
        self.capacity.lobby.lock().waiting.remove(&self.number);
        if self.dismissal.given.load(SeqCst) {
            return Err(Failure::unavailable("the server has too many new connections"));
        }
        self.admitted.store(true, Relaxed);
        Ok(())
    }

    /// Ready once the connection must close.
    pub fn poll_dismissed(&self, context: &Context<'_>) -> Poll<()> {
        if self.admitted.load(Relaxed) {
            return Poll::Pending;
        }
        self.dismissal.waker.register(context.waker());
        if self.dismissal.given.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.capacity.lobby.lock().waiting.remove(&self.number);
    }
}
