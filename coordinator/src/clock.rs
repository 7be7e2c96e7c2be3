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
        disco_proto::clock::boot_time()
    }
}
