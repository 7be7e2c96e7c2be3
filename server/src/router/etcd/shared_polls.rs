//! Watches of the same keys that have come equally far send the same poll. A server sends it once for all of them.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::timing::{ETCD_GATHER, ETCD_GATHER_A_WATCH};
use disco_proto::v1::Failure;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, WeakShared};
use parking_lot::Mutex;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep_until};

type Polling = BoxFuture<'static, Result<Bytes, Failure>>;
/// A namespace, and an encoded poll.
type Question = (u32, Bytes);

struct Joined {
    polling: WeakShared<Polling>,
    watches: u32,
}

/// Those in flight. No answer is kept.
#[derive(Clone, Default)]
pub struct SharedPolls(Arc<Mutex<HashMap<Question, Joined>>>);

struct InFlight(SharedPolls, Question);

impl InFlight {
    /// Every message to a watcher has a cost, whatever it holds. So where many share a poll, their events gather first.
    async fn gather(&self) {
        let began = Instant::now();
        // Lets another join, which the same answer has woken.
        yield_now().await;
        while let Some(end) = self.pause().map(|pause| began + pause).filter(|&end| end > Instant::now()) {
            sleep_until(end).await;
        }
    }

    /// It grows as watches join. One that is alone has none.
    fn pause(&self) -> Option<Duration> {
        let watches = self.0.0.lock().get(&self.1)?.watches;
        (watches > 1).then(|| (ETCD_GATHER_A_WATCH * watches).clamp(ETCD_GATHER.0, ETCD_GATHER.1))
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

impl SharedPolls {
    /// `send` is called only if no such poll is in flight. The poll ends when nobody waits for it.
    pub fn join<F>(&self, question: Question, may_pause: bool, send: impl FnOnce() -> F) -> Shared<Polling>
    where
        F: Future<Output = Result<Bytes, Failure>> + Send + 'static,
    {
        let mut polls = self.0.lock();
        if let Some(Joined { polling, watches }) = polls.get_mut(&question)
            && let Some(polling) = polling.upgrade()
        {
            *watches += 1;
            return polling;
        }
        let (in_flight, sent) = (InFlight(self.clone(), question.clone()), send());
        let polling = async move {
            if may_pause {
                in_flight.gather().await;
            }
            sent.await
        };
        let polling = polling.boxed().shared();
        polls.extend(polling.downgrade().map(|polling| (question, Joined { polling, watches: 1 })));
        polling
    }
}

#[cfg(test)]
mod tests {
    use futures::future::{join_all, pending, ready};

    use super::*;

    #[tokio::test]
    async fn a_poll_is_shared_only_within_its_namespace_and_while_it_is_in_flight() {
        let polls = SharedPolls::default();
        let join = |namespace, answer: &'static str| {
            polls.join((namespace, "poll".into()), true, || ready(Ok(answer.into())))
        };
        let (first, second, other) = (join(1, "first"), join(1, "second"), join(2, "other"));
        assert_eq!(second.await.unwrap(), "first");
        assert_eq!(join(1, "later").await.unwrap(), "later");
        assert_eq!([first.await.unwrap(), other.await.unwrap()], ["first", "other"]);
        drop(polls.join((1, "given up".into()), true, pending));
        assert!(polls.0.lock().is_empty());
    }

    #[tokio::test(start_paused = true)]
    async fn a_shared_poll_waits_the_longer_the_more_watches_join_it() {
        for (watches, pause) in [(1, 0), (2, 1), (500, 15), (5_000, 50)] {
            let (polls, began) = (SharedPolls::default(), Instant::now());
            let watch = async |_| polls.join((1, "poll".into()), true, || ready(Ok("".into()))).await;
            join_all((0..watches).map(watch)).await;
            assert_eq!(began.elapsed().as_millis(), pause);
        }
    }
}
