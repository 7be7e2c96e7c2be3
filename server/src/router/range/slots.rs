//! A semaphore that serves the newest waiter first.
//!
//! Behind a thousand ranges whose readers have stalled, a fair queue would make every caller time out.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

#[derive(Clone)]
pub struct Slots(Arc<Mutex<State>>);

struct State {
    free: usize,
    waiters: Vec<oneshot::Sender<Slot>>,
}

/// Dropping it frees the slot.
pub struct Slot(Option<Slots>);

impl Slots {
    pub fn new(count: usize) -> Self {
        Self(Arc::new(Mutex::new(State { free: count, waiters: Vec::new() })))
    }

    pub fn try_acquire(&self) -> Option<Slot> {
        self.take(&mut self.0.lock())
    }

    pub async fn acquire(&self) -> Slot {
        let (sender, granted) = oneshot::channel();
        {
            let mut state = self.0.lock();
            if let Some(slot) = self.take(&mut state) {
                return slot;
            }
            if state.waiters.len() == state.waiters.capacity() {
                state.waiters.retain(|waiter| !waiter.is_closed());
            }
            state.waiters.push(sender);
        }
        granted.await.expect("a waiter is dropped only once it has left")
    }

    fn take(&self, state: &mut State) -> Option<Slot> {
        state.free = state.free.checked_sub(1)?;
        Some(Slot(Some(self.clone())))
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        while let Some(slots) = self.0.take() {
            let mut state = slots.0.lock();
            let Some(waiter) = state.waiters.pop() else { return state.free += 1 };
            drop(state);
            self.0 = waiter.send(Self(Some(slots))).err().and_then(|mut unwanted| unwanted.0.take());
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn the_newest_waiter_goes_first_and_no_slot_is_lost_to_one_that_left() {
        let slots = Slots::new(1);
        let held = slots.try_acquire().unwrap();
        let [mut oldest, mut newer, mut left] = [(); 3].map(|()| Box::pin(slots.acquire()));
        assert!(
            [&mut oldest, &mut newer, &mut left].into_iter().all(|waiter| waiter.now_or_never().is_none())
        );
        drop((left, held));
        assert!((&mut oldest).now_or_never().is_none() && slots.try_acquire().is_none());
        drop(newer.now_or_never().unwrap());
        drop(oldest);
        let again = slots.try_acquire();
        assert!(again.is_some() && slots.try_acquire().is_none());
    }
}
