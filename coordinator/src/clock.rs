//! The time that leases are measured in.

use std::time::Duration;

/// Only differences between readings of one clock mean anything.
pub trait Clock: Send + Sync + 'static {
    fn now(&self) -> Duration;
}

/// Never jumps, and keeps counting while the machine is suspended.
pub struct BootClock;

impl Clock for BootClock {
    fn now(&self) -> Duration {
        #[cfg(target_os = "linux")]
        let clock = rustix::time::ClockId::Boottime;
        // On macOS this is the clock that counts through sleep.
        #[cfg(not(target_os = "linux"))]
        let clock = rustix::time::ClockId::Monotonic;
        let time = rustix::time::clock_gettime(clock);
        Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
    }
}
