//! The time that leases and lifetimes are measured in.

use std::time::{Duration, UNIX_EPOCH};

/// Of two clocks, one may run this share faster than the other.
const DRIFT: u32 = 20;

/// Never jumps, and keeps counting while the machine is suspended. Only differences between readings mean anything.
pub fn boot_time() -> Duration {
    #[cfg(target_os = "linux")]
    let clock = rustix::time::ClockId::Boottime;
    // On macOS this is the clock that counts through sleep.
    #[cfg(not(target_os = "linux"))]
    let clock = rustix::time::ClockId::Monotonic;
    let time = rustix::time::clock_gettime(clock);
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The wall clock, by which transactions take turns. Nothing else depends on it.
pub fn unix_micros() -> u64 {
    UNIX_EPOCH.elapsed().map_or(0, |since| since.as_micros() as u64)
}

/// When this much has passed on one clock, `length` has not yet passed on any other.
pub fn less_drift(length: Duration) -> Duration {
    length - length / DRIFT
}

/// Rounded up, so that no lifetime is cut short.
pub fn millis(length: Duration) -> u64 {
    length.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u64::MAX)
}
