//! Watches of the same keys that have come equally far send the same poll. A server sends it once for all of them.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use disco_etcd::messages::commands::command::Kind;
use disco_proto::v1::{EtcdCall, Failure, etcd_call};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, WeakShared};
use parking_lot::Mutex;

type Polling = BoxFuture<'static, Result<Bytes, Failure>>;
/// A namespace, and an encoded poll.
type Question = (u32, Bytes);

/// Those in flight. No answer is kept.
#[derive(Clone, Default)]
pub struct SharedPolls(Arc<Mutex<HashMap<Question, WeakShared<Polling>>>>);

struct InFlight(SharedPolls, Question);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

/// The answer may have been read before a watch asked. That is right for events, which never change. A poll with no
/// position may be its watch's first, which must learn of every compaction until then.
pub fn may_share(call: &EtcdCall) -> bool {
    call.kind() == etcd_call::Kind::Poll
        && matches!(Kind::of_call(call), Some(Kind::Poll(poll)) if poll.position > 0)
}

impl SharedPolls {
    /// `send` is called only if no such poll is in flight. The poll ends when nobody waits for it.
    pub fn join<F>(&self, question: Question, send: impl FnOnce() -> F) -> Shared<Polling>
    where
        F: Future<Output = Result<Bytes, Failure>> + Send + 'static,
    {
        let mut polls = self.0.lock();
        if let Some(polling) = polls.get(&question).and_then(WeakShared::upgrade) {
            return polling;
        }
        let (in_flight, sent) = (InFlight(self.clone(), question.clone()), send());
        let polling = sent.inspect(move |_| drop(in_flight)).boxed().shared();
        polls.extend(polling.downgrade().map(|weak| (question, weak)));
        polling
    }
}

#[cfg(test)]
mod tests {
    use futures::future::{pending, ready};

    use super::*;

    #[tokio::test]
    async fn a_poll_is_shared_only_within_its_namespace_and_while_it_is_in_flight() {
        let polls = SharedPolls::default();
        let join = |namespace, answer: &'static str| {
            polls.join((namespace, "poll".into()), || ready(Ok(answer.into())))
        };
        let (first, second, other) = (join(1, "first"), join(1, "second"), join(2, "other"));
        assert_eq!(second.await.unwrap(), "first");
        assert_eq!(join(1, "later").await.unwrap(), "later");
        assert_eq!([first.await.unwrap(), other.await.unwrap()], ["first", "other"]);
        drop(polls.join((1, "given up".into()), pending));
        assert!(polls.0.lock().is_empty());
    }
}
