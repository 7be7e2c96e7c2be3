//! The batched stream to one server.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use disco_proto::limits::{MAX_ETCD_ANSWER_BYTES, MAX_MESSAGE_BYTES};
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{Calls, Failure, Reason, Replies, Reply, RouteMap, call::Operation, reply::Outcome};
use futures::Stream;
use parking_lot::Mutex;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep_until, timeout};
use tonic::Streaming;

use super::Dialer;
use super::channel::{CONNECT_TIMEOUT, describe, endpoint};
use super::slots::{CAPACITY, LinkError, Slots};

/// Replies are read as they come, so this only has to cover the round trip.
const STREAM_WINDOW: u32 = 8 << 20;
/// However many callers retry, a server that is down sees one connection in this time.
const RECONNECT_PAUSE: Duration = Duration::from_millis(20);

/// Keeps the route map of a link's user. It owns its links, so they hold it weakly.
pub trait RouteObserver: Send + Sync {
    /// The version of the map that it has.
    fn route_version(&self) -> u64;
    /// Called for each message from the server, before its replies are handed out.
    fn observe(&self, route_map: Option<RouteMap>, tick: u64);
}

/// One `Multiplex` stream to a server. It connects at first use, and again after a break.
///
/// Whatever is waiting when the connection can take more goes as one message, with no timer. Nothing is sent
/// before the server has accepted the stream, so a call to a dead or silent address is certainly not done.
#[derive(Clone)]
pub struct Link(Arc<Handle>);

/// Ends the stream when the last clone of its link is gone.
struct Handle(Arc<Shared>);

struct Shared {
    dialer: Dialer,
    address: String,
    cluster_id: String,
    no_forward: bool,
    observer: Option<Weak<dyn RouteObserver>>,
    down: AtomicBool,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    slots: Slots,
    /// Counts the streams that have ended, so that the sender of an old one takes no more calls.
    session: u64,
    phase: Phase,
    task: Option<AbortHandle>,
    sender: Option<Waker>,
    awaits_routes: bool,
    heard: Option<Instant>,
    broke: Option<Instant>,
}

#[derive(Default, PartialEq)]
enum Phase {
    #[default]
    Closed,
    Opening,
    Open,
    /// Its server was silent. Nothing more is sent, and its task has yet to end.
    Closing,
}

impl Link {
    /// Without an observer, the link never asks for a route map.
    pub fn new(
        dialer: &Dialer,
        address: &str,
        cluster_id: &str,
        no_forward: bool,
        observer: Option<Weak<dyn RouteObserver>>,
    ) -> Link {
        Link(Arc::new(Handle(Arc::new(Shared {
            dialer: dialer.clone(),
            address: address.to_owned(),
            cluster_id: cluster_id.to_owned(),
            no_forward,
            observer,
            down: AtomicBool::new(false),
            state: Mutex::default(),
        }))))
    }

    /// Queues one attempt at once, with no deadline of its own. Dropping the future forgets the call.
    pub fn call(&self, namespace_id: u32, operation: Operation) -> Pending {
        let mut state = self.shared().state.lock();
        let id = state.slots.insert(namespace_id, operation);
        let (closed, sender) = (state.phase == Phase::Closed, state.sender.take());
        drop(state);
        if closed {
            self.connect();
        } else if let Some(sender) = sender {
            sender.wake();
        }
        Pending { link: self.clone(), id }
    }

    /// Asks the server to send its next newer route map as soon as it has one.
    pub(crate) fn await_routes(&self) {
        self.connect();
        let mut state = self.shared().state.lock();
        state.awaits_routes = true;
        let sender = state.sender.take();
        drop(state);
        sender.into_iter().for_each(Waker::wake);
    }

