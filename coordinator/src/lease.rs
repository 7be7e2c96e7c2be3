//! The time for which an incarnation may answer for its shards.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use disco_proto::clock::less_drift;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Clock;

/// Another member's silence counts once this many of our own renewals have got through meanwhile.
const WITNESS_RENEWALS: usize = 3;
/// After its own lapse, a server blames nobody for this many leases.
const GRACE_LEASES: u32 = 2;

/// 1. It runs from the moment that a successful renewal was sent, so it ends before any evictor's wait does.
/// 2. A lapsed lease resumes at the next renewal, which succeeds only if nobody revoked it meanwhile.
/// 3. An ended lease never resumes.
pub struct Lease {
    clock: Arc<dyn Clock>,
    length: Duration,
    expiry_nanos: AtomicU64,
    ended: AtomicBool,
    history: Mutex<History>,
    renewed: Notify,
}

#[derive(Default)]
struct History {
    /// When the last few successful renewals were sent, oldest first.
    sent: VecDeque<Duration>,
    grace_until: Duration,
}

/// Proof that the lease held just now. A result cannot be sent without one (I2).
#[derive(Clone, Copy)]
pub struct Leased(());

impl Lease {
    /// Starts out lapsed.
    pub fn new(clock: Arc<dyn Clock>, length: Duration) -> Self {
        Self {
            clock,
            length,
            expiry_nanos: AtomicU64::new(0),
            ended: AtomicBool::new(false),
            history: Mutex::default(),
            renewed: Notify::new(),
        }
    }

    pub fn length(&self) -> Duration {
        self.length
    }

    pub fn now(&self) -> Duration {
        self.clock.now()
    }

    fn expiry(&self) -> Duration {
        Duration::from_nanos(self.expiry_nanos.load(SeqCst))
    }

    pub fn check(&self) -> Option<Leased> {
        let expiry = self.expiry();
        (self.now() < expiry && !self.has_ended()).then_some(Leased(()))
    }

    /// Waits until it holds.
    pub async fn held(&self) -> Leased {
        loop {
            let renewed = self.renewed.notified();
            match self.check() {
                Some(leased) => return leased,
                None => renewed.await,
            }
        }
    }

    /// How much longer it holds with no renewal.
    pub fn margin(&self) -> Duration {
        self.check().map_or(Duration::ZERO, |_| self.expiry().saturating_sub(self.now()))
    }

    /// Zero while it holds.
    pub fn lapsed_for(&self) -> Duration {
        self.now().saturating_sub(self.expiry())
    }

    pub fn renew(&self, sent: Duration) {
        let mut history = self.history.lock();
        if !history.sent.is_empty() && self.check().is_none() {
            history.grace_until = self.now() + self.length * GRACE_LEASES;
        }
        if history.sent.len() == WITNESS_RENEWALS {
            history.sent.pop_front();
        }
        history.sent.push_back(sent);
        // The holder's clock may run slower than an evictor's.
        let expiry = sent + less_drift(self.length);
        self.expiry_nanos.fetch_max(expiry.as_nanos() as u64, SeqCst);
        self.renewed.notify_waiters();
    }

    pub fn end(&self) {
        self.ended.store(true, SeqCst);
    }

    pub fn has_ended(&self) -> bool {
        self.ended.load(SeqCst)
    }

    /// Whether it holds and has not lapsed lately, so that trouble seen elsewhere is probably not our own.
    pub fn is_steady(&self) -> bool {
        self.check().is_some() && self.now() >= self.history.lock().grace_until
    }

    /// Whether a member last seen renewing at `renewed` can no longer hold a lease from that renewal.
    pub fn has_outlasted(&self, renewed: Duration) -> bool {
        self.now() >= renewed + self.length
    }

    /// Whether that member has also missed renewals at a time when ours were getting through.
    pub fn finds_silent(&self, renewed: Duration) -> bool {
        let witnessed = {
            let history = self.history.lock();
            history.sent.len() == WITNESS_RENEWALS && history.sent[0] >= renewed
        };
        witnessed && self.has_outlasted(renewed) && self.is_steady()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Default)]
    struct ManualClock(AtomicU64);

    impl Clock for ManualClock {
        fn now(&self) -> Duration {
            ms(self.0.load(SeqCst))
        }
    }

    fn ms(count: u64) -> Duration {
        Duration::from_millis(count)
    }

    fn lease() -> (Lease, impl Fn(u64)) {
        let clock = Arc::new(ManualClock::default());
        (Lease::new(clock.clone(), ms(1500)), move |now| clock.0.store(now, SeqCst))
    }

    #[test]
    fn it_runs_from_the_send_and_resumes_unless_ended() {
        let (lease, set_clock) = lease();
        assert!(lease.check().is_none());
        set_clock(1000);
        lease.renew(ms(100));
        set_clock(1524);
        assert!(lease.check().is_some());
        set_clock(1525);
        assert!(lease.check().is_none());
        lease.renew(ms(1520));
        assert!(lease.check().is_some());
        lease.end();
        lease.renew(ms(1525));
        assert!(lease.check().is_none());
    }

    #[test]
    fn silence_counts_only_while_our_own_renewals_succeed() {
        let (lease, set_clock) = lease();
        let renew_at = |now| {
            set_clock(now);
            lease.renew(ms(now));
        };
        [0, 300, 1600].into_iter().for_each(renew_at);
        assert!(lease.has_outlasted(ms(100)));
        assert!(!lease.finds_silent(ms(100)), "the coordinator stalled for us too");
        renew_at(1900);
        assert!(lease.finds_silent(ms(100)));
        assert!(!lease.finds_silent(ms(401)), "its lease may still run");

        [5000, 5300, 5600, 6900, 7999].into_iter().for_each(renew_at);
        assert!(!lease.finds_silent(ms(100)), "we lapsed ourselves at 5000");
        renew_at(8000);
        assert!(lease.finds_silent(ms(100)));
    }
}
