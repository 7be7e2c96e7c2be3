//! Runs the tasks of HTTP/2 streams without waking a second thread for each message.
//!
//! Such a task wakes itself whenever it sends. Tokio takes that for a yield, and wakes an idle thread to steal the task,
//! which costs more than a get. So the task is polled again in place.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

#[derive(Clone, Copy)]
pub struct Executor;

impl<F: Future<Output: Send> + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, future: F) {
        tokio::spawn(poll_again_in_place(future));
    }
}

const PASSING: u8 = 0;
const HOLDING: u8 = 1;
const WOKEN: u8 = 2;

/// Passes wake-ups on to the task, unless it is holding them back.
struct Relay {
    task: Waker,
    state: AtomicU8,
}

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        if self.state.fetch_update(SeqCst, SeqCst, |state| (state != PASSING).then_some(WOKEN)).is_err() {
            self.task.wake_by_ref();
        }
    }
}

/// Only once for each poll, so that a task that is always ready still lets others run. It must be a whole task.
async fn poll_again_in_place<F: Future>(future: F) -> F::Output {
    let task = poll_fn(|context| Poll::Ready(context.waker().clone())).await;
    let relay = Arc::new(Relay { task, state: AtomicU8::new(PASSING) });
    let (waker, mut future) = (Waker::from(relay.clone()), pin!(future));
    poll_fn(|_| {
        let context = &mut Context::from_waker(&waker);
        relay.state.store(HOLDING, SeqCst);
        let polled = future.as_mut().poll(context);
        let was_woken = relay.state.swap(PASSING, SeqCst) == WOKEN;
        if polled.is_pending() && was_woken { future.as_mut().poll(context) } else { polled }
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Counter(AtomicU8);

    impl Wake for Counter {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, SeqCst);
        }
    }

    #[test]
    fn only_the_first_wake_up_within_a_poll_is_held_back() {
        for (own_wake_ups, expected) in [(0, (1, 0)), (1, (2, 0)), (2, (2, 1)), (9, (2, 1))] {
            let (counter, mut polls, mut kept) = (Arc::new(Counter(AtomicU8::new(0))), 0, None);
            let future = poll_again_in_place(poll_fn(|context| {
                polls += 1;
                if polls <= own_wake_ups {
                    context.waker().wake_by_ref();
                }
                kept = Some(context.waker().clone());
                Poll::<()>::Pending
            }));
            assert!(pin!(future).poll(&mut Context::from_waker(&counter.clone().into())).is_pending());
            assert_eq!((polls, counter.0.load(SeqCst)), expected);
            kept.unwrap().wake();
            assert_eq!(counter.0.load(SeqCst), expected.1 + 1);
        }
    }
}