    /// Opens the stream in the background, if it is closed.
    pub fn connect(&self) {
        let shared = self.shared();
        let mut state = shared.state.lock();
        if state.phase != Phase::Closed {
            return;
        }
        state.phase = Phase::Opening;
        let (number, broke) = (state.session, state.broke);
        // A runtime that is shutting down drops the session inside `spawn`, and that takes the lock.
        drop(state);
        let session = Session { shared: shared.clone(), number, cause: "the runtime has stopped".to_owned() };
        let task = tokio::spawn(session.run(broke)).abort_handle();
        let mut state = shared.state.lock();
        if state.session == number {
            state.task = Some(task);
        }
    }

    /// Ends the stream, unless a call is waiting on it.
    pub(crate) fn close_if_idle(&self) {
        let mut state = self.shared().state.lock();
        if state.phase == Phase::Open
            && state.slots.is_empty()
            && let Some(task) = state.task.take()
        {
            state.phase = Phase::Closing;
            drop(state);
            task.abort();
        }
    }

    pub(crate) fn is_open(&self) -> bool {
        self.shared().state.lock().phase == Phase::Open
    }

    /// Whether the last stream broke or could not be opened, and none has been opened since.
    pub fn is_down(&self) -> bool {
        self.shared().down.load(Relaxed)
    }

    /// Whether any reply has come within `period`. It tells a slow server from a frozen one.
    pub fn heard_within(&self, period: Duration) -> bool {
        self.shared().state.lock().heard.is_some_and(|heard| heard.elapsed() < period)
    }

    pub fn address(&self) -> &str {
        &self.shared().address
    }

    fn shared(&self) -> &Arc<Shared> {
        &self.0.0
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let task = self.0.state.lock().task.take();
        task.inspect(AbortHandle::abort);
    }
}

/// A call that waits for its reply.
pub struct Pending {
    link: Link,
    /// `None` if there was no room for the call, and once it has ended.
    id: Option<u64>,
}

impl Pending {
    /// Stops waiting, and says whether the server may have received the call.
    pub fn cancel(mut self) -> bool {
        self.release()
    }

    fn release(&mut self) -> bool {
        let Some(id) = self.id.take() else { return false };
        let mut state = self.link.shared().state.lock();
        let (was_sent, has_news) = (state.slots.cancel(id), !state.slots.cancelled.is_empty());
        let sender = state.sender.take_if(|_| has_news);
        drop(state);
        sender.into_iter().for_each(Waker::wake);
        was_sent
    }
}

impl Future for Pending {
    type Output = Result<Outcome, LinkError>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(id) = self.id else {
            let cause = format!("{CAPACITY} calls are already waiting for {}", self.link.address());
            return Poll::Ready(Err(LinkError::NotSent(cause)));
        };
        let result = self.link.shared().state.lock().slots.poll(id, context.waker());
        if result.is_ready() {
            self.id = None;
        }
        result
    }
}

impl Drop for Pending {
    fn drop(&mut self) {
        self.release();
    }
}

/// One stream, from connecting to its end. However it ends, dropping it ends the calls that wait.
struct Session {
    shared: Arc<Shared>,
    number: u64,
    cause: String,
}

impl Session {
    async fn run(mut self, last_break: Option<Instant>) {
        if let Some(broke) = last_break {
            sleep_until(broke + RECONNECT_PAUSE).await;
        }
        let address = &self.shared.address;
        self.cause = match timeout(CONNECT_TIMEOUT, self.open()).await {
            Ok(Ok(replies)) => format!("lost the connection to {address}: {}", self.receive(replies).await),
            Ok(Err(cause)) => format!("cannot reach {address}: {cause}"),
            Err(_) => silence_of(address),
        };
    }

    async fn open(&self) -> Result<Streaming<Replies>, String> {
        let endpoint = endpoint(&self.shared.address, STREAM_WINDOW)?;
        let channel = self.shared.dialer.open(endpoint, None);
        let calls = Sender { shared: self.shared.clone(), session: self.number };
        // Only a server asks for answers of etcd's API that are larger than a message.
        let limit = MAX_MESSAGE_BYTES + if self.shared.no_forward { MAX_ETCD_ANSWER_BYTES } else { 0 };
        let replies =
            KvClient::new(channel).max_decoding_message_size(limit).multiplex(calls).await.map_err(
                |status| {
                    if let Some(failure) = Failure::from_status(&status)
                        && failure.reason() == Reason::Unauthenticated
                    {
                        self.refuse_queued(&failure);
                    }
                    describe(&status)
                },
            )?;
        self.shared.down.store(false, Relaxed);
        let mut state = self.shared.state.lock();
        state.phase = Phase::Open;
        let sender = state.sender.take();
        drop(state);
        sender.into_iter().for_each(Waker::wake);
        Ok(replies.into_inner())
    }

