//! Limits on connections and calls, which never keep another server out (I12).
//!
//! A new connection is *unverified* until a call on it shows a valid credential. A client's then counts against
//! `--max-connections`, and a member's does not. When too many are unverified the oldest is closed, so that a
//! newcomer always gets its turn.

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

use super::access::{DEFAULT_MAX_CALLS, DEFAULT_MAX_CONNECTIONS, SecurityOptions};

/// Between these, as many may be unverified as verified.
const MIN_UNVERIFIED: usize = 64;
const MAX_UNVERIFIED: usize = 1_024;
/// Fewer than an owner takes, since each of these holds its replies while its reader stalls.
const DEFAULT_MAX_WATCH_STREAMS: u32 = 1_000;
/// Of checks and of watches each. They need no token.
const MAX_HEALTH_CALLS: usize = 1_024;

pub struct Capacity {
    unverified: Mutex<Unverified>,
    max_unverified: usize,
    connections: Quota,
    pub calls: Quota,
    /// Of plain gRPC. Apart from the calls, since they last, and would otherwise keep all others out.
    pub watches: Quota,
    pub health_checks: Quota,
    /// Apart from the checks, since they last, and a probe that is refused gets its server restarted.
    pub health_watches: Quota,
}

#[derive(Default)]
struct Unverified {
    arrivals: u64,
    waiting: BTreeMap<u64, Arc<Closing>>,
}

#[derive(Default)]
struct Closing {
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
        let connections = wanted.min(files / 3) as usize;
        if (connections as u64) < wanted && options.max_connections.is_some() {
            tracing::warn!("--max-connections is cut to {connections}, a third of the limit on open files");
        }
        let calls = options.max_calls.unwrap_or(DEFAULT_MAX_CALLS) as usize;
        Arc::new(Self {
            unverified: Mutex::default(),
            max_unverified: connections.clamp(MIN_UNVERIFIED, MAX_UNVERIFIED),
            connections: Quota::new(connections, "connections (--max-connections)"),
            calls: Quota::new(calls, "calls and streams (--max-calls)"),
            watches: Quota::new(
                options.max_watches.unwrap_or(DEFAULT_MAX_WATCH_STREAMS) as usize,
                "watches of plain gRPC (--max-watches)",
            ),
            health_checks: Quota::new(MAX_HEALTH_CALLS, "health checks"),
            health_watches: Quota::new(MAX_HEALTH_CALLS, "health watches"),
        })
    }

    pub fn arrive(self: &Arc<Self>) -> Slot {
        let (closing, mut unverified) = (Arc::<Closing>::default(), self.unverified.lock());
        if unverified.waiting.len() >= self.max_unverified
            && let Some((_, oldest)) = unverified.waiting.pop_first()
        {
            oldest.given.store(true, SeqCst);
            oldest.waker.wake();
        }
        unverified.arrivals += 1;
        let number = unverified.arrivals;
        unverified.waiting.insert(number, closing.clone());
        Slot {
            capacity: self.clone(),
            number,
            closing,
            admitted: AtomicBool::new(false),
            permit: Mutex::default(),
        }
    }
}

/// One connection's place, until it is dropped.
pub struct Slot {
    capacity: Arc<Capacity>,
    number: u64,
    closing: Arc<Closing>,
    admitted: AtomicBool,
    permit: Mutex<Option<OwnedSemaphorePermit>>,
}

impl Slot {
    /// Counts the connection as verified, unless it is being closed.
    pub fn admit(&self, is_member: bool) -> Result<(), Failure> {
        if self.admitted.load(Relaxed) {
            return Ok(());
        }
        let mut permit = self.permit.lock();
        if !is_member && permit.is_none() {
            *permit = Some(self.capacity.connections.take()?);
        }
        self.capacity.unverified.lock().waiting.remove(&self.number);
        if self.closing.given.load(SeqCst) {
            return Err(Failure::unavailable("the server has too many new connections"));
        }
        self.admitted.store(true, Relaxed);
        Ok(())
    }

    /// Ready once the connection must close.
    pub fn poll_closing(&self, context: &Context<'_>) -> Poll<()> {
        if self.admitted.load(Relaxed) {
            return Poll::Pending;
        }
        self.closing.waker.register(context.waker());
        if self.closing.given.load(SeqCst) { Poll::Ready(()) } else { Poll::Pending }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.capacity.unverified.lock().waiting.remove(&self.number);
    }
}
