//! The calls in flight, so that a trace can say how far it is complete.

use std::collections::BTreeMap;

use rustix::time::{ClockId, clock_gettime};

pub(super) fn now() -> u64 {
    let now = clock_gettime(ClockId::Monotonic);
    now.tv_sec as u64 * 1_000_000_000 + now.tv_nsec as u64
}

/// Calls are counted by the last tick before they began, which keeps the table small.
#[derive(Default)]
pub(super) struct Calls {
    tick: u64,
    open: BTreeMap<u64, u64>,
    open_writes: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Begun {
    tick: u64,
    is_write: bool,
}

impl Calls {
    /// Read the call's start after this, and give the result to [`end`](Self::end).
    pub fn begin(&mut self, is_write: bool) -> Begun {
        *self.open.entry(self.tick).or_default() += 1;
        self.open_writes += u64::from(is_write);
        Begun { tick: self.tick, is_write }
    }

    /// Queue the call's record before this.
    pub fn end(&mut self, call: Begun) {
        self.open.entry(call.tick).and_modify(|count| *count -= 1);
        self.open_writes -= u64::from(call.is_write);
    }

    /// How many are in flight, and how many of those are writes.
    pub fn in_flight(&self) -> (u64, u64) {
        (self.open.values().sum(), self.open_writes)
    }

    /// Every call that began before the time that this returns has been queued.
    pub fn tick(&mut self) -> u64 {
        self.tick = now();
        self.open.retain(|_, count| *count > 0);
        self.open.first_key_value().map_or(self.tick, |(&tick, _)| tick)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_in_flight_holds_the_mark_back() {
        let mut calls = Calls::default();
        calls.tick();
        let (slow, start) = (calls.begin(false), now());
        calls.tick();
        let quick = calls.begin(false);
        calls.end(quick);
        assert!(calls.tick() <= start);
        calls.end(slow);
        let end = now();
        assert!(calls.tick() >= end);
    }
}