    /// The server's refusal of the stream is its answer to the calls that waited for it.
    fn refuse_queued(&self, failure: &Failure) {
        let (mut state, mut wakers) = (self.shared.state.lock(), Vec::new());
        while let calls = state.slots.take_queued()
            && !calls.is_empty()
        {
            let refuse = |id| Reply { id, outcome: Some(Outcome::Failure(failure.clone())) };
            wakers.extend(calls.iter().filter_map(|call| state.slots.complete(refuse(call.id))));
        }
        drop(state);
        wakers.into_iter().for_each(Waker::wake);
    }

    /// Hands out replies until the stream ends, and says why it did.
    async fn receive(&self, mut stream: Streaming<Replies>) -> String {
        let mut wakers = Vec::new();
        loop {
            let Replies { replies, route_map, tick } = match stream.message().await {
                Ok(Some(message)) => message,
                Ok(None) => return "the server closed the stream".to_owned(),
                Err(status) => return describe(&status),
            };
            // Another cluster's tick, stamped on a write, could hide that its result was forgotten (I5).
            if let Some(observer) = self.shared.observer.as_ref().and_then(Weak::upgrade)
                && !replies.iter().any(is_from_another_cluster)
            {
                observer.observe(route_map, tick);
            }
            let now = Instant::now();
            let mut state = self.shared.state.lock();
            state.heard = Some(now);
            wakers.extend(replies.into_iter().filter_map(|reply| state.slots.complete(reply)));
            drop(state);
            wakers.drain(..).for_each(Waker::wake);
        }
    }
}

fn silence_of(address: &str) -> String {
    format!("{address} does not answer")
}

fn is_from_another_cluster(reply: &Reply) -> bool {
    matches!(&reply.outcome, Some(Outcome::Failure(failure)) if failure.reason() == Reason::WrongCluster)
}

impl Drop for Session {
    fn drop(&mut self) {
        self.shared.down.store(true, Relaxed);
        let mut state = self.shared.state.lock();
        if state.phase == Phase::Closing {
            self.cause = silence_of(&self.shared.address);
        }
        state.session += 1;
        state.phase = Phase::Closed;
        state.broke = Some(Instant::now());
        let (callers, sender) = (state.slots.fail_all(&self.cause), state.sender.take());
        drop(state);
        callers.into_iter().chain(sender).for_each(Waker::wake);
    }
}

/// The outgoing half of a session. The connection polls it whenever it has room.
struct Sender {
    shared: Arc<Shared>,
    session: u64,
}

impl Stream for Sender {
    type Item = Calls;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Calls>> {
        let shared = &self.shared;
        let mut state = shared.state.lock();
        if state.session != self.session {
            return Poll::Ready(None);
        }
        let is_open = state.phase == Phase::Open;
        let calls = if is_open { state.slots.take_queued() } else { Vec::new() };
        let await_routes = is_open && std::mem::take(&mut state.awaits_routes);
        let cancelled = std::mem::take(&mut state.slots.cancelled);
        if calls.is_empty() && cancelled.is_empty() && !await_routes {
            state.sender = Some(context.waker().clone());
            return Poll::Pending;
        }
        drop(state);
        let observer = shared.observer.as_ref().and_then(Weak::upgrade);
        Poll::Ready(Some(Calls {
            calls,
            cancelled,
            await_routes,
            cluster_id: shared.cluster_id.clone(),
            route_version: observer.map_or(u64::MAX, |observer| observer.route_version()),
            no_forward: shared.no_forward,
        }))
    }
}
